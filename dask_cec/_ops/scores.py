"""Summing how well fitted models predict some rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cec._kernels.rows import RowBlock
from dask_cec._ops.losses import Multinomial, NamedLoss, as_columns, deviances
from dask_cec._ops.models import model_count, rows_of_models, scores_of
from dask_cec._ops.op import BlockOp, Cost, Inputs, Params, bytes_of
from dask_cec._types import Array


@dataclass(frozen=True)
class Term(ABC):
    """What a row adds to a score. Its z has the shape (rows, models, outputs), and y two axes.

    It returns that shape too, with one output if it is of them all together.
    """

    @abstractmethod
    def __call__(self, z: Array, y: Array) -> Array: ...


class IsRight(Term):
    """Whether the likeliest class is the label."""

    def __call__(self, z: Array, y: Array) -> Array:
        predicted = z > 0 if z.shape[2] == 1 else z.argmax(axis=2, keepdims=True)
        return np.asarray(predicted == y[:, None], float)


@dataclass(frozen=True)
class LogLoss(Term):
    """Of probabilities that are kept ``clip`` away from 0 and 1, as scikit-learn's are."""

    clip: float

    def __call__(self, z: Array, y: Array) -> Array:
        height, models, outputs = z.shape
        if outputs == 1:
            margins = z * (1 - 2 * y[:, None])
            losses = np.maximum(margins, 0) + np.log1p(np.exp(-np.abs(margins)))
        else:
            losses, _ = Multinomial().terms(z.reshape(-1, outputs), y.repeat(models, axis=0))
        clipped: Array = losses.clip(-np.log1p(-self.clip), -np.log(self.clip))
        return clipped.reshape(height, models, 1)


@dataclass(frozen=True)
class Error(Term):
    """The size of the error, to a ``power`` of 1 or 2. The prediction is z, or its exponential."""

    power: int
    has_log_link: bool

    def __call__(self, z: Array, y: Array) -> Array:
        errors: Array = (np.exp(z) if self.has_log_link else z) - y[:, None]
        return np.square(errors, out=errors) if self.power == 2 else np.abs(errors, out=errors)


@dataclass(frozen=True)
class Deviance(Term):
    """The Tweedie deviance of a ``power`` of 1 or more, with z the prediction's logarithm."""

    power: float

    def __call__(self, z: Array, y: Array) -> Array:
        return deviances(z, y[:, None], self.power)


@dataclass(frozen=True)
class Pearson(Term):
    """The squared error over the mean to a ``power``. Unless that is 0, z is the mean's log."""

    power: float

    def __call__(self, z: Array, y: Array) -> Array:
        if not self.power:
            return np.asarray(np.square(z - y[:, None]))
        relative_errors = y[:, None] * np.exp(-z) - 1
        return np.asarray(np.square(relative_errors) * np.exp((2 - self.power) * z))


@dataclass(frozen=True)
class ScoreSums(BlockOp):
    """The weighted sums of some terms at the parameter "w", in the shape (terms, models, outputs).

    ``loss`` says what the inputs stand for. A term of all outputs together is repeated for each.
    """

    loss: NamedLoss
    terms: tuple[Term, ...]

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        columns = params["w"].shape[1]
        value_bytes = 8 * len(self.terms) * columns
        return Cost(columns, bytes_of(params), value_bytes, measures_speed=False)

    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> Array:
        w = params["w"]
        count = model_count(params)
        sums = np.zeros((len(self.terms), count, w.shape[1] // count))
        for models, rows, own in rows_of_models(block, params, inputs):
            z = scores_of(rows, w, params, models)
            if "offset" in own:
                z += as_columns(own["offset"])[:, None]
            y = as_columns(self.loss.labels(own["y"]))
            weights = own.get("weights", np.ones(len(rows))).astype(float, copy=False)
            is_counted = weights != 0
            if not is_counted.all():
                z = z[is_counted]
                y = y[is_counted]
                weights = weights[is_counted]
            for n, term in enumerate(self.terms):
                sums[n, models] = np.tensordot(weights, term(z, y), axes=1)
        return sums
