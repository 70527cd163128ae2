"""Row data that is in the store. Workers read their own rows of it, and the client none."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import dask.array as da
import numpy as np

from dask_cec._client import graph
from dask_cec._client.row_data import Cached
from dask_cec._client.steps import ChosenRows, run_step
from dask_cec._client.subsets import as_key, bounds, moved
from dask_cec._client.view_spec import ViewSpec
from dask_cec._errors import released
from dask_cec._inputs import arguments
from dask_cec._ops.labels import Examples, Extremes, RowDataOp
from dask_cec._ops.row_rules import RowRule, Stored
from dask_cec._types import Array

# The client goes through its own arrays so many rows at a time, which bounds the temporaries.
_ROWS_AT_ONCE = 1 << 17


class RowDataArrays(Mapping[str, da.Array]):
    """A view's rows of each array of row data, by name."""

    def __init__(self, view: ViewSpec) -> None:
        self._view = view
        vectors = () if view.transposed else view.matrix.spec.manifest.extras.row_data
        self._numbers = {vector.name: number for number, vector in enumerate(vectors)}

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def __repr__(self) -> str:
        return f"<row data {list(self)}>"

    def __getitem__(self, name: str) -> da.Array:
        if name not in self._numbers:
            raise KeyError(f"No row data is named {name!r}. encode's row_data= gave {list(self)}.")
        matrix = self._view.matrix
        if matrix.is_released and matrix.is_temporary:
            raise released()
        array = graph.row_data(matrix.spec, self._numbers[name], matrix.schema.texts.get(name))
        rows = self._view.subset.rows
        return array if rows is None else array[as_key(rows)]

    def stored(self, given: Any) -> "StoredRows | None":
        """Return what a Dask array is, if it is one of ours as it came."""
        if not isinstance(given, da.Array) or not self._view.has_stored_rows:
            return None
        for name, number in self._numbers.items():
            if given.name == self[name].name:
                texts = self._view.matrix.schema.texts.get(name)
                return StoredRows(self._view, Stored(number, given.ndim == 1), texts)
        return None


class StoredRows:
    """An entry for each row of a view, which follows by a rule from the row data in the store."""

    def __init__(self, view: ViewSpec, rule: RowRule, texts: tuple[str, ...] | None = None) -> None:
        self.view = view
        self.rule = rule
        # What the entries are the codes of, if they are text.
        self.texts = texts
        self.cached = Cached(view.matrix, rule)
        self._none = self.cached.evaluated(range(0))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.view.shape[0], *self._none.shape[1:]

    @property
    def ndim(self) -> int:
        return self._none.ndim

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._none.dtype if self.texts is None else np.dtype(object)

    def __len__(self) -> int:
        return self.view.shape[0]

    def by(self, rule: RowRule) -> "StoredRows":
        """Return what another rule gives for the same rows."""
        return StoredRows(self.view, rule)

    def with_axes(self, count: int) -> "StoredRows":
        """Return an array as it was stored with two axes, or its only column with one."""
        if count == self.ndim:
            return self
        assert isinstance(self.rule, Stored)
        return StoredRows(self.view, Stored(self.rule.number, count == 1), self.texts)

    def on(self, view: ViewSpec) -> "StoredRows":
        """Return the entries of another view's rows. Workers need not read them again."""
        other = copy.copy(self)
        other.view = view
        return other

    def loaded(self) -> Array:
        """Read the entries into this process."""
        index = self.view.subset.rows
        if index is None or not len(index):
            values = self.cached.evaluated(range(len(self)))
        else:
            run = bounds(index)
            values = self.cached.evaluated(run)[as_key(moved(index, -run.start))]
        return values if self.texts is None else np.array(self.texts, object)[values]

    def examples(self) -> Examples:
        """Return the least entry, the largest, and one that is not whole if there is one."""
        found: Examples | None = on_row_data(Extremes(), {"y": self})
        return found or Examples(self._none.ravel(), np.empty(0, np.intp))


def checked_row_data(given: Any, name: str, view: ViewSpec) -> Array | StoredRows:
    """Return numbers with an entry for each of a view's rows, or raise."""
    stored = RowDataArrays(view).stored(given)
    if stored is not None and stored.texts is None:
        return stored
    rows = view.shape[0]
    array = arguments.as_array(given, name)
    if isinstance(array, da.Array) and array.ndim:
        length = array.shape[0]
        if length == rows or np.isnan(length):
            # Once, so that a worker that is sent its rows later gets the same ones.
            array = arguments.computed(array, name)
    if array.shape[:1] != (rows,):
        raise ValueError(
            f"{name} has shape {array.shape}, and the matrix has {rows} rows. Give one entry for "
            "each row; a loss can take anything else from a closure or functools.partial."
        )
    return np.asarray(array)


def checked_weights(given: Any, view: ViewSpec) -> Array | StoredRows:
    weights = checked_row_data(given, "weights", view)
    if weights.ndim != 1 or weights.dtype.kind == "c":
        raise ValueError(
            f"weights must be one real number for each row; got shape {weights.shape} and "
            f"dtype {weights.dtype}."
        )
    return weights


def examples_of(values: Array | StoredRows) -> Examples:
    """Return entries to test in the place of all. Those in memory stand for themselves."""
    if isinstance(values, StoredRows):
        return values.examples()
    return Examples(values, range(len(values)))


def on_row_data(op: RowDataOp, inputs: Mapping[str, Array | StoredRows | None]) -> Any:
    """Return an op's value, from the workers if the inputs are stored. No rows give None."""
    given = {name: values for name, values in inputs.items() if values is not None}
    first = next(iter(given.values()))
    if not len(first):
        return None
    if isinstance(first, StoredRows):
        view = first.view
        cached = {name: v.cached for name, v in given.items() if isinstance(v, StoredRows)}
        assert len(cached) == len(given), "Row data is stored only if all of it is."
        return run_step(view.matrix, op, {}, cached, ChosenRows.of(view.matrix, view.subset))

    def value_from(top: int) -> Any:
        run = slice(top, top + _ROWS_AT_ONCE)
        part = {name: np.asarray(values)[run] for name, values in given.items()}
        with np.errstate(all="ignore"):
            return op.apply(part, range(len(first))[run])

    return op.total(map(value_from, range(0, len(first), _ROWS_AT_ONCE)))
