"""What every estimator does around its own mathematics."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial, wraps
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from dask_cec._client import fitting
from dask_cec._errors import caller_level, warn
from dask_cec._inputs import frames, gaps, measuring
from dask_cec._inputs.features import Features
from dask_cec._inputs.joint import JointRows
from dask_cec._inputs.raw import Derived, Raw
from dask_cec.ml._columns import laid_out
from dask_cec.ml._inputs import (
    as_matrix,
    behind,
    check_order,
    column_names,
    encoded,
    encoded_table,
    is_a_table,
    is_handle,
    is_lazy,
    running_client,
)
from dask_cec.ml._parameters import Rule, check_parameters
from dask_cec.ml._progress import Progress
from dask_cec.ml._row_data import Values, left_in_the_store, require_rows
from dask_cec.ml._types import Handle

T = TypeVar("T")
Fit = TypeVar("Fit", bound=Callable[..., Any])


def aligned(fit: Fit) -> Fit:
    """Make a `fit` method get its row data, such as ``y``, in the order of ``X``'s rows.

    Every argument after ``X`` is row data. With a Dask matrix they are computed together, and
    `fit` gets the values and a `JointRows`. It starts again if the encode then finds other rows.
    """
    signature = inspect.signature(fit)
    ignores_y = signature.parameters["y"].default is None

    @wraps(fit)
    def fit_aligned(self: "Estimator", X: Any, *arguments: Any, **options: Any) -> Any:
        bound = signature.bind(self, X, *arguments, **options).arguments
        after_x = list(bound.items())[2:]
        row_data = {} if ignores_y else dict(after_x)
        self._check_parameters()
        return on_a_table(partial(fit, self), X, row_data)

    return cast(Fit, fit_aligned)


def on_a_table(function: Callable[..., T], X: Any, row_data: dict[str, Any]) -> T:
    """As `in_one_order`. A frame that may have categories is encoded first."""
    if not is_a_table(X):
        return in_one_order(function, X, row_data)
    with encoded_table(X, row_data) as (handle, beside):
        return in_one_order(function, handle, beside)


def in_one_order(function: Callable[..., T], X: Any, row_data: dict[str, Any]) -> T:
    """Return ``function(X, **row_data)``, with the row data in the order of ``X``'s rows."""
    if not is_lazy(X):
        check_order(X, **row_data)
        return function(X, **(left_in_the_store(X, row_data) if is_handle(X) else row_data))
    X = as_matrix(X)
    table = JointRows(X, row_data)
    if not table.needs_measuring:
        return function(X, **table.row_data)

    def attempt(keep: bool) -> T:
        try:
            table.measure(running_client(), keep=keep)
            return function(table, **table.row_data)
        finally:
            table.release()

    return measuring.retrying(attempt)


def record_features(model: Any, X: Handle) -> None:
    """Set the attributes that say which columns a model has, from a handle."""
    features = fitting.features(X)
    vars(model).pop("feature_names_in_", None)
    vars(model).update(_features=features, n_features_in_=X.shape[1])
    if features.names is not None:
        model.feature_names_in_ = np.array(features.names, object)


def _with_names(X: Any) -> Any:
    """Return what scikit-learn can take the columns' count and names from."""
    X = X.matrix if isinstance(X, JointRows) else X
    if not frames.is_dask_frame(X):
        return X
    import pandas

    return pandas.DataFrame(columns=X.columns)


class Estimator(BaseEstimator):  # type: ignore[misc]
    """The base of every estimator: it checks parameters and input, and encodes ``X``."""

    # The parameters whose rules differ from `RULES`.
    _rules: ClassVar[dict[str, Rule]] = {}
    # The columns of the handle that it was fitted to, if it was.
    _features: Features | None = None
    # Why the last fit did not converge, if it did not.
    _fit_warning: str | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """A pickle names nothing that is private, so that later releases can load it."""
        state = dict(super().__getstate__())
        if self._features is not None:
            state["_features"] = self._features.to_state()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_features" in state:
            self._features = Features.from_state(state["_features"])

    def _check_parameters(self) -> None:
        check_parameters(self, self._rules)

    @contextmanager
    def _fitting(self, X: Any, y: Values | None = None) -> Iterator[tuple[Handle, Progress]]:
        """Give a handle on ``X``. A fit that fails or is interrupted leaves the model as it was."""
        before = dict(vars(self))
        try:
            require_rows(X, y=y)
            self._record_columns(X)
            with encoded(X) as handle, closing(Progress(type(self).__name__)) as progress:
                yield handle, progress
        except BaseException:
            self.__dict__ = before
            raise

    def _record_columns(self, X: Any) -> None:
        """Record the columns' count and names, and what a handle knows of them."""
        if is_handle(X):
            record_features(self, X)
        else:
            self.__dict__.pop("_features", None)
            validate_data(self, _with_names(X), reset=True, skip_check_array=True)

    def _check_input(self, X: Any) -> Any:
        """Return ``X`` in the model's columns, if it is fitted: a matrix, `Raw` or `Derived`."""
        check_is_fitted(self)
        X = behind(X)
        features = self._features or Features.named(getattr(self, "feature_names_in_", None))
        if isinstance(X, np.ma.MaskedArray) and features.has_gaps:
            X = gaps.unmasked(X)
        X = as_matrix(X)
        # A model whose coefficients were set by hand has no width.
        width = getattr(self, "n_features_in_", X.shape[1])
        if not isinstance(X, JointRows):
            found = laid_out(X, features, width)
            if found is not None:
                return found
        if self._features is None and not (is_handle(X) or isinstance(X, Raw | Derived)):
            validate_data(self, _with_names(X), reset=False, skip_check_array=True)
        elif X.shape[1] != width:
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting "
                f"{width} features as input."
            )
        elif features.names is not None and column_names(X) not in (None, features.names):
            warn("X's columns have other names than the model's, and are taken in their order.")
        return X

    def _warn_unless_converged(self, warning: str | None) -> None:
        self._fit_warning = warning
        if warning:
            message = f"{type(self).__name__} did not converge: {warning}"
            warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())
