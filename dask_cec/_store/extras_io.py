"""Writing and reading a store's schema and row data. Damage is named, but cannot be mended."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from dask_cec._errors import CorruptShardError, StoreUnreachableError
from dask_cec._ops.row_rules import RowRule
from dask_cec._store import io
from dask_cec._store.extras import Blob, Extras, RowDataLayout, StoredVector
from dask_cec._store.format import METADATA, checksum, document, group, zarr_array
from dask_cec._store.location import Location
from dask_cec._store.manifests import Manifest, require_visible
from dask_cec._store.reading import Reader
from dask_cec._store.schema import Schema
from dask_cec._types import Array


def write_chunk(
    location: Location,
    layout: RowDataLayout,
    number: int,
    vector: StoredVector,
    chunk: int,
    values: Array,
) -> int:
    """Store one chunk of row data, given with two axes. Return its checksum."""
    rows = layout.matrix_rows(chunk)
    if len(values) != rows.stop - rows.start or not np.can_cast(values.dtype, vector.dtype):
        raise ValueError(
            f"The row data {vector.name!r} came out with another length or dtype than it declares. "
            "Correct its chunks, or convert it with astype."
        )
    is_finite = np.isfinite(values)
    if not is_finite.all():
        raise ValueError(
            f"The row data {vector.name!r} has {values[~is_finite][0]} at row "
            f"{rows.start + np.argwhere(~is_finite)[0, 0]}. It is never imputed: drop those rows."
        )
    padded = np.zeros((layout.chunk_rows, values.shape[1]), vector.dtype)
    padded[: len(values)] = values
    data = io.to_bytes(padded)
    require_visible(location, layout.generation)
    io.write(location, {layout.chunk_key(number, vector, chunk): data})
    return checksum(data)


def write_extras(
    location: Location,
    layout: RowDataLayout,
    schema: Schema | None,
    row_data: Sequence[StoredVector],
) -> Extras:
    """Write the schema, and the metadata of row data whose chunks are there."""
    items: dict[str, Array] = {}

    def blob(name: str, values: Array) -> Blob:
        path = f"{layout.generation}/{name}"
        chunks = (max(1, len(values)),)
        items[f"{path}/{METADATA}"] = document(zarr_array(values.shape, chunks, values.dtype))
        if not len(values):
            return Blob(0, 0)
        data = items[f"{path}/c.0"] = io.to_bytes(values)
        return Blob(len(data), checksum(data))

    of_schema = of_fills = None
    if schema is not None:
        of_schema = blob("schema", np.frombuffer(json.dumps(schema.to_json()).encode(), np.uint8))
        of_fills = None if schema.fills is None else blob("fills", schema.fills)
    for number, vector in enumerate(row_data):
        shape = layout.height, *vector.row_shape
        metadata = zarr_array(shape, (layout.chunk_rows, *shape[1:]), np.dtype(vector.dtype))
        items[f"{layout.path(number)}/{METADATA}"] = document(metadata)
        items[f"{layout.generation}/row_data/{METADATA}"] = group()
    if items:
        require_visible(location, layout.generation)
        io.write(location, items)
    return Extras(of_schema, of_fills, tuple(row_data), layout.chunk_rows if row_data else 0)


def read_schema(reader: Reader, extras: Extras) -> Schema:
    """Return the schema. A store that has none gets an empty one."""
    if extras.schema is None:
        return Schema()
    record = json.loads(bytes(reader.blob("schema", extras.schema)))
    return Schema.from_json(record, reader.fills(extras))


class RowDataReader:
    """Reads row data. It keeps each array's last chunk, since neighbours often share one."""

    def __init__(self, reader: Reader, manifest: Manifest) -> None:
        self._reader = reader
        self._vectors = manifest.extras.row_data
        layout = manifest.layout
        self.layout = RowDataLayout(layout.generation, layout.shape[0], manifest.extras.chunk_rows)
        self._cached_chunk = lru_cache(len(self._vectors))(self.chunk)

    def chunk(self, number: int, chunk: int) -> Array:
        """Return one chunk of an array, with two axes and no padding."""
        vector = self._vectors[number]
        dtype = np.dtype(vector.dtype)
        shape = self.layout.chunk_rows, vector.columns or 1
        data = self._reader.unique_bytes(
            f"the row data {vector.name!r}",
            self.layout.chunk_key(number, vector, chunk),
            Blob(math.prod(shape) * dtype.itemsize, vector.checksums[chunk]),
        )
        rows = self.layout.matrix_rows(chunk)
        return io.from_bytes(data, dtype, shape)[: rows.stop - rows.start]

    def values(self, rule: RowRule, rows: range) -> Array:
        """Return a rule's entries for some rows, in rising order. It goes a chunk at a time."""
        none = rule.values(self._within_a_chunk, range(0))
        result = np.empty((len(rows), *none.shape[1:]), none.dtype)
        done = 0
        while done < len(rows):
            end = self.layout.matrix_rows(rows[done] // self.layout.chunk_rows).stop
            part = range(rows[done], min(end, rows.stop), rows.step)
            result[done : done + len(part)] = rule.values(self._within_a_chunk, part)
            done += len(part)
        return result

    def _within_a_chunk(self, number: int, rows: range) -> Array:
        if not rows:
            vector = self._vectors[number]
            return np.empty((0, vector.columns or 1), vector.dtype)
        chunk, start = divmod(rows.start, self.layout.chunk_rows)
        return self._cached_chunk(number, chunk)[start :: rows.step][: len(rows)]


def check_extras(reader: Reader, manifest: Manifest) -> None:
    """Read all the extras, so that ``reader`` notes whatever is wrong with them."""
    extras = manifest.extras
    row_data = RowDataReader(reader, manifest)
    for name, blob in ("schema", extras.schema), ("fills", extras.fills):
        if blob is not None:
            with suppress(CorruptShardError, StoreUnreachableError):
                reader.blob(name, blob)
    for number, vector in enumerate(extras.row_data):
        for chunk in range(len(vector.checksums)):
            with suppress(CorruptShardError, StoreUnreachableError):
                row_data.chunk(number, chunk)
