"""The matrix as the solvers see it: centred, with its columns' sizes known."""

from functools import cached_property

import numpy as np

from dask_cec.ml._progress import Progress
from dask_cec.ml._types import Array, Handle

# Up to these widths, a square array takes fewer passes' time than iterating without one. Replicas
# are mostly sparse, and squaring sparse rows is slow beside multiplying by them.
_FEW_COLUMNS = {"coded": 1000, "replicated": 500}
_ROWS_FOR_STATISTICS = 10_000
_PROBES = 16


def sample_of(height: int, count: float) -> Array | None:
    """Return about ``count`` rows from all over, or None if that would save too little."""
    if 2 * count > height:
        return None
    # One from each run. Even steps could fall in with a period of the data.
    edges = np.linspace(0, height, int(count) + 1).astype(np.intp)
    return np.asarray(np.random.default_rng(0).integers(edges[:-1], edges[1:]))


def require_finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(
            "The data are too large to square in floating point. Divide X or y by a constant, or "
            "encode X as float64."
        )
    return values


class Design:
    """``view`` is the matrix less ``center``, and ``spread`` the size of its columns' entries.

    Both may come from a sample of the rows, since they only keep sums well conditioned. A spread
    is zero only if the whole column of ``view`` is.
    """

    def __init__(self, X: Handle, progress: Progress, *, centered: bool) -> None:
        self.progress, self.dtype, self._matrix = progress, X.dtype, X
        self.height, self.width = X.shape
        self.precision = float(np.finfo(X.dtype).eps)
        self.few = _FEW_COLUMNS[X.scheme]
        self.is_narrow = self.width <= self.few
        self.view, self.center = X, np.zeros(self.width)

        rows = sample_of(self.height, _ROWS_FOR_STATISTICS) if self.is_narrow else None
        found = self._statistics(X if rows is None else X[rows])
        # Whether a sample can stand for the whole: it cannot if it misses a rare column.
        self.can_sample = True
        if found is not None and rows is not None and (flat := found[1] == 0).any():
            found = self._statistics(X)
            self.can_sample = found is not None and not found[1][flat].any()
        if found is None:
            self.spread = self._probed_spread()
        elif centered:
            self.center, self.spread = found
            self.view = X.standardized(center=self.center, scale=False)
        else:
            self.spread = np.hypot(*found)
        with np.errstate(over="ignore"):
            require_finite(self.spread**2)

    def _statistics(self, X: Handle) -> tuple[Array, Array] | None:
        try:
            mean, std = X.mean(axis=0).astype(float), X.std(axis=0).astype(float)
        except TypeError:  # its rows are standardised
            return None
        self.progress.count_pass()
        return mean, np.where(std <= 10 * np.finfo(float).eps * np.abs(mean), 0, std)

    def _probed_spread(self) -> Array:
        noise = np.random.default_rng(0).standard_normal((self.height, _PROBES))
        found: Array = np.sqrt((self.transposed_times(noise) ** 2).mean(axis=1) / self.height)
        return found

    def transposed_times(self, values: Array) -> Array:
        found: Array = self.view.rmatmat(values).astype(float)
        self.progress.count_pass()
        return require_finite(found)

    @cached_property
    def mean(self) -> Array:
        """Of ``view``, over all its rows."""
        found: Array = self.transposed_times(np.ones((self.height, 1)))[:, 0] / self.height
        return found

    def total_variance(self) -> float:
        """Return the sum of the columns' variances, with no square array."""
        if (found := self._statistics(self._matrix)) is not None:
            return float(found[1] @ found[1])
        rows = self._matrix.std(axis=1).astype(float), self._matrix.mean(axis=1).astype(float)
        return float(np.mean(np.hypot(*rows) ** 2) * self.width - self.mean @ self.mean)


class Gram:
    """The weighted mean of the outer products of a design's rows, less ``mean``."""

    def __init__(self, design: Design, mean: Array, weights: Array | None = None) -> None:
        self._design, self._mean, self._operator = design, mean, design.view.gram(weights)
        self._total = design.height if weights is None else weights.sum()

    def __matmul__(self, vectors: Array) -> Array:
        found = self._operator @ vectors / self._total
        self._design.progress.count_pass()
        return require_finite(found - np.multiply.outer(self._mean, self._mean @ vectors))

    def toarray(self) -> Array:
        found = self._operator.toarray().astype(float) / self._total
        self._design.progress.count_pass()
        return require_finite(found - np.outer(self._mean, self._mean))
