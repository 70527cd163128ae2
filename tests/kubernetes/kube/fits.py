"""Fits that run, and are checked, while something is done to the cluster."""

import threading
from dataclasses import dataclass

import numpy as np
import sklearn.linear_model

from dask_cec.ml import LogisticRegression
from rig import until
from support import assert_product, in_thread

_WATCH_SECONDS = 0.1


@dataclass
class Table:
    """A matrix with labels, and the model that scikit-learn fits to them."""

    A: np.ndarray
    y: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((6007, 12))
        y = A @ rng.standard_normal(12) + rng.logistic(size=len(A)) > 0
        model = sklearn.linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12)
        return cls(A, y, model.fit(A, y).coef_)

    def check(self, X):
        """Fit the model, and use it in a lazy product."""
        model = LogisticRegression(tol=1e-8).fit(X, self.y)
        np.testing.assert_allclose(model.coef_, self.coefficients, atol=1e-6)
        (w,) = model.coef_
        assert_product((X @ w).compute(), self.A, w)


class Fits:
    """Checks a matrix over and over: before a ``with`` block, all through it, and after it.

    It also notes the least margin. A warning, as of going past the margin, fails the check.
    """

    def __init__(self, X, check):
        self.count = 0
        self.least_margin = X.status().tolerates
        self.least_shards = X.status().live_shards
        self._X = X
        self._check = check
        self._stop = threading.Event()

    def _fit(self):
        while not self._stop.is_set():
            self._check(self._X)
            self.count += 1

    def _watch(self):
        while not self._stop.wait(_WATCH_SECONDS):
            status = self._X.status()
            self.least_margin = min(self.least_margin, status.tolerates)
            self.least_shards = min(self.least_shards, status.live_shards)

    def until_another(self):
        """Wait for a whole fit that has yet to begin."""
        goal = self.count + 2
        until(lambda: self._fitting.done() or self.count >= goal, 120)
        if self._fitting.done():
            self._fitting.result()

    def __enter__(self):
        self._check(self._X)
        self._fitting = in_thread(self._fit)
        self._watching = in_thread(self._watch)
        return self

    def __exit__(self, kind, error, traceback):
        try:
            if error is None:
                self.until_another()
        finally:
            self._stop.set()
            self._fitting.result(120)
            self._watching.result(120)
