"""SciPy's ``LinearOperator``s. Importing SciPy takes a while, so only their first use does it."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dask_cec._client.folding import FormFold
from dask_cec._client.forms import ViewSpec
from dask_cec._coding import folds
from dask_cec._coding.losses import NamedLoss
from dask_cec._inputs import arguments
from dask_cec._types import Array


class _Operator(LinearOperator):  # type: ignore[misc]
    """Has what PyLops' stacks and solvers ask of an operator besides SciPy's interface."""

    @property
    def dims(self) -> tuple[int]:
        return (self.shape[1],)

    @property
    def dimsd(self) -> tuple[int]:
        return (self.shape[0],)

    def eigs(self, *arguments: Any, **options: Any) -> Any:
        """Return what PyLops' ``LinearOperator.eigs`` does. Only this needs PyLops."""
        import pylops

        return pylops.aslinearoperator(self).eigs(*arguments, **options)


class MatrixOperator(_Operator):
    """A coded matrix as SciPy's own kind of operator. A block of columns is one product."""

    def __init__(self, form: ViewSpec) -> None:
        super().__init__(form.dtype, form.shape)
        self._form = form

    def _matmat(self, W: Any) -> Array:
        return self._form.eager(arguments.as_operand(W, self.shape))

    def _rmatmat(self, V: Any) -> Array:
        return self._form.H.eager(arguments.as_operand(V, self.shape[::-1]))

    _matvec = _matmat
    _rmatvec = _rmatmat

    def dot(self, x: Any) -> Any:
        """As SciPy's. ``op.H @ op`` is the Gram operator, whose products take one round."""
        if isinstance(x, MatrixOperator) and self._form == x._form.H:
            return GramOperator(FormFold(x._form, folds.gram, ()))
        return super().dot(x)

    def _adjoint(self) -> "MatrixOperator":
        return MatrixOperator(self._form.H)

    def _transpose(self) -> "MatrixOperator":
        return MatrixOperator(self._form.T)


class GramOperator(_Operator):
    """``conj(X).T @ diag(weights) @ X``. A product with it is one step on the workers."""

    def __init__(self, fold: FormFold) -> None:
        super().__init__(fold.form.dtype, (fold.shape[1],) * 2)
        self._fold = fold

    def _matmat(self, W: Any) -> Array:
        return self._fold(arguments.as_operand(W, self.shape))[1]

    _matvec = _rmatvec = _rmatmat = _matmat

    def _adjoint(self) -> "GramOperator":
        return self

    def toarray(self) -> Array:
        """Return the operator as a square NumPy array, in one pass over the matrix."""
        return self._fold.gram()


class HessianOperator(_Operator):
    """A named loss's Hessian at one point. A product with it is one step on the workers."""

    def __init__(self, fold: FormFold, loss: NamedLoss, w: Array) -> None:
        super().__init__(np.dtype(float), (w.size, w.size))
        self._fold = fold
        self._point = (loss, w)

    def _matmat(self, V: Any) -> Array:
        V = arguments.as_operand(V, self.shape)
        if V.dtype.kind == "c":
            return self._matmat(V.real) + 1j * self._matmat(V.imag)
        return self._fold.hessian_product(*self._point, V)

    _matvec = _rmatvec = _rmatmat = _matmat

    def _adjoint(self) -> "HessianOperator":
        return self

    def toarray(self) -> Array:
        """Return the operator as a square NumPy array, in one pass over the matrix."""
        return self._fold.hessian(*self._point)
