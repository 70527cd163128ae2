"""Standardising columns as a step of a pipeline."""

from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn import preprocessing
from sklearn.utils.validation import check_is_fitted, validate_data

from dask_cec._client import fitting
from dask_cec._errors import in_bytes
from dask_cec._inputs import frames, lazy
from dask_cec.ml._applying import OnRows, on_frame, on_rows
from dask_cec.ml._base import Estimator, in_one_order
from dask_cec.ml._inputs import as_matrix, as_weights, column_names, is_handle
from dask_cec.ml._transformer import wants_frames
from dask_cec.ml._types import EPS, Array, Handle

# Centring makes sparse rows dense, and is refused past so many entries.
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
    return is_array or not (is_handle(X) or lazy.is_lazy(X) or hasattr(X, "chunks"))


class _SklearnScaler(preprocessing.StandardScaler, Estimator):  # type: ignore[misc]
    """scikit-learn wraps this `transform`, and puts what it returns in a frame, computing it."""

    def _function(self) -> OnRows:
        """Return the function that standardises rows. It names nothing of this package."""
        center = self.mean_ if self.with_mean else 0.0
        scale = self.scale_ if self.with_std else 1.0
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
        if not _is_in_memory(X):
            return on_rows(self._check_input(X), self._function())
        check_is_fitted(self)
        dtypes = np.float64, np.float32
        rows = validate_data(
            self, X, reset=False, accept_sparse="csr", dtype=dtypes, ensure_all_finite="allow-nan"
        )
        return self._function()(rows)


class _HandleMixin:
    """Its methods come first. They are not wrapped, as this class is none of scikit-learn's."""

    def transform(self: Any, X: Any, copy: bool | None = None) -> Any:
        """Standardise the columns. A handle gives a view, which copies nothing."""
        if is_handle(X):
            view = self._check_input(X).standardized(
                center=self.mean_ if self.with_mean else False,
                scale=self.scale_ if self.with_std else False,
            )
            return fitting.named(view, column_names(X) if wants_frames(self) else None)
        if wants_frames(self) and frames.is_dask_frame(X):
            return on_frame(self._check_input(X), self._function(), self.get_feature_names_out())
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

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Take the columns' means and spreads, in one pass. ``y`` is ignored."""
        self._check_parameters()
        if not _is_in_memory(X):
            return in_one_order(self._fit_on_workers, X, {"sample_weight": sample_weight})
        if not (scipy.sparse.issparse(X) and self.with_mean):
            super().fit(X, y, sample_weight)
            return self
        # scikit-learn takes a sparse matrix's means only beside its spreads.
        plain = preprocessing.StandardScaler(with_mean=False).fit(X, y, sample_weight)
        self._check_columns(X, reset=True)
        count = np.max(plain.n_samples_seen_)
        store_moments(self, fitting.Moments(count, plain.mean_, plain.var_ * count))
        return self

    def _fit_on_workers(self, X: Any, sample_weight: Any) -> Self:
        with self._fitting(as_matrix(X)) as (handle, progress):
            moments = _moments(fitting.precise(handle), as_weights(sample_weight, handle.shape[0]))
            progress.count_pass()
        store_moments(self, moments)
        return self


def _moments(X: Handle, weights: Array | None) -> fitting.Moments:
    if weights is None:
        height = X.shape[0]
        return fitting.Moments(height, X.mean(axis=0), X.std(axis=0) ** 2 * height)
    if not fitting.has_stored_rows(X):
        raise TypeError("StandardScaler takes no weights for a transposed view. Encode X.T itself.")
    has_weight = weights > 0
    steps = fitting.steps(X if has_weight.all() else X[has_weight], weights=weights[has_weight])
    return fitting.moments_of(steps, steps.column_sums()[0])
