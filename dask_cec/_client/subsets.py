"""Some of a matrix's rows and columns, as a view has them."""

import uuid
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.array as da
import numpy as np

from dask_cec._inputs import arguments
from dask_cec._kernels.moments import Moments
from dask_cec._ops.step import sample_mask
from dask_cec._types import Array

if TYPE_CHECKING:
    from dask_cec._client.row_data import Cached

# Positions along one axis, with no repeats.
Index = range | Array


class RowFilter(NamedTuple):
    """A choice of rows that workers make by a rule, so that the client need not list them."""

    # How many rows the matrix has, and how many the subset has.
    height: int
    rows: int
    # As in `RowChoice`.
    every: int
    mask: "Cached | None"

    def passes(self) -> Array:
        """Return a mask of all the matrix's rows."""
        is_sampled = sample_mask(range(self.height), self.every)
        return is_sampled & (self.mask is None or self.mask.evaluated(range(self.height)))


@dataclass(frozen=True, eq=False)
class Subset:
    """The rows and the columns of the matrix as it is stored. None is all of them, in order."""

    # Of these rows, it has those that pass the filter.
    unfiltered: Index | None = None
    columns: Index | None = None
    token: str = ""
    # It changes only with ``unfiltered``.
    rows_token: str = ""
    filter: RowFilter | None = None
    # By axis, once they have been computed.
    moments: dict[int, Moments] = field(default_factory=dict)

    @cached_property
    def rows(self) -> Index | None:
        """With a filter this lists the rows, which no step needs."""
        if self.filter is None:
            return self.unfiltered
        return _within(
            self.unfiltered, np.flatnonzero(self.filter.passes()[as_key(self.unfiltered)])
        )

    @property
    def indices(self) -> tuple[Index | None, Index | None]:
        return self.rows, self.columns

    def shape(self, whole: tuple[int, int]) -> tuple[int, int]:
        """Return its shape, given the matrix's."""
        height = whole[0] if self.unfiltered is None else len(self.unfiltered)
        width = whole[1] if self.columns is None else len(self.columns)
        return height if self.filter is None else self.filter.rows, width

    def narrowed(self, axis: int, index: Index) -> "Subset":
        """Return the subset that has these of our rows or columns."""
        token = uuid.uuid4().hex
        if axis == 0:
            return Subset(_within(self.rows, index), self.columns, token, token)
        return replace(self, columns=_within(self.columns, index), token=token, moments={})

    def filtered(self, new_filter: RowFilter) -> "Subset":
        """Return the subset that has this filter in the place of ours."""
        return replace(self, filter=new_filter, token=uuid.uuid4().hex, moments={})


def _within(outer: Index | None, inner: Index) -> Index:
    """Return ``outer[inner]``."""
    if outer is None:
        return inner
    if isinstance(outer, range) and not isinstance(inner, range):
        positions: Array = outer.start + outer.step * inner
        return positions
    narrowed: Index = outer[as_key(inner)]
    return narrowed


def as_key(index: Index | None) -> Any:
    """Return what NumPy or Dask is indexed with."""
    if index is None:
        return slice(None)
    if not isinstance(index, range):
        return index
    if not index:
        return slice(0)
    return slice(index.start, None if index.stop < 0 else index.stop, index.step)


def bounds(index: Index) -> range:
    """Return the least run that has all of ``index``, which is not empty."""
    if isinstance(index, range):
        return range(min(index[0], index[-1]), max(index[0], index[-1]) + 1)
    return range(int(index.min()), int(index.max()) + 1)


def runs(index: Index | None, length: int, height: int) -> list[Any]:
    """Group the ``length`` places in ``index`` by the run of ``height`` rows that each names."""
    if index is None or isinstance(index, range):
        count = max(1, height // (1 if index is None else abs(index.step)))
        return [slice(top, top + count) for top in range(0, length, count)]
    places = index.argsort()
    return np.split(places, np.flatnonzero(np.diff(index[places] // height)) + 1)


def moved(index: Index, by: int) -> Index:
    if isinstance(index, range):
        return range(index.start + by, index.stop + by, index.step)
    found: Array = index + by
    return found


def scattered(values: Any, index: Index | None, length: int) -> Any:
    """Return ``length`` rows, with ``values`` at ``index`` and zeros elsewhere."""
    if index is None:
        return values
    if isinstance(values, np.ndarray):
        out = np.zeros((length, *values.shape[1:]), values.dtype)
        out[as_key(index)] = values
        return out
    places = np.full(length, len(index))
    places[as_key(index)] = np.arange(len(index))
    zero = da.zeros((1, *values.shape[1:]), dtype=values.dtype, chunks=(1, *values.chunks[1:]))
    return da.concatenate([values, zero])[places]


def split_key(key: Any) -> list[Any]:
    """Return the index for each axis in ``X[key]``."""
    parts = list(key) if isinstance(key, tuple) else [key]
    if parts and names_in(parts[0]):
        raise IndexError("The first index chooses rows. For columns by name, write X[:, names].")
    ellipsis = next((n for n, part in enumerate(parts) if part is Ellipsis), None)
    if ellipsis is not None:
        parts[ellipsis : ellipsis + 1] = [slice(None)] * (3 - len(parts))
    if len(parts) > 2:
        raise IndexError(f"A matrix has two axes; got {len(parts)} indices.")
    parts += [slice(None)] * (2 - len(parts))
    if not any(isinstance(part, slice) for part in parts):
        raise IndexError(
            "NumPy would pair these two indices up, and give single entries. For the rows and the "
            "columns, write X[rows][:, columns]."
        )
    return parts


def names_in(index: Any) -> list[str] | None:
    """Return an index as a list of names, if it is one name or some."""
    if isinstance(index, str):
        return [index]
    has_objects = getattr(getattr(index, "dtype", None), "kind", "") in ("O", "U", "T")
    if isinstance(index, list | tuple) or (has_objects and not isinstance(index, da.Array)):
        return list(map(str, index)) if all(isinstance(name, str) for name in index) else None
    return None


def parse_key(parts: list[Any], shape: tuple[int, int]) -> list[Index | None]:
    """Return what those indices take along each axis."""
    return list(map(_index, parts, shape, ("row", "column")))


def _index(given: Any, length: int, name: str) -> Index | None:
    if isinstance(given, slice):
        index = range(length)[given]
        return None if index == range(length) else index
    array = np.empty(()) if given is None else arguments.as_array(given, f"The {name}s' index")
    array = arguments.computed(array, "The index") if isinstance(array, da.Array) else array
    if array.ndim != 1 or (array.size and array.dtype.kind not in "biu"):
        raise IndexError(
            f"Choose {name}s by a slice, a mask, or a vector of whole numbers; got shape "
            f"{array.shape} and dtype {array.dtype}. For one {name}, pass [i]."
        )
    if array.dtype.kind == "b":
        if len(array) != length:
            raise IndexError(f"The mask has {len(array)} entries, for {length} {name}s.")
        return np.flatnonzero(array)
    outside = (array >= length) | (array < -length)
    if outside.any():
        raise IndexError(f"There is no {name} {array[outside][0]}, among {length}.")
    found: Array = array.astype(np.intp)
    found[found < 0] += length
    ordered = np.sort(found)
    again = ordered[1:] == ordered[:-1]
    if again.any():
        raise ValueError(
            f"The {name} {ordered[1:][again][0]} is chosen more than once, and a view has each at "
            "most once. To count rows several times, give them weights."
        )
    return found
