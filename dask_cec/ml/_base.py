"""What every estimator does around its own mathematics."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial, wraps
from typing import Any, ClassVar, TypeVar, cast

from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from dask_cec._errors import caller_level
from dask_cec._inputs import frames, lazy, measuring
from dask_cec._inputs.tables import Table
from dask_cec.ml._inputs import (
    as_matrix,
    check_order,
    column_names,
    encoded,
    is_handle,
    require_rows,
    running_client,
)
from dask_cec.ml._parameters import Rule, check_parameters
from dask_cec.ml._progress import Progress
from dask_cec.ml._types import Array, Handle

T = TypeVar("T")
Fit = TypeVar("Fit", bound=Callable[..., Any])


def aligned(fit: Fit) -> Fit:
    """Make a `fit` method get its row data, such as ``y``, in the order of ``X``'s rows.

    Every argument after ``X`` is row data. With a Dask matrix they are computed together, and
    `fit` gets the values and a `Table`. It starts again if the encode then finds other rows.
    """
    signature = inspect.signature(fit)
    ignores_y = signature.parameters["y"].default is None

    @wraps(fit)
    def fit_aligned(self: "Estimator", X: Any, *arguments: Any, **options: Any) -> Any:
        bound = signature.bind(self, X, *arguments, **options).arguments
        after_x = list(bound.items())[2:]
        row_data = {} if ignores_y else dict(after_x)
        self._check_parameters()
        return in_one_order(partial(fit, self), X, row_data)

    return cast(Fit, fit_aligned)


def in_one_order(function: Callable[..., T], X: Any, row_data: dict[str, Any]) -> T:
    """Return ``function(X, **row_data)``, with the row data in the order of ``X``'s rows."""
    if not lazy.is_lazy(X):
        check_order(X, **row_data)
        return function(X, **row_data)
    X = as_matrix(X)
    table = Table(X, row_data)
    if not table.needs_measuring:
        return function(X, **table.row_data)

    def attempt(keep: bool) -> T:
        try:
            table.measure(running_client(), keep=keep)
            return function(table, **table.row_data)
        finally:
            table.release()

    return measuring.retrying(attempt)


class Estimator(BaseEstimator):  # type: ignore[misc]
    """The base of every estimator: it checks parameters and input, and encodes ``X``."""

    # The parameters whose rules differ from `RULES`.
    _rules: ClassVar[dict[str, Rule]] = {}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _check_parameters(self) -> None:
        check_parameters(self, self._rules)

    @contextmanager
    def _fitting(self, X: Any, y: Array | None = None) -> Iterator[tuple[Handle, Progress]]:
        """Give a handle on ``X``. A fit that fails or is interrupted leaves the model as it was."""
        before = dict(vars(self))
        try:
            require_rows(X, y=y)
            self._check_columns(X, reset=True)
            with encoded(X) as handle, closing(Progress(type(self).__name__)) as progress:
                yield handle, progress
        except BaseException:
            self.__dict__ = before
            raise

    def _check_columns(self, X: Any, *, reset: bool) -> None:
        """Record the columns' count and names, or without ``reset`` check them."""
        X = X.matrix if isinstance(X, Table) else X
        if frames.is_dask_frame(X) or (is_handle(X) and column_names(X)):
            import pandas

            X = pandas.DataFrame(columns=column_names(X) or X.columns)
        validate_data(self, X, reset=reset, skip_check_array=True)

    def _check_input(self, X: Any) -> Any:
        """Return ``X`` as a matrix, if the model is fitted and ``X`` has its columns."""
        check_is_fitted(self)
        X = as_matrix(X)
        self._check_columns(X, reset=False)
        return X

    def _warn_unless_converged(self, warning: str | None) -> None:
        if warning:
            message = f"{type(self).__name__} did not converge: {warning}"
            warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())
