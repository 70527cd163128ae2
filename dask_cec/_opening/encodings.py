"""Writing a store in each scheme, and choosing between them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from distributed import Client

from dask_cec._coding import conversion, generator
from dask_cec._coding.operand import working_dtype
from dask_cec._errors import in_bytes
from dask_cec._inputs.grid import Cluster, Grid
from dask_cec._inputs.inspection import InputMatrix, inspect_matrix, measured
from dask_cec._inputs.sources import Source, dense_source, sparse_source
from dask_cec._opening.reservation import ClientReservation
from dask_cec._opening.stripes import StripeWriter
from dask_cec._placement.coded.sizing import size_code
from dask_cec._placement.replicated.sizing import size_replicas, usual_count
from dask_cec._placement.sizing import Sigma, Sizing
from dask_cec._planning.replicated.blocks import Profile
from dask_cec._protocol.internals.row_order import RowOrder
from dask_cec._protocol.messages import Survey
from dask_cec._protocol.settings import Settings
from dask_cec._store.coded.layout import CodedLayout, CodedManifest
from dask_cec._store.coded.writing import WrittenStripe, commit_code
from dask_cec._store.draft import Draft
from dask_cec._store.manifests import Manifest
from dask_cec._store.replicated.layout import ReplicatedLayout, ReplicatedManifest
from dask_cec._store.replicated.stripes import commit_copies
from dask_cec._worker import tasks

# An encode task and its waiting input take about four stripes; keep that to an eighth of a worker.
_STRIPES_PER_MEMORY = 32
# To follow small chunks, stripes shrink by up to this factor.
_MAX_STRIPE_SHRINKAGE = 8


@dataclass(frozen=True)
class Options:
    """What `encode` was asked for, besides where to write. The counts have been checked."""

    dtype: Any
    scheme: str | None
    tolerate: int
    data_shards: int | None
    sigma: int | Mapping[str, int] | None
    settings: Settings
    # What decides the order of the matrix's rows.
    order: RowOrder


class Encoding(ABC):
    """What an encode does that differs between the schemes."""

    # Chooses the number of shards for the workers present.
    sizer: ClassVar["staticmethod[..., Sizing]"]

    def __init__(self, source: Source, options: Options) -> None:
        self._source = source
        self._tolerate = options.tolerate
        self._settings = options.settings

    @abstractmethod
    def _layout(
        self, generation: str, data_shards: int, stripe_bytes: int
    ) -> CodedLayout | ReplicatedLayout:
        """Return the store's layout for this many data shards, and stripes of this size."""

    def footprint(self, data_shards: int) -> tuple[int, int]:
        """Return the bytes that a worker needs for each shard, and for the rows' exponents."""
        layout = self._layout("", data_shards, self._settings.stripe_bytes)
        return layout.shard_bytes, layout.exponent_bytes

    def _stripe_bytes(self, survey: Survey) -> int:
        """Return ``cec.stripe-size``, or less if some worker's threads lack the memory."""
        tightest = min(
            worker.memory // survey.threads[address] for address, worker in survey.workers.items()
        )
        return min(self._settings.stripe_bytes, tightest // _STRIPES_PER_MEMORY)

    @abstractmethod
    def write(
        self,
        draft: Draft,
        reservation: ClientReservation,
        survey: Survey,
        sigma: Sigma,
        sizing: Sizing,
    ) -> Manifest:
        """Write every stripe, and commit the draft."""


class CodedEncoding(Encoding):
    """Writes data shards and parity."""

    sizer = staticmethod(size_code)

    def _layout(self, generation: str, data_shards: int, stripe_bytes: int) -> CodedLayout:
        shape = self._source.shape
        dtype = working_dtype(self._source.dtype)
        return CodedLayout.new(generation, shape, dtype, data_shards, stripe_bytes)

    def _layout_along_chunks(
        self, generation: str, data_shards: int, stripe_bytes: int
    ) -> CodedLayout:
        """Let stripes end about where the source's chunks do, so that few rows change workers."""
        layout = self._layout(generation, data_shards, stripe_bytes)
        grid = self._source.rows
        if not isinstance(grid, Grid):
            return layout
        heights, widths = grid.chunks
        if len(widths) > 1 or len(set(heights[:-1])) != 1:
            return layout
        height = heights[0]
        size = height * layout.shape[1] * layout.dtype.itemsize
        if size * _MAX_STRIPE_SHRINKAGE < stripe_bytes:
            return layout
        stripes_per_chunk = -(-size // stripe_bytes)
        chunk_rows = max(1, round(height / stripes_per_chunk / data_shards))
        return replace(layout, chunk_rows=chunk_rows)

    def write(
        self,
        draft: Draft,
        reservation: ClientReservation,
        survey: Survey,
        sigma: Sigma,
        sizing: Sizing,
    ) -> CodedManifest:
        data_shards = sizing.data_shards
        source = self._source
        layout = self._layout_along_chunks(
            draft.generation, data_shards, self._stripe_bytes(survey)
        )
        # Even a small cluster gets parity, which is also what repairs a damaged store.
        shards = max(sizing.shards, data_shards + self._tolerate)
        shards = min(shards, int(self._settings.store_growth * data_shards))
        parity = generator.extend(np.empty((0, data_shards)), shards - data_shards)

        def arguments_for(stripe: int) -> tuple[Any, ...]:
            return draft.location, layout, parity, stripe

        writer = StripeWriter(source, layout, tasks.encode_stripe, arguments_for, reservation)
        stripes = [
            WrittenStripe(exponents, tuple(checksums), bool(are_unequal))
            for exponents, *checksums, are_unequal in writer.run(survey)
        ]
        return commit_code(draft, layout, parity, stripes, self._tolerate)


class ReplicatedEncoding(Encoding):
    """Writes each block of rows once. The copies are in the workers' memory."""

    sizer = staticmethod(size_replicas)

    def __init__(self, source: Source, options: Options, profile: Profile | None) -> None:
        """Only a sparse source has a profile of its own."""
        super().__init__(source, options)
        self._is_sparse = profile is not None
        self._profile = profile or Profile.dense(source.shape)

    def _layout(self, generation: str, data_shards: int, stripe_bytes: int) -> ReplicatedLayout:
        return ReplicatedLayout.new(
            generation,
            self._source.shape,
            self._source.dtype,
            self._profile,
            data_shards,
            stripe_bytes,
            is_sparse=self._is_sparse,
        )

    def write(
        self,
        draft: Draft,
        reservation: ClientReservation,
        survey: Survey,
        sigma: Sigma,
        sizing: Sizing,
    ) -> ReplicatedManifest:
        source = self._source
        layout = self._layout(draft.generation, sizing.data_shards, self._stripe_bytes(survey))

        def arguments_for(stripe: int) -> tuple[Any, ...]:
            return draft.location, layout.place(stripe)

        writer = StripeWriter(source, layout, tasks.copy_stripe, arguments_for, reservation)
        stripes = writer.run(survey)
        workers = list(survey.workers.values())
        usual = usual_count(workers, sigma, layout.data_shards, self._tolerate + 1)
        return commit_copies(draft, layout, stripes, self._tolerate, usual)


@contextmanager
def choose_encoding(
    given: Any, options: Options, client: Client, *, keep: bool
) -> Iterator[Encoding]:
    """Check what `encode` was given, and settle its scheme. Nothing is written yet.

    With ``keep``, workers keep a Dask matrix's blocks from the pass that measures them.
    """
    scheme = options.scheme
    settings = options.settings
    is_known = isinstance(scheme, str) and scheme in ("coded", "replicated")
    if scheme is not None and not is_known:
        raise ValueError(f'scheme must be "coded", "replicated" or None; got {scheme!r}.')
    cluster = Cluster(client, settings.timeout)
    inspected = inspect_matrix(given, settings.stripe_bytes, cluster, is_coded=scheme == "coded")
    try:
        yield _encoding(inspected, options, keep)
    finally:
        if inspected.grid is not None:
            inspected.grid.release()


def _encoding(inspected: InputMatrix, options: Options, keep: bool) -> Encoding:
    """Check the options against the matrix, measure it if need be, and return its encoding."""
    dtype = options.dtype
    scheme = options.scheme
    data_shards = options.data_shards
    if inspected.is_sparse and scheme == "coded":
        raise ValueError(_sparse_is_not_coded(inspected.matrix))
    is_replicated = inspected.is_sparse or scheme == "replicated"
    profile = None
    if dtype is not None:
        dtype = conversion.as_kept_dtype(dtype, is_replicated=is_replicated)
        conversion.check_conversion(inspected.dtype, dtype)
    inspected = measured(inspected, options.order, keep=keep)
    if inspected.is_sparse:
        source, profile = sparse_source(inspected)
        source = source.kept_as(dtype)
    else:
        source = dense_source(inspected, dtype, options.settings.stripe_bytes)
    if not is_replicated:
        return CodedEncoding(source, options)
    if data_shards is not None and data_shards > max(1, source.shape[0]):
        raise ValueError(
            f"A replicated shard is a block of rows, so A's {source.shape[0]} rows cannot make "
            f"data_shards={data_shards}. Lower it, or leave it out."
        )
    return ReplicatedEncoding(source, options, profile)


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
