"""The handle that users hold."""

from typing import Any, NoReturn, Self

import dask.array as da
import numpy as np

from dask_cec._client import graph, inputs
from dask_cec._client.matrix import ClientMatrix
from dask_cec._errors import released
from dask_cec._protocol import arrays
from dask_cec._types import Array
from dask_cec._views import picture
from dask_cec._views.status import Status


class _Operator:
    """The products of a coded matrix, or of its transpose."""

    # Makes NumPy and Dask hand `v @ X` to `__rmatmul__`.
    __array_ufunc__ = None
    _transposed = False

    def __init__(self, matrix: ClientMatrix) -> None:
        self._matrix = matrix

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        rows, columns = self._matrix.spec.manifest.layout.shape
        return (columns, rows) if self._transposed else (rows, columns)

    @property
    def ndim(self) -> int:
        """Always 2."""
        return 2

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that the matrix is kept in: float32, float64, complex64 or complex128."""
        return self._matrix.spec.manifest.layout.dtype

    def __matmul__(self, other: Any) -> da.Array:
        operand = inputs.as_array(other, "The operand")
        arrays.check_operand(operand.shape, self.shape)
        return graph.product(self._matrix, operand, transposed=self._transposed)

    def __rmatmul__(self, other: Any) -> da.Array:
        operand = inputs.as_array(other, "The operand")
        arrays.check_operand(operand.shape, self.shape, on_left=True)
        result = graph.product(self._matrix, operand.T, transposed=not self._transposed)
        return result.T if result.ndim == 2 else result

    def matvec(self, w: Any) -> Array:
        """Return ``X @ w`` now, as a NumPy array.

        Parameters
        ----------
        w : array_like
            Of shape (n,) or (n, 1), for a matrix of shape (m, n).

        Returns
        -------
        numpy.ndarray
            Of shape (m,) or (m, 1).

        Examples
        --------
        >>> X.matvec([1, 0]).round(9)
        array([1., 3., 5.])
        """
        return self._now(w, adjoint=False, vector=True)

    def rmatvec(self, v: Any) -> Array:
        """Return ``conj(X).T @ v`` now, as a NumPy array.

        Parameters
        ----------
        v : array_like
            Of shape (m,) or (m, 1), for a matrix of shape (m, n).

        Returns
        -------
        numpy.ndarray
            Of shape (n,) or (n, 1).

        Examples
        --------
        >>> X.rmatvec([1, 1, 1]).round(9)
        array([ 9., 12.])
        """
        return self._now(v, adjoint=True, vector=True)

    def matmat(self, W: Any) -> Array:
        """Return ``X @ W`` now, as a NumPy array.

        Parameters
        ----------
        W : array_like
            Of shape (n, k). This is much quicker than k calls of `matvec`.

        Returns
        -------
        numpy.ndarray
            Of shape (m, k).

        Examples
        --------
        >>> X.matmat(np.ones((2, 5))).shape
        (3, 5)
        """
        return self._now(W, adjoint=False, vector=False)

    def rmatmat(self, V: Any) -> Array:
        """Return ``conj(X).T @ V`` now, as a NumPy array.

        Parameters
        ----------
        V : array_like
            Of shape (m, k). This is much quicker than k calls of `rmatvec`.

        Returns
        -------
        numpy.ndarray
            Of shape (n, k).

        Examples
        --------
        >>> X.rmatmat(np.ones((3, 5))).shape
        (2, 5)
        """
        return self._now(V, adjoint=True, vector=False)

    def _now(self, given: Any, *, adjoint: bool, vector: bool) -> Array:
        operand = inputs.as_array(given, "The operand")
        shape = (self.shape[1], self.shape[0]) if adjoint else self.shape
        if isinstance(operand, da.Array):
            arrays.check_operand(operand.shape, shape)
            operand = graph.computed(operand)
        arrays.check_operand(operand.shape, shape)
        prefix = "r" * adjoint
        if vector and operand.shape[1:] not in ((), (1,)):
            raise ValueError(
                f"{prefix}matvec takes shape ({shape[1]},) or ({shape[1]}, 1); got "
                f"{operand.shape}. Use {prefix}matmat for several columns."
            )
        if not vector and operand.ndim != 2:
            raise ValueError(
                f"{prefix}matmat takes shape ({shape[1]}, k); got {operand.shape}. "
                f"Use {prefix}matvec for a vector."
            )
        transposed = adjoint != self._transposed
        if adjoint and self.dtype.kind == "c":
            return self._matrix.multiply(operand.conj(), transposed=transposed).conj()
        return self._matrix.multiply(operand, transposed=transposed)

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(
            "A coded matrix does not turn into a NumPy array by itself. Multiply with `X @ w` or "
            "`v @ X`, or read it back with X.to_dask_array()."
        )

    def __dask_tokenize__(self) -> tuple[str, str, bool]:
        return "dask-cec", self._matrix.handle, self._transposed


class CodedMatrix(_Operator):
    """A matrix whose erasure-coded shards are pinned to a cluster's workers.

    Get one from `encode` or `open_coded`. ``X @ w``, ``X.T @ v`` and ``v @ X`` are lazy Dask
    arrays. `matvec`, `rmatvec`, `matmat` and `rmatmat` return NumPy arrays at once, and let SciPy's
    iterative solvers take the matrix as it is. It may be shared by threads and passed to tasks.

    Examples
    --------
    >>> X = cec.encode([[1, 2], [3, 4], [5, 6]])
    >>> (X @ np.ones(2)).compute().round(9)
    array([ 3.,  7., 11.])
    """

    @property
    def T(self) -> "_Transpose":
        """The transpose, on the same shards."""
        return _Transpose(self._matrix)

    @property
    def data_shards(self) -> int:
        """How many shards decode the matrix."""
        return self._matrix.spec.manifest.layout.data_shards

    def status(self) -> Status:
        """Return who holds which shards now, and how many workers can be lost.

        Returns
        -------
        Status
            It has ``.live_shards``, ``.tolerates``, ``.tolerates_domains``, and ``.workers``: each
            holder's ``.shards``, ``.speed``, ``.load`` and ``.domain``, by name. Printed, it is
            a table.

        Examples
        --------
        >>> X.status().tolerates
        1
        """
        return Status.of(self._matrix.snapshot())

    def to_dask_array(self) -> da.Array:
        """Return the matrix itself, read from the store and checked against its checksums.

        Returns
        -------
        dask.array.Array
            With one chunk for each stripe of the store.

        Examples
        --------
        >>> X.to_dask_array()[0].compute()
        array([1., 2.])
        """
        if self._matrix.is_released and self._matrix.is_temporary:
            raise released()
        return graph.stored(self._matrix.spec)

    def release(self) -> None:
        """Free the workers' memory, unless another handle shares it.

        The store stays, unless it is a temporary one. Leaving a ``with`` block calls this, and
        calling it again does nothing.

        Examples
        --------
        >>> with cec.encode(np.eye(4)) as Y:
        ...     y = Y.matvec(np.ones(4))
        """
        self._matrix.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.release()

    def __repr__(self) -> str:
        return (
            f"<CodedMatrix shape={self.shape} dtype={self.dtype} data_shards={self.data_shards} "
            f"store={self._matrix.spec.location}{' released' * self._matrix.is_released}>"
        )

    def _repr_html_(self) -> str | None:
        try:
            snapshot = self._matrix.snapshot()
            link = self._matrix.link()
            link.fresh()  # so that the generator covers every shard in the snapshot
        except (RuntimeError, OSError):
            return None
        return picture.render(snapshot, link.matrix.code)


class _Transpose(_Operator):
    _transposed = True

    @property
    def T(self) -> CodedMatrix:
        """The matrix that this is the transpose of."""
        return CodedMatrix(self._matrix)

    def __repr__(self) -> str:
        return f"{self.T!r}.T"


def coded_matvec(X: CodedMatrix, w: Any) -> da.Array:
    """Return ``X @ w`` as a lazy Dask array.

    Its graph has one row-block task for each worker, sized by that worker's speed, and one task
    that decodes. It stays right whatever workers come and go before or while it is computed.

    Parameters
    ----------
    X : CodedMatrix
        A matrix from `encode` or `open_coded`, or its transpose.
    w : array_like or dask.array.Array
        One- or two-dimensional.

    Returns
    -------
    dask.array.Array

    Examples
    --------
    >>> y = cec.coded_matvec(X, [1, 1])
    >>> float(y.sum().compute().round(9))
    21.0
    """
    if not isinstance(X, _Operator):
        raise TypeError(
            f"X must be a CodedMatrix; got {type(X).__name__}. "
            + (
                "The matrix comes first."
                if isinstance(w, _Operator)
                else "Call dask_cec.encode first."
            )
        )
    result: da.Array = X @ w
    return result
