"""What a store of either scheme may hold beside its matrix: a schema, and row data.

docs/store-format.md is the specification.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

# The ``format_version`` of a store that has categories, fills or row data.
TABLE_VERSION = 3
# A chunk of row data has about a shard's rows, within these bounds.
_CHUNK_ROWS = 1 << 10, 1 << 18


class Blob(NamedTuple):
    """The bytes of an array that is one chunk."""

    size: int
    checksum: int


class StoredVector(NamedTuple):
    """One array of row data."""

    name: str
    dtype: str
    # None if it has one axis.
    columns: int | None
    # Of each chunk.
    checksums: tuple[int, ...] = ()

    @property
    def row_shape(self) -> tuple[int, ...]:
        return () if self.columns is None else (self.columns,)


@dataclass(frozen=True)
class RowDataLayout:
    """How all the row data is cut. Each chunk is written as a stripe is."""

    generation: str
    height: int
    chunk_rows: int

    @classmethod
    def new(cls, generation: str, height: int, data_shards: int) -> "RowDataLayout":
        return cls(generation, height, int(np.clip(-(-height // data_shards), *_CHUNK_ROWS)))

    @property
    def stripes(self) -> int:
        return -(-self.height // self.chunk_rows)

    def matrix_rows(self, stripe: int) -> slice:
        return slice(stripe * self.chunk_rows, min((stripe + 1) * self.chunk_rows, self.height))

    def path(self, number: int) -> str:
        return f"{self.generation}/row_data/{number}"

    def chunk_key(self, number: int, vector: StoredVector, chunk: int) -> str:
        return f"{self.path(number)}/c.{chunk}{'.0' * len(vector.row_shape)}"


@dataclass(frozen=True)
class Extras:
    """A manifest's record of them."""

    schema: Blob | None = None
    fills: Blob | None = None
    row_data: tuple[StoredVector, ...] = ()
    chunk_rows: int = 0

    @property
    def need_table_version(self) -> bool:
        """Whether a release that knows none of them would lose more than the columns' names."""
        return self.fills is not None or bool(self.row_data)

    def to_json(self) -> dict[str, Any]:
        """Return the fields that there are."""
        record: dict[str, Any] = {}
        for name, blob in ("schema", self.schema), ("fills", self.fills):
            if blob is not None:
                record[name] = blob._asdict()
        if self.row_data:
            record["row_data"] = [vector._asdict() for vector in self.row_data]
            record["row_data_chunk_rows"] = self.chunk_rows
        return record

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Extras":
        schema, fills = (Blob(**record[n]) if n in record else None for n in ("schema", "fills"))
        row_data = tuple(
            StoredVector(v["name"], v["dtype"], v["columns"], tuple(v["checksums"]))
            for v in record.get("row_data", ())
        )
        return cls(schema, fills, row_data, record.get("row_data_chunk_rows", 0))
