"""Reading a frame that has categories, gaps or row data. A Dask frame's files are read once."""

import difflib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from dask.core import flatten
from dask.typing import Key

from dask_cec._inputs import arrays, columns, frames, lazy, order
from dask_cec._inputs.gaps import GapRule
from dask_cec._inputs.grid import Cluster, Grid
from dask_cec._inputs.pieces import Facts, Findings, Piece, Request, names_of, repeated
from dask_cec._inputs.row_sources import RowSource
from dask_cec._inputs.sources import Source
from dask_cec._planning.replicated.blocks import Profile
from dask_cec._protocol.internals import graphs, row_order
from dask_cec._protocol.internals.graphs import DataNode, Task, TaskRef
from dask_cec._store.extras import StoredVector


def has_text(given: Any) -> bool:
    """Whether it is a frame with a column that is not numbers. Of Dask's, only the types tell."""
    if not frames.is_frame(given):
        return False
    doubtful = [n for n, dtype in enumerate(given.dtypes) if columns.may_be_text(dtype)]
    if frames.is_dask_frame(given):
        return bool(doubtful)
    return not all(frames.holds_numbers(given.iloc[:, place]) for place in doubtful)


def is_table(given: Any, *, is_plain: bool) -> bool:
    """Whether it is a frame to be read here. One of plain or sparse numbers is an array."""
    if has_text(given):
        return True
    return frames.is_frame(given) and not is_plain and not frames.has_sparse_columns(given)


def request_for(
    frame: Any, row_data: Sequence[str], categorical: Sequence[str], drop_first: bool, gaps: GapRule
) -> Request:
    """Check the names of a frame's columns, and those that `encode` was given."""
    names = names_of(frame)
    if twice := repeated(names):
        raise ValueError(f"A has two columns named {twice[0]!r}. Rename or drop one of them.")
    for name, dtype in zip(names, frame.dtypes, strict=True):
        columns.refuse_dates(name, dtype)  # before any file is read
    require_known(row_data, names, "row_data")
    features = tuple(name for name in names if name not in row_data)
    require_known(categorical, features, "categorical")
    return Request(features, tuple(row_data), frozenset(categorical), drop_first, gaps)


def require_known(given: Sequence[str], names: Sequence[str], argument: str) -> None:
    known = set(names)
    for name in given:
        if name not in known:
            nearest = difflib.get_close_matches(name, names, cutoff=0)
            raise ValueError(
                f"{argument} names {name!r}, which is no column. The nearest names are {nearest}."
            )


def without_columns(frame: Any, names: Sequence[str]) -> tuple[Any, dict[str, Any]]:
    """Return a frame less some columns, and those by name."""
    require_known(names, names_of(frame), "row_data")
    labels = dict(zip(names_of(frame), frame.columns, strict=True))
    taken = {name: frame[labels[name]] for name in names}
    return frame.drop(columns=[labels[name] for name in names]), taken


class ReadTable(NamedTuple):
    findings: Findings
    # In the type that its numbers would have with no gaps.
    source: Source
    row_data: list[RowSource]


def read(
    frame: Any, request: Request, row_arrays: Mapping[str, Any], cluster: Cluster, held: ExitStack
) -> ReadTable:
    """Read a frame, and those of ``row_arrays`` that come from its own tasks."""
    if frames.is_dask_frame(frame):
        findings, source_of = _read_partitions(frame, request, row_arrays, cluster, held)
    else:
        findings, source_of = _read_in_memory(frame, request)
    schema = findings.schema
    height = sum(findings.heights)
    source = Source((height, findings.width), findings.dtype, source_of(None))
    if schema.categories:
        entries_in_a_row = len(findings.counts.gaps) + len(schema.categories)
        levels = tuple(category.width for category in schema.categories)
        source = replace(source, profile=Profile.dense((height, entries_in_a_row)), levels=levels)
    row_data = [
        RowSource(
            StoredVector(name, dtype.name, None),
            Source((height, 1), dtype, source_of(name)),
            schema.texts.get(name),
        )
        for name, dtype in findings.row_dtypes.items()
    ]
    return ReadTable(findings, source, row_data)


def _recoded(name: str | None, number: int, findings: Findings, piece: Piece) -> Any:
    """Return a piece's rows of the matrix, or of the row data that has this name."""
    if name is None:
        return findings.rows(number, piece)
    return findings.row_data(name, number, piece)


def _read_in_memory(frame: Any, request: Request) -> tuple[Findings, Any]:
    piece = Piece.of(request, frame, {})
    findings = Findings.of(request, Facts.of(request.gaps, piece))
    return findings, lambda name: _recoded(name, 0, findings, piece).__getitem__


def _piece_of(request: Request, names: Sequence[str], bundle: Any) -> Piece:
    """Read a partition, or a tuple of one and its blocks of row data, which have these names."""
    frame, *beside = bundle if names else [bundle]
    return Piece.of(request, frame, dict(zip(names, beside, strict=True)))


def _read_partitions(
    frame: Any, request: Request, row_arrays: Mapping[str, Any], cluster: Cluster, held: ExitStack
) -> tuple[Findings, Any]:
    """The workers keep the pieces, which are about one copy of the matrix, until it is written."""
    graph, keys, names = _with_row_data(frame, row_arrays)
    graph, _, keys = graphs.mapped(graph, keys, "cec-piece", partial(_piece_of, request, names))
    grid = Grid(graph, [[key] for key in keys], (), cluster)
    held.callback(grid.release)
    facts_of = partial(Facts.of, request.gaps)
    settle = partial(Findings.of, request)
    (findings,) = grid.reduce([keys], facts_of, Facts.joined, settle, keep=keys)

    def grid_of(name: str | None) -> Grid:
        stem = graphs.new_name("cec-recoded")
        shared = DataNode((f"{stem}-schema", 0), findings)
        tasks = [
            Task((stem, n), partial(_recoded, name, n), TaskRef(shared.key), TaskRef(key))
            for n, key in enumerate(keys)
        ]
        recoded = replace(
            grid,
            graph=graphs.extended(graph, stem, [shared, *tasks]),
            keys=[[task.key] for task in tasks],
            chunks=(findings.heights, (findings.width if name is None else 1,)),
        )
        # The matrix is written last, and only that frees the pieces.
        return recoded if name is None else recoded.detached()

    return findings, grid_of


def _with_row_data(frame: Any, row_arrays: Mapping[str, Any]) -> tuple[Any, list[Key], list[str]]:
    """Return a graph, a key for each partition, and the names of the row data beside it."""
    given = {name: arrays.unlabelled(values) for name, values in row_arrays.items()}
    vectors = {name: v for name, v in given.items() if lazy.is_lazy(v) and v.ndim == 1}
    if vectors:
        joint = row_order.joint_graph([frame, *vectors.values()])
        is_apart = row_order.apart_from_first(joint.graph, joint.keys)
        partitions, *all_keys = (list(flatten(keys)) for keys in joint.keys)
        paired = {}
        for n, (name, values) in enumerate(vectors.items()):
            if order.conflict(joint.orders[0], joint.orders[1 + n]):
                raise order.conflict_error(f"row_data[{name!r}]")
            order.require_persisted_together(frame, values, f"row_data[{name!r}]")
            if not is_apart[n] and len(all_keys[n]) == len(partitions):
                paired[name] = all_keys[n]
        if paired:
            graph, bundles = row_order.bundled(joint.graph, [partitions, *paired.values()])
            return graph, bundles, list(paired)
    return *graphs.partitions_of(frame), []
