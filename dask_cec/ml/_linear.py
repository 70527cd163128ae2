"""What the linear models share once they are fitted."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from sklearn.utils.validation import check_is_fitted

from dask_cec._client.fitting import StoredRows
from dask_cec._errors import warn
from dask_cec._inputs.joint import JointRows
from dask_cec._inputs.raw import Derived, Raw
from dask_cec.ml._applying import affine, in_whole_rows, on_rows, with_offset
from dask_cec.ml._base import Estimator, in_one_order
from dask_cec.ml._columns import by_name
from dask_cec.ml._families import Family
from dask_cec.ml._inference import coefficient_table
from dask_cec.ml._inputs import check_order, column_names, is_handle, is_lazy
from dask_cec.ml._row_data import in_memory, left_in_the_store
from dask_cec.ml._scores import own_score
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
    # Whether the fit had an offset.
    _has_offset = False

    def _coefficients(self) -> Array:
        """Return a column for each output, with the intercept last."""
        columns = np.atleast_2d(self.coef_).T
        intercepts = np.broadcast_to(getattr(self, "intercept_", 0.0), columns.shape[1])
        return np.vstack([columns, intercepts], dtype=float)

    def _warm_start_coefficients(self, X: Any, outputs: int) -> Array | None:
        """Return where a warm start begins, as `_coefficients` does. Columns go by their names."""
        if not self.warm_start or not hasattr(self, "coef_"):
            return None
        W = self._coefficients()
        old = getattr(self, "feature_names_in_", None)
        new = column_names(X)
        if old is not None and new is not None and not set(old).isdisjoint(new):
            W = np.vstack([by_name(W[:-1], old, new), W[-1]])
        if W[:-1].shape != (X.shape[1], outputs):
            raise ValueError(
                f"warm_start has coefficients for {len(W) - 1} columns and {W.shape[1]} "
                f"output(s), and this fit has {X.shape[1]} and {outputs}. Set warm_start=False."
            )
        return W

    def _linear_map(self) -> tuple[Array, Any]:
        """Return what the rows are multiplied by, and what is added."""
        return self.coef_.T, self.intercept_

    def _apply(self, X: Any, then: Then, offset: Any = None) -> Any:
        """Return ``then`` of the rows' scores."""
        return self._apply_to_checked(self._check_input(X), then, offset)

    def _apply_to_checked(self, X: Any, then: Then, offset: Any) -> Any:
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
        X = self._check_input(X)
        handle = X.base if isinstance(X, Derived) else X
        if is_lazy(X):
            X = JointRows(in_whole_rows(X), row_data)
            row_data = X.row_data  # which the pass fills in
        elif is_handle(handle) and isinstance(y, StoredRows | da.Array):
            row_data = left_in_the_store(handle, row_data)
            if isinstance(row_data["y"], StoredRows):
                return self._score_on_workers(X, row_data)
        if not isinstance(X, JointRows):
            check_order(X, y=y, sample_weight=sample_weight)
        predicted = self._apply_to_checked(X, then, offset)
        y = in_memory(row_data["y"], "y")
        weights = in_memory(row_data["sample_weight"], "sample_weight")
        return float(metric(y, predicted, sample_weight=weights))

    def _score_on_workers(self, X: Any, row_data: dict[str, Any]) -> float:
        """Return the model's own score, from row data that is in the store."""
        W = self._coefficients()
        if isinstance(X, Derived):
            columns, added = X.on_base(W[:-1])
            W = np.vstack([columns, W[-1] + added])
            X = X.base
        return own_score(self._family(self), W, X, **row_data)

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
        if self._has_offset and offset is None:
            raise ValueError(
                "The model was fitted with an offset. Give coef_table the same offset=."
            )
        if self._fit_warning:
            warn(f"These figures may be wrong, since the fit did not converge: {self._fit_warning}")
        row_data = {"y": y, "sample_weight": sample_weight, "offset": offset}
        return in_one_order(partial(self._table, robust), self._as_fitted(X), row_data)

    def _as_fitted(self, X: Any) -> Any:
        """As `_check_input`, for rows that are to be encoded, unless they are a handle's."""
        checked = self._check_input(X)
        if isinstance(checked, Raw) and checked.scaling and is_lazy(checked):
            return X
        names = getattr(self, "feature_names_in_", ())
        if isinstance(checked, Derived) and set(names) <= set(column_names(X) or ()):
            return X[:, names]
        return checked

    def _table(self, robust: bool, X: Any, **row_data: Any) -> Any:
        family = self._family(self)
        return coefficient_table(
            family, self._coefficients(), X, family.row_data(**row_data), robust
        )
