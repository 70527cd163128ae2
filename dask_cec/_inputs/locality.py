"""The one rule for where input is read: on the workers if that is safe, or else on the client.

A graph goes to the workers if it can be pickled, and if every Zarr store in it belongs to an array
or a group that can prove, on each worker that uses it, to be the client's.
"""

import io
import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, TypeVar

import cloudpickle
import dask.local
import dask.threaded
import numpy as np
import zarr
from dask.base import get_scheduler
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from distributed import Future
from zarr.abc.store import Store

from dask_cec._protocol.internals import graphs
from dask_cec._protocol.routes import RoutedTask, route_of
from dask_cec._store import visibility

T = TypeVar("T")
# A Dask scheduler's entry point, such as ``Client.get``.
Get = Callable[..., Any]


class _Scanner(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles a value around its Zarr objects, which finds them wherever they are wrapped.

    Unpickling a store can destroy it: a ZipStore that was opened for writing is opened so again.
    """

    # Besides Zarr's, those that hold no source and are costly or wrong to copy.
    _SET_ASIDE = zarr.Array, zarr.Group, Store, np.ndarray, Future, RoutedTask, type

    def __init__(self, value: object) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file)
        # The objects that were left out of the pickle, by id.
        self.set_aside: dict[int, Any] = {}
        self.modules: set[str | None] = set()
        self.is_picklable = True
        try:
            self.dump(value)
        except Exception:
            self.is_picklable = False

    def reducer_override(self, value: Any) -> Any:
        """Note each object's module. Go on past what cannot be pickled, to find the rest."""
        kind = type(value)
        if kind is ModuleType:
            self.modules.add(value.__name__)
        is_function = kind in (FunctionType, BuiltinFunctionType)
        self.modules.add(value.__module__ if is_function else kind.__module__)
        try:
            if kind is FunctionType:
                return super().reducer_override(value)
            reduce = self.dispatch_table.get(kind)
            return reduce(value) if reduce else value.__reduce_ex__(self.proto)
        except Exception:  # an open file, say, refuses with an error of its own choice
            self.is_picklable = False
            return tuple, ()

    def persistent_id(self, value: object) -> int | None:
        # Not isinstance, which is slow for Store and would ask each object for its __class__.
        if issubclass(type(value), self._SET_ASIDE):
            self.set_aside[id(value)] = value
            return id(value)
        return None

    def nodes(self) -> "dict[int, visibility.Node]":
        """Return the Zarr arrays and groups in the value, by id."""
        return {n: v for n, v in self.set_aside.items() if isinstance(v, zarr.Array | zarr.Group)}

    def copy_with(self, replacements: dict[int, Any]) -> Any:
        """Return a copy of the value, with some objects that were set aside replaced."""
        objects = self.set_aside | replacements

        class Loader(pickle.Unpickler):
            """Puts back what was set aside."""

            def persistent_load(self, number: int) -> Any:
                return objects[number]

        return Loader(io.BytesIO(self._file.getvalue())).load()


def for_workers(value: T) -> T | None:
    """Return a graph or an array in a form that is safe to send, or None if it has none."""
    scanner = _Scanner(value)
    verified = {
        number: visibility.with_verified_store(node) for number, node in scanner.nodes().items()
    }
    has_bare_store = any(isinstance(item, Store) for item in scanner.set_aside.values())
    if (
        not scanner.is_picklable
        or has_bare_store
        or any(node is None for node in verified.values())
    ):
        return None
    return scanner.copy_with(verified) if verified else value


def require_present(value: object) -> None:
    """Refuse a graph or an array that reads any Zarr array that is gone."""
    for node in _Scanner(value).nodes().values():
        visibility.require_present(node)


def packages_in(graph: HighLevelGraph) -> set[str]:
    """Return where a graph's functions and objects come from. A future may hold anything."""
    scanner = _Scanner(graph)
    for item in scanner.set_aside.values():
        kind = item if isinstance(item, type) else type(item)
        scanner.modules.add("?" if isinstance(item, Future) else kind.__module__)
    packages = {module.partition(".")[0] for module in scanner.modules if module}
    # The type of a compiled function is in such a module, whoever owns the function.
    return {package for package in packages if not package.startswith("_cython_")}


def scheduler() -> Get:
    """Return what Dask would compute an array or a frame with."""
    return get_scheduler() or dask.threaded.get


def compute(graph: HighLevelGraph, keys: list[Any], get: Get) -> Any:
    """Return the values of ``keys``, nested in lists as they are, from where the rule says."""
    sendable = for_workers(graph)
    if sendable is not None:
        with suppress(visibility.UnseenSourceError):
            return _as_lists(keys, get(sendable, keys))
    tasks = local_tasks(graphs.tasks_of(graph), keys, get)
    return _as_lists(keys, run_locally(tasks, keys, threads_for(graph)))


def threads_for(graph: HighLevelGraph, usual: int | None = None) -> int | None:
    """Return how many threads may run a graph in this process. None leaves it to Dask.

    Two threads in netCDF4 corrupt its memory, and ``da.from_array`` takes no lock by default.
    """
    return 1 if "netCDF4" in packages_in(graph) else usual


def run_locally(tasks: dict[Key, Any], keys: list[Any], threads: int | None) -> Any:
    if threads == 1:
        return dask.local.get_sync(tasks, keys)
    return dask.threaded.get(tasks, keys, num_workers=threads)


def local_tasks(tasks: Mapping[Key, Any], keys: list[Any], get: Get) -> dict[Key, Any]:
    """Return what this process must run, having asked the cluster for futures and products."""
    local: dict[Key, Any] = {}
    remote = set()
    frontier = list(flatten(keys))
    while frontier:
        key = frontier.pop()
        if key not in tasks or route_of(tasks[key]) is not None:
            remote.add(key)
        elif key not in local:
            local[key] = tasks[key]
            frontier.extend(tasks[key].dependencies)
    if any(map(graphs.is_shuffle, local.values())):
        raise ValueError(
            "This Dask array reads a source that only the client can read, but its P2P shuffle "
            'runs only on workers. Rechunk with method="tasks", or move it to shared storage.'
        )
    if remote:
        wanted = list(remote)
        # A product's own inputs passed the rule when it was built.
        values = get(graphs.needed_for(tasks, wanted), wanted)
        local |= {key: graphs.DataNode(key, v) for key, v in zip(wanted, values, strict=True)}
    return local


def _as_lists(keys: Any, values: Any) -> Any:
    """Nest values in lists, as their keys are. Dask's local schedulers use tuples."""
    return list(map(_as_lists, keys, values)) if isinstance(keys, list) else values
