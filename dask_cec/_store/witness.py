"""Proof that a worker sees the same Zarr array as the client.

Zarr reads an absent chunk as its fill value, so a store that is not there gives zeros and no error.
"""

import asyncio
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath

# File systems that tell when a file was written, and that are harmless to open a second time.
_SHARED = frozenset({"file", "s3", "gcs", "abfs"})
_TIMES = ("mtime", "LastModified", "last_modified")
_MARKS = ("size", "ino", "created", "ETag", "etag", "generation")


class UnseenSourceError(OSError):
    """A worker cannot show that it sees the client's array."""


class _Witness(Store):
    """A read-only store that gives nothing until it has found the very file that the client did.

    It is no WrapperStore, which in newer Zarrs has shortcuts to the inner store.
    """

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, store: Store, key: str, stamp: object) -> None:
        super().__init__(read_only=True)
        self._store, self._key, self._stamp, self._is_proven = store, key, stamp, False

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the proof, which each process owes anew.
        return _Witness, (self._store, self._key, self._stamp)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Witness) and self.__reduce__() == other.__reduce__()

    async def get(self, *arguments: Any, **options: Any) -> Any:
        return await (await self._proven()).get(*arguments, **options)

    async def get_partial_values(self, *arguments: Any, **options: Any) -> Any:
        return await (await self._proven()).get_partial_values(*arguments, **options)

    async def exists(self, key: str) -> bool:
        return await (await self._proven()).exists(key)

    def _refuse(self, *arguments: Any, **options: Any) -> Any:
        raise NotImplementedError("On workers, dask-cec only reads the chunks of a Zarr source.")

    set = delete = list = list_prefix = list_dir = _refuse

    async def _proven(self) -> Store:
        self._is_proven = self._is_proven or await _stamp(self._store, self._key) == self._stamp
        if not self._is_proven:
            raise UnseenSourceError(
                "This worker does not see the Zarr array that the client sees. encode and the "
                "eager products then read it on the client. For a lazy product, compute the "
                'operand first with .compute(scheduler="threads"), or move it to shared storage.'
            )
        return self._store


def witnessed(array: "zarr.Array[Any]") -> "zarr.Array[Any] | None":
    """Return a read-only twin that is safe to send, or None if only the client can read it."""
    store, key = array.store, _metadata_key(array)
    if isinstance(store, _Witness):
        return array
    require_present(array)
    if type(store) is LocalStore:
        store = LocalStore(store.root.absolute(), read_only=True)
    elif type(store) is FsspecStore and _SHARED.intersection(_protocols(store)):
        store = store.with_read_only(True)
    else:
        return None
    if (stamp := sync(_stamp(store, key))) is None:
        return None
    path = StorePath(_Witness(store, key, stamp), array.path)
    metadata: Any = array.metadata
    return zarr.Array(zarr.AsyncArray(metadata, path, getattr(array, "config", None)))


def require_present(array: "zarr.Array[Any]") -> None:
    """Refuse an array that the client itself would read as nothing but its fill value."""
    store = array.store
    if isinstance(store, LocalStore) and not (store.root / _metadata_key(array)).exists():
        raise FileNotFoundError(
            f"The Zarr array is no longer at {Path(store.root, array.path).absolute()}, and would "
            "be read as its fill value. If its path is relative and the working directory has "
            "changed, open it again."
        )


def _protocols(store: FsspecStore) -> tuple[str, ...]:
    protocol = store.fs.protocol
    return (protocol,) if isinstance(protocol, str) else tuple(protocol)


def _metadata_key(array: "zarr.Array[Any]") -> str:
    return (array.store_path / (".zarray" if array.metadata.zarr_format == 2 else "zarr.json")).path


async def _stamp(store: Store, key: str) -> object:
    """Return what tells a file from a copy of it, or None if that cannot be learnt."""
    try:
        if isinstance(store, LocalStore):
            found = await asyncio.to_thread((store.root / key).stat)
            # Not the device, whose number differs between the machines that mount it.
            return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
        assert isinstance(store, FsspecStore)
        path = f"{store.path}/{key}"
        store.fs.invalidate_cache(path)
        info = await store.fs._info(path)
    except Exception:  # each driver has its own, as for missing credentials
        return None
    dated = any(info.get(name) for name in _TIMES)
    return tuple(str(info.get(name)) for name in _TIMES + _MARKS) if dated else None
