"""PCA and the truncated SVD."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dask_cec.ml._applying import OnRows, affine, on_rows, on_rows_now, squared_residuals
from dask_cec.ml._base import aligned
from dask_cec.ml._design import Design
from dask_cec.ml._gram import Gram
from dask_cec.ml._inputs import as_matrix
from dask_cec.ml._parameters import Rule, is_number, is_whole, whole_from
from dask_cec.ml._spectrum import Spectrum, leading_spectrum, likeliest_rank
from dask_cec.ml._transformer import Transformer
from dask_cec.ml._types import EPS, ROUNDING, Array

# To explain a share of the variance, this many components are tried first, and then twice as many.
_FIRST_COMPONENTS = 16
# A variance that is less than this share of its mean square is measured, since subtracting the
# mean's square would leave few digits.
_MIN_VARIANCE_SHARE = 0.1


class _Projection(Transformer):
    """What `PCA` and `TruncatedSVD` share."""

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
        """Refuse an ``X`` that is too small.

        This is called again once ``X`` is encoded, since its length may not be known before.
        """
        if is_whole(self.n_components) and self.n_components > min(filter(is_whole, X.shape)):
            raise ValueError(
                f"n_components={self.n_components} is more than X allows, with "
                f"n_samples={X.shape[0]} and n_features={X.shape[1]}. Ask for fewer."
            )

    def _set_components(self, design: Design, vectors: Array, variances: Array) -> None:
        """Set the components, in a type that keeps the smallest of ``variances`` that is real."""
        size = float(np.linalg.norm(design.size))
        # A last variance with no vector is that of the noise.
        rounding = np.append(_rounding_variances(design, vectors), 0)
        is_above_rounding = variances > rounding[: len(variances)]
        smallest = variances[is_above_rounding].min(initial=np.inf)
        # A score's error follows a row's size, and counts against the smallest spread.
        self.components_ = vectors.astype(design.dtype_for(size / 10, np.sqrt(smallest)), "C")

    def _as_scores(self, X: Any) -> Any:
        """Check the argument of `inverse_transform`."""
        check_is_fitted(self)
        X = as_matrix(X)
        if X.shape[1] != len(self.components_):
            raise ValueError(
                f"X has {X.shape[1]} columns, and there are {len(self.components_)} components. "
                "Pass what transform returns."
            )
        return X


def _variance_dtype(design: Design, variances: Array) -> np.dtype[Any]:
    """Return the matrix's type, unless the variances are out of its range."""
    limits = np.finfo(design.dtype)
    largest = float(variances.max(initial=0))
    is_inside = float(limits.tiny / limits.eps) < largest < float(limits.max) / 2
    return design.dtype if is_inside or not largest else np.dtype(float)


def _rounding_variances(design: Design, vectors: Array) -> Array:
    """Return the variance along each vector that rounding the matrix's entries would give."""
    precision = max(float(np.finfo(design.dtype).eps), ROUNDING)
    variances: Array = precision**2 * (vectors**2 @ design.size**2)
    return variances


def _likeliest_rank(design: Design, spectrum: Spectrum) -> int:
    """Return how many components ``n_components="mle"`` keeps."""
    rank = int((spectrum.values > _rounding_variances(design, spectrum.vectors)).sum())
    if rank < design.width:
        return rank  # the likelihood of a model with no noise is unbounded
    return likeliest_rank(spectrum.values * design.height / (design.height - 1), design.height)


def _ratios(variances: Array, total: float) -> Array:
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
                or whole_from(0).allows(v)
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
        height = X.shape[0]
        if is_whole(height) and height < 2:
            raise ValueError("A variance needs two rows or more; got 1 sample.")
        if is_whole(height) and self.n_components == "mle" and height < X.shape[1]:
            raise ValueError(
                f'n_components="mle" needs as many rows as columns; got shape {X.shape}. Give a '
                "number of components."
            )

    @aligned
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a handle, a view, or anything that `encode` takes. ``y`` is ignored."""
        X = as_matrix(X)
        self._check_shape(X)
        with self._fitting(X) as (handle, progress):
            self._check_shape(handle)
            design = Design(handle, progress, centered=True)
            gram = Gram(design, centered=True)
            spectrum, count = self._spectrum(gram)
            mean = gram.mean
        height = design.height
        unbiased = height / (height - 1)
        values = spectrum.values[:count]
        vectors = spectrum.vectors[:count]
        rest = spectrum.rest + spectrum.values[count:].sum()
        other_directions = min(height, design.width) - count
        noise = rest / other_directions if other_directions else 0.0
        dtype = _variance_dtype(design, values)
        self._set_components(design, vectors, np.append(values, noise))
        self.n_samples_ = height
        self.n_components_ = count
        self.mean_ = mean.astype(self.components_.dtype)
        self.explained_variance_ = (values * unbiased).astype(dtype)
        self.explained_variance_ratio_ = _ratios(values, values.sum() + rest).astype(dtype)
        self.singular_values_ = np.sqrt(values * height).astype(dtype)
        self.noise_variance_ = dtype.type(noise * unbiased)
        self._warn_unless_converged(design.warning(needs_every_column=False) or spectrum.warning)
        return self

    def _spectrum(self, gram: Gram) -> tuple[Spectrum, int]:
        """Return the spectrum, and how many of its components to keep."""
        design = gram.design
        wanted = self.n_components
        max_count = min(design.height, design.width)
        if wanted == "mle":
            spectrum = leading_spectrum(gram, max_count, self.tol)
            return spectrum, _likeliest_rank(design, spectrum)
        if wanted is None or is_whole(wanted):
            count = max_count if wanted is None else int(wanted)
            return leading_spectrum(gram, max(count, 1), self.tol), count
        count = max_count if max_count <= 2 * design.few else _FIRST_COMPONENTS
        while True:
            spectrum = leading_spectrum(gram, count, self.tol)
            total = spectrum.values.sum() + spectrum.rest
            explained = _ratios(spectrum.values, total).cumsum()
            needed = int(explained.searchsorted(wanted, "right"))
            if needed < count or count == max_count or not total:
                return spectrum, min(needed + 1, count)
            count = min(2 * count, max_count)

    @property
    def _whitening_scales(self) -> Array:
        """What `transform` divides by."""
        variances = self.explained_variance_
        spreads: Array = np.sqrt(variances).clip(np.finfo(variances.dtype).eps)
        return spreads if self.whiten else np.ones_like(spreads)

    def _transformation(self) -> OnRows:
        matrix = self.components_.T / self._whitening_scales
        return affine(matrix, 0, center=self.mean_, dtype=self.explained_variance_.dtype)

    def inverse_transform(self, X: Any) -> Any:
        """Return the rows that have these scores, and nothing outside the components."""
        X = self._as_scores(X)
        return on_rows(X, affine(self.components_ * self._whitening_scales[:, None], self.mean_))

    def _variances(self) -> tuple[Array, float]:
        """Return the model's variance along each component, and in every other direction."""
        noise = float(self.noise_variance_)
        return np.maximum(self.explained_variance_.astype(float), noise), noise

    def _precisions(self) -> tuple[Array, float]:
        """Return the inverses of `_variances`."""
        along, noise = self._variances()
        is_whole_space = self.n_components_ == len(self.mean_)
        if not along.all() or not (noise or is_whole_space):
            raise ValueError(
                "The model has no variance in some direction, so it has no precision or "
                "likelihood. Keep fewer components than the data's rank."
            )
        return 1 / along, 0.0 if is_whole_space else 1 / noise

    def _symmetric_matrix(self, along: Array, elsewhere: float) -> Array:
        """Return the matrix with these eigenvalues along the components, and elsewhere."""
        matrix = (self.components_.T * (along - elsewhere)) @ self.components_
        return np.asarray(matrix + elsewhere * np.eye(len(matrix)), self.components_.dtype)

    def get_covariance(self) -> Array:
        """Return the columns' covariance, under probabilistic PCA."""
        check_is_fitted(self)
        along, elsewhere = self._variances()
        return self._symmetric_matrix(along, elsewhere)

    def get_precision(self) -> Array:
        """Return the inverse of `get_covariance`."""
        check_is_fitted(self)
        along, elsewhere = self._precisions()
        return self._symmetric_matrix(along, elsewhere)

    def score_samples(self, X: Any) -> Any:
        """Return each row's log likelihood, under probabilistic PCA."""
        return on_rows(self._check_input(X), self._likelihoods(), len(self.components_))

    def _likelihoods(self) -> OnRows:
        """Return the function that gives rows' log likelihoods."""
        along, elsewhere = self._precisions()
        mean = self.mean_
        others = (len(mean) - len(along)) * np.log(elsewhere or 1)
        peak = (np.log(along).sum() + others - len(mean) * np.log(2 * np.pi)) / 2
        scores = affine(self.components_.T.astype(float), 0, center=mean)
        # The likelihood keeps half of a float's digits.
        error = np.sqrt(EPS) * float(self.noise_variance_)
        residuals = squared_residuals(mean, self.components_, error)

        def likelihoods(rows: Any) -> Array:
            row_scores = scores(rows)
            result: Array = peak - row_scores**2 @ along / 2
            if elsewhere:
                result = result - elsewhere * residuals(rows, row_scores) / 2
            return result

        return likelihoods

    def score(self, X: Any, y: Any = None) -> float:
        """Return the rows' mean log likelihood. ``y`` is ignored."""
        X = self._check_input(X)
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

    _rules: ClassVar = {"n_components": whole_from(1)}

    def __init__(self, n_components: int = 2, *, tol: float = 0.0) -> None:
        self.n_components = n_components
        self.tol = tol

    @aligned
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a handle, a view, or anything that `encode` takes. ``y`` is ignored."""
        X = as_matrix(X)
        self._check_shape(X)
        with self._fitting(X) as (handle, progress):
            self._check_shape(handle)
            design = Design(handle, progress, centered=True)
            gram = Gram(design, centered=False)
            values, vectors, _, warning = leading_spectrum(gram, int(self.n_components), self.tol)
            variances = values - (vectors @ gram.mean) ** 2
            if (variances < _MIN_VARIANCE_SHARE * values).any():
                variances = np.vecdot(vectors, gram.covariance_times(vectors.T).T).clip(0)
            total = gram.total_variance()
        dtype = _variance_dtype(design, values)
        self._set_components(design, vectors, values)
        self.singular_values_ = np.sqrt(values * design.height).astype(dtype)
        self.explained_variance_ = variances.astype(dtype)
        self.explained_variance_ratio_ = _ratios(variances, total).astype(dtype)
        self._warn_unless_converged(design.warning(needs_every_column=False) or warning)
        return self

    def _transformation(self) -> OnRows:
        return affine(self.components_.T, 0, dtype=self.explained_variance_.dtype)

    def inverse_transform(self, X: Any) -> Any:
        """Return the rows that have these scores, and nothing outside the components."""
        return on_rows(self._as_scores(X), affine(self.components_, 0))
