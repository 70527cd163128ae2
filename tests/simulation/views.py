"""Views of the matrix as a fit makes them, each beside the NumPy array that it stands for."""

from dataclasses import dataclass, replace

import numpy as np

import dask_cec as cec
from dask_cec._client.fitting import precise
from simulation.scenario import whole_numbers


def _run_of_rows(rng, height):
    first = rng.integers(height // 2)
    return slice(first, first + height // 3)


_ROWS = {
    "all rows": lambda rng, height: slice(None),
    "a slice of rows": _run_of_rows,
    "strided rows": lambda rng, height: slice(rng.integers(3), None, rng.integers(2, 6)),
    "reversed rows": lambda rng, height: slice(None, None, -rng.integers(1, 4)),
    "a mask of rows": lambda rng, height: rng.permutation(height) < 2 * height // 3,
    "permuted rows": lambda rng, height: rng.permutation(height)[: height - rng.integers(10)],
}
_COLUMNS = {
    "all columns": lambda rng, width: slice(None),
    "a slice of columns": lambda rng, width: slice(1, None),
    "chosen columns": lambda rng, width: rng.permutation(width)[:2],
}
_STANDARDIZED = "standardised by its moments", "standardised as given"
FEATURES = *_ROWS, *_COLUMNS, *_STANDARDIZED, "double precision"


@dataclass(frozen=True)
class View:
    X: cec.CodedMatrix
    A: np.ndarray
    # The size of each entry's terms, before centring cancels any. Rounding is in proportion to it.
    sizes: np.ndarray
    features: tuple[str, ...]
    # Their numbers in the matrix.
    rows: np.ndarray

    @classmethod
    def draw(cls, X, A, rng):
        """Return some rows and columns of ``X``. That makes no call."""
        rows_name = str(rng.choice(list(_ROWS)))
        columns_name = str(rng.choice(list(_COLUMNS), p=[0.5, 0.25, 0.25]))
        rows = _ROWS[rows_name](rng, A.shape[0])
        columns = _COLUMNS[columns_name](rng, A.shape[1])
        features = rows_name, columns_name
        if rng.random() < 0.3:
            X = precise(X)
            features += ("double precision",)
        numbers, A = np.arange(len(A))[rows], A[rows][:, columns]
        return cls(X[rows][:, columns], A, abs(A), features, numbers)

    @property
    def is_standardized(self):
        return any(feature in _STANDARDIZED for feature in self.features)

    def standardized(self, rng):
        """Return the view with its columns centred and scaled. That may take a step."""
        A = self.A
        if rng.random() < 0.6 and A.std(axis=0).all():
            feature = "standardised by its moments"
            center = A.mean(axis=0)
            scale = A.std(axis=0)
            X = self.X.standardized()
        else:
            feature = "standardised as given"
            center = whole_numbers(rng, A.shape[1], float)
            scale = rng.uniform(0.5, 2, A.shape[1])
            X = self.X.standardized(center, scale)
        sizes = (self.sizes + abs(center)) / scale
        return View(X, (A - center) / scale, sizes, (*self.features, feature), self.rows)

    def with_intercept(self):
        """Return the view with a column of ones after its own, in its arrays alone."""
        ones = np.ones((len(self.A), 1))
        A = np.hstack([self.A, ones])
        sizes = np.hstack([self.sizes, ones])
        return replace(self, A=A, sizes=sizes, features=(*self.features, "an intercept"))
