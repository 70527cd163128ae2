"""scikit-learn's own checks. Each fit in them encodes a matrix, so most are left to `slow`."""

import pytest

from dask_cec import ml

# Without this, scikit-learn 1.6's checks fail to import beside anndata's array-api-compat.
# SciPy has been imported already, so it behaves as it does for users.
with pytest.MonkeyPatch.context() as patch:
    patch.setenv("SCIPY_ARRAY_API", "1")
    from sklearn.utils.estimator_checks import estimator_checks_generator

FOR_ALL = {
    "check_estimators_overwrite_params",
    "check_estimators_unfitted",
    "check_n_features_in_after_fitting",
    "check_no_attributes_set_in_init",
    "check_parameters_default_constructible",
    "check_complex_data",
    "check_estimators_empty_data_messages",
    "check_fit1d",
    "check_fit2d_1sample",
    "check_requires_y_none",
    "check_supervised_y_no_nan",
}
FOR_SOME = {
    "LogisticRegression": {"check_classifiers_one_label", "check_classifiers_regression_target"},
    "PoissonRegressor": {"check_sample_weight_equivalence_on_dense_data"},
    "ElasticNet": {"check_sample_weight_equivalence_on_sparse_data"},
    "Ridge": {"check_estimators_nan_inf", "check_regressor_multioutput"},
    "TweedieRegressor": {"check_estimators_dtypes"},
    "StandardScaler": {"check_transformer_general"},
    "GridSearchCV": {"check_estimators_fit_returns_self"},
    "PCA": {"check_transformer_preserve_dtypes"},
    "TruncatedSVD": {"check_estimators_pickle"},
}


def cases():
    for name in ml.__all__:
        arguments = (ml.Ridge(), {"alpha": [0.1, 1]}) if name == "GridSearchCV" else ()
        for estimator, check in estimator_checks_generator(getattr(ml, name)(*arguments)):
            title = check.func.__name__
            marks = [] if title in FOR_ALL | FOR_SOME[name] else [pytest.mark.slow]
            yield name, estimator, check, title, marks


@pytest.mark.parametrize(
    ("estimator", "check"),
    [pytest.param(e, c, id=f"{n}-{t}", marks=m) for n, e, c, t, m in cases()],
)
def test_check(sim, estimator, check):
    check(estimator)
