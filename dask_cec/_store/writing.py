"""Writing a store so that it is never seen half done."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cec._coding import blocks
from dask_cec._errors import MISSING_VALUES, StoreUnreachableError
from dask_cec._store import io
from dask_cec._store.layout import (
    ATTRIBUTE,
    FORMAT_VERSION,
    GENERATION,
    METADATA,
    Layout,
    Manifest,
    ShardRecord,
    checksum,
    generator_row,
    marker_key,
    new_generation,
)
from dask_cec._store.location import Location
from dask_cec._store.reading import (
    check_version,
    has_only_generations,
    require_visible,
    root_record,
)
from dask_cec._types import Array

_SLAB_BYTES = 1 << 21
_UNFINISHED = {"format_version": FORMAT_VERSION, "complete": False}


@dataclass(frozen=True)
class StripeChecksums:
    exponents: int
    shards: tuple[int, ...]


class Draft:
    """A new generation in a store. Until `commit`, whatever was there stays as it is."""

    def __init__(self, location: Location, *, overwrite: bool) -> None:
        self.location = location
        self.generation = new_generation()
        self._fresh = _is_vacant(location, overwrite=overwrite)
        # Whether a write of the manifest that gave no answer may yet take effect.
        self._is_in_doubt = False
        folder = location.folder
        self._new_folders = (
            [p for p in (folder, *folder.parents) if not p.exists()] if folder else []
        )

    def begin(self) -> None:
        if self._fresh:
            # So that what an interruption leaves is recognised, and can be overwritten.
            io.write(self.location, {METADATA: group(_UNFINISHED)})
        folders = [self.generation, f"{self.generation}/shards"]
        io.write(self.location, {f"{folder}/{METADATA}": group() for folder in folders})

    def commit(
        self, layout: Layout, parity: Array, stripes: Sequence[StripeChecksums], tolerate: int
    ) -> Manifest:
        shards = layout.data_shards + len(parity)
        for first in range(0, shards, 64):
            records = {
                shard: ShardRecord(
                    generator_row(parity, shard), tuple(s.shards[shard] for s in stripes)
                )
                for shard in range(first, min(first + 64, shards))
            }
            write_records(self.location, layout, records)
        exponents = document(layout.exponents_array())
        io.write(self.location, {f"{layout.exponents_path}/{METADATA}": exponents})

        manifest = Manifest(layout, shards, tolerate, tuple(s.exponents for s in stripes))
        self.publish(manifest.to_json())
        return manifest

    def publish(self, manifest: Mapping[str, Any]) -> None:
        require_visible(self.location, self.generation)
        self._is_in_doubt = True
        try:
            io.write(self.location, {METADATA: group(manifest)})
        except StoreUnreachableError:
            # A folder's write is over once it fails. A server may go on after it hangs up.
            self._is_in_doubt = self.location.folder is None
            raise

    def remove_older(self) -> None:
        """Remove every other generation that can be, and then raise if any remains."""
        failures = []
        for name in io.children(self.location, ""):
            if GENERATION.fullmatch(name) and name != self.generation:
                try:
                    self._remove(name)
                except StoreUnreachableError as error:
                    failures.append(error)
        if failures:
            raise failures[0]

    def _remove(self, generation: str) -> None:
        folder = self.location.folder
        if folder is not None and (folder / generation).is_symlink():
            raise StoreUnreachableError(
                f"{generation} in {self.location} is a link, and another store may use what it "
                "points to. Remove it yourself."
            )
        # The marker first: readers then see a replaced store, not a damaged one.
        io.delete(self.location, marker_key(generation))
        io.delete_folder(self.location, generation)

    def withdraw(self) -> bool:
        """Stop any further stripe from being written. False if the commit went through."""
        record = root_record(self.location)
        if record is not None and record.get("generation") == self.generation:
            return False
        if self._is_in_doubt:
            raise StoreUnreachableError(
                f"Its last write to {self.location} may yet take effect, so they are kept. The "
                "next encode with overwrite=True removes whatever is not in use."
            )
        io.delete(self.location, marker_key(self.generation))
        return True

    def discard(self) -> None:
        """Remove all that this draft made. Call it after `withdraw`, once writers have ended."""
        io.delete_folder(self.location, self.generation)
        # Somebody else may have written there since.
        if self._fresh and root_record(self.location) == _UNFINISHED:
            io.delete(self.location, METADATA)
        with suppress(OSError):
            for folder in self._new_folders:
                folder.rmdir()


def _is_vacant(location: Location, *, overwrite: bool) -> bool:
    """Return whether nothing is there. Raise if something is that may not be replaced."""
    if location.folder is not None and location.folder.is_file():
        raise FileExistsError(f"{location} is a file, not a coded store. Choose another path.")
    with location.guard("open"):
        read_only = location.writer.read_only
    if read_only:
        raise ValueError(f"{location} is read-only; encode needs a store that it can write.")
    record = root_record(location)
    if record is None:
        if not (names := io.children(location, "")):
            return True
        if not has_only_generations(names):
            raise FileExistsError(
                f"{location} exists and is not a coded store, so not even overwrite=True replaces "
                "it. Choose another path, or remove it yourself."
            )
        record = _UNFINISHED  # its manifest is lost or damaged
    if not overwrite:
        what = "a coded matrix" if record.get("complete") else "an unfinished encode"
        raise FileExistsError(
            f"{location} already holds {what}. Pass overwrite=True to replace it"
            + (", or call open_coded to use it." if record.get("complete") else ".")
        )
    check_version(location, record)
    return False


def non_finite(value: object, row: int, column: int) -> ValueError:
    return ValueError(
        f"A has {value} at row {row}, column {column}. Products would spread NaN or infinity to "
        f"other rows. {MISSING_VALUES}"
    )


def refuse_non_finite(rows: Array, first_row: int) -> None:
    if (found := blocks.first_non_finite(rows)) is not None:
        raise non_finite(rows[found], first_row + found[0], found[1])


def check_rows(
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    span: slice,
    whole: tuple[int, int],
    kept: np.dtype[Any],
) -> None:
    """Refuse a stripe that is not what the source declared."""
    if shape != (span.stop - span.start, whole[1]):
        raise ValueError(
            f"Rows {span.start} to {span.stop} of A came out with shape {shape}, which does "
            f"not fit its declared shape {whole}. Correct the chunks that A declares."
        )
    if not np.can_cast(dtype, kept):
        raise TypeError(
            f"Rows {span.start} to {span.stop} of A came out as {dtype}, which its declared "
            f"dtype cannot hold. Declare the right dtype, or convert with astype."
        )


def write_stripe(
    location: Location, layout: Layout, parity: Array, stripe: int, rows: Array
) -> StripeChecksums:
    """Encode one run of the matrix's rows into one chunk of every shard."""
    span = layout.matrix_rows(stripe)
    check_rows(rows.shape, rows.dtype, span, layout.shape, layout.dtype)
    require_visible(location, layout.generation)

    def save(first: int, chunks: Array) -> list[int]:
        items = {layout.chunk_key(first + n, stripe): io.to_bytes(c) for n, c in enumerate(chunks)}
        io.write(location, items)
        return [checksum(data) for data in items.values()]

    count, (height, width) = layout.data_shards, layout.chunk_shape
    # L parity shards at a time, so that they take no more memory than the stripe.
    chunks = np.empty((count + min(count, len(parity)), height, width), layout.dtype)
    data, exponents = chunks[:count], np.empty((count, height), np.int16)
    step = max(1, _SLAB_BYTES // (count * width * layout.dtype.itemsize))
    checksums: list[int] = []
    for first in range(0, max(1, len(parity)), count):
        mixed = chunks[count:][: len(parity) - first]
        # A slab goes through every stage while it is in cache.
        for start in range(0, height, step):
            own = slice(start, start + step)
            if not first:
                slab = rows[start * count : (start + step) * count]
                if slab.size < data[:, own].size:
                    data[:, own] = 0
                blocks.deal(slab, data[:, own])
                try:
                    exponents[:, own] = blocks.row_exponents(data[:, own])
                except FloatingPointError:
                    refuse_non_finite(slab, span.start + start * count)
            coefficients = parity[first : first + count]
            blocks.mix_unscaled(coefficients, data[:, own], exponents[:, own], mixed[:, own])
        checksums += save(count + first, mixed) if first else save(0, chunks)
    io.write(location, {layout.exponents_key(stripe): io.to_bytes(exponents)})
    return StripeChecksums(checksum(io.to_bytes(exponents)), tuple(checksums))


class ParitySaver:
    """Adds new parity shards to a finished store, or gives up quietly if it cannot be written."""

    def __init__(self, location: Location, layout: Layout, parity: Array) -> None:
        self._location, self._layout, self._parity = location, layout, parity
        self._checksums: dict[int, list[int]] = {}
        self.refusal: str | None = None

    def add(self, shard: int, stripe: int, chunk: Array) -> None:
        if self.refusal is None:
            data = io.to_bytes(chunk)
            try:
                require_visible(self._location, self._layout.generation)
                io.write(self._location, {self._layout.chunk_key(shard, stripe): data})
            except StoreUnreachableError as error:
                self.refusal = str(error)
            self._checksums.setdefault(shard, []).append(checksum(data))

    def finish(self) -> list[int]:
        """Return the shards that are now in the store."""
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


def write_records(location: Location, layout: Layout, records: Mapping[int, ShardRecord]) -> None:
    items = {
        f"{layout.shard_path(shard)}/{METADATA}": document(
            layout.shard_array(), record.to_json(layout, shard)
        )
        for shard, record in records.items()
    }
    io.write(location, items)


def group(record: Mapping[str, Any] | None = None) -> Array:
    return document({"zarr_format": 3, "node_type": "group"}, record)


def document(fields: Mapping[str, Any], record: Mapping[str, Any] | None = None) -> Array:
    text = json.dumps({**fields, "attributes": {} if record is None else {ATTRIBUTE: record}})
    return np.frombuffer(text.encode(), np.uint8)
