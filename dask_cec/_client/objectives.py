"""What `objective` returns."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_cec._client.stored_rows import StoredRows, checked_row_data, checked_weights, examples_of
from dask_cec._client.view_spec import ViewSpec
from dask_cec._client.view_steps import ViewSteps
from dask_cec._errors import warn
from dask_cec._inputs import arguments
from dask_cec._ops.gradients import LossGradient
from dask_cec._ops.losses import LOSSES, Curved, NamedLoss, log_link
from dask_cec._ops.user_losses import UserCurvature, UserLossGradient
from dask_cec._types import Array

if TYPE_CHECKING:
    from dask_cec._client.operators import HessianOperator

_NAMES = ", ".join(map(repr, LOSSES))


class Objective:
    """Call it with ``w`` for the summed loss and its gradient."""

    # Whether the loss has been seen to return a second derivative.
    _has_hessian = False

    def __init__(self, view: ViewSpec, loss: Any, row_data: Sequence[Any], intercept: bool) -> None:
        if not callable(loss):
            raise TypeError(
                f"loss must be a function or a name, and comes first; got {type(loss).__name__}."
            )
        arrays = {}
        for number, given in enumerate(row_data):
            name = f"row_data[{number}]"
            arrays[name] = checked_row_data(given, name, view)
        self._steps = ViewSteps(view, arrays, intercept=intercept, user_loss=loss)

    def __call__(self, w: Any) -> tuple[float, Array]:
        return self._steps.gradient(UserLossGradient(self._steps.fingerprint), self._operand(w))

    def _operand(self, w: Any) -> Array:
        return arguments.as_operand(w, (self._steps.view.shape[0], self._steps.width))

    def hessian(self, w: Any) -> "HessianOperator":
        """Return the Hessian at ``w``, as an operator on ``w.ravel()`` that has ``toarray()``."""
        from dask_cec._client.operators import HessianOperator

        point = self._operand(w)
        if point.dtype.kind == "c" or self._steps.view.dtype.kind == "c":
            raise TypeError("A Hessian needs a real matrix and a real w.")
        columns = point.astype(np.float64).reshape(len(point), math.prod(point.shape[1:]))
        return HessianOperator(self._steps, self._curved(point, columns), columns)

    def _curved(self, w: Array, columns: Array) -> Curved:
        """Return what gives the rows their curvature. The first time, see that it does."""
        curved = UserCurvature(self._steps.fingerprint, is_vector=w.ndim == 1)
        if not self._has_hessian:
            self._steps.hessian_product(curved, columns, np.zeros(columns.size))
            self._has_hessian = True
        return curved


class NamedObjective(Objective):
    """Call it with ``w`` for the summed loss and its gradient."""

    def __init__(
        self,
        view: ViewSpec,
        name: str,
        row_data: Sequence[Any],
        intercept: bool,
        offset: Any,
        power: Any,
    ) -> None:
        self._loss = _named_loss(name, power)
        if view.dtype.kind == "c":
            raise TypeError(f"The {name} loss needs a real matrix. Pass a function instead.")
        if len(row_data) not in (1, 2):
            raise TypeError(
                f"The {name} loss takes y, and perhaps weights; got {len(row_data)} arrays."
            )
        self._name = name
        self._has_classes = name == "multinomial"
        y, largest = self._labels(row_data[0], view)
        # How many columns w must have: exactly, or for classes at least.
        self._columns = int(largest) + 1 if self._has_classes else math.prod(y.shape[1:])
        arrays = {"y": y}
        if len(row_data) == 2 and row_data[1] is not None:
            arrays["weights"] = self._weights(row_data[1], view)
        # How many columns w must have for the offsets, if they have any.
        self._offset_columns = None
        if offset is not None:
            arrays["offset"] = self._offsets(offset, view)
            if math.prod(arrays["offset"].shape[1:]) != 1:
                self._offset_columns = arrays["offset"].shape[1]
        self._steps = ViewSteps(view, arrays, intercept=intercept)

    def _offsets(self, given: Any, view: ViewSpec) -> Array | StoredRows:
        offset = checked_row_data(given, "offset", view)
        if offset.dtype.kind == "c" or offset.ndim > 2:
            raise ValueError(
                "offset must be one real number for each row, or for each row and column of w; "
                f"got shape {offset.shape} and dtype {offset.dtype}."
            )
        if not isinstance(offset, StoredRows):  # those are finite
            arguments.require_finite_offsets(offset)
        return offset

    def _labels(self, given: Any, view: ViewSpec) -> tuple[Array | StoredRows, float]:
        """Return the checked labels, and the largest."""
        y = checked_row_data(given, "y", view)
        most_axes = 1 if self._has_classes else 2
        if y.dtype.kind == "c" or y.ndim > most_axes:
            unit = "row" if self._has_classes else "row and column of w"
            raise ValueError(
                f"y must be one real number for each {unit}; got shape {y.shape} and dtype "
                f"{y.dtype}."
            )
        examples = examples_of(y)
        is_invalid = self._loss.invalid(examples.values)
        if is_invalid.any():
            label, row = examples.first(is_invalid)
            raise ValueError(
                f"The {self._name} loss needs labels that are {self._loss.valid_labels}; y has "
                f"{label:g} at row {row}. Recode the labels."
            )
        return y, float(examples.values.max(initial=0))

    def _weights(self, given: Any, view: ViewSpec) -> Array | StoredRows:
        weights = checked_weights(given, view)
        examples = examples_of(weights).values
        if not np.isfinite(examples).all():
            raise ValueError("weights must be finite. A weight of 0 leaves a row out.")
        if examples.min(initial=0) < 0:
            warn(
                f"The {self._name} loss's second array is a weight for each row, and it has "
                f"{examples.min():g}. If it is an offset, such as log(exposure), pass it as "
                "offset=."
            )
        return weights

    def __call__(self, w: Any) -> tuple[float, Array]:
        return self._steps.gradient(LossGradient(self._loss), self._operand(w))

    def _operand(self, w: Any) -> Array:
        operand = super()._operand(w)
        if operand.dtype.kind == "c":
            raise TypeError(f"The {self._name} loss needs a real w; got dtype {operand.dtype}.")
        columns = math.prod(operand.shape[1:])
        if self._has_classes and (operand.ndim < 2 or columns < self._columns):
            raise ValueError(
                f"y has the label {self._columns - 1}, so w needs {self._columns} columns or more, "
                f"one for each class; got shape {operand.shape}."
            )
        if not self._has_classes and columns != self._columns:
            raise ValueError(
                f"y has {self._columns} column(s), and w must have as many; got shape "
                f"{operand.shape}."
            )
        if self._offset_columns not in (None, columns):
            raise ValueError(
                f"offset has {self._offset_columns} columns, and w must have as many; got shape "
                f"{operand.shape}."
            )
        return operand

    def _curved(self, w: Array, columns: Array) -> Curved:
        return self._loss


def _named_loss(name: str, power: Any) -> NamedLoss:
    if name not in LOSSES:
        raise ValueError(f"No loss is named {name!r}. Choose from {_NAMES}, or pass a function.")
    if power is None:
        return LOSSES[name]
    if name != "tweedie":
        raise TypeError(f"The {name} loss takes no power. Leave it out, or choose 'tweedie'.")
    if isinstance(power, bool) or not isinstance(power, Real) or not 1 <= float(power) < math.inf:
        raise ValueError(f"power must be a finite number, 1 or more; got {power!r}.")
    return log_link(float(power))
