"""What the linear models share once they are fitted."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dask_cec._inputs import lazy
from dask_cec._inputs.tables import Table
from dask_cec.ml._applying import affine, in_whole_rows, on_rows, with_offset
from dask_cec.ml._base import Estimator, in_one_order
from dask_cec.ml._families import Family
from dask_cec.ml._inference import coefficient_table
from dask_cec.ml._inputs import as_matrix, check_order, in_memory
from dask_cec.ml._types import Array

# Turns rows' scores into what a method returns.
Then = Callable[[Array], Any]


class LinearModel(Estimator):
    """An estimator with ``coef_`` and ``intercept_``."""

    _family: type[Family]
    coef_: Array
    intercept_: Any
    fit_intercept: bool
    tol: float
    warm_start: bool
    # For models that were pickled before there was such a parameter.
    penalty_factor: Any = None

    def _coefficients(self) -> Array:
        """Return a column for each output, with the intercept last."""
        columns = np.atleast_2d(self.coef_).T
        intercepts = np.broadcast_to(getattr(self, "intercept_", 0.0), columns.shape[1])
        return np.vstack([columns, intercepts], dtype=float)

    def _warm_start_coefficients(self, columns: int, outputs: int) -> Array | None:
        """Return where a warm start begins, as `_coefficients` does."""
        if not self.warm_start or not hasattr(self, "coef_"):
            return None
        previous = np.atleast_2d(self.coef_).T
        if previous.shape != (columns, outputs):
            raise ValueError(
                f"warm_start has coefficients for {len(previous)} columns and {previous.shape[1]} "
                f"output(s), and this fit has {columns} and {outputs}. Set warm_start=False."
            )
        return self._coefficients()

    def _linear_map(self) -> tuple[Array, Any]:
        """Return what the rows are multiplied by, and what is added."""
        return self.coef_.T, self.intercept_

    def _apply(self, X: Any, then: Then, offset: Any = None) -> Any:
        """Return ``then`` of the rows' scores."""
        X = self._check_input(X)
        matrix, intercept = self._linear_map()
        if offset is not None:
            return with_offset(X, matrix, intercept, then, offset)
        outputs = 1 if matrix.ndim == 1 else matrix.shape[1]
        return on_rows(X, affine(matrix, intercept, then), outputs)

    def _score_with(
        self, metric: Any, then: Then, X: Any, y: Any, sample_weight: Any, offset: Any = None
    ) -> float:
        """Return the ``metric`` of y and `_apply`. A Dask matrix and its row data take one pass."""
        row_data = {"y": y, "sample_weight": sample_weight, "offset": offset}
        if lazy.is_lazy(X):
            check_is_fitted(self)
            X = Table(in_whole_rows(as_matrix(X)), row_data)
            row_data = X.row_data  # which the pass fills in
        else:
            check_order(X, y=y, sample_weight=sample_weight)
        predicted = self._apply(X, then, offset)
        y = in_memory(row_data["y"], "y")
        weights = in_memory(row_data["sample_weight"], "sample_weight")
        return float(metric(y, predicted, sample_weight=weights))

    def coef_table(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, robust: bool = False
    ) -> Any:
        """Return the coefficients with their standard errors, as a pandas frame.

        Parameters
        ----------
        X, y, sample_weight, offset
            What the model was fitted to.
        robust : bool
            Whether to allow for any variance of each row, by the sandwich estimator HC1.

        Returns
        -------
        pandas.DataFrame
            Its columns are ``coef``, ``se``, ``z``, ``p_value``, and ``ci_lower`` and ``ci_upper``
            for 95%. It has a row for the intercept, and one for each column by name. With several
            classes or targets, those are the first level of the index.
        """
        check_is_fitted(self)
        if not isinstance(robust, bool | np.bool_):
            raise TypeError(f"robust must be True or False; got {robust!r}.")
        row_data = {"y": y, "sample_weight": sample_weight, "offset": offset}
        return in_one_order(partial(self._table, robust), X, row_data)

    def _table(self, robust: bool, X: Any, **row_data: Any) -> Any:
        family = self._family(self)
        X = self._check_input(X)
        return coefficient_table(
            family, self._coefficients(), X, family.row_data(**row_data), robust
        )
