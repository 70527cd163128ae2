"""PCA and the truncated SVD."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dask_cec.ml._applying import OnRows, affine, on_rows, on_rows_now, squared_residuals
from dask_cec.ml._base import aligned
from dask_cec.ml._design import Design
from dask_cec.ml._inputs import as_matrix
from dask_cec.ml._parameters import Rule, is_number, is_whole, whole
from dask_cec.ml._spectrum import Gram, Spectrum, leading, likeliest_rank
from dask_cec.ml._transformer import Transformer
from dask_cec.ml._types import ROUNDING, Array

_FIRST_COUNT = 16
# A variance that is less than this share of its mean square is measured, since subtracting the
# mean's square would leave few digits.
_LEAST_SHARE = 0.1
_LIKELIHOOD_ERROR = 1e-8


class _Projection(Transformer):
    components_: Array
    n_components: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _check_shape(self, X: Any) -> None:
        """This is called again once ``X`` is encoded, since its length may not be known before."""
        if is_whole(self.n_components) and self.n_components > min(filter(is_whole, X.shape)):
            raise ValueError(
                f"n_components={self.n_components} is more than X allows, with "
                f"n_samples={X.shape[0]} and n_features={X.shape[1]}. Ask for fewer."
            )

    def _keep(self, design: Design, vectors: Array, variances: Array) -> None:
        """Set the components, in a type that keeps the smallest of ``variances`` that is real."""
        size = float(np.linalg.norm(design.size))
        is_real = variances > np.append(_rounding_of(design, vectors), 0)[: len(variances)]
        smallest = variances[is_real].min(initial=np.inf)
        # A score's error follows a row's size, and counts against the smallest spread.
        self.components_ = vectors.astype(design.dtype_for(size / 10, np.sqrt(smallest)), "C")

    def _as_scores(self, X: Any) -> Any:
        check_is_fitted(self)
        if (X := as_matrix(X)).shape[1] != len(self.components_):
            raise ValueError(
                f"X has {X.shape[1]} columns, and there are {len(self.components_)} components. "
                "Pass what transform returns."
            )
        return X


def _dtype_of(design: Design, variances: Array) -> np.dtype[Any]:
    """Return the matrix's type, unless the variances are out of its range."""
    limits = np.finfo(design.dtype)
    largest = float(variances.max(initial=0))
    is_inside = float(limits.tiny / limits.eps) < largest < float(limits.max) / 2
    return design.dtype if is_inside or not largest else np.dtype(float)


def _rounding_of(design: Design, vectors: Array) -> Array:
    """Return the variance along each vector that rounding the matrix's entries would give."""
    precision = max(float(np.finfo(design.dtype).eps), ROUNDING)
    found: Array = precision**2 * (vectors**2 @ design.size**2)
    return found


def _likeliest_rank(design: Design, found: Spectrum) -> int:
    rank = int((found.values > _rounding_of(design, found.vectors)).sum())
    if rank < design.width:
        return rank  # the likelihood of a model with no noise is unbounded
    return likeliest_rank(found.values * design.height / (design.height - 1), design.height)


def _share(variances: Array, total: float) -> Array:
    return variances / total if total > 0 else np.zeros(len(variances))


class PCA(_Projection):
    """Principal components. The columns are centred, and a sparse matrix stays sparse.

    Parameters
    ----------
    n_components : int, float or "mle", optional
        How many to keep; by default all. A fraction keeps the fewest that explain more than that
        share of the variance. "mle" is Minka's estimate.
    whiten : bool
        Whether `transform` gives each component a variance of 1.
    tol : float
        With too many columns for a direct solution, the variances' relative accuracy. 0 is as
        far as rounding allows.

    Attributes
    ----------
    components_, explained_variance_, explained_variance_ratio_, singular_values_, mean_
        As in scikit-learn.
    noise_variance_, n_components_, n_samples_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> PCA(1).fit(X).explained_variance_.round(9)
    array([8.])
    """

    _rules: ClassVar = {
        "n_components": Rule(
            'None, a whole number of 0 or more, a fraction between 0 and 1, or "mle"',
            lambda v: (
                v is None
                or whole(0).allows(v)
                or (is_number(v) and 0 < v < 1)
                or (isinstance(v, str) and v == "mle")
            ),
        )
    }

    def __init__(
        self, n_components: float | str | None = None, *, whiten: bool = False, tol: float = 0.0
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.tol = tol

    def _check_shape(self, X: Any) -> None:
        super()._check_shape(X)
        if is_whole(height := X.shape[0]) and height < 2:
            raise ValueError("A variance needs two rows or more; got 1 sample.")
        if is_whole(height) and self.n_components == "mle" and height < X.shape[1]:
            raise ValueError(
                f'n_components="mle" needs as many rows as columns; got shape {X.shape}. Give a '
                "number of components."
            )

    @aligned
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a handle, a view, or anything that `encode` takes. ``y`` is ignored."""
        self._check_shape(X := as_matrix(X))
        with self._fitting(X) as (handle, progress):
            self._check_shape(handle)
            design = Design(handle, progress, centered=True)
            gram = Gram(design, centered=True)
            found, count = self._spectrum(gram)
            mean = gram.mean
        height = design.height
        unbiased = height / (height - 1)
        values = found.values[:count]
        vectors = found.vectors[:count]
        rest = found.rest + found.values[count:].sum()
        left = min(height, design.width) - count
        noise = rest / left if left else 0.0
        dtype = _dtype_of(design, values)
        self._keep(design, vectors, np.append(values, noise))
        self.n_samples_ = height
        self.n_components_ = count
        self.mean_ = mean.astype(self.components_.dtype)
        self.explained_variance_ = (values * unbiased).astype(dtype)
        self.explained_variance_ratio_ = _share(values, values.sum() + rest).astype(dtype)
        self.singular_values_ = np.sqrt(values * height).astype(dtype)
        self.noise_variance_ = dtype.type(noise * unbiased)
        self._warn_unless_converged(design.warning(needs_every_column=False) or found.warning)
        return self

    def _spectrum(self, gram: Gram) -> tuple[Spectrum, int]:
        """Return the spectrum, and how many of its components to keep."""
        design = gram.design
        wanted = self.n_components
        most = min(design.height, design.width)
        if wanted == "mle":
            found = leading(gram, most, self.tol)
            return found, _likeliest_rank(design, found)
        if wanted is None or is_whole(wanted):
            count = most if wanted is None else int(wanted)
            return leading(gram, max(count, 1), self.tol), count
        count = most if most <= 2 * design.few else _FIRST_COUNT
        while True:
            found = leading(gram, count, self.tol)
            total = found.values.sum() + found.rest
            needed = int(_share(found.values, total).cumsum().searchsorted(wanted, "right"))
            if needed < count or count == most or not total:
                return found, min(needed + 1, count)
            count = min(2 * count, most)

    @property
    def _spreads(self) -> Array:
        """What `transform` divides by."""
        variances = self.explained_variance_
        spreads: Array = np.sqrt(variances).clip(np.finfo(variances.dtype).eps)
        return spreads if self.whiten else np.ones_like(spreads)

    def _transformation(self) -> OnRows:
        matrix = self.components_.T / self._spreads
        return affine(matrix, 0, center=self.mean_, dtype=self.explained_variance_.dtype)

    def inverse_transform(self, X: Any) -> Any:
        """Return the rows that have these scores, and nothing outside the components."""
        X = self._as_scores(X)
        return on_rows(X, affine(self.components_ * self._spreads[:, None], self.mean_))

    def _variances(self) -> tuple[Array, float]:
        """Return the model's variance along each component, and in every other direction."""
        noise = float(self.noise_variance_)
        return np.maximum(self.explained_variance_.astype(float), noise), noise

    def _precisions(self) -> tuple[Array, float]:
        along, noise = self._variances()
        is_whole_space = self.n_components_ == len(self.mean_)
        if not along.all() or not (noise or is_whole_space):
            raise ValueError(
                "The model has no variance in some direction, so it has no precision or "
                "likelihood. Keep fewer components than the data's rank."
            )
        return 1 / along, 0.0 if is_whole_space else 1 / noise

    def _square(self, along: Array, elsewhere: float) -> Array:
        found = (self.components_.T * (along - elsewhere)) @ self.components_
        return np.asarray(found + elsewhere * np.eye(len(found)), self.components_.dtype)

    def get_covariance(self) -> Array:
        """Return the columns' covariance, under probabilistic PCA."""
        check_is_fitted(self)
        return self._square(*self._variances())

    def get_precision(self) -> Array:
        """Return the inverse of `get_covariance`."""
        check_is_fitted(self)
        return self._square(*self._precisions())

    def score_samples(self, X: Any) -> Any:
        """Return each row's log likelihood, under probabilistic PCA."""
        return on_rows(self._like_the_fitted(X), self._likelihoods(), len(self.components_))

    def _likelihoods(self) -> OnRows:
        along, elsewhere = self._precisions()
        mean = self.mean_
        others = (len(mean) - len(along)) * np.log(elsewhere or 1)
        peak = (np.log(along).sum() + others - len(mean) * np.log(2 * np.pi)) / 2
        scores = affine(self.components_.T.astype(float), 0, center=mean)
        error = _LIKELIHOOD_ERROR * float(self.noise_variance_)
        residuals = squared_residuals(mean, self.components_, error)

        def likelihoods(rows: Any) -> Array:
            own = scores(rows)
            found: Array = peak - own**2 @ along / 2
            return found - elsewhere * residuals(rows, own) / 2 if elsewhere else found

        return likelihoods

    def score(self, X: Any, y: Any = None) -> float:
        """Return the rows' mean log likelihood. ``y`` is ignored."""
        X = self._like_the_fitted(X)
        return float(on_rows_now(X, self._likelihoods(), len(self.components_)).mean())


class TruncatedSVD(_Projection):
    """The leading singular vectors. Unlike `PCA`, it does not centre the columns.

    Parameters
    ----------
    n_components : int
        How many to keep.
    tol : float
        With too many columns for a direct solution, the relative accuracy of the squared singular
        values. 0 is as far as rounding allows.

    Attributes
    ----------
    components_, explained_variance_, explained_variance_ratio_, singular_values_
        As in scikit-learn.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> TruncatedSVD(1).fit(X).singular_values_.round(3)
    array([9.526])
    """

    _rules: ClassVar = {"n_components": whole(1)}

    def __init__(self, n_components: int = 2, *, tol: float = 0.0) -> None:
        self.n_components = n_components
        self.tol = tol

    @aligned
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a handle, a view, or anything that `encode` takes. ``y`` is ignored."""
        self._check_shape(X := as_matrix(X))
        with self._fitting(X) as (handle, progress):
            self._check_shape(handle)
            design = Design(handle, progress, centered=True)
            gram = Gram(design, centered=False)
            values, vectors, _, warning = leading(gram, int(self.n_components), self.tol)
            variances = values - (vectors @ gram.mean) ** 2
            if (variances < _LEAST_SHARE * values).any():
                variances = np.vecdot(vectors, gram.covariance_times(vectors.T).T).clip(0)
            total = gram.total_variance()
        dtype = _dtype_of(design, values)
        self._keep(design, vectors, values)
        self.singular_values_ = np.sqrt(values * design.height).astype(dtype)
        self.explained_variance_ = variances.astype(dtype)
        self.explained_variance_ratio_ = _share(variances, total).astype(dtype)
        self._warn_unless_converged(design.warning(needs_every_column=False) or warning)
        return self

    def _transformation(self) -> OnRows:
        return affine(self.components_.T, 0, dtype=self.explained_variance_.dtype)

    def inverse_transform(self, X: Any) -> Any:
        """Return the rows that have these scores, and nothing outside the components."""
        return on_rows(self._as_scores(X), affine(self.components_, 0))
