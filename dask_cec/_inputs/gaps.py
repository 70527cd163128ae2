"""Missing values: finding them, the means of the rest, and filling them in."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dask_cec._coding.operand import working_dtype
from dask_cec._errors import GAPS_IN_THE_MATRIX
from dask_cec._inputs import arrays, sparse
from dask_cec._kernels.csr import Csr
from dask_cec._kernels.table import Table
from dask_cec._store.checks import SLAB_BYTES
from dask_cec._types import Array, Mask


class GapRule(NamedTuple):
    """The arguments ``impute`` and ``missing``."""

    impute: str | float | None = None
    missing: str | float | None = None

    @classmethod
    def checked(cls, impute: Any, missing: Any) -> "GapRule":
        impute, missing = (v.item() if isinstance(v, np.generic) else v for v in (impute, missing))
        is_number = isinstance(impute, Real) and not isinstance(impute, bool)
        is_mean = isinstance(impute, str) and impute == "mean"
        if not (impute is None or is_mean or (is_number and np.isfinite(impute))):
            raise ValueError(f'impute must be "mean", a finite number or None; got {impute!r}.')
        if not isinstance(missing, int | float | str | None):
            raise TypeError(f"missing must be one number or text, or None; got {missing!r}.")
        is_nan = isinstance(missing, float) and np.isnan(missing)
        return cls(impute, None if is_nan else missing)

    @property
    def is_given(self) -> bool:
        return self.impute is not None or self.missing is not None


def is_small_integer(dtype: np.dtype[Any]) -> bool:
    """Whether replicas of this type keep a marker in their gaps. Wider integers become doubles."""
    return dtype.kind in "biu" and dtype.itemsize <= 2


def holds(dtype: np.dtype[Any], values: Any) -> bool:
    """Whether an integer type, or bool, holds these numbers exactly."""
    lowest, highest = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return bool(np.all((values >= lowest) & (values <= highest) & (values == np.floor(values))))


def gaps_in(values: Array, missing: str | float | None) -> Mask:
    """Say which values are NaN, or equal ``missing``."""
    is_number = isinstance(missing, int | float)
    if values.dtype.kind in "fc":
        is_gap: Mask = np.isnan(values)
        if is_number:
            with np.errstate(over="ignore"):
                is_gap |= values == values.dtype.type(missing)
        return is_gap
    if is_number and holds(values.dtype, missing):
        return np.asarray(values == values.dtype.type(missing))
    return np.zeros(values.shape, bool)


def unmasked(block: Any) -> Array:
    """Return any dense block as a plain array, with NaN for its masked entries."""
    values = arrays.dense(block, "A")
    if np.ma.is_masked(values):
        floats = np.result_type(values.dtype, np.float32)
        values = np.ma.filled(values.astype(floats), np.nan)
    return np.asarray(values)


@dataclass(frozen=True)
class GapCounts:
    """For each column: its gaps, its other values, and their mean. Adding joins the rows."""

    gaps: Array
    counts: Array
    means: Array

    @classmethod
    def of(cls, block: Any, missing: str | float | None) -> "GapCounts":
        """Count in any block, dense or sparse."""
        if isinstance(block, Csr) or arrays.is_sparse(block):
            return cls._of_sparse(sparse.as_csr(block), missing)
        values = unmasked(block)
        total = cls.of_nothing(values.shape[1])
        # At least some rows, or the sums would outweigh a wide slab.
        step = max(64, SLAB_BYTES // max(1, values[:1].nbytes))
        for top in range(0, len(values), step):
            total += cls._of_dense(values[top : top + step], missing)
        return total

    @classmethod
    def of_nothing(cls, width: int) -> "GapCounts":
        return cls(np.zeros(width, np.int64), np.zeros(width, np.int64), np.zeros(width))

    @classmethod
    def _of_dense(cls, values: Array, missing: str | float | None) -> "GapCounts":
        is_gap = gaps_in(values, missing)
        gaps = is_gap.sum(axis=0)
        counts = len(values) - gaps
        if values.dtype.kind != "f":
            sums = (values * ~is_gap).sum(axis=0, dtype=float)
            return cls(gaps, counts, sums / counts.clip(1))
        # From each column's first value, so that a constant's mean is that very constant.
        firsts = values[is_gap.argmin(axis=0), np.arange(values.shape[1])]
        origins = np.where(counts > 0, firsts, 0).astype(float)
        with np.errstate(all="ignore"):
            deviations = values - origins
            deviations[is_gap] = 0
            return cls(gaps, counts, origins + deviations.sum(axis=0) / counts.clip(1))

    @classmethod
    def _of_sparse(cls, rows: Csr, missing: str | float | None) -> "GapCounts":
        arrays.check_indices(rows.to_array(), "A")
        is_gap = gaps_in(rows.data, missing)
        gaps = np.bincount(rows.indices[is_gap], minlength=rows.width)
        counts = len(rows) - gaps
        sums = np.bincount(rows.indices, np.where(is_gap, 0, rows.data), rows.width)
        return cls(gaps, counts, sums / counts.clip(1))

    def __add__(self, other: "GapCounts") -> "GapCounts":
        counts = self.counts + other.counts
        with np.errstate(all="ignore"):
            means = self.means + (other.means - self.means) * (other.counts / counts.clip(1))
        return GapCounts(self.gaps + other.gaps, counts, means)

    @classmethod
    def side_by_side(cls, parts: "list[GapCounts]") -> "GapCounts":
        parts = [cls.of_nothing(0), *parts]
        return cls(
            np.concatenate([part.gaps for part in parts]),
            np.concatenate([part.counts for part in parts]),
            np.concatenate([part.means for part in parts]),
        )

    def check(self, rule: GapRule, names: Any) -> None:
        """Refuse gaps that cannot be filled. ``names`` has what a message calls each column."""
        is_empty = (self.counts == 0) & (self.gaps > 0)
        if is_empty.any():
            raise all_gaps_error(names[int(is_empty.argmax())], int(is_empty.sum()) - 1)
        if self.gaps.any() and rule.impute is None:
            column = int((self.gaps > 0).argmax())
            raise ValueError(
                f"A has {self.gaps[column]:,} missing value(s) in column {names[column]!r}. "
                f"{GAPS_IN_THE_MATRIX}"
            )
        if not np.isfinite(self.means).all():
            column = int(np.isfinite(self.means).argmin())
            raise ValueError(
                f"A has infinity, or numbers too large to add, in column {names[column]!r}. "
                "Replace them, or drop those rows."
            )


def all_gaps_error(name: object, others: int = 0) -> ValueError:
    more = f", as are {others:,} more" if others else ""
    return ValueError(f"Column {name!r} of A is all missing values{more}. Drop such columns.")


@dataclass(frozen=True)
class Filler:
    """Fills the gaps in a stripe's numbers or, if there is a ``marker``, marks them with that."""

    fills: Array
    missing: str | float | None
    # The type that the matrix is kept in.
    dtype: np.dtype[Any]
    marker: int | None = None

    @classmethod
    def of(
        cls, counts: GapCounts, rule: GapRule, dtype: np.dtype[Any], *, may_mark: bool
    ) -> "Filler":
        """Choose the fills for a matrix that would be kept in ``dtype`` if it had no gaps."""
        fills = counts.means if rule.impute == "mean" else np.full(len(counts.means), rule.impute)
        fills = fills.astype(float)
        if dtype.kind == "f":
            dtype = working_dtype(dtype)
            with np.errstate(over="ignore"):
                fills = fills.astype(dtype).astype(float)
            if not np.isfinite(fills).all():
                raise ValueError(f"A fill for A's gaps overflows {dtype}. Pass dtype=float.")
        elif not holds(dtype, fills[counts.gaps > 0]):
            if not (may_mark and is_small_integer(dtype)):
                return cls(fills, rule.missing, np.dtype(float))
            dtype = np.dtype(np.int8) if dtype.kind == "b" else dtype
            return cls(fills, rule.missing, dtype, _marker_for(dtype, rule.missing))
        return cls(fills, rule.missing, dtype)

    def __call__(self, rows: Any) -> Any:
        """Return new rows of the same kind: NumPy, `Csr` or `Table`."""
        if isinstance(rows, Csr):
            return rows.with_data(self._filled(rows.data, self.fills[rows.indices]))
        if isinstance(rows, Table):
            return rows.with_data(self._filled(rows.data, self.fills))
        return self._filled(rows, self.fills)

    def _filled(self, values: Array, fills: Array) -> Array:
        is_gap = gaps_in(values, self.missing)
        if self.marker is not None and self.marker != self.missing:
            is_taken = values == self.marker
            if is_taken.any():
                raise ValueError(
                    f"A has {self.marker} in column {np.argwhere(is_taken)[0, 1]}, which is what "
                    f"marks a gap in {self.dtype}. Pass a wider dtype."
                )
        if not is_gap.any():
            return values
        filled = values.astype(np.result_type(values.dtype, self.dtype))
        replacement = fills if self.marker is None else self.marker
        np.copyto(filled, replacement, casting="unsafe", where=is_gap)
        return filled


def _marker_for(dtype: np.dtype[Any], missing: str | float | None) -> int:
    if isinstance(missing, int | float) and holds(dtype, missing):
        return int(missing)
    limits = np.iinfo(dtype)
    return int(limits.min or limits.max)
