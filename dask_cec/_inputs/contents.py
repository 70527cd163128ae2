"""All that an encode is to write: the matrix, its schema and its row data."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_cec._coding import conversion
from dask_cec._coding.operand import working_dtype
from dask_cec._errors import in_bytes, warn
from dask_cec._inputs import frames, gaps, pieces, row_sources, tables
from dask_cec._inputs.gaps import Filler, GapCounts, GapRule
from dask_cec._inputs.grid import Cluster, Grid
from dask_cec._inputs.inspection import InputMatrix, inspect_matrix, measured
from dask_cec._inputs.joint import JointRows
from dask_cec._inputs.order import EncodedOrder
from dask_cec._inputs.row_sources import RowSource
from dask_cec._inputs.sources import Source, dense_source, sparse_source
from dask_cec._protocol.internals.row_order import RowOrder
from dask_cec._store.schema import Schema


@dataclass(frozen=True)
class Wanted:
    """What `encode` was asked to make of its matrix."""

    dtype: Any = None
    scheme: str | None = None
    gaps: GapRule = GapRule()  # noqa: RUF009 (a tuple)
    categorical: tuple[str, ...] = ()
    drop_first: bool = False
    # Row data: the frame's own columns, or other arrays by name.
    row_columns: tuple[str, ...] = ()
    row_arrays: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def checked(
        cls,
        dtype: Any,
        scheme: Any,
        gaps: GapRule,
        categorical: Any,
        drop_first: Any,
        row_data: Any,
    ) -> "Wanted":
        is_known = isinstance(scheme, str) and scheme in ("coded", "replicated")
        if scheme is not None and not is_known:
            raise ValueError(f'scheme must be "coded", "replicated" or None; got {scheme!r}.')
        if not isinstance(drop_first, bool | np.bool_):
            raise TypeError(f"drop_first must be True or False; got {drop_first!r}.")
        wanted = cls(dtype, scheme, gaps, _names(categorical, "categorical"), bool(drop_first))
        if not isinstance(row_data, Mapping):
            return replace(wanted, row_columns=_names(row_data, "row_data"))
        if not all(isinstance(name, str) for name in row_data):
            raise TypeError(f"row_data's names must be text; got {list(row_data)!r}.")
        return replace(wanted, row_arrays=dict(row_data))

    @property
    def is_plain(self) -> bool:
        """Whether a frame's columns are all to be features, as they are."""
        return not (self.gaps.is_given or self.categorical or self.row_columns or self.row_arrays)


def _names(given: Any, argument: str) -> tuple[str, ...]:
    if given is None:
        return ()
    labels = [given] if isinstance(given, str) else given
    is_data = getattr(getattr(given, "dtype", None), "kind", "O") not in "OUT"
    if is_data or not isinstance(labels, Iterable) or frames.is_dask_frame(given):
        mapping = ", or a mapping from name to array" if argument == "row_data" else ""
        raise TypeError(f"{argument} must be a list of names{mapping}; got {type(given).__name__}.")
    return tuple(dict.fromkeys(map(str, labels)))


class Contents(NamedTuple):
    source: Source
    is_replicated: bool
    # None if there is nothing to record.
    schema: Schema | None
    row_data: list[RowSource]


def read_contents(
    given: Any,
    wanted: Wanted,
    order: RowOrder,
    cluster: Cluster,
    stripe_bytes: int,
    held: ExitStack,
    *,
    keep: bool,
) -> Contents:
    """Check and measure what `encode` was given. ``held`` frees whatever workers keep of it.

    With ``keep``, they keep a Dask array's blocks from the pass that measures them.
    """
    if tables.is_table(given, is_plain=wanted.is_plain):
        contents = _of_table(given, wanted, cluster, held)
    else:
        if frames.is_frame(given) and wanted.row_columns:  # its other columns are to stay sparse
            given, row_arrays = tables.without_columns(given, wanted.row_columns)
            wanted = replace(wanted, row_columns=(), row_arrays=row_arrays)
        inspected = inspect_matrix(given, stripe_bytes, cluster, is_coded=wanted.scheme == "coded")
        if inspected.grid is not None:
            held.callback(inspected.grid.release)
        contents = _of_array(inspected, wanted, order, stripe_bytes, _plain_names(given), keep)

    row_data = {source.vector.name: source for source in contents.row_data}
    encoded_order = EncodedOrder.of(given, order, has_changed=keep) if wanted.row_arrays else None
    for name, values in wanted.row_arrays.items():
        if name not in row_data:
            assert encoded_order is not None
            encoded_order.check(values, f"row_data[{name!r}]")
            row_data[name] = row_sources.of_array(name, values, contents.source.shape[0], cluster)
    schema = contents.schema
    if texts := {name: source.texts for name, source in row_data.items() if source.texts}:
        schema = replace(schema or Schema(), texts=texts)
    in_order = [row_data[name] for name in wanted.row_columns or wanted.row_arrays]
    return contents._replace(schema=schema, row_data=in_order)


def _plain_names(given: Any) -> tuple[str, ...] | None:
    """Return the names of a frame of numbers, if it has any that can be kept."""
    frame = given.matrix if isinstance(given, JointRows) and not given.is_converted else given
    if not frames.is_frame(frame) or not all(isinstance(label, str) for label in frame.columns):
        return None
    names = pieces.names_of(frame)
    if twice := pieces.repeated(names):
        warn(f"A has two columns named {twice[0]!r}, so no names are kept. Rename one of them.")
        return None
    return tuple(names) or None


def _of_table(frame: Any, wanted: Wanted, cluster: Cluster, held: ExitStack) -> Contents:
    request = tables.request_for(
        frame, wanted.row_columns, wanted.categorical, wanted.drop_first, wanted.gaps
    )
    table = tables.read(frame, request, wanted.row_arrays, cluster, held)
    findings = table.findings
    schema = findings.schema
    source = table.source
    if schema.categories and wanted.scheme == "coded":
        raise ValueError(
            f"Column {schema.categories[0].name!r} is a category, and coded shards would need a "
            'column of numbers for each level. Leave out scheme="coded", or drop the column.'
        )
    is_replicated = bool(schema.categories) or _wants_replicas(wanted, source.dtype)
    dtype = _asked_dtype(wanted, source.dtype, is_replicated)
    if schema.categories:
        if (dtype or source.dtype).kind == "c" or (dtype and dtype.kind != "f"):
            raise TypeError(
                f"Beside categories, numbers are kept as float32 or float64; got "
                f"{dtype or source.dtype}. Pass one of those as dtype, or drop complex columns."
            )
        dtype = dtype or working_dtype(source.dtype)
    elif not all(isinstance(label, str) for label in frame.columns):
        schema = replace(schema, numbers=None)
    # The pieces may be wider than the matrix, to hold NaN.
    source = source.kept_as(
        dtype or (source.dtype if is_replicated else working_dtype(source.dtype))
    )
    if wanted.gaps.impute is not None:
        source = _filled(source, findings.counts, wanted, is_replicated)
        schema = replace(schema, fills=source.fills)
    return Contents(source, is_replicated, schema, table.row_data)


def _of_array(
    inspected: InputMatrix,
    wanted: Wanted,
    order: RowOrder,
    stripe_bytes: int,
    names: tuple[str, ...] | None,
    keep: bool,
) -> Contents:
    rule = wanted.gaps
    if wanted.categorical or wanted.row_columns:
        raise TypeError(
            "categorical and a list in row_data name the columns of a frame, and A is none. Pass "
            "a pandas or Dask frame, or give row_data a mapping from name to array."
        )
    _require_a_marker(rule.missing, inspected)
    if inspected.is_sparse and wanted.scheme == "coded":
        raise ValueError(_sparse_is_not_coded(inspected.matrix))
    is_replicated = inspected.is_sparse or _wants_replicas(wanted, inspected.dtype)
    dtype = _asked_dtype(wanted, inspected.dtype, is_replicated)
    if rule.is_given:
        _require_real(dtype or inspected.dtype)
    inspected = measured(inspected, order, keep=keep)
    if inspected.is_sparse:
        source = sparse_source(inspected).kept_as(dtype)
    else:
        source = dense_source(inspected, dtype, stripe_bytes, may_have_gaps=rule.is_given)
    if not rule.is_given:
        return Contents(source, is_replicated, Schema(names) if names else None, [])
    counts = _count_gaps(source, rule, stripe_bytes)
    counts.check(rule, names or range(source.shape[1]))
    if rule.impute is not None:
        source = _filled(source, counts, wanted, is_replicated)
    return Contents(source, is_replicated, Schema(names, (), source.fills, rule.missing), [])


def _require_a_marker(missing: str | float | None, inspected: InputMatrix) -> None:
    """Refuse a value that could mark no gap in an array, and would let its gaps pass for data."""
    if missing is None:
        return
    dtype = inspected.dtype
    is_held = not isinstance(missing, str) and (dtype.kind in "fc" or gaps.holds(dtype, missing))
    if not is_held or (inspected.is_sparse and missing == 0):
        raise ValueError(
            f"missing={missing!r} cannot mark a gap in this A. Give a number that {dtype} holds, "
            "which for a sparse matrix is not 0."
        )


def _wants_replicas(wanted: Wanted, dtype: np.dtype[Any]) -> bool:
    """Small integers with gaps are replicated by default, since only that keeps them small."""
    if wanted.scheme is not None or wanted.gaps.impute is None:
        return wanted.scheme == "replicated"
    if wanted.dtype is not None:
        dtype = conversion.as_kept_dtype(wanted.dtype, is_replicated=True)
    return gaps.is_small_integer(dtype)


def _asked_dtype(wanted: Wanted, own: np.dtype[Any], is_replicated: bool) -> np.dtype[Any] | None:
    if wanted.dtype is None:
        return None
    dtype = conversion.as_kept_dtype(wanted.dtype, is_replicated=is_replicated)
    conversion.check_conversion(own, dtype)
    return dtype


def _require_real(dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise TypeError(f"impute and missing are for real numbers; got {dtype}. Fill A yourself.")


def _filled(source: Source, counts: GapCounts, wanted: Wanted, is_replicated: bool) -> Source:
    _require_real(source.dtype)
    dtype = source.dtype if is_replicated else working_dtype(source.dtype)
    filler = Filler.of(counts, wanted.gaps, dtype, may_mark=not source.is_sparse)
    if wanted.dtype is not None and dtype.kind != "f" and filler.dtype.kind == "f":
        raise ValueError(f"dtype={dtype} cannot hold the fills of A's gaps. Pass a float dtype.")
    return replace(source.kept_as(filler.dtype), filler=filler)


def _added(first: GapCounts, *rest: GapCounts) -> GapCounts:
    return sum(rest, first)


def _count_gaps(source: Source, rule: GapRule, stripe_bytes: int) -> GapCounts:
    """Take a pass over an array, on the workers if they can read it."""
    count = partial(GapCounts.of, missing=rule.missing)
    if isinstance(source.rows, Grid):
        down_each_column = [list(keys) for keys in zip(*source.rows.keys, strict=True)]
        parts = source.rows.reduce(down_each_column, count, _added)
        return GapCounts.side_by_side(parts)
    height, width = source.shape
    step = height if source.is_sparse else stripe_bytes // max(1, width * source.dtype.itemsize)
    total = GapCounts.of_nothing(width)
    for top in range(0, height, max(1, step)):
        total += count(source.rows(slice(top, top + max(1, step))))
    return total


def _sparse_is_not_coded(matrix: Any) -> str:
    """Return the message that refuses to code a sparse matrix, with what that would cost."""
    entry_bytes = working_dtype(matrix.dtype).itemsize
    size = np.prod(matrix.shape, dtype=float) * entry_bytes
    dense = f"{entry_bytes} bytes for every entry" if np.isnan(size) else in_bytes(int(size))
    comparison = ""
    entries = getattr(matrix, "nnz", None)
    if entries is not None:
        replica_bytes = entries * (matrix.dtype.itemsize + np.dtype(np.int32).itemsize)
        comparison = f", where a replica takes about {in_bytes(replica_bytes)}"
    how = ", as from .toarray()" if hasattr(type(matrix), "toarray") else ""
    return (
        f"A is sparse, and coded shards are dense: they would take {dense} and their parity"
        f'{comparison}. Leave out scheme="coded", or encode a dense copy{how}.'
    )
