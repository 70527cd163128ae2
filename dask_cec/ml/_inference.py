"""Standard errors of a fitted linear model.

The covariance is the sandwich ``inv(H + P) @ M @ inv(H + P)``, of the loss's Hessian H and the L2
term P. M is H times the dispersion or, if robust, the sum of each row's gradient times itself.
"""

from contextlib import closing
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from dask_cec._errors import DoesNotFitError, warn
from dask_cec._ops.losses import Curved, Squared, SquaredScores
from dask_cec._ops.scores import Pearson, ScoreSums
from dask_cec.ml._design import Design
from dask_cec.ml._families import ElasticNetFamily, Family, LogisticFamily
from dask_cec.ml._hessian import Hessian
from dask_cec.ml._inputs import encoded
from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._penalty import Penalty, column_label
from dask_cec.ml._progress import Progress
from dask_cec.ml._row_data import RowData, require_rows, weighted_rows
from dask_cec.ml._spaces import Columns
from dask_cec.ml._types import Array

# Past this condition number, M as an array has too few digits, so the rows multiply by it.
_WELL_CONDITIONED = 1e7
# An error names the columns that have this share of a dependency's largest part, or more.
_NAMED_SHARE = 0.01
_MOST_NAMED = 8
# On its own rows, a model is within `tol` of the minimum, or this if rounding is more.
_ROUNDED_FIT = 1e-4


def coefficient_table(family: Family, W: Array, X: Any, rows: RowData, robust: bool) -> Any:
    """Return `LinearModel.coef_table`. ``W`` has a column for each output, the intercept last."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("coef_table returns a pandas frame. Install pandas.") from error
    model = family.model
    null = family.null_model(family.sums)
    _require_same_outputs(family, W, len(null.curvature))
    require_rows(X, y=rows.y)
    names = getattr(model, "feature_names_in_", None)
    width = len(W) - 1
    strengths = [
        family.target_strength(n, null.total_weight, width, names) for n in range(W.shape[1])
    ]

    with encoded(X) as handle, closing(Progress(f"{type(model).__name__}.coef_table")) as progress:
        handle, rows = weighted_rows(handle, null.weighted(rows))
        design = Design(handle, progress, centered=model.fit_intercept)
        information = family.information(is_expected=not robust)
        is_by_target = isinstance(family, ElasticNetFamily)
        curvature = null.curvature[:1] if is_by_target else null.curvature
        loss = MeanLoss.on(design, information, rows, curvature, intercept=model.fit_intercept)
        # Each target is a model of its own, and all the classes are one.
        parts = []
        distance = 0.0
        for n, part in enumerate(np.hsplit(W, W.shape[1] if is_by_target else 1)):
            if is_by_target:
                loss = loss.with_pointwise(Squared(column=n))
            sandwich = _Sandwich(loss, Penalty.on(loss.shape, strengths[n]), part, names)
            parts.append(sandwich.standard_errors(family.variance_power, robust))
            distance += sandwich.decrement
    if not distance <= (10 * max(model.tol, _ROUNDED_FIT)) ** 2 * null.loss_scale:
        warn(
            "These standard errors may be wrong: the coefficients are not the fit to these rows. "
            "Give the X, y, sample_weight and offset of a fit that converged. After a scaler, "
            "give the scaled rows."
        )
    if doubt := design.warning(needs_every_column=True):
        warn(f"These standard errors may be wrong: {doubt}")

    order = [width] * model.fit_intercept + list(range(width))
    labels = [f"x{n}" for n in range(width)] if names is None else list(names)
    index = pandas.Index(["intercept"] * model.fit_intercept + labels)
    if W.shape[1] > 1:
        index = pandas.MultiIndex.from_product(
            [getattr(model, "classes_", range(W.shape[1])), index]
        )
    return pandas.DataFrame(_columns(W[order].T.ravel(), np.hstack(parts)[order].T.ravel()), index)


def _require_same_outputs(family: Family, W: Array, outputs: int) -> None:
    if isinstance(family, LogisticFamily):
        fitted = family.model.classes_.tolist()
        if family.classes.tolist() != fitted:
            raise ValueError(
                f"y has the classes {family.classes.tolist()}, and the model has {fitted}. Give "
                "the rows that it was fitted to."
            )
    if outputs != W.shape[1]:
        raise ValueError(f"y has {outputs} target(s), and the model was fitted to {W.shape[1]}.")


def _columns(coefficients: Array, errors: Array) -> dict[str, Array]:
    with np.errstate(divide="ignore", invalid="ignore"):
        z = coefficients / errors
    margin = ndtri(0.975) * errors
    return {
        "coef": coefficients,
        "se": errors,
        "z": z,
        "p_value": 2 * ndtr(-np.abs(z)),
        "ci_lower": coefficients - margin,
        "ci_upper": coefficients + margin,
    }


class _Sandwich:
    """The covariance of the coefficients that are free to move, in the design's coordinates."""

    def __init__(self, loss: MeanLoss, penalty: Penalty, W: Array, names: Any) -> None:
        self._loss = loss
        self._penalty = penalty
        self._names = names
        self._w = loss.flattened(W)
        is_unpenalized = (penalty.l2 == 0) & ~penalty.nonsmooth
        self._require_none(np.flatnonzero(~loss.is_free & is_unpenalized)[:1], "is constant")
        # An L1 term or a bound holds the others at zero.
        is_moving = loss.is_free & ((self._w != 0) | ~penalty.nonsmooth)
        width = loss.design.width
        columns = np.flatnonzero(is_moving.reshape(loss.shape)[:width].any(axis=1))
        size = (len(columns) + 1) * loss.shape[1]
        if size > loss.design.largest_square:
            raise DoesNotFitError(
                f"Standard errors of {size:,} coefficients take a square of that side, and the "
                f"workers have room for {loss.design.largest_square:,}. Fit fewer columns, or give "
                "the workers more memory."
            )
        self._space = Columns(loss, None if len(columns) == width else columns)
        self._moving = np.flatnonzero(is_moving)
        # Which of the space's coordinates those are.
        self._is_kept = self._space.reduce(is_moving)
        # Newton's decrement, which is next to 0 at the minimum. `standard_errors` sets it.
        self.decrement = 0.0

    def standard_errors(self, variance_power: float | None, robust: bool) -> Array:
        """Return them in the shape of W. Those of coefficients that cannot move are NaN."""
        loss = self._loss
        errors = np.full((loss.design.width + 1) * loss.shape[1], np.nan)
        if not len(self._moving):
            return errors.reshape(-1, loss.shape[1])
        hessian = self._restricted(self._space.hessian(self._w, self._penalty))
        whitening = self._whitening(hessian)
        _, gradient = loss(self._w)
        slope = self._penalty.subgradient(self._w, gradient + self._penalty.l2 * self._w)
        self.decrement = float(np.sum((slope[self._moving] @ whitening) ** 2))
        pointwise = loss.whole.pointwise
        curved: Curved = SquaredScores(pointwise) if robust else pointwise
        scaled = whitening * np.sqrt(hessian.matrix.diagonal())[:, None]
        if np.linalg.norm(scaled) ** 2 > _WELL_CONDITIONED:
            middle = whitening.T @ self._times(self._space.times(self._w, curved), whitening)
        else:
            is_known = not robust and loss.shape[1] == 1
            square = hessian.matrix if is_known else self._square(curved)
            middle = whitening.T @ square @ whitening

        # From whitened coordinates to the matrix's coefficients.
        flat = np.zeros((len(errors), len(self._moving)))
        flat[self._moving] = whitening
        by_feature = flat.reshape(-1, loss.shape[1], len(self._moving))
        by_feature[-1] -= np.tensordot(loss.design.center, by_feature[:-1], axes=1)
        variances = ((flat @ middle) * flat).sum(axis=1).clip(0)
        variances *= self._factor(variance_power, robust) / loss.whole.total_weight
        errors[self._moving] = np.sqrt(variances[self._moving])
        return errors.reshape(-1, loss.shape[1])

    def _square(self, curved: Curved) -> Array:
        return np.asarray(self._space.square(self._w, curved)[np.ix_(self._is_kept, self._is_kept)])

    def _times(self, times: Any, vectors: Array) -> Array:
        padded = np.zeros((len(self._is_kept), vectors.shape[1]))
        padded[self._is_kept] = vectors
        return np.asarray(times(padded)[self._is_kept])

    def _restricted(self, hessian: Hessian) -> Hessian:
        kept = self._is_kept
        matrix = hessian.matrix[np.ix_(kept, kept)]
        return Hessian(matrix, lambda v: self._times(hessian.times, v), hessian.sizes[kept])

    def _whitening(self, hessian: Hessian) -> Array:
        """Return T such that ``T @ T.T`` is the inverse of H + P, or raise if there is none."""
        l2 = self._penalty.l2[self._moving]
        penalized = Hessian(
            hessian.matrix + np.diag(l2),
            lambda vectors: hessian.times(vectors) + l2[:, None] * vectors,
            hessian.sizes,
        )
        scale = np.sqrt(penalized.matrix.diagonal())
        factor, null_vectors, _ = penalized.factorization
        if null_vectors.size:
            parts = np.abs(null_vectors * scale[:, None])
            is_named = (parts >= _NAMED_SHARE * parts.max(axis=0)).any(axis=1)
            self._require_none(self._moving[is_named], "are dependent")
        return np.asarray(np.linalg.inv(factor / scale) / scale[:, None])

    def _require_none(self, coefficients: Array, fault: str) -> None:
        """Refuse these coefficients, if there are any, by their columns' names."""
        if not len(coefficients):
            return
        width = self._loss.design.width
        features = np.unique(coefficients // self._loss.shape[1])
        labels = [
            "the intercept" if n == width else f"column {column_label(n, self._names)}"
            for n in features.tolist()
        ]
        if len(labels) > _MOST_NAMED:
            labels[_MOST_NAMED:] = [f"{len(labels) - _MOST_NAMED} more"]
        raise ValueError(
            f"There are no standard errors, since {', '.join(labels)} {fault}. Drop a column, "
            "as encode(..., drop_first=True) does for each category, or give those columns an L2 "
            "penalty, and fit again."
        )

    def _factor(self, variance_power: float | None, robust: bool) -> float:
        """Return what multiplies M: the dispersion, or HC1's correction for small samples."""
        if variance_power is None and not robust:
            return 1.0
        loss = self._loss
        whole = loss.whole
        outputs = loss.shape[1]
        # The same added to every class changes nothing, so one class's coefficients do not count.
        count = len(self._moving) * max(1, outputs - 1) // outputs
        if whole.rows <= count:
            raise ValueError(
                f"There are no standard errors, since {whole.rows} rows leave nothing to measure "
                f"the variance by, beside {count} coefficients. Fit fewer columns."
            )
        if robust:
            return whole.rows / (whole.rows - count)
        assert variance_power is not None
        op = ScoreSums(whole.pointwise, (Pearson(variance_power),))
        chi_square = whole.steps.score_sums(op, self._w.reshape(loss.shape))
        loss.design.progress.count_pass()
        return float(chi_square.sum()) / (whole.rows - count)
