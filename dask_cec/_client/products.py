"""What every handle and view can multiply."""

from typing import TYPE_CHECKING, Any, NoReturn, Self

import dask.array as da
import numpy as np

from dask_cec._client.chunking import Chunks
from dask_cec._client.matrix import ClientMatrix
from dask_cec._client.view_spec import ViewSpec
from dask_cec._display.status import Status
from dask_cec._inputs import arguments, arrays
from dask_cec._types import Array

if TYPE_CHECKING:
    from dask_cec._client.operators import MatrixOperator

_USE_OPERATOR = "A library that wants a LinearOperator, as SciPy and PyLops do, takes X.operator()."
# What those libraries look for on an operator, and a handle has not.
_OPERATORS_ATTRIBUTES = {"_matvec", "_rmatvec", "_matmat", "dims", "dimsd", "eigs", "trace", "data"}


class Products:
    """The products of a handle or a view, and its hold on the cluster."""

    # Makes NumPy and Dask hand `v @ X` to `__rmatmul__`.
    __array_ufunc__ = None

    def __init__(self, view: ViewSpec) -> None:
        self._view = view

    @property
    def _matrix(self) -> ClientMatrix:
        return self._view.matrix

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._view.shape

    @property
    def ndim(self) -> int:
        """Always 2."""
        return 2

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that the matrix has in products: float32, float64, complex64 or complex128."""
        return self._view.dtype

    @property
    def T(self) -> Self:
        """The transpose, on the same shards."""
        return type(self)(self._view.T)

    @property
    def H(self) -> Self:
        """The conjugate transpose, on the same shards."""
        return type(self)(self._view.H)

    def _check_order(self, given: Any, name: str, axis: int = 0, is_operand: bool = False) -> None:
        """Check a value for each row or column, if that axis is the encoded rows."""
        # A fit has checked its row data already, before it became NumPy.
        if axis == self._view.transposed and self._view.precision is None:
            self._matrix.order.check(given, name, is_operand=is_operand)

    def __matmul__(self, other: Any) -> da.Array:
        return self._lazy(other, None)

    def _lazy(self, other: Any, chunks: Chunks) -> da.Array:
        self._check_order(other, "The operand", axis=1, is_operand=True)
        operand = self._operand(other)
        arrays.check_operand(operand.shape, self.shape)
        result: da.Array = self._view.lazy(operand, chunks)
        return result

    def _operand(self, other: Any) -> Array | da.Array:
        if hasattr(type(other), "matvec"):
            self._no_algebra()
        return arguments.as_array(other, "The operand")

    def __rmatmul__(self, other: Any) -> da.Array:
        self._check_order(other, "The operand", axis=0, is_operand=True)
        operand = self._operand(other)
        arrays.check_operand(operand.shape, self.shape, on_left=True)
        result: da.Array = self._view.T.lazy(operand.T)
        return result.T if result.ndim == 2 else result

    def dot(self, w: Any) -> da.Array:
        """Return ``X @ w``, lazily, as ``dask.array.Array.dot`` does.

        Parameters
        ----------
        w : array_like or dask.array.Array
            One- or two-dimensional.

        Returns
        -------
        dask.array.Array
        """
        return self._lazy(w, None)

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
        view = self._view.H if adjoint else self._view
        prefix = "r" if adjoint else ""
        self._check_order(given, "The operand", axis=0 if adjoint else 1, is_operand=True)
        operand = arguments.as_operand(given, view.shape)
        length = view.shape[1]
        if vector and operand.shape[1:] not in ((), (1,)):
            raise ValueError(
                f"{prefix}matvec takes shape ({length},) or ({length}, 1); got "
                f"{operand.shape}. Use {prefix}matmat for several columns."
            )
        if not vector and operand.ndim != 2:
            raise ValueError(
                f"{prefix}matmat takes shape ({length}, k); got {operand.shape}. "
                f"Use {prefix}matvec for a vector."
            )
        return view.eager(operand)

    def operator(self) -> "MatrixOperator":
        """Return the matrix as a true SciPy ``LinearOperator``.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            Its products are eager, and a block of columns is one product, both ways.

        Examples
        --------
        >>> op = X.operator()
        >>> ((op.H @ op) @ np.eye(2)).round(9)
        array([[35., 44.],
               [44., 56.]])
        """
        from dask_cec._client.operators import MatrixOperator

        return MatrixOperator(self._view)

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

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(
            "A coded matrix does not turn into a NumPy array by itself. Multiply with `X @ w` or "
            f"`v @ X`, or read it back with X.to_dask_array(). {_USE_OPERATOR}"
        )

    def _no_algebra(self, other: object = None) -> NoReturn:
        raise TypeError(f"A coded matrix has no arithmetic but `@` with arrays. {_USE_OPERATOR}")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _no_algebra
    __truediv__ = __pow__ = _no_algebra

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            hint = f" {_USE_OPERATOR}" if name in _OPERATORS_ATTRIBUTES else ""
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}.{hint}")
