"""A block of sparse rows as three arrays, and arithmetic on it that copies none of the three.

SciPy's own arrays copy the rows that are sliced from them, and give each transposed product a new
result. So the products call the compiled loops beneath those arrays, which add into a given one.
Those are private, so the public product stands in for any that a release of SciPy lacks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_cec._kernels.moments import EntryMoments, Moments
from dask_cec._kernels.rows import RowBlock, RowType, loop_dtype
from dask_cec._types import Array

if TYPE_CHECKING:
    from dask_cec._kernels.compiled import Loops


@cache
def scipy_sparse() -> Any:
    return import_module("scipy.sparse")


@cache
def _loop(name: str) -> Callable[..., None] | None:
    """Return one of SciPy's private loops, if it is there and does what it used to."""
    ends = np.array([0, 1])
    one = np.ones((1, 1))
    out = np.ones((1, 1))
    sizes = (1, 1, 1) if name.endswith("s") else (1, 1)
    try:
        loop: Callable[..., None] = getattr(import_module("scipy.sparse._sparsetools"), name)
        loop(*sizes, ends, ends[:1], np.array([2.0]), one, out)
    except Exception:
        return None
    return loop if out[0, 0] == 3 else None


def index_dtype(largest: int) -> np.dtype[Any]:
    return np.dtype(np.int32 if largest < 1 << 31 else np.int64)


@dataclass(eq=False)
class Csr(RowBlock):
    """Rows in SciPy's CSR format, with an ``indptr`` that starts at 0.

    A widened block may have a ``center``, which is yet to be subtracted from every row.
    """

    data: Array
    indices: Array
    indptr: Array
    width: int
    center: Array | None = None

    @classmethod
    def of(cls, matrix: Any) -> "Csr":
        """Share the buffers of a SciPy CSR array."""
        end = matrix.indptr[-1]
        return cls(matrix.data[:end], matrix.indices[:end], matrix.indptr, int(matrix.shape[1]))

    @classmethod
    def stack(cls, parts: Sequence["Csr"]) -> "Csr":
        """Return the rows of ``parts``, in new arrays."""
        lengths = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
        data = np.concatenate([part.data for part in parts])
        indices = np.concatenate([part.indices for part in parts])
        return cls(data, indices, lengths.cumsum(), parts[0].width)

    def to_array(self) -> Any:
        return scipy_sparse().csr_array((self.data, self.indices, self.indptr), shape=self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indptr) - 1, self.width

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + self.indices.nbytes + self.indptr.nbytes

    def __getitem__(self, rows: slice) -> "Csr":
        start, stop, _ = rows.indices(len(self))
        ends = self.indptr[start : stop + 1]
        entries = slice(ends[0], ends[-1])
        indptr = ends - ends[0]
        return Csr(self.data[entries], self.indices[entries], indptr, self.width, self.center)

    def __copy__(self) -> "Csr":
        return replace(Csr.stack([self]), center=self.center)

    def flaw(self, across: str = "columns") -> str | None:
        """Say what would take a loop that checks no bounds outside an array, if anything."""
        ends = self.indptr
        columns = self.indices
        if (
            ends[0]
            or (ends[1:] < ends[:-1]).any()
            or not ends[-1] == len(self.data) == len(columns)
        ):
            return "has an indptr that does not rise from 0 to the number of its entries"
        if len(columns) and not 0 <= columns.min() <= columns.max() < self.width:
            return f"has an index outside its {self.width} {across}"
        return None

    def take(self, rows: Array) -> "Csr":
        return replace(Csr.of(self.to_array()[rows]), center=self.center)

    def take_columns(self, columns: Array) -> "Csr":
        center = None if self.center is None else self.center[columns]
        return replace(Csr.of(self.to_array()[:, columns]), center=center)

    def end_of_run(self, top: int, entries: int) -> int:
        last = min(int(self.indptr[top]) + entries, len(self.data))
        # In the array's own type, or NumPy would convert all of it.
        return int(self.indptr.searchsorted(self.indptr.dtype.type(last), "right")) - 1

    def with_data(self, data: Array) -> "Csr":
        return Csr(data, self.indices, self.indptr, self.width, self.center)

    def locate(self, entry: int) -> tuple[int, int]:
        """Return an entry's row and column."""
        return int(self.indptr.searchsorted(entry, "right")) - 1, int(self.indices[entry])

    def product(self, operand: Array, out: Array | None = None) -> Array:
        result = np.zeros((len(self), operand.shape[1]), operand.dtype)
        self._add_product("csr", self.shape, operand, result)
        if self.center is not None:
            result -= self.center @ operand
        if out is not None:
            out[...] = result
        return result

    def add_transposed(self, weights: Array, total: Array) -> None:
        self._add_product("csc", self.shape[::-1], weights, total)
        if self.center is not None:
            total -= np.outer(self.center, weights.sum(axis=0))

    def _add_product(self, form: str, shape: tuple[int, ...], operand: Array, out: Array) -> None:
        """Add a product to ``out``, with our arrays read in SciPy's format of the name ``form``."""
        # The loops check no bounds.
        if (len(out), len(operand)) != shape or operand.shape[1] != out.shape[1]:
            raise ValueError(f"{shape} times {operand.shape} does not give {out.shape}.")
        if operand.shape[1] == 1:
            loop = _loop(f"{form}_matvec")
            sizes: tuple[int, ...] = shape
        else:
            loop = _loop(f"{form}_matvecs")
            sizes = (*shape, operand.shape[1])
        if loop is not None:
            loop(*sizes, self.indptr, self.indices, self.data, operand, out)
        elif form == "csr":
            out += self.to_array() @ operand
        else:
            out += self.to_array().T @ operand

    def widened(
        self,
        chosen: Array | None,
        exponents: Array | None,
        center: Array | None,
        loops: "Loops | None",
    ) -> "Csr":
        assert exponents is None, "Only coded rows are scaled, and those are dense."
        block = self if chosen is None else self.take(chosen)
        data = block.data.astype(np.result_type(self.dtype, np.float64), copy=False)
        return replace(block, data=data, center=center)

    def gram(self, weights: Array | None, *, by_roots: bool = False) -> Array:
        rows = self.to_array()
        center = self.center
        if center is not None:
            # Only a column that is mostly filled can have a mean that dwarfs its spread.
            # Centring those in place at most doubles their entries, and keeps their digits.
            is_filled = 2 * np.bincount(self.indices, minlength=self.width) > len(self)
            sparse = scipy_sparse().csr_array
            ones = sparse(np.ones((len(self), 1)))
            rows = rows - ones @ sparse(np.where(is_filled, center, 0)[None])
            center = np.where(is_filled, 0, center)
        if weights is None:
            weights = np.ones(len(self))
            weighted = rows
        else:
            weights = weights.astype(float)
            weighted = scipy_sparse().diags_array(weights) @ rows
        square: Array = (rows.conj().T @ weighted).toarray()
        if center is not None:
            sums = weights @ rows
            square -= np.outer(sums.conj(), center)
            square -= np.outer(center.conj(), sums - weights.sum() * center)
        return square

    def column_sums(self, weights: Array) -> Array:
        sums: Array = weights @ self.to_array()
        return sums if self.center is None else sums - weights.sum() * self.center

    def moments(
        self, axis: int, weights: Array | None = None, loops: "Loops | None" = None
    ) -> Moments:
        assert self.center is None, "A view corrects the moments of its stored rows."
        height, width = self.shape
        lengths = np.diff(self.indptr)
        if axis == 1:
            row_of_each_entry = np.arange(height).repeat(lengths)
            return Moments.with_zeros(EntryMoments.of(self.data, row_of_each_entry, height), width)
        if weights is not None:
            given = EntryMoments.of(self.data, self.indices, width, weights.repeat(lengths))
            # A full column's weights must add up to the very total, or its mean would add spread.
            total = float(weights.sum())
            is_full = np.bincount(self.indices, minlength=width) == height
            counts = np.where(is_full, total, given.counts.clip(max=total))
            return Moments.with_zeros(given._replace(counts=counts), total)
        # Taking rows or columns may have changed the indices' type.
        indices = f"u{self.indices.dtype.name}"
        if loops is not None and loops.type.is_sparse and loops.type.indices == indices:
            return Moments.with_zeros(loops.entry_moments(self), height)
        return Moments.with_zeros(EntryMoments.of(self.data, self.indices, width), height)

    @property
    def row_type(self) -> RowType | None:
        if self.dtype.kind == "c":
            return None
        return RowType(loop_dtype(self.dtype), f"u{self.indices.dtype.name}")

    def loop_arrays(self) -> tuple[Array, Array, Array, None]:
        unsigned = f"u{self.indices.itemsize}"
        ends = self.indptr.astype(self.indices.dtype, copy=False)
        values = self.data.view(np.uint8) if self.dtype.kind == "b" else self.data
        return values, self.indices.view(unsigned), ends.view(unsigned), None
