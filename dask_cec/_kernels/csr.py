"""Sparse rows as three arrays, and arithmetic on them that copies none of the three.

SciPy's own arrays copy the rows that are sliced from them, and give each transposed product a new
result. So the products call the compiled loops beneath those arrays, which add into a given one.
Those are private, so the public product stands in for any that a release of SciPy lacks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from dask_cec._types import Array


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


@dataclass(frozen=True, eq=False)
class Csr:
    """``indptr`` starts at 0. ``center`` is yet to be subtracted from every row."""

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

    def to_scipy(self) -> Any:
        return scipy_sparse().csr_array((self.data, self.indices, self.indptr), shape=self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.data.dtype

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + self.indices.nbytes + self.indptr.nbytes

    def __sizeof__(self) -> int:
        return self.nbytes

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def __getitem__(self, rows: slice) -> "Csr":
        start, stop, _ = rows.indices(len(self))
        ends = self.indptr[start : stop + 1]
        own = slice(ends[0], ends[-1])
        return Csr(self.data[own], self.indices[own], ends - ends[0], self.width)

    def __copy__(self) -> "Csr":
        """As with a NumPy slice, a copy lets go of the array that it was cut from."""
        return Csr.stack([self])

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

    def take(self, rows: Array | slice = slice(None), columns: Array | None = None) -> "Csr":
        taken = self.to_scipy()[rows] if columns is None else self.to_scipy()[rows][:, columns]
        center = self.center if columns is None or self.center is None else self.center[columns]
        return replace(Csr.of(taken), center=center)

    def row_of_each_entry(self) -> Array:
        return np.repeat(np.arange(len(self)), np.diff(self.indptr))

    def locate(self, entry: int) -> tuple[int, int]:
        """Return an entry's row and column."""
        return int(self.indptr.searchsorted(entry, "right")) - 1, int(self.indices[entry])

    def add_product(self, operand: Array, out: Array) -> None:
        """Add ``self @ operand`` to ``out``. Both are contiguous, with the dtype of ``data``."""
        self._apply("csr", self.shape, operand, out)

    def add_transposed_product(self, operand: Array, out: Array) -> None:
        self._apply("csc", self.shape[::-1], operand, out)

    def _apply(self, form: str, shape: tuple[int, ...], operand: Array, out: Array) -> None:
        # The loops check no bounds.
        if (len(out), len(operand)) != shape or operand.shape[1] != out.shape[1]:
            raise ValueError(f"{shape} times {operand.shape} does not give {out.shape}.")
        columns = operand.shape[1:] if operand.shape[1] != 1 else ()
        if (loop := _loop(f"{form}_matvec{'s' * len(columns)}")) is not None:
            loop(*shape, *columns, self.indptr, self.indices, self.data, operand, out)
        else:
            out += (self.to_scipy() if form == "csr" else self.to_scipy().T) @ operand

    def gram(self, weights: Array | None) -> Array:
        """Return ``conj(Z).T @ diag(weights) @ Z``, where Z is the rows less their center."""
        rows = self.to_scipy()
        rest = self.center
        if rest is not None:
            # Only a column that is mostly filled can have a mean that dwarfs its spread.
            # Centring those in place at most doubles their entries, and keeps their digits.
            filled = 2 * np.bincount(self.indices, minlength=self.width) > len(self)
            sparse = scipy_sparse().csr_array
            rows = rows - sparse(np.ones((len(self), 1))) @ sparse((rest * filled)[None])
            rest = rest * ~filled
        each = np.ones(len(self)) if weights is None else weights.astype(float)
        weighted = rows if weights is None else scipy_sparse().diags_array(each) @ rows
        square: Array = (rows.conj().T @ weighted).toarray()
        if rest is not None:
            sums = each @ rows
            square -= np.outer(sums.conj(), rest)
            square -= np.outer(rest.conj(), sums - each.sum() * rest)
        return square


# Some of a matrix's rows, as a worker holds them.
Rows = Array | Csr
