"""Proof that a Zarr array is still there, and that a worker sees the same one as the client.

Zarr reads an absent chunk as its fill value, so a store that is not there gives zeros and no error.
"""

import asyncio
from collections.abc import AsyncIterator
from typing import Any, TypeAlias

import zarr
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore

from dask_cec._store import drivers, io

Node: TypeAlias = "zarr.Array[Any] | zarr.Group"
# What tells a file from a copy of it. It is empty for an absent file, and None if unknown.
_Fingerprint: TypeAlias = tuple[object, ...] | None

# File systems that tell when a file was written, and that are harmless to open a second time.
_SHARED_PROTOCOLS = frozenset({"file", "s3", "gcs", "abfs"})
# The fields of fsspec's ``info`` that make a fingerprint. It needs at least one of the times.
_TIME_FIELDS = ("mtime", "LastModified", "last_modified")
_IDENTITY_FIELDS = ("size", "ino", "created", "ETag", "etag", "generation")
# The encodings by which anndata marks a group as a sparse matrix.
_ANNDATA_SPARSE = "csr_matrix", "csc_matrix"


class UnseenSourceError(OSError):
    """A worker cannot show that it sees the client's array."""


class _VerifiedStore(Store):
    """A store that does nothing until it has found one of the very files that the client did.

    The first of those is the metadata. This is no WrapperStore, which in newer Zarrs has shortcuts
    to the inner store.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(
        self, store: Store, fingerprints: dict[str, _Fingerprint], is_original: bool = False
    ) -> None:
        super().__init__(read_only=store.read_only)
        self._store = store
        self._fingerprints = fingerprints
        # Whether this is the client's own, and not a copy that was sent somewhere.
        self.is_original = is_original
        self._is_verified = is_original

    def __reduce__(self) -> tuple[Any, ...]:
        if self.is_original:
            # Fingerprinted as it is sent: a lazy product may have been built long before.
            fresh = io.run(_fingerprints(self._store, list(self._fingerprints)))
            self._fingerprints = fresh or self._fingerprints
        # Without the proof, which each process owes anew.
        return _VerifiedStore, (self._store, self._fingerprints)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _VerifiedStore) and self._store == other._store

    def with_read_only(self, read_only: bool = False) -> Store:
        return _VerifiedStore(
            self._store.with_read_only(read_only), self._fingerprints, self.is_original
        )

    async def get(self, *arguments: Any, **options: Any) -> Any:
        return await (await self._verified()).get(*arguments, **options)

    async def get_partial_values(self, *arguments: Any, **options: Any) -> Any:
        return await (await self._verified()).get_partial_values(*arguments, **options)

    async def exists(self, key: str) -> bool:
        return await (await self._verified()).exists(key)

    async def set(self, key: str, value: Any) -> None:
        await (await self._verified()).set(key, value)

    async def delete(self, key: str) -> None:
        await (await self._verified()).delete(key)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for key in (await self._verified()).list_prefix(prefix):
            yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async for key in (await self._verified()).list_dir(prefix):
            yield key

    async def _verified(self) -> Store:
        """Return the inner store, once it has been verified."""
        if not self._is_verified:
            await self._verify()
            self._is_verified = True
        return self._store

    async def _verify(self) -> None:
        """Raise unless some file here has the fingerprint that it had on the client."""
        metadata = next(iter(self._fingerprints))
        if not self._fingerprints[metadata]:
            raise _gone_error(self._store, metadata)
        for key, expected in self._fingerprints.items():
            actual = await _fingerprint(self._store, key)
            if actual and actual == expected:
                return
            if not actual:
                break
        raise UnseenSourceError(
            "This worker does not see the Zarr array that the client sees. encode and the "
            "eager products then read it on the client. For a lazy product, compute the "
            'operand first with .compute(scheduler="threads"), or move it to shared storage.'
        )


def with_verified_store(node: Node) -> "Node | None":
    """Return a copy of a node that is safe to send, or None if only the client can use it."""
    require_present(node)
    store = node.store
    keys = [_metadata_key(node)]
    if isinstance(store, _VerifiedStore):
        return node
    if type(store) is LocalStore:
        store = LocalStore(store.root.absolute(), read_only=store.read_only)
    elif type(store) is not FsspecStore or _SHARED_PROTOCOLS.isdisjoint(_protocols(store)):
        return None
    if isinstance(node, zarr.Array):
        # The first chunk still tells, if attributes are set while the tasks run.
        keys.append((node.store_path / node.metadata.encode_chunk_key((0,) * node.ndim)).path)
    fingerprints = io.run(_fingerprints(store, keys))
    if fingerprints is None:
        return None
    path = StorePath(_VerifiedStore(store, fingerprints, is_original=True), node.path)
    metadata: Any = node.metadata
    if isinstance(node, zarr.Group):
        return zarr.Group(zarr.AsyncGroup(metadata, path))
    return zarr.Array(zarr.AsyncArray(metadata, path, getattr(node, "config", None)))


def require_present(node: Node) -> None:
    """Refuse an array that the client itself would read as nothing but its fill value."""
    store = node.store
    keys = [_metadata_key(node)]
    if isinstance(store, _VerifiedStore) and not store.is_original:
        return
    if isinstance(node, zarr.Group) and node.attrs.get("encoding-type") in _ANNDATA_SPARSE:
        # Consolidated metadata would open these whether or not they are there.
        keys += [_metadata_key(node, part) for part in ("data", "indices", "indptr")]
    for key in keys:
        if not io.run(_is_present(store, key)):
            raise _gone_error(store._store if isinstance(store, _VerifiedStore) else store, key)


async def _is_present(store: Store, key: str) -> bool:
    # `exists` may answer from a cached listing, and a wrapper's `get` from a cached value.
    if await store.get(key, default_buffer_prototype()) is None:
        return False
    return not isinstance(store, WrapperStore) or await store.exists(key)


def _gone_error(store: Store, key: str) -> FileNotFoundError:
    """Return the error for an array whose metadata ``key`` is no longer in its store."""
    path = key.rpartition("/")[0]
    remedy = "Write it again, or open it where it is now."
    store = drivers.innermost(store)
    if isinstance(store, LocalStore):
        place = str((store.root / path).absolute())
        remedy += " If its path is relative and the working directory has changed, open it again."
    else:
        # Not the store's own text, nor a URL's user or query, which may hold credentials.
        root = store.path.partition("?")[0].split("@")[-1] if isinstance(store, FsspecStore) else ""
        full_path = f"{root}/{path}".rstrip("/") or "/"
        place = f"{full_path} in its {type(store).__name__}"
    return FileNotFoundError(
        f"The Zarr array is no longer at {place}, and would be read as its fill value. {remedy}"
    )


def _protocols(store: FsspecStore) -> tuple[str, ...]:
    protocol = store.fs.protocol
    return (protocol,) if isinstance(protocol, str) else tuple(protocol)


def _metadata_key(node: Node, child_array: str = "") -> str:
    """Return the key of a node's metadata, or of one of its arrays', in either Zarr format."""
    old = ".zarray" if child_array or isinstance(node, zarr.Array) else ".zgroup"
    name = old if node.metadata.zarr_format == 2 else "zarr.json"
    return "/".join(filter(None, (node.path, child_array, name)))


async def _fingerprints(store: Store, keys: list[str]) -> dict[str, _Fingerprint] | None:
    """Return each key's fingerprint, or None if the first one's cannot be learnt."""
    values = await asyncio.gather(*(_fingerprint(store, key) for key in keys))
    return None if values[0] is None else dict(zip(keys, values, strict=True))


async def _fingerprint(store: Store, key: str) -> _Fingerprint:
    """Return what the file system says of a key: its size, times and identity."""
    try:
        if isinstance(store, LocalStore):
            stat = await asyncio.to_thread((store.root / key).stat)
            # Not the device, whose number differs between the machines that mount it.
            return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
        assert isinstance(store, FsspecStore)
        path = f"{store.path}/{key}"
        store.fs.invalidate_cache(path)
        info = await store.fs._info(path)
    except FileNotFoundError:
        return ()
    except Exception:  # each driver has its own, as for missing credentials
        return None
    has_time = any(info.get(name) for name in _TIME_FIELDS)
    return (
        tuple(str(info.get(name)) for name in _TIME_FIELDS + _IDENTITY_FIELDS) if has_time else None
    )
