"""The compiled loops for one type of rows, behind checks that keep them inside their arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from dask_cec._kernels.csr import Csr, Rows
from dask_cec._kernels.kinds import ADJOINT, FORWARD, SQUARED
from dask_cec._kernels.slabs import LONGEST_SUM, product
from dask_cec._types import Array

_NOTHING = np.empty(0)
_NO_EXPONENTS = np.empty(0, np.int16)
# A tile is used a second time from cache, and is tall enough to vectorise a loss over.
_TILE_BYTES = 100_000
_TALLEST_TILE = 64
_UNROLLED_WIDTH = 32
# The loops add four terms at a time, or more.
_LONGEST_SUM = 4 * LONGEST_SUM[64]


class RowType(NamedTuple):
    values: str
    # None for dense rows.
    indices: str | None
    # Of dense rows so short that they get loops of their own. Otherwise 0.
    width: int = 0

    @classmethod
    def of(cls, rows: Rows) -> "RowType | None":
        """Return None for rows that have no compiled loops."""
        if rows.dtype.kind == "c":
            return None
        values = "uint8" if rows.dtype.kind == "b" else rows.dtype.name
        if isinstance(rows, Csr):
            return cls(values, f"u{rows.indices.dtype.name}")
        return cls(values, None, rows.shape[1] if rows.shape[1] <= _UNROLLED_WIDTH else 0)


@dataclass(frozen=True)
class Loops:
    """Vectors are doubles. Sparse rows' indices must have passed `Csr.flaw`."""

    type: RowType
    _sweep: Callable[..., tuple[float, float]]
    _widen: Callable[..., None] | None

    def forward(self, rows: Rows, w: Array, exponents: Array | None, out: Array) -> Array:
        """Write ``rows @ w`` to ``out``, which may be of single precision."""
        if self.type == ("float64", None, 0) and len(w) > _LONGEST_SUM and exponents is None:
            out[...] = product(rows, w[:, None])[:, 0]
            return out
        doubles = out if out.dtype == np.float64 else np.empty(out.shape)
        self._run(rows, exponents, FORWARD, doubles, w)
        if doubles is not out:
            out[...] = doubles
        return out

    def add_transposed(
        self, rows: Rows, weights: Array, total: Array, exponents: Array | None = None
    ) -> None:
        # Sparse rows may be too wide for a sum apiece.
        longest = len(rows) if isinstance(rows, Csr) else _LONGEST_SUM
        if len(rows) <= longest:
            self._run(rows, exponents, ADJOINT, total, weights=weights)
            return
        for top in range(0, len(rows), longest):
            own = slice(top, top + longest)
            part = np.zeros(len(total))
            powers = None if exponents is None else exponents[own]
            self._run(rows[own], powers, ADJOINT, part, weights=weights[own])
            total += part

    def step(
        self,
        rows: Rows,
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
        w, v = (*vectors, None)[:2]
        return self._run(rows, exponents, kind, total, w, v, (*shifts, 0.0)[:2], y, weights)

    def _run(
        self,
        rows: Rows,
        exponents: Array | None,
        kind: int,
        out: Array,
        w: Array | None = None,
        v: Array | None = None,
        shifts: tuple[float, ...] = (0.0, 0.0),
        y: Array | None = None,
        weights: Array | None = None,
    ) -> tuple[float, float]:
        height, width = rows.shape
        needed = (w, kind != ADJOINT), (y, kind >= SQUARED), (weights, kind == ADJOINT)
        sizes = (exponents, height), (w, width), (v, width), (y, height), (weights, height)
        if self.type.width not in (0, width):
            raise ValueError(f"These loops are for {self.type.width} columns, not {width}.")
        if any(array is None and is_needed for array, is_needed in needed) or any(
            array is not None and array.shape != (size,)
            for array, size in (*sizes, (out, height if kind == FORWARD else width))
        ):
            raise ValueError(f"The vectors do not fit rows of shape {rows.shape}.")
        arrays: list[Array | None]
        if isinstance(rows, Csr):
            places = rows.indices, rows.indptr.astype(rows.indices.dtype, copy=False)
            arrays = [rows.data.view(self.type.values), *(p.view(f"u{p.itemsize}") for p in places)]
        else:
            arrays = [rows.reshape(-1).view(self.type.values), None, None]
        row_bytes = max(1, rows.nbytes // max(1, height))
        at_once = 1 if isinstance(rows, Csr) else 4
        tile = min(max(_TILE_BYTES // (at_once * row_bytes), 1), _TALLEST_TILE)
        w, v, y, weights = map(_doubles, (w, v, y, weights))
        known = (True,) * self.type.width
        form = width, height, known, _NO_EXPONENTS if exponents is None else exponents, kind
        return self._sweep(*arrays, *form, w, v, shifts, y, weights, out, np.zeros((3, 4, tile)))

    def widen(self, rows: Array, chosen: Array, exponents: Array | None, center: Array) -> Array:
        """Return a copy of some dense rows as doubles, unscaled, and less ``center``."""
        is_inside = not len(chosen) or 0 <= chosen.min() <= chosen.max() < len(rows)
        powers = _NO_EXPONENTS if exponents is None else exponents
        if not is_inside or center.shape != rows.shape[1:] or len(powers) not in (0, len(rows)):
            raise ValueError(f"The vectors do not fit rows of shape {rows.shape}.")
        assert self._widen is not None
        values = rows.reshape(-1).view(self.type.values)
        out = np.empty((len(chosen), len(center)))
        self._widen(values, chosen, powers, _doubles(center), out.reshape(-1))
        return out


def _doubles(vector: Array | None) -> Array:
    return _NOTHING if vector is None else np.require(vector, np.float64, ["C", "A"])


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

    values, indices, count, double = *map(given, row_type[:2]), types.int64, given("float64")
    known = numba.typeof((True,) * row_type.width)
    out = types.float64[::1]
    rows = values, indices, indices, count, count, known, given("int16")
    vectors = double, double, types.UniTuple(types.float64, 2), double, double
    sweep = compiled(loops.sweep, *rows, count, *vectors, out, types.float64[:, :, ::1])
    if row_type.indices is not None:
        return Loops(row_type, sweep, None)
    widen = compiled(loops.widen, values, given("int64"), given("int16"), double, out)
    return Loops(row_type, sweep, widen)
