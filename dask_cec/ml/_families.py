"""What each linear model minimises: its labels, its loss and its penalty.

A fit, a table of coefficients and a cross-validation all start from these.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import entr

from dask_cec._client import fitting
from dask_cec._ops.labels import LabelSums, SumLabels
from dask_cec._ops.losses import LOSSES, NamedLoss, Squared, deviances, log_link, rounded_power
from dask_cec.ml._design import require_finite
from dask_cec.ml._parameters import NOT_NEGATIVE, Rule, check_parameters, whole_from
from dask_cec.ml._penalty import Strength, column_factors
from dask_cec.ml._row_data import (
    RowData,
    Values,
    as_labels,
    as_offsets,
    as_targets,
    as_weights,
    codes_among,
    in_columns,
    times_class_weights,
)
from dask_cec.ml._types import Array


class NullModel(NamedTuple):
    """About the best model with an intercept alone. A fit starts there, and takes its units."""

    # For each output.
    intercept: Array
    # A typical row's second derivative, for each output.
    curvature: Array
    # As in `Problem`.
    loss_scale: float
    saturated_loss: float
    # The sum of the rows' weights, with their classes' in them.
    total_weight: float
    # What multiplies the weights of each class's rows.
    class_weights: Array | None = None

    def weighted(self, rows: RowData) -> RowData:
        """Return the rows with their classes' weights in their own."""
        if self.class_weights is None:
            return rows
        return times_class_weights(rows, self.class_weights)


class Family(ABC):
    """The mathematics of one estimator, with that estimator's parameters."""

    # The parameters whose rules differ from `RULES`.
    rules: ClassVar[dict[str, Rule]] = {}
    # Known once `row_data` has been called.
    loss: NamedLoss
    summing: SumLabels
    sums: LabelSums

    def __init__(self, model: Any) -> None:
        check_parameters(model, self.rules)
        self.model = model

    @abstractmethod
    def row_data(self, y: Any, sample_weight: Any, offset: Any) -> RowData:
        """Check the labels, weights and offsets of all the rows, and return them as numbers."""

    def _summed(self, rows: RowData, summing: SumLabels) -> RowData:
        self.summing = summing
        (self.sums,) = rows.sums(summing)
        return rows

    def rows_to_score(self, y: Any, sample_weight: Any, offset: Any) -> RowData:
        """As `row_data`, for a model that has been fitted, and row data that is in the store."""
        return self.row_data(y, sample_weight, offset)

    @abstractmethod
    def null_model(self, sums: LabelSums) -> NullModel:
        """Return that of some rows, or raise if no model can be fitted to them."""

    @abstractmethod
    def _strengths(self, total_weight: float) -> tuple[float, float]:
        """Return the L1 and L2 terms that go with the mean loss."""

    def strength(self, total_weight: float, width: int, names: Any) -> Strength:
        """Return the penalty that goes with the mean loss, on columns of these names."""
        l1, l2 = self._strengths(total_weight)
        factors = column_factors(self.model.penalty_factor, width, names)
        return Strength(l1 * factors, l2 * factors, getattr(self.model, "positive", False))

    def target_strength(self, target: int, total_weight: float, width: int, names: Any) -> Strength:
        """As `strength`, for one of several targets."""
        return self.strength(total_weight, width, names)

    @abstractmethod
    def store(self, model: Any, W: Array) -> None:
        """Set a model's attributes from a column for each output, with the intercept last."""

    def max_iter(self, width: int) -> int:
        return int(self.model.max_iter or 10 * width)

    def information(self, *, is_expected: bool) -> NamedLoss:
        """Return the loss whose curvature is the expected one, or the observed."""
        return self.loss

    @property
    def variance_power(self) -> float | None:
        """The power of the mean that the variance follows. None if the variance is known."""
        return None


def _mixed(strength: float, l1_ratio: float) -> tuple[float, float]:
    return strength * l1_ratio, strength * (1 - l1_ratio)


class LogisticFamily(Family):
    classes: Array

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        if model.C != 1 and model.alpha != 1:
            raise ValueError(
                f"C={model.C} and alpha={model.alpha} both set the penalty. Give only one of them."
            )

    def row_data(self, y: Any, sample_weight: Any, offset: Any) -> RowData:
        self.classes, codes = as_labels(y)
        rows = self._with_codes(codes, sample_weight, offset)
        return self._summed(rows, SumLabels(classes=len(self.classes)))

    def rows_to_score(self, y: Any, sample_weight: Any, offset: Any) -> RowData:
        self.classes = self.model.classes_
        rows = self._with_codes(codes_among(y, self.classes), sample_weight, offset)
        # The last class is that of any label that the model lacks.
        return self._summed(rows, SumLabels(classes=len(self.classes) + 1))

    def _with_codes(self, codes: Values, sample_weight: Any, offset: Any) -> RowData:
        outputs = len(self.classes) if len(self.classes) > 2 else 1
        self.loss = LOSSES["multinomial" if outputs > 1 else "logistic"]
        weights = as_weights(sample_weight, len(codes))
        return RowData(codes, weights, as_offsets(offset, len(codes), outputs))

    def null_model(self, sums: LabelSums) -> NullModel:
        totals = np.zeros(len(self.classes)) + sums.class_weights
        class_weights = self._class_weights(totals)
        if class_weights is not None:
            totals *= class_weights
        if np.count_nonzero(totals) < 2:
            raise ValueError(
                "A classifier needs rows of two classes or more, with weights above zero; got "
                f"only one class or none: {self.classes[totals > 0].tolist()}."
            )
        shares = np.maximum(totals / totals.sum(), 1e-16)
        intercept = np.log(shares)
        curvature = shares * (1 - shares)
        if len(shares) == 2:
            intercept = intercept[1:] - intercept[0]
            curvature = shares[:1] * shares[1]
        intercept = intercept - sums.offset / sums.weight
        return NullModel(intercept, curvature, entr(shares).sum(), 0.0, totals.sum(), class_weights)

    def store(self, model: Any, W: Array) -> None:
        model.classes_ = self.classes
        model.coef_ = np.ascontiguousarray(W[:-1].T)
        model.intercept_ = W[-1]

    def _class_weights(self, totals: Array) -> Array | None:
        given = self.model.class_weight
        if given is None:
            return None
        if not isinstance(given, dict):
            return np.asarray(totals.mean() / np.where(totals > 0, totals, totals.mean()))
        labels = self.classes.tolist()
        # A fold may lack a class, so a spare key is a slip only if a class has none.
        if set(given) - set(labels) and set(labels) - set(given):
            raise ValueError(
                f"class_weight has the keys {list(given)}, and y has the classes {labels}. "
                "Use the labels of y as keys."
            )
        return np.array([given.get(label, 1) for label in labels], float)

    def _strengths(self, total_weight: float) -> tuple[float, float]:
        model = self.model
        return _mixed(model.alpha / (model.C * total_weight), model.l1_ratio)


class PoissonFamily(Family):
    """With a logarithmic link."""

    @property
    def power(self) -> float:
        return 1.0

    def row_data(self, y: Any, sample_weight: Any, offset: Any) -> RowData:
        self.loss = self.information(is_expected=self.power > 2)
        y = as_targets(y, several=False)
        examples = fitting.examples_of(y)
        is_invalid = self.loss.invalid(examples.values)
        if is_invalid.any():
            label, row = examples.first(is_invalid)
            raise ValueError(f"y has {label:g} at row {row}. {self._remedy}")
        rows = RowData(y, as_weights(sample_weight, len(y)), as_offsets(offset, len(y), 1))
        return self._summed(rows, SumLabels(power=self.power))

    @property
    def _remedy(self) -> str:
        return "Give counts of 0 or more."

    def null_model(self, sums: LabelSums) -> NullModel:
        power = self.power
        mean = float(sums.mean[0])
        if not mean and self.model.fit_intercept:
            raise ValueError("y is all zeros, so no intercept is low enough. Give some counts.")
        intercept = np.log(mean or 1.0)
        log_curvature = (2 - power) * intercept
        if np.isfinite(sums.log_labels):  # there is an offset, and some label is not zero
            intercept = sums.log_labels - sums.log_means
            log_curvature = (2 - power) * intercept + sums.log_means - np.log(sums.weight)
        with np.errstate(over="ignore"):
            curvature = require_finite(np.exp([log_curvature]))
        saturated = sums.least / sums.weight
        return NullModel(
            np.array([intercept]), curvature, float(curvature[0]), saturated, sums.weight
        )

    def _strengths(self, total_weight: float) -> tuple[float, float]:
        return _mixed(self.model.alpha, self.model.l1_ratio)

    def store(self, model: Any, W: Array) -> None:
        model.coef_ = W[:-1, 0]
        model.intercept_ = W[-1, 0]

    def information(self, *, is_expected: bool) -> NamedLoss:
        return log_link(self.power, is_expected=is_expected)

    def deviance(self, y: Array, weights: Array | None, z: Array) -> float:
        """Return the mean deviance of predictions whose logarithms are ``z``, offsets and all."""
        of_rows = deviances(z, y, self.power)
        if weights is not None:
            of_rows[weights == 0] = 0
        with np.errstate(all="ignore"):
            return float(np.average(of_rows, weights=weights))

    def explained(self, sums: LabelSums, deviance: Any) -> Any:
        """Return D² for a mean deviance. As in scikit-learn, a constant y gives -inf or NaN."""
        with np.errstate(all="ignore"):
            of_mean = 2 * sums.spread / sums.weight if sums.mean[0] else np.nan
            return 1 - deviance / (np.maximum(of_mean, 0) * sums.variances().any())


class TweedieFamily(PoissonFamily):
    @property
    def power(self) -> float:
        return rounded_power(self.model.power)

    @property
    def _remedy(self) -> str:
        if self.power < 2:
            return "Give targets of 0 or more."
        return (
            f"With power={self.power:g} they must be above 0. Drop such rows, or for zeros "
            "choose a power between 1 and 2."
        )

    @property
    def variance_power(self) -> float:
        return self.power


class ElasticNetFamily(Family):
    """Its y has a column for each target, and its loss subtracts their means."""

    loss: Squared

    def row_data(self, y: Any, sample_weight: Any, offset: Any) -> RowData:
        if offset is not None:
            raise TypeError(f"{type(self.model).__name__} takes no offset. Subtract it from y.")
        y = as_targets(y, several=True)
        self.is_one_axis = y.ndim == 1
        rows = self._summed(RowData(in_columns(y), as_weights(sample_weight, len(y))), SumLabels())
        self.level = self.sums.mean if self.model.fit_intercept else np.zeros(rows.y.shape[1])
        self.loss = Squared(level=self.level)
        return rows

    def null_model(self, sums: LabelSums) -> NullModel:
        mean = sums.mean if self.model.fit_intercept else self.level
        scale = float(require_finite(sums.variances(mean)).sum())
        # A constant target is solved by zeros, whatever its unit.
        return NullModel(mean - self.level, np.ones(len(mean)), scale or 1.0, 0.0, sums.weight)

    def store(self, model: Any, W: Array) -> None:
        model.coef_ = np.ascontiguousarray(W[:-1, 0] if W.shape[1] == 1 else W[:-1].T)
        model.intercept_ = W[-1, 0] if self.is_one_axis else W[-1]
        if not model.fit_intercept:
            model.intercept_ = 0.0

    def _strengths(self, total_weight: float) -> tuple[float, float]:
        return _mixed(self.model.alpha, self.model.l1_ratio)

    @property
    def variance_power(self) -> float:
        return 0.0


class RidgeFamily(ElasticNetFamily):
    rules: ClassVar = {
        "alpha": Rule(
            f"{NOT_NEGATIVE.wanted}, or one for each target",
            lambda v: all(map(NOT_NEGATIVE.allows, np.ravel(np.asarray(v, object)))),
        ),
        "max_iter": Rule(
            f"None, or {whole_from(1).wanted}", lambda v: v is None or whole_from(1).allows(v)
        ),
    }

    def row_data(self, y: Any, sample_weight: Any, offset: Any) -> RowData:
        rows = super().row_data(y, sample_weight, offset)
        count = np.size(self.model.alpha)
        if count not in (1, rows.y.shape[1]):
            raise ValueError(
                f"alpha has {count} numbers, and y has {rows.y.shape[1]} target(s). Give one "
                "number, or one for each target."
            )
        return rows

    def _strengths(self, total_weight: float) -> tuple[float, float]:
        return 0.0, 1 / total_weight

    def strength(self, total_weight: float, width: int, names: Any) -> Strength:
        return self.target_strength(0, total_weight, width, names)

    def target_strength(self, target: int, total_weight: float, width: int, names: Any) -> Strength:
        alphas = np.ravel(self.model.alpha).astype(float)
        unit = super().strength(total_weight, width, names)
        return unit._replace(l2=unit.l2 * alphas[target if len(alphas) > 1 else 0])
