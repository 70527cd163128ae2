"""Users' threads: they call the public methods, and hold each answer against NumPy's."""

import zlib
from functools import partial

import numpy as np
from greenlet import getcurrent

import dask_cec as cec
from dask_cec._errors import DoesNotFitError
from simulation.fits import Fit
from simulation.scenario import whole_numbers
from simulation.views import View

KINDS = "product", "transpose", "objective", "gram", "whole gram", "raising loss"

# Sums of these are exact, and no two sets of rows are likely to have the same.
_TAGS = np.random.default_rng(0).integers(1 << 36, size=1 << 16).astype(float)
# Rounding on a coded matrix, in units of the last place of the largest sum.
_ROUNDING = 1000
# Its step is no multiple of most numbers of data shards.
_SAMPLE = slice(1, None, 7)


class LossError(Exception):
    pass


class Interrupt(BaseException):
    """Ctrl-C."""


def tagged(z, numbers):
    return _TAGS[numbers], (z.T - numbers % 5).T


def raising(z, numbers):
    if (numbers == 7).any():
        raise LossError
    return tagged(z, numbers)


class Caller:
    def __init__(self, cluster, watch, X, A, number):
        self._cluster, self._watch, self._X, self._name = cluster, watch, X, f"caller {number}"
        self._A = A.astype(np.result_type(A.dtype, float))
        self._rng = np.random.default_rng([cluster.scenario.seed, number])
        self._numbers = np.arange(len(A), dtype=np.uint16)
        self._weights = (1 + self._numbers % 3).astype(np.uint8)
        self._objective = X.objective(tagged, self._numbers)
        self._raising = X.objective(raising, self._numbers)
        self._gram, self._sample = X.gram(self._weights), X[_SAMPLE].gram()
        self._thread, self.goes_on = None, True
        # Schemes come round every six seeds, and each is to get every usual kind in turn.
        seed = cluster.scenario.seed
        self.doing, self.usual = None, KINDS[(seed + seed // 6) % 3]

    def run(self):
        """Like a solver, it repeats itself, which is what lets deadlines be learnt."""
        rng = self._rng
        while self.goes_on:
            if rng.random() < 0.5:
                self.repeat_the_usual()
            if rng.random() < 0.3:
                self.fit()
            kind = KINDS[rng.choice(len(KINDS), p=[0.2, 0.2, 0.2, 0.15, 0.12, 0.13])]
            columns = (2,) * (rng.random() < 0.25)
            for _ in range(1 if kind == "raising loss" else rng.integers(1, 4)):
                if self.goes_on:
                    self.call(kind, columns)

    def repeat_the_usual(self):
        for _ in range(5):
            if self.goes_on:
                self.call(self.usual)

    def fit_several(self, count):
        for _ in range(count):
            self.fit()

    def fit(self):
        """Make a view, and a few of the calls that a fit would make on it."""
        view = View.draw(self._X, self._A, self._rng)
        if self._rng.random() < 0.4:
            view = self._attempt("standardising", partial(view.standardized, self._rng)) or view
        fit = Fit(view, self._rng)
        for kind in fit.kinds():
            if self.goes_on and self._check(kind, partial(self._try_on_view, fit, kind)):
                self._cluster.seen.update(fit.features)

    def drop_row_data(self):
        del self._objective, self._raising, self._gram, self._sample

    def interrupt(self):
        def throw(thread, doing):
            if self.doing is doing:
                thread.throw(Interrupt)

        if self.doing is not None:
            self._cluster.outside.later(0, throw, self._thread, self.doing)
        return self.doing is not None

    def call(self, kind, columns=()):
        """Return whether the call gave an answer. One that is wrong raises."""
        return self._check(kind, partial(getattr(self, f"_try_{kind.replace(' ', '_')}"), columns))

    def _check(self, kind, function):
        cluster = self._cluster
        answer = self._attempt(kind, function)
        if answer is None:
            return False
        cluster.note(kind, self._name, zlib.crc32(answer.tobytes()))
        cluster.seen[f"{kind}, {cluster.scenario.scheme}"] += 1
        return True

    def _attempt(self, kind, function):
        """Return ``function()``, or None if it is interrupted or fails for a good reason."""
        cluster, began = self._cluster, self._cluster.loop.now
        self._thread, self.doing = getcurrent(), f"{self._name}'s {kind} from {began:.3f}"
        try:
            return function()
        except Interrupt:
            cluster.note("interrupted", self._name)
        except (cec.NotEnoughShardsError, cec.CorruptShardError, DoesNotFitError) as error:
            self._watch.require_cause(error, began)
            cluster.note(type(error).__name__, self._name)
            self.doing = None
            cluster.loop.sleep(0.2)
        finally:
            self.doing = None
        return None

    def _operand(self, length, columns):
        return whole_numbers(self._rng, (length, *columns), self._X.dtype)

    def _same(self, answer, expected, size):
        """Compare sums of whole numbers, which only parity rounds."""
        rounding = _ROUNDING if self._cluster.scenario.scheme == "coded" else 0
        return self._close(answer, expected, size, rounding)

    def _close(self, answer, expected, size, rounding):
        """``size`` is what the sums would come to if no terms cancelled."""
        allowed = rounding * np.finfo(self._X.dtype).eps * size.max()
        assert answer.shape == expected.shape, f"{self.doing} has shape {answer.shape}."
        error = abs(answer - expected).max()
        assert error <= allowed, f"{self.doing} is off by {error:g}; rounding allows {allowed:g}."
        return answer

    def _try_on_view(self, fit, kind):
        answers = [self._close(*comparison, _ROUNDING) for comparison in fit.compare(kind)]
        return np.concatenate([answer.ravel() for answer in answers])

    def _try_product(self, columns):
        A, w = self._A, self._operand(self._A.shape[1], columns)
        found = (self._X.matmat if columns else self._X.matvec)(w)
        return self._same(found, A @ w, abs(A) @ abs(w))

    def _try_transpose(self, columns):
        H, v = self._A.conj().T, self._operand(len(self._A), columns)
        found = (self._X.rmatmat if columns else self._X.rmatvec)(v)
        return self._same(found, H @ v, abs(H) @ abs(v))

    def _try_objective(self, columns):
        A, w = self._A, self._operand(self._A.shape[1], columns)
        value, gradient = self._objective(w)
        tags, weights = tagged(A @ w, self._numbers)
        assert value == tags.sum(), f"{self.doing} did not count every row once."
        return self._same(gradient, A.conj().T @ weights, abs(A.T) @ abs(weights))

    def _try_gram(self, columns):
        A, w = self._A, self._operand(self._A.shape[1], columns)
        H = A.conj().T * self._weights
        return self._same(self._gram @ w, H @ (A @ w), abs(H) @ abs(A @ w))

    def _try_whole_gram(self, columns):
        gram, rows = (self._gram, slice(None)) if columns else (self._sample, _SAMPLE)
        A = self._A[rows]
        H = A.conj().T * (self._weights if columns else 1)
        return self._same(gram.toarray(), H @ A, abs(H) @ abs(A))

    def _try_raising_loss(self, columns):
        try:
            self._raising(self._operand(self._A.shape[1], columns))
        except LossError:
            return np.empty(0)
        raise AssertionError(f"{self.doing} did not raise.")
