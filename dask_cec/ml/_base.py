"""What every estimator does around its own mathematics."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import wraps
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from dask_cec._errors import caller_level
from dask_cec._inputs import frames, lazy, measuring
from dask_cec._inputs.tables import Table
from dask_cec.ml._applying import in_whole_rows
from dask_cec.ml._inputs import (
    as_matrix,
    check_order,
    encoded,
    in_memory,
    require_rows,
    running_client,
)
from dask_cec.ml._parameters import RULES, Rule
from dask_cec.ml._progress import Progress
from dask_cec.ml._types import Array, Handle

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
        if not lazy.is_lazy(X):
            check_order(X, **row_data)
            return fit(self, X, **row_data)
        X = as_matrix(X)
        table = Table(X, row_data)
        if not table.needs_measuring:
            return fit(self, X, **table.row_data)

        def attempt(keep: bool) -> Any:
            try:
                table.measure(running_client(), keep=keep)
                return fit(self, table, **table.row_data)
            finally:
                table.release()

        return measuring.retrying(attempt)

    return cast(Fit, fit_aligned)


class Estimator(BaseEstimator):  # type: ignore[misc]
    """The base of every estimator: it checks parameters and input, and encodes ``X``."""

    # The parameters whose rules differ from `RULES`.
    _rules: ClassVar[dict[str, Rule]] = {}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _check_parameters(self) -> None:
        for name, value in self.get_params(deep=False).items():
            rule = self._rules.get(name) or RULES.get(name)  # a subclass may have more
            if rule and not rule.allows(value):
                raise ValueError(
                    f"{type(self).__name__}'s {name} must be {rule.wanted}; got {value!r}."
                )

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
        if frames.is_dask_frame(X):
            import pandas

            X = pandas.DataFrame(columns=X.columns)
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


class LinearModel(Estimator):
    """An estimator with ``coef_`` and ``intercept_``."""

    coef_: Array
    intercept_: Any
    warm_start: bool

    def _warm_start_coefficients(self, columns: int, outputs: int) -> Array | None:
        """Return where a warm start begins: a column for each output, with the intercept last."""
        if not self.warm_start or not hasattr(self, "coef_"):
            return None
        previous = np.atleast_2d(self.coef_).T
        if previous.shape != (columns, outputs):
            raise ValueError(
                f"warm_start has coefficients for {len(previous)} columns and {previous.shape[1]} "
                f"output(s), and this fit has {columns} and {outputs}. Set warm_start=False."
            )
        intercepts = np.broadcast_to(getattr(self, "intercept_", 0.0), outputs)
        return np.vstack([previous, intercepts], dtype=float)

    def _score_with(
        self, metric: Any, predict: Callable[[Any], Any], X: Any, y: Any, sample_weight: Any
    ) -> float:
        """Return ``metric(y, predict(X))``. A Dask matrix and its row data take one pass."""
        row_data = {"y": y, "sample_weight": sample_weight}
        if lazy.is_lazy(X):
            check_is_fitted(self)
            X = Table(in_whole_rows(as_matrix(X)), row_data)
            row_data = X.row_data  # which the pass fills in
        else:
            check_order(X, **row_data)
        predicted = predict(X)
        y = in_memory(row_data["y"], "y")
        weights = in_memory(row_data["sample_weight"], "sample_weight")
        return float(metric(y, predicted, sample_weight=weights))
