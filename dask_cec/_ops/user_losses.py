"""Ops of a loss of the user's, which is the parameter "loss".

The function gets z and then every input, in their order. Each op has a ``fingerprint`` that tells
one function from another, so that each has deadlines of its own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cec._ops.curvature import Curvature, Diagonal, Full
from dask_cec._ops.gradients import GradientOp
from dask_cec._ops.losses import Curved, as_columns
from dask_cec._ops.op import Inputs, Params
from dask_cec._types import Array


@dataclass(frozen=True)
class UserLossGradient(GradientOp):
    """The loss, and its gradient."""

    fingerprint: int

    def terms(self, z: Array, params: Params, inputs: Inputs) -> tuple[float, Array]:
        losses, derivative, *_ = _checked(params["loss"](z, *inputs.values()), z)
        return float(losses.sum(dtype=np.float64)), derivative


@dataclass(frozen=True)
class UserCurvature(Curved):
    """The third array that the function returns."""

    fingerprint: int
    # Whether w is a vector, so that the function expects z to be one.
    is_vector: bool

    def curvature_at(self, z: Array, params: Params, inputs: Inputs) -> Curvature:
        z = np.array(z[:, 0] if self.is_vector else z, np.float64)
        _, _, *rest = _checked(params["loss"](z, *inputs.values()), z)
        if not rest:
            raise TypeError(
                "This loss has no Hessian, since it returns two arrays. Have it return a third: "
                "the second derivative by z."
            )
        second = rest[0]
        if second.dtype.kind not in "biuf" or second.shape not in (z.shape, z.shape + z.shape[1:]):
            raise ValueError(
                f"For z of shape {z.shape}, loss returned a second derivative of shape "
                f"{second.shape} and dtype {second.dtype}. It must be real, and have the shape of "
                "z, or be a square for each row if the columns of z interact."
            )
        return Full(second.astype(float)) if second.ndim == 3 else Diagonal(as_columns(second))


def _checked(returned: Any, z: Array) -> list[Array]:
    """Return the arrays that a user's function has given, if the first two are in order."""
    if not isinstance(returned, tuple | list) or len(returned) not in (2, 3):
        raise TypeError(
            "loss must return two arrays, each row's loss and its derivative by z, and perhaps "
            f"the second derivative; got {type(returned).__name__}."
        )
    arrays = [np.asarray(values) for values in returned]
    losses, derivative = arrays[:2]
    is_one_column_like_z = z.shape[1:] == (1,) and losses.shape == z.shape
    if losses.shape != z.shape[:1] and not is_one_column_like_z:
        raise ValueError(
            f"For z of shape {z.shape}, loss returned losses of shape {losses.shape}; they "
            f"must have shape {z.shape[:1]}. Return one number for each row, not their sum."
        )
    if derivative.shape != z.shape:
        raise ValueError(
            f"For z of shape {z.shape}, loss returned a derivative of shape "
            f"{derivative.shape}; it must have the shape of z. Check how row data broadcasts."
        )
    if losses.dtype.kind not in "biuf" or derivative.dtype.kind not in "biuf" + z.dtype.kind:
        raise TypeError(
            f"For z of dtype {z.dtype}, loss returned {losses.dtype} losses and a "
            f"{derivative.dtype} derivative. Losses must be real numbers, and so must the "
            "derivative unless z is complex."
        )
    return arrays
