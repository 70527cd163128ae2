"""An array of row data that `encode` is given, ready to be read a chunk at a time."""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dask_cec._inputs import arguments, arrays, columns, frames, lazy, measuring, pieces
from dask_cec._inputs.grid import Cluster, Grid
from dask_cec._inputs.sources import Source
from dask_cec._store.extras import StoredVector


class RowSource(NamedTuple):
    vector: StoredVector
    # It has two axes.
    source: Source
    # What its codes stand for, if it is text.
    texts: tuple[str, ...] | None = None


def of_array(name: str, given: Any, height: int, cluster: Cluster) -> RowSource:
    """Check an array that is to have so many rows. Text becomes codes, on the client."""
    label = f"row_data[{name!r}]"
    given = arrays.unlabelled(given)
    if isinstance(given, list | tuple):
        given = np.array(given, object if any(isinstance(v, str) for v in given) else None)
    texts = None
    if getattr(given, "ndim", 0) == 1 and columns.may_be_text(given.dtype):
        given, texts = _codes_of(lazy.loaded(given) if lazy.is_lazy(given) else given, name)
    values = arguments.as_array(given, label)
    if values.ndim not in (1, 2) or 0 in values.shape[1:] or np.isnan(values.shape[1:]).any():
        raise ValueError(f"{label} must have one axis, or some columns; got shape {values.shape}.")
    with_columns: Any = values[:, None] if values.ndim == 1 else values
    rows = with_columns.__getitem__
    length = len(values) if isinstance(values, np.ndarray) else values.shape[0]
    if isinstance(with_columns, da.Array):
        rows = Grid.of(with_columns, cluster)
        rows = measuring.measured(rows, keep=False) if np.isnan(length) else rows
        length = rows.shape[0]
    if length != height:
        raise ValueError(
            f"{label} has {length} rows, and A has {height}. Give one entry for each row."
        )
    dtype = values.dtype.newbyteorder("=")
    vector = StoredVector(name, dtype.name, None if values.ndim == 1 else values.shape[1])
    return RowSource(vector, Source((height, with_columns.shape[1]), dtype, rows), texts)


def _codes_of(given: Any, name: str) -> tuple[Any, tuple[str, ...] | None]:
    """Return objects as numbers if they are, and otherwise as codes with their sorted texts."""
    if frames.is_pandas(given):
        import pandas

        column = pieces.read_row_data(pandas.Series(given), name, None)
        if not column.is_text:
            return column.values, None
        given = column.recoded(np.array([*column.level_list(), None], object))
    values = np.asarray(given[:]).tolist()
    if not all(isinstance(value, str) for value in values):
        raise TypeError(
            f"The row data {name!r} has gaps, or objects that are not text. Drop those rows, or "
            "convert it, as with .astype(float)."
        )
    code_of = {text: code for code, text in enumerate(sorted(set(values)))}
    codes = np.fromiter(map(code_of.get, values), np.min_scalar_type(len(code_of)), len(values))
    return codes, tuple(code_of)
