"""A fit samples by a rule on the stored rows' numbers, which a subset may miss altogether."""

import numpy as np
from sklearn import linear_model

import dask_cec as cec
from dask_cec._ops.step import sample_mask
from dask_cec.ml import LogisticRegression


def test_a_subset_with_no_sampled_row_is_fitted_on_all_its_rows(sim, rng):
    # Large enough that both the statistics and the Hessian would take one row in two.
    A = rng.standard_normal((40_010, 100))
    rows = ~sample_mask(range(len(A)), 2)
    y = A[rows, 0] + rng.logistic(size=rows.sum()) > 0
    model = LogisticRegression(tol=1e-8).fit(cec.encode(A)[rows], y)
    expected = linear_model.LogisticRegression(tol=1e-10, solver="newton-cholesky").fit(A[rows], y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)
