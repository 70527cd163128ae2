"""A Dask matrix and its row data in one graph, so that their rows come in one order."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import compress
from operator import itemgetter
from typing import Any

import numpy as np
from dask.core import flatten
from dask.typing import Key
from dask.utils import deepmap
from distributed import Client

from dask_cec._inputs import arrays, frames, lazy, locality, measuring, order, sparse
from dask_cec._inputs.grid import Cluster, Grid
from dask_cec._inputs.raw import Raw
from dask_cec._protocol.internals import graphs, row_order
from dask_cec._protocol.internals.graphs import Task, TaskRef
from dask_cec._protocol.settings import Settings


class JointRows:
    """A Dask array or frame, with values for its rows by name, such as labels and weights.

    Each pass over the matrix computes ``row_data`` anew, in that pass's order. Row data that is
    not Dask's stays as it is. After `measure`, `encode` takes this for the matrix.
    """

    def __init__(self, matrix: Any, row_data: Mapping[str, Any]) -> None:
        # If it is given, it makes the rows out of the matrix's blocks.
        self._raw = matrix.without_source() if isinstance(matrix, Raw) else None
        self.matrix = matrix.needed() if isinstance(matrix, Raw) else arrays.unlabelled(matrix)
        self.row_data = dict(row_data)
        self.grid: Grid | None = None
        self.is_sparse = False
        if self._raw is not None:
            self.dtype = np.dtype(float)
        elif frames.is_dask_frame(self.matrix):
            self.dtype = frames.dtype_of(self.matrix._meta, "X")
        else:
            self.dtype = self.matrix.dtype
        arrays.check_dtype(self.dtype, "X")

        # The row data that is computed in one graph with the matrix.
        self._lazy_data = {
            name: arrays.unlabelled(values)
            for name, values in row_data.items()
            if lazy.is_lazy(values)
        }
        joint = row_order.joint_graph([self.matrix, *self._lazy_data.values()])
        self._order = joint.orders[0]
        self._check_orders(dict(zip(self._lazy_data, joint.orders[1:], strict=True)))
        # What shares no task with the matrix may have to be read somewhere else.
        is_apart = row_order.apart_from_first(joint.graph, joint.keys)
        for name in list(compress(self._lazy_data, is_apart)):
            self.row_data[name] = lazy.loaded(self._lazy_data.pop(name))
        if any(is_apart):
            joint = row_order.joint_graph([self.matrix, *self._lazy_data.values()])
        self._build(joint)

    def _check_orders(self, orders: Mapping[str, row_order.RowOrder]) -> None:
        """Refuse row data that is in another order, and warn of any that may be."""
        for name, other in orders.items():
            if order.conflict(self._order, other):
                raise order.conflict_error(name)
            order.require_persisted_together(self.matrix, self._lazy_data[name], name)
        known = {name for name, other in orders.items() if other.is_of_frame}
        unknown = [
            name
            for name, values in self.row_data.items()
            if name not in known and order.has_rows(values)
        ]
        if self._order.layers and unknown:
            order.warn_of_unknown_order(unknown[0])

    def _build(self, joint: row_order.JointGraph) -> None:
        """Set the graph, and the keys and sizes of the matrix's blocks in it."""
        graph = joint.graph
        keys, *self._data_keys = joint.keys
        raw = self._raw
        if frames.is_dask_frame(self.matrix):
            convert = sparse.from_frame if raw is None else raw.rows
            graph, _, keys = graphs.mapped(graph, keys, "cec-values", convert)
            width = len(self.matrix.columns) if raw is None else raw.width
            self._chunks = (np.nan,) * len(keys), (width,)
            keys = [[key] for key in keys]
        else:
            self._chunks = self.matrix.chunks
            if raw is not None:
                graph, _, keys = graphs.mapped(graph, keys, "cec-values", raw.rows)
        # A block and its rows' data come from one task wherever they can. A lost worker then
        # cannot leave one of them from an earlier run than the other.
        self._bundles: list[Key] = []
        columns = [list(flatten(nested_keys)) for nested_keys in (keys, *self._data_keys)]
        if self._lazy_data and all(len(column) == len(keys) for column in columns):
            graph, self._bundles = row_order.bundled(graph, columns)
            graph, _, keys = graphs.mapped(graph, self._bundles, "cec-part", itemgetter(0))
            keys = [[key] for key in keys]
        self._graph = graph
        self._keys = keys

    @property
    def shape(self) -> tuple[Any, ...]:
        return tuple(map(sum, self.grid.chunks if self.grid else self._chunks))

    @property
    def is_converted(self) -> bool:
        return self._raw is not None

    @property
    def needs_measuring(self) -> bool:
        """If not, the row data is complete, and the matrix can be encoded as it is."""
        has_unknowns = self._order.layers or np.isnan(self.shape).any()
        return bool(self._lazy_data or has_unknowns or self.is_converted)

    def apply(self, function: Callable[[Any], Any]) -> list[Any]:
        """Return a small result for each block of the matrix. This needs no cluster."""

        def compute(tasks: list[Task], keys: list[Key]) -> Any:
            graph = graphs.extended(self._graph, graphs.new_name("pass"), tasks)
            return locality.compute(graph, keys, locality.scheduler())

        return self._run_pass(function, compute)

    def measure(self, client: Client, *, keep: bool) -> None:
        """Make ``grid``, whose blocks are sure to match ``row_data``. See `measuring.retrying`."""
        cluster = Cluster(client, Settings.read().timeout)
        self.grid = Grid(self._graph, self._keys, self._chunks, cluster)
        kept: list[Key] = []
        if keep or not self._order.is_repeatable:
            kept = self._bundles or measuring.blocks_of(self.grid)
        compute = partial(self.grid.compute, keep=kept, keep_on_client=False)
        summaries = measuring.as_summaries(self._run_pass(measuring.summary_of, compute))
        self.is_sparse = any(summary.is_sparse for summary in summaries)
        self.grid = measuring.with_checks(measuring.with_sizes(self.grid, summaries), summaries)

    def _run_pass(self, function: Callable[[Any], Any], compute: Callable[..., Any]) -> list[Any]:
        """Return ``function`` of each block, and fill in ``row_data`` from the same tasks."""
        name = graphs.new_name("cec-inspect")
        blocks = self._bundles or list(flatten(self._keys))
        function = partial(_on_bundle, function) if self._bundles else function
        tasks = [Task((name, n), function, TaskRef(key)) for n, key in enumerate(blocks)]
        keys = [task.key for task in tasks]
        data_keys = list(flatten(self._data_keys))
        if self._bundles:
            results, *columns = zip(*compute(tasks, keys), strict=True)
            values = [value for column in columns for value in column]
        else:
            computed = compute(tasks, list(dict.fromkeys(keys + data_keys)))
            results = computed[: len(keys)]
            values = computed[len(keys) :]
            data_keys = list(dict.fromkeys(data_keys))
        by_key = dict(zip(data_keys, values, strict=True))
        for (label, given), nested_keys in zip(
            self._lazy_data.items(), self._data_keys, strict=True
        ):
            self.row_data[label] = graphs.finalized(given, deepmap(by_key.get, nested_keys))
        locality.require_present(self._graph)  # what went meanwhile has given zeros
        return list(results)

    def release(self) -> None:
        if self.grid is not None:
            self.grid.release()


def _on_bundle(function: Callable[[Any], Any], bundle: tuple[Any, ...]) -> tuple[Any, ...]:
    """Apply ``function`` to a bundle's block, and pass its row data on."""
    return function(bundle[0]), *bundle[1:]
