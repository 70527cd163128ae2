"""A table's partitions in compact form, and what they show together of its columns.

Each partition is read once, into a `Piece` with levels of its own. Their `Facts` add up to the
schema, and then each piece is recoded by that.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from dask_cec._inputs import columns as pandas_columns
from dask_cec._inputs.columns import Column, plain_levels, read_column
from dask_cec._inputs.gaps import GapCounts, GapRule, all_gaps_error, gaps_in
from dask_cec._inputs.measuring import changed_source_error
from dask_cec._kernels.table import Table, code_dtype
from dask_cec._store.format import checksum
from dask_cec._store.schema import Category, Level, Schema
from dask_cec._types import Array


class Request(NamedTuple):
    """What is to be made of a frame's columns, which go by their labels as text."""

    features: tuple[str, ...]
    # Those that are row data, and no features.
    row_data: tuple[str, ...]
    categorical: frozenset[str]
    drop_first: bool
    gaps: GapRule


def names_of(frame: Any) -> list[str]:
    return [str(label) for label in frame.columns]


def repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


@dataclass(frozen=True)
class Piece:
    """One partition's columns, by name."""

    height: int
    features: Mapping[str, Column]
    row_data: Mapping[str, Column]

    @classmethod
    def of(cls, request: Request, frame: Any, beside: Mapping[str, Any]) -> "Piece":
        """Read a pandas frame. ``beside`` has more row data, as series or arrays of one axis."""
        import pandas

        given = dict(zip(names_of(frame), (column for _, column in frame.items()), strict=True))
        if odd := given.keys() ^ {*request.features, *request.row_data}:
            raise ValueError(
                f"The partitions of A disagree: not all have the column {min(odd)!r}. Give them "
                "the same columns."
            )
        missing = request.gaps.missing
        features = {
            name: read_column(given[name], name, missing, is_category=name in request.categorical)
            for name in request.features
        }
        for name, column in features.items():
            _refuse_infinity(name, column.values, missing)
        row_data = {n: read_row_data(given[n], n, missing) for n in request.row_data}
        for name, values in beside.items():
            is_indexed = isinstance(values, pandas.Series)
            if len(values) != len(frame) or (is_indexed and not values.index.equals(frame.index)):
                raise ValueError(
                    f"The row data {name!r} has other rows than A. Take both from one frame."
                )
            row_data[name] = read_row_data(pandas.Series(values), name, None)
        return cls(len(frame), features, row_data)

    def __sizeof__(self) -> int:
        columns = *self.features.values(), *self.row_data.values()
        return sum(c.values.nbytes + getattr(c.levels, "nbytes", 0) for c in columns)

    @cached_property
    def checksum(self) -> int:
        """Tells whether a partition that is read again has come out the same."""
        import pandas

        parts = []
        for column in *self.features.values(), *self.row_data.values():
            parts.append(column.values)
            if column.levels is not None:
                parts.append(pandas.util.hash_pandas_object(column.levels).to_numpy())
        sums = [checksum(np.ascontiguousarray(part).view(np.uint8)) for part in parts]
        return checksum(np.array(sums, np.uint32).tobytes())


def _refuse_infinity(name: str, values: Array, missing: str | float | None) -> None:
    if values.dtype.kind in "fc" and not gaps_in(values[np.isinf(values)], missing).all():
        raise ValueError(f"A has infinity in column {name!r}. Replace it, or drop those rows.")


def read_row_data(column: Any, name: str, missing: str | float | None) -> Column:
    """Read a series of row data, which may have no gap."""
    read = read_column(column, name, missing, is_category=False)
    if missing is not None and read.is_gap(missing).sum() > column.isna().sum():
        raise ValueError(
            f"The row data {name!r} has {missing!r}, which missing= says is a gap. If it is one, "
            "drop those rows. If not, give row_data as a mapping from name to column."
        )
    if read.is_gap(missing).any():
        raise ValueError(
            f"The row data {name!r} has missing values, and is never imputed. Drop those rows, as "
            f"with dropna(subset=[{name!r}])."
        )
    return read


@dataclass(frozen=True)
class ColumnFacts:
    """What some partitions show of one column. Where it is all gaps, they show no type."""

    name: str
    # With one entry. It has the mean only if that is to fill the gaps.
    counts: GapCounts
    dtype: np.dtype[Any] | None = None
    # As in `Column`. The order is declared only if every partition declares the same.
    levels: Any = None
    declared: Any = None
    is_text: bool = False
    is_categorical: bool = False

    @classmethod
    def of(cls, name: str, column: Column, rule: GapRule) -> "ColumnFacts":
        values = column.values
        if rule.impute == "mean" and column.levels is None and values.dtype.kind != "c":
            counts = GapCounts.of(values[:, None], rule.missing)
        else:
            gaps = np.array([np.count_nonzero(column.is_gap(rule.missing))])
            counts = GapCounts(gaps, len(values) - gaps, np.zeros(1))
        if not counts.counts[0]:
            return cls(name, counts)
        is_categorical = column.declared is not None
        return cls(
            name,
            counts,
            column.dtype,
            column.levels,
            column.declared,
            column.is_text,
            is_categorical,
        )

    def __add__(self, other: "ColumnFacts") -> "ColumnFacts":
        counts = self.counts + other.counts
        if not (self.counts.counts[0] and other.counts.counts[0]):
            return replace(self if self.counts.counts[0] else other, counts=counts)
        if self.is_text != other.is_text:
            raise TypeError(
                f"The partitions of A disagree: column {self.name!r} is text in some, and numbers "
                "in others. Give it one type, as with dtype= when you read it."
            )
        if self.dtype is not None and other.dtype is not None:
            return replace(self, counts=counts, dtype=np.result_type(self.dtype, other.dtype))
        levels = self.levels.append(other.levels).unique()
        pandas_columns.require_few_levels(self.name, len(levels))
        is_declared = self.declared is not None and self.declared.equals(other.declared)
        return replace(
            self,
            counts=counts,
            levels=levels,
            declared=self.declared if is_declared else None,
            is_categorical=self.is_categorical and other.is_categorical,
        )

    def ordered_levels(self) -> list[Level]:
        if self.declared is None:
            return plain_levels(self.levels.sort_values())
        return plain_levels(self.declared[self.declared.isin(self.levels)])


class Facts(NamedTuple):
    """What some consecutive partitions show."""

    heights: tuple[int, ...]
    checksums: tuple[int, ...]
    features: list[ColumnFacts]
    row_data: list[ColumnFacts]

    @classmethod
    def of(cls, rule: GapRule, piece: Piece) -> "Facts":
        features = [ColumnFacts.of(n, column, rule) for n, column in piece.features.items()]
        row_data = [ColumnFacts.of(n, column, GapRule()) for n, column in piece.row_data.items()]
        return cls((piece.height,), (piece.checksum,), features, row_data)

    @classmethod
    def joined(cls, *parts: "Facts") -> "Facts":
        heights, checksums, features, row_data = zip(*parts, strict=True)

        def added(lists: Sequence[list[ColumnFacts]]) -> list[ColumnFacts]:
            return [reduce(add, column) for column in zip(*lists, strict=True)]

        return cls(sum(heights, ()), sum(checksums, ()), added(features), added(row_data))


@dataclass(frozen=True)
class Findings:
    """What all the partitions show, and how to recode each. The schema is yet to get its fills."""

    heights: tuple[int, ...]
    checksums: tuple[int, ...]
    schema: Schema
    # Of the numbers: their type if they had no gaps, and those gaps.
    dtype: np.dtype[Any]
    counts: GapCounts
    row_dtypes: Mapping[str, np.dtype[Any]]

    @classmethod
    def of(cls, request: Request, facts: Facts) -> "Findings":
        """Settle the schema, or refuse a column."""
        if not sum(facts.heights):
            raise ValueError("A has no rows, so its columns have no levels or means. Give some.")
        for column in facts.features:
            if not column.counts.counts[0]:
                raise all_gaps_error(column.name)
        numbers = [column for column in facts.features if column.dtype is not None]
        names = tuple(column.name for column in numbers)
        counts = GapCounts.side_by_side([column.counts for column in numbers])
        for column in numbers:
            if column.dtype == bool and request.gaps.missing in (0, 1):
                raise ValueError(
                    f"missing={request.gaps.missing} would take the False or True of the "
                    f"column {column.name!r} for gaps. Mark the gaps with NaN instead."
                )
        counts.check(request.gaps, names)
        categories = tuple(_category(c, request) for c in facts.features if c.dtype is None)
        texts = {c.name: tuple(c.levels.sort_values()) for c in facts.row_data if c.is_text}
        schema = Schema(names, categories, None, request.gaps.missing, texts)
        _require_distinct_names(schema)
        row_dtypes = {
            c.name: np.min_scalar_type(len(c.levels)) if c.dtype is None else c.dtype
            for c in facts.row_data
        }
        dtypes = {column.dtype for column in numbers if column.dtype is not None}
        dtype = np.result_type(*dtypes) if dtypes else np.dtype(float)
        return cls(facts.heights, facts.checksums, schema, dtype, counts, row_dtypes)

    @property
    def width(self) -> int:
        return len(self.counts.gaps) + sum(c.width for c in self.schema.categories)

    def _require_same(self, number: int, piece: Piece) -> None:
        if piece.checksum != self.checksums[number]:
            raise changed_source_error()

    def rows(self, number: int, piece: Piece) -> Array | Table:
        """Return a partition's rows of the matrix. Their gaps are NaN, or ``missing``."""
        self._require_same(number, piece)
        schema = self.schema
        assert schema.numbers is not None
        numbers = []
        for name in schema.numbers:
            column = piece.features[name]
            values = column.as_numbers()
            if values.dtype != self.dtype and schema.missing is not None:
                # Each column is compared with it in its own type, as when its gaps were counted.
                values = np.where(column.is_gap(schema.missing), np.float32(np.nan), values)
            numbers.append(values)
        dtype = np.result_type(self.dtype, *{values.dtype for values in numbers})
        data = np.empty((piece.height, len(numbers)), dtype)
        for place, values in enumerate(numbers):
            data[:, place] = values
        if not schema.categories:
            return data
        codes = np.empty((piece.height, len(schema.categories)), code_dtype(self.width))
        for place, category in enumerate(schema.categories):
            column = piece.features[category.name]
            known = schema.columns_of_levels[place]
            new_codes = [known.get(level, self.width) for level in (*column.level_list(), None)]
            codes[:, place] = column.recoded(np.array(new_codes, codes.dtype))
        return Table(data, codes, self.width)

    def row_data(self, name: str, number: int, piece: Piece) -> Array:
        """Return a partition's rows of some row data, as one column."""
        self._require_same(number, piece)
        column = piece.row_data[name]
        dtype = self.row_dtypes[name]
        if name not in self.schema.texts:
            return column.values.astype(dtype, copy=False)[:, None]
        code_of = {text: code for code, text in enumerate(self.schema.texts[name])}
        new_codes = [code_of[str(level)] for level in column.level_list()]
        return column.recoded(np.array([*new_codes, 0], dtype))[:, None]


def _category(column: ColumnFacts, request: Request) -> Category:
    if not (column.name in request.categorical or column.is_categorical):
        pandas_columns.require_a_category(column.name, column.levels, int(column.counts.counts[0]))
    gap = [None] if column.counts.gaps[0] else []
    return Category(column.name, (*column.ordered_levels(), *gap), request.drop_first)


def _require_distinct_names(schema: Schema) -> None:
    """Refuse a level whose name is another column's. Only a name with a bracket can be."""
    sources = *(schema.numbers or ()), *(category.name for category in schema.categories)
    if any("[" in name for name in sources) and (twice := repeated(schema.names or ())):
        raise ValueError(f"A would have two columns named {twice[0]!r}. Rename one of them.")
