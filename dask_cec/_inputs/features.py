"""The columns of a view, or of a fitted model, and how raw rows are laid out in them."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_cec._inputs import frames, gaps, sparse
from dask_cec._inputs.columns import Column, read_column
from dask_cec._inputs.pieces import names_of, repeated
from dask_cec._kernels.csr import scipy_sparse
from dask_cec._kernels.table import Table, code_dtype
from dask_cec._store.schema import Category, Level, Schema
from dask_cec._types import Array

# It gets a category's name, and some of its levels that the schema lacks.
OnUnseen = Callable[[str, list[Level]], None]


@dataclass(frozen=True, eq=False)
class Features:
    """Some of a schema's columns."""

    schema: Schema
    # None is all of them, in order.
    chosen: Array | None = None
    # Whether they have been standardised, so that raw rows do not fit them.
    is_scaled: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Features, (self.schema, self.chosen, self.is_scaled)

    def to_state(self) -> dict[str, Any]:
        """Return plain values, for a model's pickle. Later releases must go on reading them."""
        own = {"fills": self.schema.fills, "chosen": self.chosen, "is_scaled": self.is_scaled}
        return self.schema.to_json() | {"texts": {}} | own

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Features":
        return cls(Schema.from_json(state, state["fills"]), state["chosen"], state["is_scaled"])

    @classmethod
    def named(cls, names: Sequence[str] | None) -> "Features":
        """Return columns of plain numbers."""
        return cls(Schema(None if names is None else tuple(names)))

    @cached_property
    def names(self) -> tuple[str, ...] | None:
        names = self.schema.names
        if names is None or self.chosen is None:
            return names
        return tuple(names[column] for column in self.chosen.tolist())

    @property
    def has_categories(self) -> bool:
        return bool(self.schema.categories) and not self.is_scaled

    @property
    def has_gaps(self) -> bool:
        """Whether raw numbers may have gaps to fill, or a marker to refuse."""
        schema = self.schema
        return not self.is_scaled and (schema.fills is not None or schema.missing is not None)

    def places(self, wanted: Sequence[str]) -> Array:
        """Return our columns of these names. A category's name stands for all its levels."""
        if self.names is None:
            raise KeyError(f"There is no column {wanted[0]!r}: these have no names. Give numbers.")
        place_of = {name: place for place, name in enumerate(self.names)}
        levels_of = {c.name: c for c in self.schema.categories}
        places = []
        for name in wanted:
            names = levels_of[name].column_names() if name in levels_of else [name]
            found = [place_of[level] for level in names if level in place_of]
            if names and not found:
                nearest = difflib.get_close_matches(
                    name, [*levels_of, *self.names[:1000]], cutoff=0
                )
                raise KeyError(f"There is no column {name!r}. The nearest names are {nearest}.")
            places += found
        return np.array(places, np.intp)

    # Raw rows.

    @cached_property
    def _numbers(self) -> Array:
        """The schema's numbers that are among ours."""
        count = len(self.schema.numbers or ())
        return np.arange(count) if self.chosen is None else self.chosen[self.chosen < count]

    @cached_property
    def _categories(self) -> list[int]:
        """The schema's categories that have a level among ours."""
        ranges = self.schema.ranges
        if self.chosen is None:
            return [number for number, columns in enumerate(ranges) if columns]
        chosen = self.chosen
        return [n for n, r in enumerate(ranges) if ((r.start <= chosen) & (chosen < r.stop)).any()]

    @property
    def sources(self) -> list[str]:
        """The columns that a raw frame must have."""
        numbers = self.schema.numbers or ()
        categories = [self.schema.categories[number].name for number in self._categories]
        return [numbers[column] for column in self._numbers.tolist()] + categories

    def of_array(self, block: Any) -> Any:
        """Return a block that has our columns as NumPy or SciPy, with its gaps filled."""
        is_sparse = hasattr(block, "nnz") or frames.has_sparse_columns(block)
        if frames.is_pandas(block) and not is_sparse:
            block = np.column_stack([self._read(c, name).as_numbers() for name, c in block.items()])
        columns = np.arange(block.shape[1]) if self.chosen is None else self.chosen
        if not is_sparse:
            return self._filled(gaps.unmasked(block), columns)
        rows = sparse.as_csr(block)
        return rows.with_data(self._filled(rows.data, columns[rows.indices])).to_array()

    def _filled(self, values: Array, columns: Array) -> Array:
        """Return values as doubles, given their columns in the schema, or refuse them."""
        schema = self.schema
        is_gap = gaps.gaps_in(values, schema.missing)
        if schema.categories:  # a level's column has no gaps
            is_gap &= columns < len(schema.numbers or ())
        values = values.astype(float)
        if schema.fills is not None and is_gap.any():
            np.copyto(values, schema.fills.take(columns, mode="clip"), where=is_gap)
        is_bad = ~np.isfinite(values)
        if schema.fills is None:
            is_bad |= is_gap
        if is_bad.any():
            column = int(np.broadcast_to(columns, values.shape)[is_bad][0])
            label = column if schema.names is None else schema.names[column]
            if schema.fills is not None:
                raise ValueError(
                    f"X has infinity in column {label!r}. Replace it, or drop those rows."
                )
            raise ValueError(
                f"X has NaN, infinity or another missing value in column {label!r}. Drop those "
                'rows, or fit on a matrix from encode(..., impute="mean") that is not transposed.'
            )
        return values

    def _read(self, series: Any, name: Any) -> Column:
        """Return a column that is to be numbers."""
        column = read_column(series, name, self.schema.missing, is_category=False)
        if column.is_text or column.values.dtype.kind == "c":
            raise TypeError(
                f"Column {name!r} has dtype {series.dtype}, and the model was fitted to real "
                "numbers there. Convert it, as with pandas.to_numeric. If it is a code, name it in "
                "encode's categorical=, and fit again."
            )
        return column

    def of_frame(self, frame: Any, on_unseen: OnUnseen) -> Any:
        """Return the rows of a pandas frame that has our `sources`, as NumPy or SciPy."""
        schema = self.schema
        assert schema.numbers is not None
        labels = names_of(frame)
        if twice := set(repeated(labels)).intersection(self.sources):
            raise ValueError(f"X has two columns named {min(twice)!r}. Drop one of them.")
        place_of = {name: place for place, name in enumerate(labels)}
        if not schema.categories and frames.has_sparse_columns(frame):
            return self.of_array(frame.iloc[:, [place_of[name] for name in self.sources]])
        numbers = np.empty((len(frame), len(self._numbers)))
        for place, column in enumerate(self._numbers.tolist()):
            name = schema.numbers[column]
            found = self._read(frame.iloc[:, place_of[name]], name)
            numbers[:, place] = np.where(found.is_gap(schema.missing), np.nan, found.as_numbers())
        numbers = self._filled(numbers, self._numbers)
        if not self._categories:
            return numbers

        width = schema.ranges[-1].stop
        codes = np.empty((len(frame), len(self._categories)), code_dtype(width))
        for place, number in enumerate(self._categories):
            category = schema.categories[number]
            series = frame.iloc[:, place_of[category.name]]
            found = read_column(series, category.name, schema.missing, is_category=True)
            codes[:, place] = found.recoded(self._codes_for(number, found, on_unseen))
        if self.chosen is None:
            return Table(numbers, codes, width).to_array()
        every_number = np.zeros((len(frame), len(schema.numbers)))
        every_number[:, self._numbers] = numbers
        return Table(every_number, codes, width).take_columns(self.chosen).to_array()

    def _codes_for(self, number: int, column: Column, on_unseen: OnUnseen) -> Array:
        """Return the schema's code for each of a column's levels, and for its gaps."""
        category = self.schema.categories[number]
        known = self.schema.columns_of_levels[number]
        levels = column.level_list()
        if levels:
            _require_same_kind(category, is_text=column.is_text)
        gap = [None] if column.is_gap(self.schema.missing).any() else []
        if unseen := [level for level in (*levels, *gap) if level not in known]:
            on_unseen(category.name, unseen)
        none = self.schema.ranges[-1].stop
        return np.array([known.get(level, none) for level in (*levels, None)])

    # Another matrix's rows.

    def of_columns(self, other: "Features", on_unseen: OnUnseen) -> tuple[Any, Array] | None:
        """Return S and c, such that ``rows @ S + c`` has our columns if rows have ``other``'s.

        None if it lacks any of ours, other than levels that its rows do not have.
        """
        assert self.names is not None
        assert other.names is not None
        theirs = {name: place for place, name in enumerate(other.names)}
        pairs = [(theirs[name], n, 1.0) for n, name in enumerate(self.names) if name in theirs]
        absent = {name: n for n, name in enumerate(self.names) if name not in theirs}
        shift = np.zeros(len(self.names))
        categories = {c.name: c for c in other.schema.categories if other.has_categories}
        for number in self._categories if self.has_categories else ():
            ours = self.schema.categories[number]
            category = categories.get(ours.name)
            if category is None or not theirs.keys() >= set(category.column_names()):
                continue
            _require_same_kind(ours, is_text=category.is_text)
            known = self.schema.columns_of_levels[number]
            if unseen := [level for level in category.levels if level not in known]:
                on_unseen(ours.name, unseen)
            first, *rest = category._replace(drops_first=False).column_names()
            if first in absent:  # they dropped it, so it is what their other levels leave
                shift[absent[first]] = 1
                pairs += [(theirs[name], absent[first], -1.0) for name in rest]
            for name in ours.column_names():
                absent.pop(name, None)
        if absent:
            return None
        rows, columns, signs = np.array(pairs).reshape(-1, 3).T
        places = rows.astype(np.intp), columns.astype(np.intp)
        return scipy_sparse().csr_array((signs, places), (len(theirs), len(shift))), shift


def _require_same_kind(category: Category, *, is_text: bool) -> None:
    if is_text != category.is_text:
        given, fitted = ("text", "numbers") if is_text else ("numbers", "text")
        raise TypeError(
            f"Column {category.name!r} is {given}, and the model's levels are {fitted}, such "
            f"as {category.levels[0]!r}. Convert it."
        )
