"""Finding out what is in a store."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dask_cec._errors import CorruptShardError, StoreGoneError
from dask_cec._store import io
from dask_cec._store.coded.layout import CODED_VERSION, CodedManifest
from dask_cec._store.extras import TABLE_VERSION
from dask_cec._store.format import (
    GENERATION,
    METADATA,
    is_sealed,
    manifest_copy_key,
    marker_key,
    parse,
)
from dask_cec._store.location import Location
from dask_cec._store.replicated.layout import REPLICATED_VERSION, ReplicatedManifest

Manifest = CodedManifest | ReplicatedManifest

_VERSIONS = CODED_VERSION, REPLICATED_VERSION, TABLE_VERSION


def check_version(location: Location, record: Mapping[str, Any]) -> None:
    """Refuse a store of a format that this release does not know."""
    version = record.get("format_version")
    if version not in _VERSIONS:
        raise ValueError(
            f"{location} has format version {version!r}, and this dask-cec reads versions "
            f"{CODED_VERSION} to {TABLE_VERSION}. Upgrade dask-cec."
        )


def read_manifest(location: Location) -> Manifest:
    """Return a store's manifest, or raise an error that says what is there instead."""
    is_file = location.folder is not None and location.folder.is_file()
    record = None if is_file else root_record(location)
    if location.folder is None and _may_be_stale(location, record):
        record = _surviving_copy(location) or record
    if record is None:
        names = [] if is_file else io.children(location, "")
        if any(GENERATION.fullmatch(name) for name in names):
            where = "with overwrite=True" if has_only_generations(names) else "to another path"
            raise CorruptShardError(
                f"The {METADATA} of {location} is damaged. Encode it again, {where}."
            )
        if names or is_file:
            raise ValueError(f"{location} is not a coded store. Make one with dask_cec.encode.")
        raise FileNotFoundError(f"There is no store at {location}. Make one with dask_cec.encode.")
    check_version(location, record)
    if record.get("complete") is False:
        raise ValueError(
            f"{location} is incomplete: its encode was interrupted, or is still running. "
            "Encode again with overwrite=True."
        )
    if not is_sealed(record):
        raise CorruptShardError(
            f"The {METADATA} of {location} was altered. Encode it again, with overwrite=True."
        )
    kind = ReplicatedManifest if record.get("scheme") == "replicated" else CodedManifest
    return kind.from_json(record)


def _may_be_stale(location: Location, record: Mapping[str, Any] | None) -> bool:
    """Whether the root is as an earlier encode's late write or delete would leave it.

    Only a server with conditional writes refuses such a write.
    """
    if record is None or record.get("complete") is False:
        return True
    if record.get("format_version") not in _VERSIONS or not is_sealed(record):
        return False
    (marker,) = io.try_read(location, [marker_key(record["generation"])])
    return marker is None


def _surviving_copy(location: Location) -> dict[str, Any] | None:
    """Return the manifest of a generation that was written whole and not deleted, if any is."""
    with suppress(io.UnlistableError):
        for name in sorted(filter(GENERATION.fullmatch, io.children(location, ""))):
            marker, copy = io.read(location, [marker_key(name), manifest_copy_key(name)])
            if marker is not None and copy is not None:
                return parse(copy)
    return None


def has_only_generations(names: Sequence[str]) -> bool:
    """Whether a folder with these entries is one of our stores, whatever its manifest says."""
    others = [name for name in names if name != METADATA]
    return bool(others) and all(map(GENERATION.fullmatch, others))


def root_record(location: Location) -> dict[str, Any] | None:
    """Return our record in the store's root, unchecked, or None if it has none."""
    (root,) = io.read(location, [METADATA])
    return None if root is None else parse(root)


def require_visible(location: Location, generation: str) -> None:
    """Raise unless this process can see the generation.

    That tells a store that is out of sight, or overwritten, from one that has lost chunks.
    """
    (marker,) = io.try_read(location, [marker_key(generation)])
    if isinstance(marker, np.ndarray):
        return
    if marker is not None and not isinstance(marker, io.UnlistableError):
        raise marker
    current = (root_record(location) or {}).get("generation")
    if current is None:
        raise StoreGoneError(
            f"Cannot see the store {location}: it was removed, or this machine does not share it. "
            "Pass a shared store, such as a network folder or an s3:// URL."
        )
    if current != generation:
        raise StoreGoneError(
            f"The matrix in {location} has been overwritten. Release the old one, and call "
            "open_coded for the new."
        )
    if marker is not None:
        raise marker
