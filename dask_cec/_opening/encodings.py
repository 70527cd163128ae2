"""Writing a store in each scheme, and choosing between them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from dask_cec._coding import generator
from dask_cec._coding.operand import working_dtype
from dask_cec._inputs.contents import Contents, Wanted
from dask_cec._inputs.grid import Grid
from dask_cec._inputs.sources import Source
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
from dask_cec._store.extras import Extras, RowDataLayout, StoredVector
from dask_cec._store.extras_io import write_extras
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

    wanted: Wanted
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
        extras: Extras,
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
        extras: Extras,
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
        return commit_code(draft, layout, parity, stripes, self._tolerate, extras)


class ReplicatedEncoding(Encoding):
    """Writes each block of rows once. The copies are in the workers' memory."""

    sizer = staticmethod(size_replicas)

    def __init__(self, source: Source, options: Options) -> None:
        super().__init__(source, options)
        self._profile = source.profile or Profile.dense(source.shape)

    def _layout(self, generation: str, data_shards: int, stripe_bytes: int) -> ReplicatedLayout:
        return ReplicatedLayout.new(
            generation,
            self._source.shape,
            self._source.dtype,
            self._profile,
            data_shards,
            stripe_bytes,
            is_sparse=self._source.is_sparse,
            levels=self._source.levels,
            marker=self._source.filler.marker if self._source.filler else None,
        )

    def write(
        self,
        draft: Draft,
        reservation: ClientReservation,
        survey: Survey,
        sigma: Sigma,
        sizing: Sizing,
        extras: Extras,
    ) -> ReplicatedManifest:
        source = self._source
        layout = self._layout(draft.generation, sizing.data_shards, self._stripe_bytes(survey))

        def arguments_for(stripe: int) -> tuple[Any, ...]:
            return draft.location, layout.place(stripe)

        writer = StripeWriter(source, layout, tasks.copy_stripe, arguments_for, reservation)
        stripes = writer.run(survey)
        workers = list(survey.workers.values())
        usual = usual_count(workers, sigma, layout.data_shards, self._tolerate + 1)
        return commit_copies(draft, layout, stripes, self._tolerate, usual, extras)


def choose_encoding(contents: Contents, options: Options) -> Encoding:
    """Return the encoding of the scheme that the contents are for."""
    source = contents.source
    data_shards = options.data_shards
    if not contents.is_replicated:
        return CodedEncoding(source, options)
    if data_shards is not None and data_shards > max(1, source.shape[0]):
        raise ValueError(
            f"A replicated shard is a block of rows, so A's {source.shape[0]} rows cannot make "
            f"data_shards={data_shards}. Lower it, or leave it out."
        )
    return ReplicatedEncoding(source, options)


def write_beside(
    contents: Contents, draft: Draft, reservation: ClientReservation, survey: Survey, sizing: Sizing
) -> Extras:
    """Write the row data and the schema, which are the same in either scheme."""
    layout = RowDataLayout.new(draft.generation, contents.source.shape[0], sizing.data_shards)

    def arguments_for(number: int, vector: StoredVector, chunk: int) -> tuple[Any, ...]:
        return draft.location, layout, number, vector, chunk

    vectors = []
    for number, (vector, source, _) in enumerate(contents.row_data):
        arguments = partial(arguments_for, number, vector)
        writer = StripeWriter(source, layout, tasks.store_row_data, arguments, reservation)
        vectors.append(vector._replace(checksums=tuple(sums[0] for sums in writer.run(survey))))
    return write_extras(draft.location, layout, contents.schema, vectors)
