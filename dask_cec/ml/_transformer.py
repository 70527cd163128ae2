"""`transform`, in the container that `set_output` asks for."""

from typing import Any

from sklearn import get_config
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from dask_cec._inputs import frames
from dask_cec.ml._applying import OnRows, on_frame, on_rows
from dask_cec.ml._base import Estimator


def wants_frames(transformer: Any) -> bool:
    """Whether `set_output`, or scikit-learn's configuration, asks for pandas frames."""
    own = getattr(transformer, "_sklearn_output_config", {})
    return bool(own.get("transform", get_config()["transform_output"]) == "pandas")


class _SklearnTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):  # type: ignore[misc]
    """scikit-learn wraps this `transform`, and puts what it returns in a frame, computing it."""

    def _transformation(self) -> OnRows:
        """Return the function that gives rows' scores."""
        raise NotImplementedError

    def transform(self, X: Any) -> Any:
        return on_rows(self._check_input(X), self._transformation())


class _DaskFrameMixin:
    """Keeps a Dask frame lazy under ``set_output(transform="pandas")``.

    Its methods come first. They are not wrapped, as this class is none of scikit-learn's.
    """

    def transform(self: Any, X: Any) -> Any:
        """Return each row's score on each component."""
        if not wants_frames(self) or not frames.is_dask_frame(X):
            return _SklearnTransformer.transform(self, X)
        X = self._check_input(X)
        return on_frame(X, self._transformation(), self.get_feature_names_out())

    def fit_transform(self: Any, X: Any, y: Any = None, **options: Any) -> Any:
        """Fit to ``X``, and transform it. ``y`` is ignored."""
        return self.fit(X, y, **options).transform(X)


class Transformer(_DaskFrameMixin, _SklearnTransformer):
    """The base of the transformers. A subclass gives `_transformation`."""
