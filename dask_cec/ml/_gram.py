"""A design's Gram or covariance matrix, as products and as an array."""

import numpy as np

from dask_cec._client import fitting
from dask_cec.ml._caching import cached_property
from dask_cec.ml._design import Design, column_blocks, require_finite
from dask_cec.ml._types import Array


class Gram:
    """The mean of the outer products of a design's rows, less their mean if ``centered``."""

    def __init__(self, design: Design, *, centered: bool) -> None:
        self.design = design
        self.centered = centered
        self._steps = fitting.steps(design.view, intercept=True)

    def clear_cache(self) -> None:
        """Have the next use read the rows again."""
        vars(self).pop("_bordered", None)

    @cached_property
    def _bordered(self) -> Array:
        """The Gram matrix of the design's view with a column of ones. It takes a pass."""
        bordered = self._steps.gram() / self.design.height
        self.design.progress.count_pass()
        return require_finite(bordered)

    @cached_property
    def _offset(self) -> Array:
        """The mean of the design's view."""
        if self.design.is_exact:
            return np.zeros(self.design.width)
        if self._has_array:
            return self._bordered[-1, :-1]
        last_axis = np.zeros((self.design.width + 1, 1))
        last_axis[-1] = 1
        return self._bordered_times(last_axis)[:-1, 0]

    @property
    def _has_array(self) -> bool:
        """Whether `_bordered` is cached, and so costs no pass."""
        return "_bordered" in vars(self)

    @property
    def mean(self) -> Array:
        """The mean of the matrix's rows."""
        return np.asarray(self.design.center + self._offset)

    def _bordered_times(self, vectors: Array) -> Array:
        """Multiply by `_bordered` without forming it. This takes a pass."""
        products = self._steps.gram_product(vectors) / self.design.height
        self.design.progress.count_pass()
        return require_finite(products)

    def covariance_times(self, vectors: Array) -> Array:
        """Multiply a vector, or each column of an array, by the columns' covariance."""
        columns = vectors.reshape(len(vectors), -1)
        products = np.empty(columns.shape)
        for block in column_blocks(columns.shape[1], len(columns)):
            part = columns[:, block]
            sums = self._bordered_times(np.vstack([part, -self._offset @ part]))
            products[:, block] = sums[:-1] - np.outer(self._offset, sums[-1])
        return products.reshape(vectors.shape)

    def __call__(self, vectors: Array) -> Array:
        """Multiply a vector, or each column of an array, by this matrix."""
        products = self.covariance_times(vectors)
        if self.centered:
            return products
        return np.asarray(products + np.multiply.outer(self.mean, self.mean @ vectors))

    def toarray(self) -> Array:
        covariance: Array = self._bordered[:-1, :-1] - np.outer(self._offset, self._offset)
        return covariance if self.centered else covariance + np.outer(self.mean, self.mean)

    @cached_property
    def variances(self) -> Array | None:
        """Each column's variance, or None if the rows are standardised and there is no array."""
        if self.design.is_exact:
            return self.design.spread**2
        if self._has_array:
            variances: Array = self._bordered.diagonal()[:-1] - self._offset**2
            return variances.clip(0)
        return None

    def total_variance(self) -> float:
        """Return the sum of the columns' variances."""
        if self.variances is not None:
            return float(self.variances.sum())
        matrix = self.design.matrix
        lengths = np.hypot(matrix.std(axis=1), matrix.mean(axis=1))
        return float(np.mean(lengths**2) * self.design.width - self.mean @ self.mean)
