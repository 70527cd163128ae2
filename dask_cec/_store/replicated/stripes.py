"""Writing and reading the stripes of a replicated store. Damage is named, but cannot be mended."""

import copy
import json
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dask_cec._coding.conversion import narrowed
from dask_cec._errors import CorruptShardError
from dask_cec._kernels.csr import Csr
from dask_cec._kernels.dense import Dense
from dask_cec._kernels.gapped import Gapped
from dask_cec._kernels.rows import RowBlock
from dask_cec._kernels.table import Table
from dask_cec._store import io
from dask_cec._store.checks import NonFiniteError, check_rows, refuse_non_finite
from dask_cec._store.draft import Draft
from dask_cec._store.drivers import REQUESTS_AT_ONCE
from dask_cec._store.extras import Extras
from dask_cec._store.format import METADATA, checksum, document, group, zarr_array
from dask_cec._store.location import Location
from dask_cec._store.manifests import require_visible
from dask_cec._store.reading import Flaw, Reader
from dask_cec._store.replicated.layout import ReplicatedLayout, ReplicatedManifest, StripePlace
from dask_cec._types import Array


def _metadata(shape: tuple[int, ...], dtype: np.dtype[Any]) -> dict[str, Any]:
    """Return the Zarr metadata of an array that is one chunk."""
    return zarr_array(shape, tuple(max(1, length) for length in shape), dtype)


def _chunk_key(path: str, shape: tuple[int, ...]) -> str:
    return f"{path}/c{'.0' * len(shape)}"


def write_copy(
    location: Location, place: StripePlace, rows: Array | Csr | Table, *, is_converted: bool = False
) -> list[int]:
    """Store one stripe. Return how many entries it has, and then its arrays' checksums."""
    first = place.rows.start
    kept = place.dtype
    check_rows(rows.shape, kept if is_converted else rows.dtype, place.rows, place.shape, kept)
    items = {}
    if isinstance(rows, Csr):
        rows = _canonical(rows, first, kept)
        parts = [rows.data, rows.indices, rows.indptr]
        items[f"{place.path}/{METADATA}"] = group()
    elif isinstance(rows, Table):
        parts = [narrowed(rows.data, kept, first), rows.codes]
        items[f"{place.path}/{METADATA}"] = group()
    else:
        if rows.dtype.kind in "fc":
            refuse_non_finite(rows, first)
        parts = [narrowed(rows, kept, first)]
    entries = parts[0].size
    checksums = []
    for (path, (shape, dtype)), part in zip(place.arrays(entries).items(), parts, strict=True):
        items[f"{path}/{METADATA}"] = document(_metadata(shape, dtype))
        if part.size:
            data = io.to_bytes(part.astype(dtype, copy=False))
            items[_chunk_key(path, shape)] = data
            checksums.append(checksum(data))
        else:
            checksums.append(0)  # an empty array has no chunk
    require_visible(location, place.generation)
    io.write(location, items)
    return [entries, *checksums]


def _canonical(rows: Csr, first_row: int, dtype: np.dtype[Any]) -> Csr:
    """Return checked rows with sorted columns, no duplicates and no zeros. ``rows`` may change."""
    if len(rows.indices) and not 0 <= rows.indices.min() <= rows.indices.max() < rows.width:
        row, column = rows.locate(int(((rows.indices < 0) | (rows.indices >= rows.width)).argmax()))
        raise ValueError(
            f"A has an entry at row {first_row + row}, column {column}, but only {rows.width} "
            "columns. Correct its indices or its shape."
        )
    matrix = rows.to_array()
    matrix.sum_duplicates()
    rows = Csr.of(matrix)
    is_finite = np.isfinite(rows.data)
    if not is_finite.all():
        entry = int(is_finite.argmin())
        row, column = rows.locate(entry)
        raise NonFiniteError(rows.data[entry], first_row + row, column)
    matrix.data = narrowed(rows.data[:, None], dtype, first_row, rows.locate)[:, 0]
    matrix.eliminate_zeros()
    return Csr.of(matrix)


def commit_copies(
    draft: Draft,
    layout: ReplicatedLayout,
    stripes: Sequence[Sequence[int]],
    tolerate: int,
    usual: int,
    extras: Extras = Extras(),  # noqa: B008 (it is frozen)
) -> ReplicatedManifest:
    """Complete the store, given what `write_copy` returned for each stripe."""
    paths = [f"{layout.shard_path(shard)}/{METADATA}" for shard in range(layout.data_shards)]
    for first in range(0, len(paths), REQUESTS_AT_ONCE):
        io.write(draft.location, dict.fromkeys(paths[first : first + REQUESTS_AT_ONCE], group()))
    entries = tuple(s[0] for s in stripes)
    checksums = tuple(tuple(s[1:]) for s in stripes)
    manifest = ReplicatedManifest(layout, tolerate, usual, entries, checksums, extras)
    draft.publish(manifest.to_json())
    return manifest


class ReplicatedReader(Reader):
    """Reads a replicated store."""

    def __init__(self, location: Location, manifest: ReplicatedManifest) -> None:
        super().__init__(location, manifest.layout.generation)
        self.manifest = manifest
        self.layout = manifest.layout

    def stripe(self, stripe: int) -> RowBlock:
        """Return a stripe's rows, in the very buffers that they were read into."""
        parts = self._arrays(stripe)
        if parts is None:
            rows = self.layout.matrix_rows(stripe)
            error = self._beyond_repair(f"rows {rows.start} to {rows.stop} are stored only once")
            if isinstance(error, CorruptShardError):
                error._shards = (self.layout.shard_of(stripe),)
            raise error
        layout = self.layout
        if layout.levels:
            return Table(parts[0], parts[1], layout.shape[1])
        if layout.is_sparse:
            return Csr(parts[0], parts[1], parts[2], layout.shape[1])
        if layout.marker is not None:
            return Gapped(parts[0], fills=self._fills, marker=layout.marker)
        return Dense(parts[0])

    @cached_property
    def _fills(self) -> Array:
        fills = self.fills(self.manifest.extras)
        if fills is None or len(fills) != self.layout.shape[1]:
            raise self._beyond_repair("its gaps have no fill for each column")
        return fills

    def rows(self, stripe: int) -> Any:
        # A copy, since the buffers are read-only.
        return copy.copy(self.stripe(stripe)).to_array()

    def _arrays(self, stripe: int) -> list[Array] | None:
        """Return a stripe's checked arrays, or note what is wrong and return None."""
        arrays = self.layout.place(stripe).arrays(self.manifest.entries[stripe]).items()
        parts = []
        for (path, (shape, dtype)), expected_checksum in zip(
            arrays, self.manifest.checksums[stripe], strict=True
        ):
            data: Array | Flaw = np.empty(0, np.uint8)
            size = math.prod(shape) * dtype.itemsize
            if size:
                (data,) = self._checked([_chunk_key(path, shape)], [expected_checksum], size)
            if isinstance(data, Flaw):
                self._note_array(stripe, path, data)
                return None
            parts.append(np.require(io.from_bytes(data, dtype, shape), requirements="A"))
        # A checksum shows only that this is what somebody wrote.
        if flaw := self._flaw(parts):
            self._note(
                f"shard {self.layout.shard_of(stripe)}", f"is damaged: stripe {stripe}", flaw
            )
            return None
        return parts

    def _flaw(self, parts: list[Array]) -> str | None:
        """Say if a stripe's arrays name a column that there is not."""
        width = self.layout.shape[1]
        if self.layout.levels:
            numbers, codes = parts
            is_inside = not codes.size or numbers.shape[1] <= codes.min() <= codes.max() <= width
            return None if is_inside else "has a code that is no level's"
        return Csr(parts[0], parts[1], parts[2], width).flaw() if self.layout.is_sparse else None

    def _note_array(self, stripe: int, path: str, flaw: Flaw) -> None:
        what = f"stripe {stripe}"
        if self.layout.is_sparse:
            what = f"the {path.rpartition('/')[2]} array of {what}"
        shard = self.layout.shard_of(stripe)
        self._note(f"shard {shard}", f"is damaged: {what}", flaw)

    def check(self) -> str:
        lost = [n for n in range(self.layout.stripes) if self._arrays(n) is None]
        for stripe, entries in enumerate(self.manifest.entries):
            arrays = self.layout.place(stripe).arrays(entries)
            documents = io.read(self.location, [f"{path}/{METADATA}" for path in arrays])
            for (path, form), stored in zip(arrays.items(), documents, strict=True):
                if not _describes(stored, _metadata(*form)):
                    self._note_array(stripe, path, "has lost or altered metadata")
        if lost:
            rows = sum(s.stop - s.start for s in map(self.layout.matrix_rows, lost))
            return f"{len(lost)} stripe(s) have no intact copy. {rows:,} rows are lost"
        if self.problems:
            return "its values are intact. The matrix can still be read"
        return f"{self.layout.data_shards} shards, each stored once"


def _describes(stored: Array | None, expected: dict[str, Any]) -> bool:
    """Whether a stored ``zarr.json`` has all the ``expected`` fields."""
    try:
        return stored is not None and expected.items() <= json.loads(bytes(stored)).items()
    except (ValueError, AttributeError):
        return False
