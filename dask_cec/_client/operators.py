"""SciPy's ``LinearOperator``s. Importing SciPy takes a while, so only their first use does it."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dask_cec._client.view_spec import ViewSpec
from dask_cec._client.view_steps import ViewSteps
from dask_cec._inputs import arguments
from dask_cec._ops.losses import Curved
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

    def __init__(self, view: ViewSpec) -> None:
        super().__init__(view.dtype, view.shape)
        self._view = view

    def _matmat(self, W: Any) -> Array:
        return self._view.eager(arguments.as_operand(W, self.shape))

    def _rmatmat(self, V: Any) -> Array:
        return self._view.H.eager(arguments.as_operand(V, self.shape[::-1]))

    _matvec = _matmat
    _rmatvec = _rmatmat

    def dot(self, x: Any) -> Any:
        """As SciPy's. ``op.H @ op`` is the Gram operator, whose products take one round."""
        if isinstance(x, MatrixOperator) and self._view == x._view.H:
            return GramOperator(ViewSteps(x._view, {}))
        return super().dot(x)

    def _adjoint(self) -> "MatrixOperator":
        return MatrixOperator(self._view.H)

    def _transpose(self) -> "MatrixOperator":
        return MatrixOperator(self._view.T)


class GramOperator(_Operator):
    """``conj(X).T @ diag(weights) @ X``. A product with it is one step on the workers."""

    def __init__(self, steps: ViewSteps) -> None:
        super().__init__(steps.view.dtype, (steps.width, steps.width))
        self._steps = steps

    def _matmat(self, W: Any) -> Array:
        return self._steps.gram_product(arguments.as_operand(W, self.shape))

    _matvec = _rmatvec = _rmatmat = _matmat

    def _adjoint(self) -> "GramOperator":
        return self

    def toarray(self) -> Array:
        """Return the operator as a square NumPy array, in one pass over the matrix."""
        return self._steps.gram()


class HessianOperator(_Operator):
    """A loss's Hessian at one point. A product with it is one step on the workers."""

    def __init__(self, steps: ViewSteps, loss: Curved, w: Array) -> None:
        super().__init__(np.dtype(float), (w.size, w.size))
        self._steps = steps
        self._loss = loss
        self._point = w

    def _matmat(self, V: Any) -> Array:
        V = arguments.as_operand(V, self.shape)
        if V.dtype.kind == "c":
            return self._matmat(V.real) + 1j * self._matmat(V.imag)
        return self._steps.hessian_product(self._loss, self._point, V)

    _matvec = _rmatvec = _rmatmat = _matmat

    def _adjoint(self) -> "HessianOperator":
        return self

    def toarray(self) -> Array:
        """Return the operator as a square NumPy array, in one pass over the matrix."""
        return np.asarray(self._steps.hessians(self._loss, self._point)[0])
