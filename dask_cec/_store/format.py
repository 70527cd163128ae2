"""What the metadata of every store shares. docs/store-format.md is the specification."""

import json
import re
import uuid
from collections.abc import Mapping
from typing import Any

import google_crc32c
import numpy as np

from dask_cec._types import Array

# The Zarr attribute that holds our record.
ATTRIBUTE = "dask_cec"
METADATA = "zarr.json"
# The name of the folder that holds all that one encode wrote.
GENERATION = re.compile(r"g-[0-9a-f]{32}")


def new_generation() -> str:
    return f"g-{uuid.uuid4().hex}"


def marker_key(generation: str) -> str:
    """Return a key that exists for as long as the generation may be read or written."""
    return f"{generation}/{METADATA}"


def manifest_copy_key(generation: str) -> str:
    """Return the key of the generation's own copy of its manifest, which a folder does without."""
    return f"{generation}/manifest/{METADATA}"


def zarr_array(
    shape: tuple[int, ...], chunks: tuple[int, ...], dtype: np.dtype[Any]
) -> dict[str, Any]:
    """Return the Zarr metadata of an uncompressed array."""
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


def checksum(data: bytes | Array) -> int:
    """Return the CRC-32C of some bytes."""
    return int(google_crc32c.value(data))


def seal(record: Mapping[str, Any]) -> dict[str, Any]:
    """Add a checksum: one altered digit in the generator would otherwise be a wrong answer."""
    text = json.dumps(record, sort_keys=True, separators=(",", ":"))
    return {**record, "checksum": checksum(text.encode())}


def is_sealed(record: Mapping[str, Any]) -> bool:
    """Whether a record still matches the checksum that `seal` gave it."""
    return seal({key: value for key, value in record.items() if key != "checksum"}) == record


def parse(document: Array, expected: Mapping[str, Any] | None = None) -> dict[str, Any] | None:
    """Return our record from a ``zarr.json``. None if it has none, or lacks ``expected`` fields."""
    try:
        metadata = json.loads(bytes(document))
        record = metadata["attributes"][ATTRIBUTE]
        is_as_expected = all(metadata[field] == value for field, value in (expected or {}).items())
    except (ValueError, KeyError, TypeError):
        return None
    return record if is_as_expected and isinstance(record, dict) else None


def group(record: Mapping[str, Any] | None = None) -> Array:
    """Return the ``zarr.json`` of a group, with our record if there is one."""
    return document({"zarr_format": 3, "node_type": "group"}, record)


def document(fields: Mapping[str, Any], record: Mapping[str, Any] | None = None) -> Array:
    """Return the bytes of a ``zarr.json`` with these fields, and our record if there is one."""
    text = json.dumps({**fields, "attributes": {} if record is None else {ATTRIBUTE: record}})
    return np.frombuffer(text.encode(), np.uint8)
