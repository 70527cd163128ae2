"""Writing a coded store's stripes and records, and adding parity to it later."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dask_cec._coding import blocks
from dask_cec._errors import StoreUnreachableError
from dask_cec._store import io
from dask_cec._store.checks import SLAB_BYTES, check_rows, refuse_non_finite
from dask_cec._store.coded.layout import (
    CodedLayout,
    CodedManifest,
    ShardRecord,
    generator_row,
)
from dask_cec._store.draft import Draft
from dask_cec._store.drivers import REQUESTS_AT_ONCE
from dask_cec._store.extras import Extras
from dask_cec._store.format import METADATA, checksum, document
from dask_cec._store.location import Location
from dask_cec._store.manifests import require_visible
from dask_cec._types import Array


@dataclass(frozen=True)
class WrittenStripe:
    """The checksums of its exponents and of its shards, and what was seen of its columns."""

    exponents: int
    shards: tuple[int, ...]
    has_unequal_columns: bool


def write_stripe(
    location: Location, layout: CodedLayout, parity: Array, stripe: int, rows: Array
) -> WrittenStripe:
    """Encode one run of the matrix's rows into one chunk of every shard."""
    span = layout.matrix_rows(stripe)
    check_rows(rows.shape, rows.dtype, span, layout.shape, layout.dtype)
    require_visible(location, layout.generation)

    def save(first: int, chunks: Array) -> list[int]:
        """Write the chunks of consecutive shards from ``first``, and return their checksums."""
        items = {layout.chunk_key(first + n, stripe): io.to_bytes(c) for n, c in enumerate(chunks)}
        io.write(location, items)
        return [checksum(data) for data in items.values()]

    count = layout.data_shards
    height, width = layout.chunk_shape
    # L parity shards at a time, so that they take no more memory than the stripe.
    chunks = np.empty((count + min(count, len(parity)), height, width), layout.dtype)
    data = chunks[:count]
    exponents = np.empty((count, height), np.int16)
    step = max(1, SLAB_BYTES // (count * width * layout.dtype.itemsize))
    checksums: list[int] = []
    peaks = np.zeros(width)
    for first in range(0, max(1, len(parity)), count):
        mixed = chunks[count:][: len(parity) - first]
        # A slab goes through every stage while it is in cache.
        for start in range(0, height, step):
            slab_rows = slice(start, start + step)
            if first == 0:  # the data are dealt out once, with the first parity
                slab = rows[start * count : (start + step) * count]
                if slab.size < data[:, slab_rows].size:
                    data[:, slab_rows] = 0
                blocks.deal(slab, data[:, slab_rows])
                try:
                    exponents[:, slab_rows] = blocks.row_exponents(data[:, slab_rows])
                except FloatingPointError:
                    refuse_non_finite(slab, span.start + start * count)
                peaks = np.maximum(peaks, blocks.column_peaks(data[:, slab_rows]))
            coefficients = parity[first : first + count]
            blocks.mix_unscaled(
                coefficients, data[:, slab_rows], exponents[:, slab_rows], mixed[:, slab_rows]
            )
        if first == 0:
            checksums += save(0, chunks)
        else:
            checksums += save(count + first, mixed)
    io.write(location, {layout.exponents_key(stripe): io.to_bytes(exponents)})
    are_unequal = blocks.are_unequal(peaks, len(rows))
    return WrittenStripe(checksum(io.to_bytes(exponents)), tuple(checksums), are_unequal)


class ParitySaver:
    """Adds new parity shards to a finished store, or gives up quietly if it cannot be written."""

    def __init__(self, location: Location, layout: CodedLayout, parity: Array) -> None:
        self._location = location
        self._layout = layout
        self._parity = parity
        self._checksums: dict[int, list[int]] = {}
        self.refusal: str | None = None

    def add(self, shard: int, stripe: int, chunk: Array) -> None:
        """Write one chunk of a new shard. Its stripes must come in order."""
        if self.refusal is None:
            data = io.to_bytes(chunk)
            try:
                require_visible(self._location, self._layout.generation)
                io.write(self._location, {self._layout.chunk_key(shard, stripe): data})
            except StoreUnreachableError as error:
                self.refusal = str(error)
            self._checksums.setdefault(shard, []).append(checksum(data))

    def finish(self) -> list[int]:
        """Write the new shards' records. Return the shards that are now in the store."""
        if self.refusal is None and self._checksums:
            records = {
                shard: ShardRecord(generator_row(self._parity, shard), tuple(checksums))
                for shard, checksums in self._checksums.items()
            }
            try:
                # A write would bring back a folder that has been deleted.
                require_visible(self._location, self._layout.generation)
                write_records(self._location, self._layout, records)
            except StoreUnreachableError as error:
                self.refusal = str(error)
        return list(self._checksums) if self.refusal is None else []


def write_records(
    location: Location, layout: CodedLayout, records: Mapping[int, ShardRecord]
) -> None:
    """Write each shard's ``zarr.json``, which makes it part of the store."""
    items = {
        f"{layout.shard_path(shard)}/{METADATA}": document(
            layout.shard_array(), record.to_json(layout, shard)
        )
        for shard, record in records.items()
    }
    io.write(location, items)


def commit_code(
    draft: Draft,
    layout: CodedLayout,
    parity: Array,
    stripes: Sequence[WrittenStripe],
    tolerate: int,
    extras: Extras = Extras(),  # noqa: B008 (it is frozen)
) -> CodedManifest:
    """Complete the store, given what `write_stripe` returned for each stripe."""
    shards = layout.data_shards + len(parity)
    for first in range(0, shards, REQUESTS_AT_ONCE):
        records = {
            shard: ShardRecord(
                generator_row(parity, shard), tuple(s.shards[shard] for s in stripes)
            )
            for shard in range(first, min(first + REQUESTS_AT_ONCE, shards))
        }
        write_records(draft.location, layout, records)
    exponents = document(layout.exponents_array())
    io.write(draft.location, {f"{layout.exponents_path}/{METADATA}": exponents})

    checksums = tuple(stripe.exponents for stripe in stripes)
    are_unequal = any(stripe.has_unequal_columns for stripe in stripes)
    manifest = CodedManifest(layout, shards, tolerate, checksums, are_unequal, extras)
    draft.publish(manifest.to_json())
    return manifest
