"""The one rule for where input is read: on the workers if that is safe, or else on the client.

A graph goes to the workers if it can be pickled, and if every Zarr store in it belongs to an array
that can prove, on each worker that reads it, to be the client's. What is sent is read-only.
"""

import io
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import cloudpickle
import dask.threaded
import numpy as np
import zarr
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from distributed import Future
from zarr.abc.store import Store

from dask_cec._protocol import graph_internals
from dask_cec._protocol.routes import RoutedTask, route_of
from dask_cec._store import witness

T = TypeVar("T")
# A Dask scheduler's entry point, such as ``Client.get``.
Get = Callable[..., Any]


class _Search(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles a value around its Zarr objects, which finds them wherever they are wrapped.

    Unpickling a store can destroy it: a ZipStore that was opened for writing is opened so again.
    """

    # Besides Zarr's, those that hold no source and are costly or wrong to copy.
    _SET_ASIDE = zarr.Array, Store, np.ndarray, Future, RoutedTask, type

    def __init__(self, value: object) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file)
        self.found: dict[int, Any] = {}
        self.is_picklable = False
        with suppress(Exception):  # an open file, say, refuses with an error of its own choice
            self.dump(value)
            self.is_picklable = True

    def persistent_id(self, value: object) -> int | None:
        # Not isinstance, which is slow for Store and would ask each object for its __class__.
        if issubclass(type(value), self._SET_ASIDE):
            self.found[id(value)] = value
            return id(value)
        return None

    def arrays(self) -> "dict[int, zarr.Array[Any]]":
        return {number: v for number, v in self.found.items() if isinstance(v, zarr.Array)}

    def copy_with(self, replacements: dict[int, Any]) -> Any:
        found = self.found | replacements

        class Loader(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return found[number]

        return Loader(io.BytesIO(self._file.getvalue())).load()


def for_workers(value: T) -> T | None:
    """Return a graph or an array in a form that is safe to send, or None if it has none."""
    search = _Search(value)
    twins = {number: witness.witnessed(array) for number, array in search.arrays().items()}
    bare_store = any(isinstance(found, Store) for found in search.found.values())
    if not search.is_picklable or bare_store or any(twin is None for twin in twins.values()):
        return None
    return search.copy_with(twins) if twins else value


def require_present(value: object) -> None:
    for array in _Search(value).arrays().values():
        witness.require_present(array)


def compute(graph: HighLevelGraph, keys: list[Any], get: Get) -> Any:
    """Return the values of ``keys``, nested in lists as they are, from where the rule says."""
    if (sendable := for_workers(graph)) is not None:
        with suppress(witness.UnseenSourceError):
            return _as_lists(keys, get(sendable, keys))
    return compute_here(graph, keys, get)


def compute_here(graph: HighLevelGraph, keys: list[Any], get: Get) -> Any:
    """Compute in this process, asking the cluster only for futures and coded products."""
    tasks = graph_internals.tasks_of(graph)
    here: dict[Key, Any] = {}
    there, frontier = set(), list(flatten(keys))
    while frontier:
        key = frontier.pop()
        if key not in tasks or route_of(tasks[key]) is not None:
            there.add(key)
        elif key not in here:
            here[key] = tasks[key]
            frontier.extend(tasks[key].dependencies)
    if any(map(graph_internals.is_shuffle, here.values())):
        raise ValueError(
            "This Dask array reads a source that only the client can read, but its P2P shuffle "
            'runs only on workers. Rechunk with method="tasks", or move it to shared storage.'
        )
    if wanted := list(there):
        # A product's own inputs passed the rule when it was built.
        values = get(graph_internals.needed_for(tasks, wanted), wanted)
        here |= {
            key: graph_internals.DataNode(key, v) for key, v in zip(wanted, values, strict=True)
        }
    return _as_lists(keys, dask.threaded.get(here, keys))


def _as_lists(keys: Any, values: Any) -> Any:
    """Dask's local schedulers nest their results in tuples."""
    return list(map(_as_lists, keys, values)) if isinstance(keys, list) else values
