"""The matrix as the solvers see it: in double precision, centred, with its columns' sizes known."""

import copy
import math
from typing import Any

import numpy as np

from dask_cec._client import fitting
from dask_cec._errors import DoesNotFitError, in_bytes
from dask_cec.ml._penalty import column_label
from dask_cec.ml._progress import Progress
from dask_cec.ml._types import EPS, Array, Handle

# Up to these widths, a square array takes fewer passes' time than iterating without one. Replicas
# are mostly sparse, and squaring sparse rows is slow beside multiplying by them.
_FEW_COLUMNS = {"coded": 1000, "replicated": 500}
# A narrow matrix's means and spreads come from a sample of about this many rows.
_ROWS_FOR_STATISTICS = 10_000
# Where a view has no statistics, this many random vectors estimate its spreads.
_PROBES = 16
# In standard deviations. With many columns, any mean would cost iterations.
_HARMLESS_MEAN = 10
# The squares of smaller entries lose digits, or come to zero.
_SMALLEST_ENTRY = 1e-154
# A fit on float32 has float32 attributes only if its results keep this share of their spread.
_SINGLE_ERROR = 1e-5


def sampling_step(height: int, count: float) -> int | None:
    """Return one in how many rows a sample of ``count`` takes. None if it would save too little."""
    every = int(height // count)
    return every if every >= 2 else None


def require_finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(
            "The data are too large to square in floating point. Divide X or y by a constant."
        )
    return values


def column_blocks(count: int, length: int) -> list[slice]:
    """Cut ``count`` columns of this length into as many as one product should take."""
    step = max(1, fitting.ENTRIES_AT_ONCE // length)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


class Design:
    """``view`` is ``matrix`` less ``center``, and ``spread`` the size of its columns' entries.

    Both may come from a sample of the rows, since they only keep sums well conditioned. A spread
    is zero only if the whole column of ``view`` is.
    """

    def __init__(
        self, X: Handle, progress: Progress, *, centered: bool, sparingly: bool = False
    ) -> None:
        """To centre ``sparingly`` is to leave out the columns whose means do no harm.

        A few huge entries make a mean that would round away the rest of their column.
        """
        self.progress = progress
        self.fold_of: Design | None = None
        self.dtype: np.dtype[Any] = X.dtype
        self.height, self.width = X.shape
        self._is_transposed = fitting.is_transposed(X)
        self._room = fitting.room_for_a_sum(X)
        # The side of the largest square that the workers have room for.
        self.largest_square = math.isqrt(self._room // 8)
        self.few = min(_FEW_COLUMNS[X.scheme], self.largest_square // 2)
        self.is_narrow = self.width <= self.few
        self._precision = fitting.Precision()
        self.matrix: Handle = fitting.precise(X, self._precision)
        self.view = self.matrix
        self.center = np.zeros(self.width)
        self._underflows = np.zeros(self.width, bool)

        # While this lives, workers keep the mask of a view's rows, for all the fit's steps.
        self._keeps_the_mask = fitting.steps(self.matrix)

        every = self.sampling_step
        sample = self.matrix if every is None else fitting.sample(self.matrix, every)
        if not sample.shape[0]:  # a subset may have none of the rows that the rule picks
            every = None
            sample = self.matrix
        statistics = self._statistics(sample)
        # Whether a sample can stand for the whole: it cannot if it misses a rare column.
        self.can_sample = True
        if statistics is not None and every is not None:
            seems_constant = statistics[1] == 0
            if seems_constant.any():
                every = None
                statistics = self._statistics(self.matrix)
                self.can_sample = statistics is not None and not statistics[1][seems_constant].any()
        # Whether ``center`` and ``spread`` are the mean and standard deviation of all the rows.
        self.is_exact = centered and not sparingly and statistics is not None and every is None
        if statistics is None:
            self.spread = self._probed_spread()
        elif centered:
            mean, std = statistics
            harmless = _HARMLESS_MEAN if sparingly and self.is_narrow else 0
            self.center = np.where(np.abs(mean) < harmless * std, 0, mean)
            self.spread = np.hypot(std, mean - self.center)
            self.view = self.matrix.standardized(center=self.center, scale=False)
        else:
            self.spread = np.hypot(*statistics)
        # Products are taken before centring, so their rounding follows this.
        self.size = np.hypot(self.center, self.spread)
        with np.errstate(over="ignore"):
            require_finite(self.size**2)

    @property
    def sampling_step(self) -> int | None:
        """One in how many rows will do for the columns' statistics. None if it takes them all."""
        return sampling_step(self.height, _ROWS_FOR_STATISTICS) if self.is_narrow else None

    def for_fold(self, spread: Array, *, can_sample: bool) -> "Design":
        """Return the design as a model sees it that trains on some rows, of this ``spread``."""
        fold = copy.copy(self)
        fold.fold_of = self
        fold.progress = Progress(None)
        fold.is_exact = False
        fold.spread = np.where(self.spread > 0, spread, 0)
        fold.size = np.hypot(self.center, fold.spread)
        fold.can_sample = self.can_sample and can_sample
        return fold

    @property
    def whole(self) -> "Design":
        """The design of all the rows."""
        return self.fold_of or self

    def label(self, column: int) -> str:
        """Return what a message calls a column."""
        return column_label(column, fitting.features(self.matrix).names)

    def _statistics(self, X: Handle) -> tuple[Array, Array] | None:
        """Return the columns' means and standard deviations, or None if ``X`` cannot tell."""
        try:
            mean = X.mean(axis=0)
            std = X.std(axis=0)
        except TypeError:  # its rows are standardised
            return None
        self.progress.count_pass()
        require_finite(std)
        self._underflows = (np.abs(mean) < _SMALLEST_ENTRY) & (mean != 0) & (std < _SMALLEST_ENTRY)
        std = np.where(self._underflows, 0, std)
        return mean, np.where(std <= 10 * EPS * np.abs(mean), 0, std)

    def _probed_spread(self) -> Array:
        noise = np.random.default_rng(0).standard_normal((self.height, _PROBES))
        spread: Array = np.sqrt((self.transposed_times(noise) ** 2).mean(axis=1) / self.height)
        return spread

    def transposed_times(self, values: Array) -> Array:
        product: Array = self.view.rmatmat(values)
        self.progress.count_pass()
        return require_finite(product)

    def avoid_parity(self) -> None:
        """Have later passes read lost rows from the store, since their last digits matter."""
        if not self._precision.avoids_parity and self.dtype == np.float64:
            self._precision.decodes = 0
        self._precision.avoids_parity = True

    def warning(self, *, needs_every_column: bool) -> str | None:
        """Say so if the columns' size, or rows that came from parity, may have spoilt the fit."""
        if self._underflows.any() and (needs_every_column or not self.spread.any()):
            column = self.label(int(self._underflows.argmax()))
            return (
                f"column {column} is too small to square in floating point, and was taken for a "
                "constant. Multiply it by a large number."
            )
        if not self._precision.decodes:
            return None
        # A decoded entry is off by some hundred roundings of the largest column.
        error = 100 * np.finfo(self.dtype).eps * self.size.max()
        smallest = self.spread[self.spread > 0].min(initial=np.inf)
        if error < _SINGLE_ERROR * smallest and not self._precision.avoids_parity:
            return None
        return (
            "a worker was lost and the store could not be read, so some rows came from parity, "
            "whose rounding may have changed the answer. Restore the workers' access to the "
            "store, and fit again."
        )

    def dtype_for(self, terms: float, spread: float) -> np.dtype[Any]:
        """Return the type for attributes that add ``terms`` of this size up to this ``spread``."""
        is_enough = np.finfo(self.dtype).eps * terms <= _SINGLE_ERROR * spread
        return self.dtype if is_enough else np.dtype(float)

    def rounded(self, W: Array, spreads: Array) -> Array:
        """Return coefficients, with the intercept last, in the type that they are to be kept in.

        ``spreads`` is how much each column of z varies.
        """
        terms = np.linalg.norm(np.append(self.size, 1)[:, None] * W, axis=0)
        relative = np.divide(terms, spreads, out=np.zeros(len(terms)), where=spreads > 0)
        return W.astype(self.dtype_for(relative.max(), 1.0))

    def has_room_for(self, entries: Any) -> Any:
        """Whether the workers have room for a sum of so many entries."""
        return 8 * entries <= self._room

    def models_at_once(self, entries: int) -> int:
        """Return how many models one step should serve, if each has a sum of so many entries."""
        return max(1, min(self._room // 8, fitting.ENTRIES_AT_ONCE) // max(1, entries))

    def require_room(self, columns: int, what: str, remedy: str) -> None:
        """Refuse a fit whose steps, on so many columns, the workers would have no room for."""
        size = 8 * self.width * columns
        # No worker gets the whole operand of a matrix that is stored transposed.
        if size > self._room and not self._is_transposed:
            raise DoesNotFitError(
                f"{what} needs {in_bytes(size)} for each copy of its coefficients, and the "
                f"tightest worker has room for {in_bytes(self._room)}. {remedy}, or give the "
                "workers more memory."
            )
