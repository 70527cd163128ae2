"""What `objective` returns."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_cec._client.folding import FormFold
from dask_cec._client.forms import ViewSpec
from dask_cec._client.steps import as_row_data, as_weights
from dask_cec._coding.folds import Loss
from dask_cec._coding.losses import LOSSES
from dask_cec._errors import warn
from dask_cec._inputs import arguments
from dask_cec._types import Array

if TYPE_CHECKING:
    from dask_cec._client.operators import HessianOperator


class Objective:
    """Call it with ``w`` for the summed loss and its gradient."""

    def __init__(self, form: ViewSpec, loss: Any, row_data: Sequence[Any], intercept: bool) -> None:
        if not callable(loss):
            raise TypeError(
                f"loss must be a function or a name, and comes first; got {type(loss).__name__}."
            )
        rows = [as_row_data(a, f"row_data[{n}]", form.shape[0]) for n, a in enumerate(row_data)]
        self._fold = FormFold(form, Loss(loss), rows, intercept=intercept)

    def __call__(self, w: Any) -> tuple[float, Array]:
        value, gradient = self._fold(self._operand(w))
        return value or 0.0, gradient

    def _operand(self, w: Any) -> Array:
        return arguments.as_operand(w, self._fold.shape)

    def hessian(self, w: Any) -> "HessianOperator":
        raise TypeError(
            f"Only the named losses have a Hessian: {', '.join(map(repr, LOSSES))}. For your own, "
            "pass its second derivatives to X.gram(weights)."
        )


class NamedObjective(Objective):
    """Call it with ``w`` for the summed loss and its gradient."""

    def __init__(self, form: ViewSpec, name: str, row_data: Sequence[Any], intercept: bool) -> None:
        if name not in LOSSES:
            raise ValueError(
                f"No loss is named {name!r}. Choose from {', '.join(map(repr, LOSSES))}, or pass a "
                "function."
            )
        if form.dtype.kind == "c":
            raise TypeError(f"The {name} loss needs a real matrix. Pass a function instead.")
        if len(row_data) not in (1, 2):
            raise TypeError(
                f"The {name} loss takes y, and perhaps weights; got {len(row_data)} arrays."
            )
        self._name = name
        self._loss = LOSSES[name]
        height = form.shape[0]
        y = as_row_data(row_data[0], "y", height)
        is_of_classes = name == "multinomial"
        if y.dtype.kind == "c" or y.ndim > 2 - is_of_classes:
            each = "row" if is_of_classes else "row and column of w"
            raise ValueError(
                f"y must be one real number for each {each}; got shape {y.shape} and dtype "
                f"{y.dtype}."
            )
        if (misfits := self._loss.misfits(y)).any():
            raise ValueError(
                f"The {name} loss needs labels that are {self._loss.labels}; y has "
                f"{y[misfits][0]:g} at row {np.argwhere(misfits)[0, 0]}. Recode the labels."
            )
        # How many columns w must have: exactly, or for classes at least.
        self._columns = int(y.max(initial=0)) + 1 if is_of_classes else math.prod(y.shape[1:])
        weights = [as_weights(given, height) for given in row_data[1:] if given is not None]
        if weights and not np.isfinite(weights[0]).all():
            raise ValueError("weights must be finite. A weight of 0 leaves a row out.")
        if weights and weights[0].min(initial=0) < 0:
            warn(
                f"The {name} loss's second array is a weight for each row, and it has "
                f"{weights[0].min():g}. If it is an offset, such as log(exposure), add it to z in "
                "a loss of your own. For the Poisson loss, passing y / exposure and exposure does "
                "the same."
            )
        self._fold = FormFold(form, self._loss, [y, *weights], intercept=intercept)

    def _operand(self, w: Any) -> Array:
        w = super()._operand(w)
        if w.dtype.kind == "c":
            raise TypeError(f"The {self._name} loss needs a real w; got dtype {w.dtype}.")
        columns = math.prod(w.shape[1:])
        if self._name == "multinomial" and (w.ndim < 2 or columns < self._columns):
            raise ValueError(
                f"y has the label {self._columns - 1}, so w needs {self._columns} columns or more, "
                f"one for each class; got shape {w.shape}."
            )
        if self._name != "multinomial" and columns != self._columns:
            raise ValueError(
                f"y has {self._columns} column(s), and w must have as many; got shape {w.shape}."
            )
        found: Array = w
        return found

    def hessian(self, w: Any) -> "HessianOperator":
        """Return the Hessian at ``w``, as an operator on ``w.ravel()`` that has ``toarray()``."""
        from dask_cec._client.operators import HessianOperator

        point = self._operand(w).astype(np.float64)
        return HessianOperator(self._fold, self._loss, point if point.ndim == 2 else point[:, None])
