"""Dealing rows into blocks, scaling them, and mixing them into parity.

Row ``i`` of the matrix is row ``i // L`` of block ``i % L``. Dealing rows in turn, rather than
cutting L slabs, lets any run of source rows be encoded on its own.
"""

import numpy as np

from dask_cec._kernels.rows import row_sizes
from dask_cec._types import Array

# The exponent of an all-zero row: low enough that 2**e is exactly zero.
ZERO_ROW = np.iinfo(np.int16).min
# Blocks are mixed this many columns at a time, to stay in cache.
_MIX_COLUMNS = 1 << 15
# Beyond this power of two, a scaled coefficient could lose digits or overflow.
_SAFE_POWER = 900
# A call of BLAS for each row costs more than it saves on rows shorter than this.
_SHORT_ROW = 64
# NumPy reduces rows of this length at full speed.
_LONG_ROW = 1024
# Columns within this factor of each other lose under two digits to parity.
_EQUAL_COLUMNS = 32


def as_real(values: Array) -> Array:
    """View complex numbers as pairs along the last axis. The generator is real."""
    return values.view(values.real.dtype) if values.dtype.kind == "c" else values


def deal(rows: Array, blocks: Array) -> Array:
    """Deal ``rows`` into the zeroed ``blocks``, of shape (L, height, width)."""
    for number, block in enumerate(blocks):
        own = rows[number :: len(blocks)]
        block[: own.shape[0], : own.shape[1]] = own
    return blocks


def collect(blocks: Array) -> Array:
    """Undo `deal`, padding included."""
    return blocks.transpose(1, 0, 2).reshape(-1, blocks.shape[2])


def first_non_finite(rows: Array) -> tuple[int, int] | None:
    """Return the row and column of the first NaN or infinity, if any."""
    if rows.dtype.char in "fdFD" and rows.dtype.isnative and rows.flags.aligned and rows.flags.forc:
        # A sum is finite only if every term is, and BLAS needs no mask to take it.
        with np.errstate(all="ignore"):
            if np.isfinite(rows @ np.ones(rows.shape[1], rows.dtype)).all():
                return None
    finite = np.isfinite(rows)
    if finite.all():
        return None
    row, column = np.unravel_index(np.argmin(finite), rows.shape)
    return int(row), int(column)


def row_exponents(blocks: Array) -> Array:
    """Return, for each row, the e that brings its 2-norm times 2**-e into [0.5, 1).

    Raise `FloatingPointError` if a row is not finite, which this finds out at no cost.
    """
    real = as_real(blocks)
    info = np.finfo(real.dtype)
    with np.errstate(all="ignore"):
        is_short = real.shape[-1] < _SHORT_ROW
        squares = np.einsum("...j,...j->...", real, real) if is_short else np.vecdot(real, real)
        exponents: Array = np.frexp(np.sqrt(squares))[1]
        # Squares over- or underflow long before the rows do: measure those rows relatively.
        extreme = ~np.isfinite(squares) | (squares < info.tiny / info.eps)
        if not extreme.any():
            return exponents.astype(np.int16)
        rows = real[extreme]
        peaks, shifts = np.frexp(np.abs(rows).max(axis=-1))
        if not np.isfinite(peaks).all():
            raise FloatingPointError
        rows = np.ldexp(rows, -shifts[:, None])
        exponents[extreme] = shifts + np.frexp(np.sqrt(np.vecdot(rows, rows)))[1]
    # Both 2**e and 2**-e must exist in the matrix's own type.
    exponents = exponents.clip(info.minexp, -info.minexp)
    exponents[extreme] = np.where(peaks == 0, ZERO_ROW, exponents[extreme])
    return exponents.astype(np.int16)


def scale_rows(blocks: Array, exponents: Array, out: Array) -> Array:
    """Write ``blocks`` times 2**-e into ``out``. A power of two scales without rounding."""
    real = as_real(out)
    factors = row_sizes(-np.where(exponents == ZERO_ROW, 0, exponents)).astype(real.dtype)
    with np.errstate(under="ignore"):
        np.multiply(as_real(blocks), factors[..., None], out=real)
    return out


def mix(coefficients: Array, scaled: Array) -> Array:
    """Return one combination of the ``scaled`` blocks per row of ``coefficients``."""
    out = np.empty((len(coefficients), *scaled.shape[1:]), scaled.dtype)
    source = as_real(scaled).reshape(len(scaled), -1)
    target = as_real(out).reshape(len(out), source.shape[1])
    # Summed in double precision; by slices, so that float32 is never converted whole.
    with np.errstate(under="ignore"):
        for start in range(0, source.shape[1], _MIX_COLUMNS):
            part = slice(start, start + _MIX_COLUMNS)
            target[:, part] = coefficients @ source[:, part]
    return out


def mix_unscaled(coefficients: Array, blocks: Array, exponents: Array, out: Array) -> None:
    """Write what `mix` gives for the scaled ``blocks``, by scaling each row's coefficients."""
    powers = -np.where(exponents == ZERO_ROW, 0, exponents)
    if np.abs(powers).max() > _SAFE_POWER:
        out[:] = mix(coefficients, scale_rows(blocks, exponents, np.empty_like(blocks)))
        return
    real = as_real(blocks)
    sizes = row_sizes(powers)
    with np.errstate(under="ignore"):
        if real.shape[-1] < _SHORT_ROW and real.dtype == np.float64 and len(coefficients) == 1:
            np.einsum("ij,ijk->jk", sizes * coefficients.T, real, out=as_real(out)[0])
        else:
            factors = sizes.T[:, None, :] * coefficients
            np.matmul(factors, real.swapaxes(0, 1), out=as_real(out).swapaxes(0, 1))


def column_peaks(rows: Array) -> Array:
    """Return each column's largest magnitude, in any real or imaginary part. Nothing is copied.

    The last two axes are the rows and the columns, and they are contiguous.
    """
    real = as_real(rows).reshape(-1, *as_real(rows).shape[-2:])
    count, height, length = real.shape
    # Short rows are put side by side, since NumPy reduces them slowly.
    abreast = max(1, min(height, _LONG_ROW // length))
    whole = height - height % abreast
    peaks = np.zeros(length)
    for part in real[:, :whole].reshape(count, -1, abreast * length), real[:, whole:]:
        highest = part.max(axis=(0, 1), initial=0)
        lowest = part.min(axis=(0, 1), initial=0)
        peaks = np.maximum(peaks, np.maximum(highest, -lowest).reshape(-1, length).max(axis=0))
    found: Array = peaks.reshape(rows.shape[-1], -1).max(axis=1)
    return found


def are_unequal(peaks: Array, rows: int) -> bool:
    """Whether parity would lose the digits of the smaller columns, in so many rows.

    Parity mixes rows of unit norm. Where a large column is near zero, the row's other entries are
    scaled up, and their rounding swamps the same entries of the rows that it is mixed with.
    """
    peaks = peaks[peaks > 0].astype(float)
    if not len(peaks):
        return False
    # In a few rows, one of many columns is small by chance.
    by_chance = len(peaks) ** (1 / rows)
    return bool(peaks.max() / (_EQUAL_COLUMNS * by_chance) > peaks.min())
