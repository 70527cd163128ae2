"""What every estimator does around its own mathematics."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from dask_cec.ml._inputs import as_matrix, encoded, in_memory, is_dask_frame, require_rows
from dask_cec.ml._parameters import RULES, Rule
from dask_cec.ml._progress import Progress
from dask_cec.ml._types import Array, Handle


class Estimator(BaseEstimator):  # type: ignore[misc]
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
        if is_dask_frame(X):
            import pandas

            X = pandas.DataFrame(columns=X.columns)
        validate_data(self, X, reset=reset, skip_check_array=True)

    def _like_the_fitted(self, X: Any) -> Any:
        check_is_fitted(self)
        self._check_columns(X := as_matrix(X), reset=False)
        return X

    def _warn_unless_converged(self, trouble: str | None) -> None:
        if trouble:
            message = f"{type(self).__name__} did not converge: {trouble}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)


class LinearModel(Estimator):
    coef_: Array
    intercept_: Any
    warm_start: bool

    def _earlier_coefficients(self, columns: int, outputs: int) -> Array | None:
        """Return where a warm start begins: a column for each output, with the intercept last."""
        if not self.warm_start or not hasattr(self, "coef_"):
            return None
        earlier = np.atleast_2d(self.coef_).T
        if earlier.shape != (columns, outputs):
            raise ValueError(
                f"warm_start has coefficients for {len(earlier)} columns and {earlier.shape[1]} "
                f"output(s), and this fit has {columns} and {outputs}. Set warm_start=False."
            )
        return np.vstack([earlier, np.broadcast_to(self.intercept_, outputs)], dtype=float)

    def _scored(self, metric: Any, X: Any, y: Any, sample_weight: Any) -> float:
        """A metric would compute a Dask array several times."""
        predicted, weights = in_memory(self.predict(X), "X"), in_memory(sample_weight, "weights")
        return float(metric(in_memory(y, "y"), predicted, sample_weight=weights))
