"""The store's metadata and keys. docs/store-format.md is the specification."""

import json
import re
import uuid
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import google_crc32c
import numpy as np

from dask_cec._types import Array

FORMAT_VERSION = 1
ATTRIBUTE = "dask_cec"
METADATA = "zarr.json"
GENERATION = re.compile(r"g-[0-9a-f]{32}")
EXPONENT_DTYPE = np.dtype("<i2")


def new_generation() -> str:
    return f"g-{uuid.uuid4().hex}"


def marker_key(generation: str) -> str:
    """Return a key that exists for as long as the generation may be read or written."""
    return f"{generation}/{METADATA}"


@dataclass(frozen=True)
class Layout:
    """The geometry of one encoding, and the folder, or *generation*, that holds it."""

    generation: str
    shape: tuple[int, int]
    dtype_name: str
    data_shards: int
    chunk_rows: int

    @classmethod
    def new(
        cls,
        generation: str,
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        data_shards: int,
        stripe_bytes: int,
    ) -> "Layout":
        rows = max(1, -(-shape[0] // data_shards))
        most = max(1, stripe_bytes // (data_shards * max(1, shape[1]) * dtype.itemsize))
        # Stripes of even height leave the least padding in the last.
        stripes = -(-rows // most)
        return cls(generation, shape, dtype.name, data_shards, -(-rows // stripes))

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.dtype_name)

    @property
    def kept_as(self) -> str:
        return self.dtype_name

    def no_rows(self) -> Any:
        """Return an empty array of the kind that a stripe is read as."""
        return np.empty((0, 0), self.dtype)

    @property
    def shard_shape(self) -> tuple[int, int]:
        """(R, r), padded to at least one element, since Zarr has no empty chunks."""
        return max(1, -(-self.shape[0] // self.data_shards)), max(1, self.shape[1])

    @property
    def chunk_shape(self) -> tuple[int, int]:
        return self.chunk_rows, self.shard_shape[1]

    @property
    def stripes(self) -> int:
        return -(-self.shard_shape[0] // self.chunk_rows)

    @property
    def shard_bytes(self) -> int:
        return self.shard_shape[0] * self.shard_shape[1] * self.dtype.itemsize

    @property
    def exponent_bytes(self) -> int:
        return self.data_shards * self.shard_shape[0] * EXPONENT_DTYPE.itemsize

    def bytes_of(self, shards: Collection[int]) -> int:
        return len(shards) * self.shard_bytes

    def shard_rows(self, stripe: int) -> slice:
        start = stripe * self.chunk_rows
        return slice(start, min(start + self.chunk_rows, self.shard_shape[0]))

    def matrix_rows(self, stripe: int) -> slice:
        height = self.chunk_rows * self.data_shards
        return slice(stripe * height, min((stripe + 1) * height, self.shape[0]))

    def shard_array(self) -> dict[str, Any]:
        return zarr_array(self.shard_shape, self.chunk_shape, self.dtype)

    def exponents_array(self) -> dict[str, Any]:
        count = self.data_shards
        return zarr_array((count, self.shard_shape[0]), (count, self.chunk_rows), EXPONENT_DTYPE)

    @property
    def exponents_path(self) -> str:
        return f"{self.generation}/exponents"

    def shard_path(self, shard: int) -> str:
        return f"{self.generation}/shards/{shard}"

    def exponents_key(self, stripe: int) -> str:
        return f"{self.exponents_path}/c.0.{stripe}"

    def chunk_key(self, shard: int, stripe: int) -> str:
        return f"{self.shard_path(shard)}/c.{stripe}.0"


def zarr_array(
    shape: tuple[int, ...], chunks: tuple[int, ...], dtype: np.dtype[Any]
) -> dict[str, Any]:
    # Spelled out, because the format must not follow the defaults of a later Zarr release.
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"c": [0.0, 0.0], "f": 0.0, "i": 0, "u": 0, "b": False}[dtype.kind],
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
    }


@dataclass(frozen=True)
class Manifest:
    """The root's record. Writing it is what completes an encode."""

    layout: Layout
    shards: int
    tolerate: int
    exponent_checksums: tuple[int, ...]

    def to_json(self) -> dict[str, Any]:
        layout = asdict(self.layout)
        layout["dtype"] = layout.pop("dtype_name")
        return seal(
            {
                "format_version": FORMAT_VERSION,
                "complete": True,
                **layout,
                "shards": self.shards,
                "tolerate": self.tolerate,
                "exponent_checksums": self.exponent_checksums,
            }
        )

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Manifest":
        layout = Layout(
            record["generation"],
            tuple(record["shape"]),
            record["dtype"],
            record["data_shards"],
            record["chunk_rows"],
        )
        checksums = tuple(record["exponent_checksums"])
        return cls(layout, record["shards"], record["tolerate"], checksums)


@dataclass(frozen=True)
class ShardRecord:
    """A shard's row of the generator and its chunks' checksums. Written after the chunks."""

    coefficients: tuple[float, ...]
    checksums: tuple[int, ...]

    def to_json(self, layout: Layout, shard: int) -> dict[str, Any]:
        return seal({"generation": layout.generation, "shard": shard, **asdict(self)})

    @classmethod
    def read(cls, document: Array, layout: Layout, shard: int) -> "ShardRecord | None":
        """Return None for a ``zarr.json`` that is altered, or that belongs to another shard."""
        record = parse(document, layout.shard_array())
        if record is None or not is_sealed(record):
            return None
        if (record["generation"], record["shard"]) != (layout.generation, shard):
            return None
        return cls(tuple(record["coefficients"]), tuple(record["checksums"]))


def generator_row(parity: Array, shard: int) -> tuple[float, ...]:
    data_shards = parity.shape[1]
    row = parity[shard - data_shards] if shard >= data_shards else np.eye(1, data_shards, shard)[0]
    return tuple(row.tolist())


def checksum(data: bytes | Array) -> int:
    return int(google_crc32c.value(data))


def seal(record: Mapping[str, Any]) -> dict[str, Any]:
    """Add a checksum: one altered digit in the generator would otherwise be a wrong answer."""
    text = json.dumps(record, sort_keys=True, separators=(",", ":"))
    return {**record, "checksum": checksum(text.encode())}


def is_sealed(record: Mapping[str, Any]) -> bool:
    return seal({key: value for key, value in record.items() if key != "checksum"}) == record


def parse(document: Array, expected: Mapping[str, Any] | None = None) -> dict[str, Any] | None:
    """Return our record from a ``zarr.json``. None if it has none, or lacks ``expected`` fields."""
    try:
        found = json.loads(bytes(document))
        record = found["attributes"][ATTRIBUTE]
        sound = all(found[field] == value for field, value in (expected or {}).items())
    except (ValueError, KeyError, TypeError):
        return None
    return record if sound and isinstance(record, dict) else None
