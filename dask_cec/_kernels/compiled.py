"""The compiled loops for one type of rows, behind checks that keep them inside their arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from dask_cec._kernels.dense import LONGEST_SUM
from dask_cec._kernels.kinds import ADJOINT, FORWARD, SQUARED
from dask_cec._kernels.rows import RowBlock, RowType
from dask_cec._types import Array

_NOTHING = np.empty(0)
_NO_EXPONENTS = np.empty(0, np.int16)
# A tile is used a second time from cache, and is tall enough to vectorise a loss over.
_TILE_BYTES = 100_000
_TALLEST_TILE = 64


@dataclass(frozen=True)
class Loops:
    """The compiled loops for one type of rows.

    Each row counts as multiplied by two to the power of its exponent, if there are any. Sums are
    in double precision. Sparse rows' indices must have passed `Csr.flaw`.
    """

    type: RowType
    _sweep: Callable[..., tuple[float, float]]
    _widen: Callable[..., None] | None

    @property
    def _rows_at_once(self) -> int:
        return 4 if self.type.indices is None else 1

    @property
    def _longest_sum(self) -> int:
        """The most terms that one dense sum may have. The loops add several at a time."""
        return self._rows_at_once * LONGEST_SUM[64]

    def forward(self, rows: RowBlock, w: Array, exponents: Array | None, out: Array) -> Array:
        """Write ``rows @ w`` to ``out``, which may be of single precision."""
        is_too_long = self.type == ("float64", None, 0) and len(w) > self._longest_sum
        if is_too_long and exponents is None:
            out[...] = rows.product(w[:, None])[:, 0]
            return out
        doubles = out if out.dtype == np.float64 else np.empty(out.shape)
        self._run(rows, exponents, FORWARD, doubles, w)
        if doubles is not out:
            out[...] = doubles
        return out

    def add_transposed(
        self, rows: RowBlock, weights: Array, total: Array, exponents: Array | None = None
    ) -> None:
        """Add ``rows.T @ weights`` to ``total``."""
        longest = self._longest_sum
        # Sparse rows may be too wide for a sum apiece.
        if len(rows) <= longest or self.type.indices is not None:
            self._run(rows, exponents, ADJOINT, total, weights=weights)
            return
        for top in range(0, len(rows), longest):
            run = slice(top, top + longest)
            part = np.zeros(len(total))
            powers = None if exponents is None else exponents[run]
            self._run(rows[run], powers, ADJOINT, part, weights=weights[run])
            total += part

    def step(
        self,
        rows: RowBlock,
        exponents: Array | None,
        kind: int,
        vectors: Sequence[Array],
        shifts: Sequence[float],
        y: Array | None,
        weights: Array | None,
        total: Array,
    ) -> tuple[float, float]:
        """Add a gradient to ``total`` or, given a second vector, the Hessian times that.

        Return the sums of the losses, and of the weights that the rows were multiplied by.
        """
        if len(vectors) == 1:
            direction = None
            both_shifts = shifts[0], 0.0
        else:
            direction = vectors[1]
            both_shifts = shifts[0], shifts[1]
        return self._run(
            rows, exponents, kind, total, vectors[0], direction, both_shifts, y, weights
        )

    def _run(
        self,
        rows: RowBlock,
        exponents: Array | None,
        kind: int,
        out: Array,
        w: Array | None = None,
        v: Array | None = None,
        shifts: tuple[float, float] = (0.0, 0.0),
        y: Array | None = None,
        weights: Array | None = None,
    ) -> tuple[float, float]:
        """Check the arguments of `loops.sweep`, which checks no bounds, and call it."""
        height, width = rows.shape
        if self.type.width not in (0, width):
            raise ValueError(f"These loops are for {self.type.width} columns, not {width}.")
        is_fit = (
            _fits(out, height if kind == FORWARD else width)
            and _fits(exponents, height)
            and _fits(w, width, is_needed=kind != ADJOINT)
            and _fits(v, width)
            and _fits(y, height, is_needed=kind >= SQUARED)
            and _fits(weights, height, is_needed=kind == ADJOINT)
        )
        if not is_fit:
            raise _misfit(rows)
        row_bytes = max(1, rows.nbytes // max(1, height))
        tile = min(max(_TILE_BYTES // (self._rows_at_once * row_bytes), 1), _TALLEST_TILE)
        values, indices, ends = rows.loop_arrays()
        return self._sweep(
            values,
            indices,
            ends,
            width,
            height,
            (True,) * self.type.width,
            _NO_EXPONENTS if exponents is None else exponents,
            kind,
            _doubles(w),
            _doubles(v),
            shifts,
            _doubles(y),
            _doubles(weights),
            out,
            np.zeros((3, 4, tile)),
        )

    def widen(
        self, rows: RowBlock, chosen: Array | None, exponents: Array | None, center: Array | None
    ) -> Array:
        """Return what `RowBlock.widened` does for dense rows, as an array."""
        height, width = rows.shape
        if chosen is None:
            chosen = np.arange(height)
        if center is None:
            center = np.zeros(width)
        is_inside = not len(chosen) or 0 <= chosen.min() <= chosen.max() < height
        if not (is_inside and _fits(center, width) and _fits(exponents, height)):
            raise _misfit(rows)
        assert self._widen is not None
        out = np.empty((len(chosen), width))
        powers = _NO_EXPONENTS if exponents is None else exponents
        self._widen(rows.loop_arrays()[0], chosen, powers, _doubles(center), out.reshape(-1))
        return out


def _fits(vector: Array | None, length: int, *, is_needed: bool = False) -> bool:
    return not is_needed if vector is None else vector.shape == (length,)


def _misfit(rows: RowBlock) -> ValueError:
    return ValueError(f"The vectors do not fit rows of shape {rows.shape}.")


def _doubles(vector: Array | None) -> Array:
    """Return a vector as the loops read it: doubles, contiguous and aligned."""
    if vector is None:
        return _NOTHING
    doubles = np.ascontiguousarray(vector, np.float64)
    return doubles if doubles.flags.aligned else doubles.copy()


def build(row_type: RowType, cache: str | None = None) -> Loops:
    """Compile, which takes seconds, or load what was compiled into the folder ``cache``."""
    numba: Any = import_module("numba")
    loops = import_module("dask_cec._kernels.loops")
    types = numba.types

    def given(dtype: str | None) -> Any:
        return types.Array(getattr(types, dtype), 1, "C", readonly=True) if dtype else types.none

    def compiled(function: Any, *arguments: Any) -> Any:
        # The folder is read as caching is switched on, and is the whole process's setting.
        dispatcher = numba.njit(nogil=True, **loops.OPTIONS)(function)
        before = numba.config.CACHE_DIR
        if cache is not None:
            numba.config.CACHE_DIR = cache
            try:
                dispatcher.enable_caching()
            finally:
                numba.config.CACHE_DIR = before
        dispatcher.compile(arguments)
        dispatcher.disable_compile()
        return dispatcher

    values = given(row_type.values)
    indices = given(row_type.indices)
    count = types.int64
    doubles = given("float64")
    exponents = given("int16")
    out = types.float64[::1]
    known_width = numba.typeof((True,) * row_type.width)
    rows = values, indices, indices, count, count, known_width, exponents
    vectors = doubles, doubles, types.UniTuple(types.float64, 2), doubles, doubles
    sweep = compiled(loops.sweep, *rows, count, *vectors, out, types.float64[:, :, ::1])
    if row_type.indices is not None:
        return Loops(row_type, sweep, None)
    widen = compiled(loops.widen, values, given("int64"), exponents, doubles, out)
    return Loops(row_type, sweep, widen)
