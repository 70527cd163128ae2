"""scikit-learn estimators that fit on a coded matrix.

They run on the client, and use dask-cec's public interface and its checks of input. No other
process imports them.
"""

try:
    from sklearn.utils.validation import validate_data as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        "dask_cec.ml needs scikit-learn 1.6 or later, on the client only. Install it with "
        '`pip install "scikit-learn>=1.6"`, or install dask-cec with its extra `ml`.'
    ) from error

from dask_cec.ml._decomposition import PCA, TruncatedSVD
from dask_cec.ml._glm import LogisticRegression, PoissonRegressor, TweedieRegressor
from dask_cec.ml._regression import ElasticNet, Ridge
from dask_cec.ml._scaler import StandardScaler
from dask_cec.ml._search.grid import GridSearchCV

__all__ = [
    "PCA",
    "ElasticNet",
    "GridSearchCV",
    "LogisticRegression",
    "PoissonRegressor",
    "Ridge",
    "StandardScaler",
    "TruncatedSVD",
    "TweedieRegressor",
]

# So that a pickled model names no private module.
for _name in __all__:
    globals()[_name].__module__ = __name__
