"""A cross-validation's splits as one byte for each row."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_cec.ml._row_data import Values
from dask_cec.ml._types import Array

MOST_GROUPS = 256


class Split(NamedTuple):
    """The numbers of the rows to train on, and to test on. A row may come several times."""

    train: Array
    test: Array

    @classmethod
    def of(cls, given: tuple[Any, Any], height: int) -> "Split":
        """Check what a splitter has yielded: two masks, or two lists of rows."""
        train, test = (_row_numbers(np.asarray(rows), height) for rows in given)
        return cls(train, test)


def _row_numbers(rows: Array, height: int) -> Array:
    if rows.dtype.kind == "i" and rows.size and 0 <= rows.min() <= rows.max() < height:
        return rows
    return np.arange(height)[rows if rows.size else slice(0)]


class Folds(NamedTuple):
    """Some splits. A group is the rows that each of them treats alike."""

    # The splits' places among all.
    numbers: range
    groups: Values
    # How often each group's rows count in each split.
    train: Array
    test: Array


def in_folds(splits: Sequence[Split], height: int, most_splits: int) -> Iterator[Folds]:
    """Take the splits in turn, as many together as one byte can tell apart."""
    folds = _no_folds(0, height)
    for number, split in enumerate(splits):
        refined = _with_split(folds, split)
        is_full = len(refined.train) > MOST_GROUPS or len(refined.numbers) > most_splits
        if is_full and folds.numbers:
            yield folds
            refined = _with_split(_no_folds(number, height), split)
        folds = refined
    yield folds


def _no_folds(first: int, height: int) -> Folds:
    return Folds(
        range(first, first), np.zeros(height, np.uint8), np.empty((1, 0)), np.empty((1, 0))
    )


def _with_split(folds: Folds, split: Split) -> Folds:
    train, test = (np.bincount(rows, minlength=len(folds.groups)) for rows in split)
    shape = len(folds.train), train.max() + 1, test.max() + 1
    keys = np.ravel_multi_index((np.asarray(folds.groups), train, test), shape)
    is_used = np.bincount(keys) > 0
    new_group_of = (is_used.cumsum() - 1).astype(np.min_scalar_type(is_used.sum() - 1))
    old_groups, train_counts, test_counts = np.unravel_index(np.flatnonzero(is_used), shape)
    return Folds(
        range(folds.numbers.start, folds.numbers.stop + 1),
        new_group_of[keys],
        np.column_stack([folds.train[old_groups], train_counts]),
        np.column_stack([folds.test[old_groups], test_counts]),
    )


def factored(shares: Array) -> tuple[Array, Array]:
    """Return the shares of some parts, and how many of each part go into each split.

    Where groups are few the parts are those, so that a pass takes each row only once.
    """
    groups, splits = shares.shape
    if groups <= splits + 1 and np.isin(shares, (0, 1)).all():
        return np.eye(groups), shares
    return shares, np.eye(splits)
