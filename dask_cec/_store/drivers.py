"""Zarr's stores, adapted so that a key names one and the same file in every process."""

import asyncio
import copy
import inspect
import io
import re
from collections.abc import Mapping
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path, PosixPath, WindowsPath
from typing import Any

import cloudpickle
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore, ZipStore

from dask_cec._store.format import METADATA

# How many small requests are made side by side, to hide an object store's latency.
REQUESTS_AT_ONCE = 64
# The characters that make a name a pattern, to fsspec.
_PATTERN = re.compile(r"[*?[]")
# How a server that lacks conditional writes, or gets them wrong, answers one.
_CONDITION_REFUSED = (
    HTTPStatus.BAD_REQUEST,
    HTTPStatus.PRECONDITION_FAILED,
    HTTPStatus.NOT_IMPLEMENTED,
)


def innermost(store: Store) -> Store:
    """Return the store beneath any wrappers."""
    while isinstance(store, WrapperStore):
        store = store._store
    return store


def anchored(path: Path) -> Path:
    """Return a path that depends on no working directory, and on no folder yet to be made."""
    # new/../old.zarr looks vacant until a write makes new/. Other links may differ on workers.
    return path.resolve() if ".." in path.parts else path.absolute()


def shareable(store: Store) -> Store:
    """Return a copy of the user's store that means the same on a worker."""
    if isinstance(store, MemoryStore | ZipStore):
        raise ValueError(
            f"Worker processes cannot share a {type(store).__name__}. Pass a path or URL that "
            "every worker can reach."
        )
    store = copy.copy(store)
    if isinstance(store, WrapperStore):
        store._store = shareable(store._store)
    elif isinstance(store, LocalStore):
        store.root = anchored(store.root)
    elif isinstance(store, FsspecStore):
        store.path = getattr(store.fs, "sync_fs", store.fs)._strip_protocol(store.path)
        if (folder := local_folder(store)) is not None:
            store.path = anchored(folder).as_posix()
    return store


def open_store(target: str | Store, options: Mapping[str, Any], *, read_only: bool) -> Store:
    """Return ``target``, a URL or a store that nobody else uses, ready for our keys."""
    if isinstance(target, str):
        _check_chain(target)
        # Other processes write here too, so a cached listing would be wrong.
        options = {"use_listings_cache": False, **options}
        target = FsspecStore.from_url(target, storage_options=options, read_only=read_only)
    inner = innermost(target)
    if isinstance(inner, LocalStore) and read_only:
        # A writable local store would create its folder just by being read.
        inner._read_only = True
    elif isinstance(inner, FsspecStore):
        _check_keys(inner)
        is_s3fs = hasattr(type(inner.fs), "_call_s3")
        inner.fs = (
            _LiteralS3FileSystem(inner.fs, inner.path) if is_s3fs else _LiteralFileSystem(inner.fs)
        )
    return target


def local_folder(store: Store) -> Path | None:
    """Return the store's directory, if it is on this machine's file system."""
    inner = innermost(store)
    if isinstance(inner, FsspecStore) and "local" in inner.fs.protocol:
        return Path(inner.path)
    return inner.root if isinstance(inner, LocalStore) else None


def _check_chain(url: str) -> None:
    """Refuse a URL with ``::`` in a name, since fsspec would cut it there."""
    from fsspec import get_filesystem_class  # type: ignore[import-untyped]

    for link in url.split("::")[:-1]:
        protocol, separator, _ = link.partition("://")
        if separator and not any(
            {"fo", "target_protocol"} & inspect.signature(kind.__init__).parameters.keys()
            for kind in get_filesystem_class(protocol).__mro__
        ):
            raise ValueError("fsspec reads '::' as a chain of file systems. Choose another name.")


def _check_keys(store: FsspecStore) -> None:
    """Refuse a path that an object store's driver would take for another.

    They read ``?versionId=``, and list ``bucket//a`` as ``bucket/a``.
    """
    if hasattr(store.fs, "split_path"):
        key = store.fs.split_path(f"{store.path}/key")[1]
        if key.startswith("/") or key.rpartition("/")[2] != "key":
            raise ValueError(
                "its driver would take this name for another. Choose one with no version in it, "
                "and one slash after the bucket."
            )


class _LiteralFileSystem:
    """An fsspec file system whose deletes expand no pattern, follow no link and hide no refusal.

    It goes beneath the user's wrappers, which so still see every call.
    """

    def __init__(self, fs: Any) -> None:
        self._fs = fs

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fs, name)

    async def _cat_file(self, path: str, **options: Any) -> Any:
        self._fs.invalidate_cache(path)
        return await self._fs._cat_file(path, **options)

    async def _ls(self, path: str, **options: Any) -> Any:
        self._fs.invalidate_cache(path)
        return await self._fs._ls(path, **options)

    async def _rm(self, path: str, recursive: bool = False) -> None:
        if recursive:
            await self._remove_folder(path)
        else:
            await self._remove_file(path)

    async def _remove_file(self, path: str) -> None:
        from fsspec.asyn import AsyncFileSystem  # type: ignore[import-untyped]

        # fsspec's default hands the path to the driver's _rm, which expands it.
        inherited = getattr(self._fs._rm_file, "__func__", None) is AsyncFileSystem._rm_file
        if inherited and _PATTERN.search(path):
            raise ValueError("its driver would read *, ? or [ in this name as a pattern.")
        with suppress(FileNotFoundError):
            await self._fs._rm_file(path)

    async def _remove_folder(self, path: str) -> None:
        """Delete a folder's files by name, and its subfolders in turn."""
        try:
            entries = await self._ls(path, detail=True)
        except FileNotFoundError:
            return
        files = []
        for entry in entries:
            # Built on our own path, so that no listing can lead outside the folder.
            if entry["type"] == "directory" and not entry.get("islink"):
                await self._remove_folder(f"{path}/{entry['name'].rstrip('/').rpartition('/')[2]}")
            else:
                files.append(f"{path}/{entry['name'].rpartition('/')[2]}")
        for first in range(0, len(files), REQUESTS_AT_ONCE):
            batch = map(self._remove_file, files[first : first + REQUESTS_AT_ONCE])
            for outcome in await asyncio.gather(*batch, return_exceptions=True):
                if outcome is not None:
                    raise outcome
        # On an object store, a folder goes with its last key.
        if hasattr(self._fs, "_rmdir") and await self._fs._isdir(path):
            with suppress(OSError, ValueError):  # files remain, which the caller looks for
                await self._fs._rmdir(path)


class _LiteralS3FileSystem(_LiteralFileSystem):
    """Also makes each write of the store's manifest conditional on the one that it replaces.

    A server may carry out a write long after its sender gave up, and so undo a later encode.
    """

    def __init__(self, fs: Any, root: str) -> None:
        super().__init__(fs)
        self._manifest = f"{root.rstrip('/')}/{METADATA}"

    async def _pipe_file(self, path: str, data: bytes, **options: Any) -> Any:
        if path == self._manifest:
            etag = await self._etag(path)
            condition = {"IfMatch": etag} if etag else {"IfNoneMatch": "*"}
            try:
                return await self._fs._pipe_file(path, data, **options, **condition)
            except OSError as error:
                # If another write came between, the caller tries again with the new ETag.
                if _http_status(error) not in _CONDITION_REFUSED or await self._etag(path) != etag:
                    raise
        return await self._fs._pipe_file(path, data, **options)

    async def _etag(self, path: str) -> str | None:
        try:
            info = await self._fs._info(path, refresh=True)
        except (FileNotFoundError, PermissionError):  # without s3:ListBucket, absent is forbidden
            return None
        etag: str | None = info.get("ETag")
        return etag


def _http_status(error: OSError) -> int | None:
    """Return the status of the answer that s3fs turned into ``error``."""
    response = getattr(error.__cause__, "response", None) or {}
    status: int | None = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return status


def portable_pickle(value: object) -> bytes:
    """Pickle ``value`` for any Python version. pathlib's classes move between modules."""
    file = io.BytesIO()
    _PortablePickler(file, protocol=5).dump(value)
    return file.getvalue()


class _PortablePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles paths and local stores by their text."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) in (PosixPath, WindowsPath):
            return _path, (str(value),)
        if type(value) is LocalStore:
            # Not its attributes: each Python version gets its own Zarr release.
            return _local_store, (str(value.root), value.read_only)
        return super().reducer_override(value)


def _path(text: str) -> Path:
    return Path(text)


def _local_store(root: str, read_only: bool) -> LocalStore:
    return LocalStore(root, read_only=read_only)
