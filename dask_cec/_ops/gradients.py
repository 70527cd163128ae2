"""Ops of the form ``conj(X).T @ g(X @ w - shift)``, where g works on each row by itself.

Their parameters are "w" and "shift", which may be None.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_cec._kernels import kinds
from dask_cec._ops.losses import NamedLoss, as_columns
from dask_cec._ops.op import Cost, Inputs, Op, Params, StepRows, Weigh, weighted
from dask_cec._types import Array


class GradientSum(NamedTuple):
    """What some rows add up to, in double precision."""

    loss: float
    # ``conj(X).T @ weights``, with two axes.
    gradient: Array
    # The sum of each column of the weights, if there is a shift.
    weight: Array


class GradientOp(Op):
    @abstractmethod
    def terms(self, z: Array, params: Params, inputs: Inputs) -> tuple[float, Array]:
        """Return some rows' summed loss, and their weights."""

    def loop_kind(self, columns: int) -> int | None:
        """Return the kind of compiled loop that does it all for a real w, if there is one."""
        return None

    def labels(self, inputs: Inputs) -> Array | None:
        """Return the labels that such a loop takes."""
        return None

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        w = params["w"]
        columns = math.prod(w.shape[1:])
        double = np.result_type(dtype, w.dtype, np.float64)
        return Cost(
            columns,
            param_bytes=w.nbytes,
            value_bytes=w.size * double.itemsize,
            needs_rows=False,
            is_compiled=columns == 1 or self.loop_kind(columns) is not None,
        )

    def run(self, rows: StepRows, params: Params) -> GradientSum:
        return self._by_one_loop(rows, params) or self.by_products(rows.products, params)

    def _by_one_loop(self, rows: StepRows, params: Params) -> GradientSum | None:
        w = params["w"]
        columns = math.prod(w.shape[1:])
        kind = self.loop_kind(columns)
        shift = params["shift"]
        if kind is None or np.iscomplexobj(w) or np.iscomplexobj(shift):
            return None
        shifts = [0.0] * columns if shift is None else np.ravel(shift).astype(float).tolist()
        sweep = rows.sweep(kind, w.reshape(len(w), columns), shifts, self.labels)
        if sweep is None:
            return None
        if columns == 1:
            return GradientSum(sweep.loss, sweep.total[:, None], np.array([sweep.weight]))
        # The first column is the point of a Hessian's product, and gets no weights.
        gradient = np.column_stack([np.zeros(len(w)), sweep.total])
        return GradientSum(sweep.loss, gradient, np.array([0, sweep.weight]))

    def by_products(self, products: Callable[[Array, Weigh], Array], params: Params) -> GradientSum:
        """Return the value, given a function like `StepRows.products`."""
        w = params["w"]
        shift = params["shift"]
        loss = 0.0
        weight: Array = np.zeros(math.prod(w.shape[1:]))

        def weigh(z: Array, inputs: Inputs) -> Array:
            nonlocal loss, weight
            if shift is not None:
                z -= shift
            loss_of_rows, weights = self.terms(z, params, inputs)
            loss += loss_of_rows
            if shift is not None:
                double = np.result_type(z.dtype, np.float64)
                weight = weight + weights.reshape(len(z), -1).sum(axis=0, dtype=double)
            return weights

        gradient = products(w, weigh)
        return GradientSum(loss, gradient, weight)

    def add(self, values: Iterable[GradientSum]) -> GradientSum:
        first, *rest = values
        if not rest:
            return first
        # In place after the first, since a wide gradient is costly to allocate.
        gradient = first.gradient + rest[0].gradient
        for value in rest[1:]:
            gradient += value.gradient
        loss = sum((value.loss for value in rest), first.loss)
        weight = sum((value.weight for value in rest), first.weight)
        return GradientSum(loss, gradient, weight)


@dataclass(frozen=True)
class GramProduct(GradientOp):
    """``conj(X).T @ diag(weights) @ X @ w``."""

    def terms(self, z: Array, params: Params, inputs: Inputs) -> tuple[float, Array]:
        return 0.0, weighted(z, inputs.get("weights"))

    def loop_kind(self, columns: int) -> int | None:
        return kinds.GRAM if columns == 1 else None


@dataclass(frozen=True)
class LossGradient(GradientOp):
    """A named loss of the input "y", and its gradient."""

    loss: NamedLoss

    def terms(self, z: Array, params: Params, inputs: Inputs) -> tuple[float, Array]:
        weights = inputs.get("weights")
        with np.errstate(all="ignore"):
            losses, derivative = self.loss.terms(as_columns(z), as_columns(self.labels(inputs)))
            total = float(weighted(losses, weights).sum())
            return total, weighted(derivative, weights).reshape(z.shape)

    def loop_kind(self, columns: int) -> int | None:
        return self.loss.kind if columns == 1 else None

    def labels(self, inputs: Inputs) -> Array:
        return self.loss.labels(inputs["y"])


@dataclass(frozen=True)
class HessianProduct(GradientOp):
    """A named loss's Hessian times some directions.

    The first ``outputs`` columns of w are the point, and the rest are the directions.
    """

    loss: NamedLoss
    outputs: int

    def terms(self, z: Array, params: Params, inputs: Inputs) -> tuple[float, Array]:
        z = as_columns(z)
        point = z[:, : self.outputs]
        directions = z[:, self.outputs :].reshape(len(z), self.outputs, -1)
        weights = np.zeros(z.shape)
        with np.errstate(all="ignore"):
            products = self.loss.times(point, directions).reshape(len(z), -1)
            weights[:, self.outputs :] = weighted(products, inputs.get("weights"))
        return 0.0, weights

    def loop_kind(self, columns: int) -> int | None:
        return self.loss.kind if columns == 2 else None

    def labels(self, inputs: Inputs) -> Array:
        return self.loss.labels(inputs["y"])


@dataclass(frozen=True)
class UserLossGradient(GradientOp):
    """A loss of the user's, which is the parameter "loss", and its gradient.

    The function gets z and then every input, in their order.
    """

    # Tells one function from another, so that each has deadlines of its own.
    fingerprint: int

    def terms(self, z: Array, params: Params, inputs: Inputs) -> tuple[float, Array]:
        losses, derivative = _checked(params["loss"](z, *inputs.values()), z)
        return float(losses.sum(dtype=np.float64)), derivative


def _checked(returned: Any, z: Array) -> tuple[Array, Array]:
    """Return the losses and the derivative that a user's function has given, or raise."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(
            "loss must return two arrays, each row's loss and its derivative by z; got "
            f"{type(returned).__name__}."
        )
    losses = np.asarray(returned[0])
    derivative = np.asarray(returned[1])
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
    return losses, derivative
