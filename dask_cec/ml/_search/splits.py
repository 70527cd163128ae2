"""A search's splits: as its splitter lists them or, for stored labels, by a rule on the rows."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from math import isqrt
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, StratifiedKFold

from dask_cec._client import fitting
from dask_cec._client.fitting import StoredRows
from dask_cec._ops.labels import ClassCounts, Examples, RowsOfClasses
from dask_cec._ops.row_rules import FoldNumbers
from dask_cec.ml._row_data import as_labels
from dask_cec.ml._search.folds import MOST_GROUPS, Folds, Split, in_folds
from dask_cec.ml._types import Array, Handle


class Splits:
    """The splits are listed only if something needs their rows."""

    def __init__(
        self,
        split: Callable[[], Iterator[Any]],
        height: int,
        by_rule: tuple[StoredRows, int] | None = None,
    ) -> None:
        """``by_rule`` is each row's fold, and their number."""
        self._split = split
        self._height = height
        self._by_rule = by_rule

    @classmethod
    def by_rule(cls, splitter: Any, X: Handle, y: StoredRows) -> "Splits | None":
        """Return None unless the folds are runs of the rows, or of each class's rows."""
        rows = fitting.rising_rows(X)
        if rows is None or type(splitter) not in (KFold, StratifiedKFold) or splitter.shuffle:
            return None
        count = splitter.n_splits
        if count > min(MOST_GROUPS - 1, len(rows)):
            return None
        if type(splitter) is KFold:
            sizes = len(rows) // count + (np.arange(count) < len(rows) % count)
            rule = FoldNumbers(None, rows.start + rows.step * sizes.cumsum()[None, :-1])
        else:
            classes, codes = as_labels(y)
            assert isinstance(codes, StoredRows)
            starts = _stratified_starts(codes, len(classes), rows.stop, count)
            if starts is None:
                return None
            rule = FoldNumbers(codes.rule, starts)
        return cls(lambda: splitter.split(X, y.loaded()), len(rows), (y.by(rule), count))

    @cached_property
    def listed(self) -> Sequence[Split]:
        return [Split.of(split, self._height) for split in self._split()]

    def __len__(self) -> int:
        return len(self.listed) if self._by_rule is None else self._by_rule[1]

    def in_folds(self, most_splits: int) -> Iterator[Folds]:
        """Take the splits in turn, up to so many together."""
        if self._by_rule is None:
            yield from in_folds(self.listed, self._height, most_splits)
            return
        groups, count = self._by_rule
        for first in range(0, count, most_splits):
            numbers = range(count)[first : first + most_splits]
            test = np.eye(count)[:, numbers]
            yield Folds(numbers, groups, 1 - test, test)


def _stratified_starts(codes: StoredRows, classes: int, stop: int, folds: int) -> Array | None:
    """Return where `StratifiedKFold` begins each class's later folds. None if a class is too rare.

    The workers count the classes in runs of rows, and then list only the runs that matter.
    """
    length = isqrt(stop) + 1
    counts = fitting.on_row_data(ClassCounts(classes, length, length), {"y": codes})
    totals = counts.sum(axis=0)
    if totals.min() < folds:
        return None
    ends = counts.cumsum(axis=0)

    def rows_at(ranks: Array) -> Array:
        """Return the rows that have these places among their class's, which has a row of them."""
        runs = np.array(
            [end.searchsorted(r, "right") for end, r in zip(ends.T, ranks, strict=True)]
        )
        wanted = np.unique(runs * classes + np.arange(classes)[:, None])
        op = RowsOfClasses(classes, length, tuple(wanted.tolist()))
        parts: list[Examples] = fitting.on_row_data(op, {"y": codes})
        labels, rows = map(np.concatenate, zip(*parts, strict=True))
        found = np.empty(ranks.shape, np.int64)
        for code, (own_runs, own_ranks) in enumerate(zip(runs, ranks, strict=True)):
            own_rows = np.sort(rows[labels == code])
            within = own_ranks - (ends - counts)[own_runs, code]
            found[code] = own_rows[own_rows.searchsorted(own_runs * length) + within]
        return found

    # scikit-learn lines the classes up as they first appear, and deals that line to the folds.
    order = rows_at(np.zeros((classes, 1), int))[:, 0].argsort()
    bounds = np.append(0, totals[order].cumsum())
    dealt = -((np.arange(folds) - bounds[:, None]) // folds)
    sizes = np.empty((classes, folds), int)
    sizes[order] = np.diff(dealt, axis=0)
    return rows_at(sizes.cumsum(axis=1)[:, :-1])
