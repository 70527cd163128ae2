"""Standardising columns as a step of a pipeline."""

from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn import preprocessing
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

from dask_cec._client import fitting
from dask_cec._errors import in_bytes
from dask_cec._inputs import frames, lazy
from dask_cec._inputs.raw import Derived, Raw
from dask_cec.ml._applying import OnRows, as_frame, on_frame, on_rows
from dask_cec.ml._base import Estimator, on_a_table
from dask_cec.ml._columns import scaled
from dask_cec.ml._inputs import as_matrix, is_a_table, is_handle, is_lazy
from dask_cec.ml._row_data import Values, as_weights, with_weight
from dask_cec.ml._transformer import wants_frames
from dask_cec.ml._types import EPS, Array, Handle

# Centring makes sparse rows dense. Past so many entries it is refused or, for categories, put off.
_MOST_DENSE_ENTRIES = 1 << 27


def scale_of(moments: fitting.Moments) -> Array:
    """Return the columns' standard deviations, with 1 for those that are constant."""
    count = moments.count
    variances = moments.squares / count
    # scikit-learn's bound on the rounding of a constant column's variance.
    is_constant = variances <= count * EPS * variances + (count * moments.mean * EPS) ** 2
    return np.where(is_constant, 1.0, np.sqrt(variances))


def store_moments(scaler: Any, moments: fitting.Moments) -> None:
    """Set a scaler's attributes from the columns' moments, as scikit-learn's `fit` does."""
    scaler.n_samples_seen_ = np.asarray(moments.count)[()]
    scaler.mean_ = moments.mean if scaler.with_mean or scaler.with_std else None
    scaler.var_ = moments.squares / moments.count if scaler.with_std else None
    scaler.scale_ = scale_of(moments) if scaler.with_std else None


def _is_in_memory(X: Any) -> bool:
    """Whether scikit-learn's own scaler can take it."""
    is_array = isinstance(X, np.ndarray | list | tuple) or scipy.sparse.issparse(X)
    is_ours = is_handle(X) or isinstance(X, Raw | Derived) or is_a_table(X)
    return is_array or not (is_ours or lazy.is_lazy(X) or hasattr(X, "chunks"))


class _SklearnScaler(preprocessing.StandardScaler, Estimator):  # type: ignore[misc]
    """scikit-learn wraps this `transform`, and puts what it returns in a frame, computing it."""

    def _scaling(self) -> tuple[Any, Any]:
        """Return what is subtracted, and what is divided by."""
        return self.mean_ if self.with_mean else 0.0, self.scale_ if self.with_std else 1.0

    def _function(self) -> OnRows:
        """Return the function that standardises rows. It names nothing of this package."""
        center, scale = self._scaling()
        is_centered = self.with_mean

        def apply(rows: Any) -> Any:
            dtype = rows.dtype if rows.dtype == np.float32 else float
            if not isinstance(rows, np.ndarray):
                if not is_centered:
                    return rows.multiply(1 / np.atleast_2d(scale)).tocsr().astype(dtype)
                rows = rows.toarray()
            # In double precision, since a mean in single may be off by more than the spread.
            return (np.subtract(rows, center, dtype=float) / scale).astype(dtype, copy=False)

        return apply

    def transform(self, X: Any, copy: bool | None = None) -> Any:
        is_sparse = scipy.sparse.issparse(X)
        if is_sparse and self.with_mean and np.prod(X.shape, dtype=float) > _MOST_DENSE_ENTRIES:
            raise ValueError(
                f"Centring these sparse rows would take {in_bytes(8 * X.shape[0] * X.shape[1])}. "
                "Pass fewer at a time, or fit with with_mean=False: before a model with an "
                "intercept, that predicts the same."
            )
        checked = self._check_input(X)
        if isinstance(checked, Raw) and not is_lazy(checked):
            rows = scaled(checked, *self._scaling())
            if self.with_mean or wants_frames(self) or checked.scaling:
                return rows.dense(rows.source)
            return self._function()(checked.rows(checked.source))
        if not _is_in_memory(checked):
            return on_rows(checked, self._function())
        dtypes = np.float64, np.float32
        rows = check_array(
            checked, accept_sparse="csr", dtype=dtypes, ensure_all_finite="allow-nan"
        )
        return self._function()(rows)


class _HandleMixin:
    """Its methods come first. They are not wrapped, as this class is none of scikit-learn's."""

    def transform(self: Any, X: Any, copy: bool | None = None) -> Any:
        """Standardise the columns. A handle gives a view, which copies nothing."""
        check_is_fitted(self)
        if is_handle(X) or isinstance(X, Derived):
            checked = self._check_input(X)
            if isinstance(checked, Derived):
                return checked.standardized(*self._scaling())
            return checked.standardized(
                center=self.mean_ if self.with_mean else False,
                scale=self.scale_ if self.with_std else False,
            )
        checked = self._check_input(X) if frames.is_frame(X) or isinstance(X, Raw) else None
        if isinstance(checked, Raw):
            rows = scaled(checked, *self._scaling())
            if frames.is_dask_frame(rows.source):
                return as_frame(rows, self.get_feature_names_out())
            if rows.shape[0] * rows.width > _MOST_DENSE_ENTRIES and rows.features.has_categories:
                return rows
        elif wants_frames(self) and frames.is_dask_frame(X):
            return on_frame(checked, self._function(), self.get_feature_names_out())
        return _SklearnScaler.transform(self, X, copy)

    def fit_transform(self: Any, X: Any, y: Any = None, **options: Any) -> Any:
        """Fit to ``X``, and transform it. ``y`` is ignored."""
        return self.fit(X, y, **options).transform(X)


class StandardScaler(_HandleMixin, _SklearnScaler):
    """scikit-learn's `StandardScaler`, which also takes handles and Dask collections.

    Parameters
    ----------
    copy : bool
        Has no effect on `transform`, which never changes its argument.
    with_mean : bool
        Whether to subtract each column's mean. A sparse handle stays sparse.
    with_std : bool
        Whether to divide by each column's standard deviation.

    Attributes
    ----------
    mean_, var_, scale_, n_samples_seen_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> StandardScaler(with_std=False).fit_transform(X).matvec([1, 0]).round(9) + 0
    array([-2.,  0.,  2.])
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Take the columns' means and spreads, in one pass. ``y`` is ignored."""
        self._check_parameters()
        if not _is_in_memory(X):
            return on_a_table(self._fit_on_workers, X, {"sample_weight": sample_weight})
        if not (scipy.sparse.issparse(X) and self.with_mean):
            self.__dict__.pop("_features", None)
            super().fit(X, y, sample_weight)
            return self
        # scikit-learn takes a sparse matrix's means only beside its spreads.
        plain = preprocessing.StandardScaler(with_mean=False).fit(X, y, sample_weight)
        self._record_columns(X)
        count = np.max(plain.n_samples_seen_)
        store_moments(self, fitting.Moments(count, plain.mean_, plain.var_ * count))
        return self

    def _fit_on_workers(self, X: Any, sample_weight: Any) -> Self:
        with self._fitting(as_matrix(X)) as (handle, progress):
            moments = _moments(fitting.precise(handle), as_weights(sample_weight, handle.shape[0]))
            progress.count_pass()
        store_moments(self, moments)
        return self


def _moments(X: Handle, weights: Values | None) -> fitting.Moments:
    if weights is None:
        height = X.shape[0]
        return fitting.Moments(height, X.mean(axis=0), X.std(axis=0) ** 2 * height)
    if not fitting.has_stored_rows(X):
        raise TypeError("StandardScaler takes no weights for a transposed view. Encode X.T itself.")
    view, take = with_weight(X, weights)
    steps = fitting.steps(view, weights=take(weights))
    return fitting.moments_of(steps, steps.column_sums()[0])
