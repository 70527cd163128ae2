"""Raw reads and writes, with retries.

Chunks bypass Zarr's arrays, which would turn a missing chunk into zeros and copy every other.
"""

import asyncio
import os
import sys
import threading
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
from zarr.abc.store import Store
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore

from dask_cec._blocking import BlockingCall
from dask_cec._errors import StoreUnreachableError
from dask_cec._store.location import Location
from dask_cec._types import Array

T = TypeVar("T")

_BACKOFF = (0.05, 0.2, 0.5, 1.0)
# How long an interrupt waits for requests that are on their way.
_SETTLE_SECONDS = 2.0

_interrupted: ContextVar[threading.Event] = ContextVar("interrupted")
_loops: dict[int, asyncio.AbstractEventLoop] = {}


class UnlistableError(StoreUnreachableError):
    """Listing is forbidden. S3 then refuses to read an absent key, too, and will not say why."""


def _unlistable(location: Location, doing: str, refusal: PermissionError) -> UnlistableError:
    return UnlistableError(
        f"Cannot {doing} {location}: {location.describe(refusal)}. Check the credentials, and "
        "that they may list the store (on S3, s3:ListBucket)."
    )


_LASTING = PermissionError, UnlistableError, ValueError, TypeError, ImportError, MemoryError


def run(work: Coroutine[Any, Any, T]) -> T:
    """As Zarr's ``sync``, which would leave ``work`` running behind an interrupt's clean-up."""
    interrupted = threading.Event()
    call = BlockingCall(work, _zarr_loop())
    outer = _interrupted.set(interrupted)  # the work gets a copy of this context
    try:
        if not call.run():
            raise RuntimeError("Zarr's event loop has stopped, as it does when Python exits.")
        return call.result()
    finally:
        interrupted.set()
        # Cancelling stops neither a thread nor a server, so it is the last resort.
        call.cancel(_SETTLE_SECONDS)
        _interrupted.reset(outer)


def _zarr_loop() -> asyncio.AbstractEventLoop:
    async def running() -> asyncio.AbstractEventLoop:
        return asyncio.get_running_loop()

    # Zarr starts another after a fork, and after its own clean-up at exit.
    if (loop := _loops.get(os.getpid())) is None or not loop.is_running():
        loop = _loops[os.getpid()] = sync(running())
    return loop


async def _retry(attempt: Callable[[], Awaitable[T]]) -> T:
    for delay in _BACKOFF:
        try:
            return await attempt()
        except _LASTING:
            raise
        except Exception:
            await asyncio.sleep(delay)
            if _interrupted.get().is_set():
                raise
    return await attempt()


def try_read(location: Location, keys: Sequence[str]) -> list[Array | StoreUnreachableError | None]:
    """Read ``keys`` side by side. Each gives bytes, None if it is absent, or its error."""
    with location.guard("open"):
        store = location.reader

    async def get(key: str) -> Buffer | None:
        try:
            return await store.get(key, default_buffer_prototype())
        except FileNotFoundError:  # the store's folder itself
            return None
        except PermissionError as error:
            refusal = error
        # S3 also refuses an absent key, unless the whole bucket may be listed.
        folder, _, name = key.rpartition("/")
        names = await _names(store, folder)
        if isinstance(names, PermissionError):
            raise _unlistable(location, f"read {key} in", refusal)
        if name in names:
            raise refusal
        return None

    async def one(key: str) -> Array | StoreUnreachableError | None:
        try:
            with location.guard(f"read {key} in"):
                found = await _retry(lambda: get(key))
        except StoreUnreachableError as error:
            return error
        return None if found is None else found.as_numpy_array().view(np.uint8)

    async def every() -> list[Array | StoreUnreachableError | None]:
        return await asyncio.gather(*map(one, keys))

    return run(every())


def read_into(location: Location, key: str, target: Array) -> bool:
    """Fill ``target`` from a plain local file of its size, which spares a copy and its page faults.

    False says nothing of why not: `try_read` is then the way to find out.
    """
    with location.guard("open"):
        store = location.reader
    if type(store) is not LocalStore or sys.byteorder == "big":
        return False
    with suppress(OSError), (store.root / key).open("rb") as file:
        return file.readinto(to_bytes(target).data) == target.nbytes and not file.read(1)
    return False


def read(location: Location, keys: Sequence[str]) -> list[Array | None]:
    found = []
    for item in try_read(location, keys):
        if isinstance(item, StoreUnreachableError):
            raise item
        found.append(item)
    return found


def write(location: Location, items: Mapping[str, Array]) -> None:
    async def one(key: str, data: Array) -> None:
        buffer = default_buffer_prototype().buffer.from_array_like(data)
        await _retry(lambda: store.set(key, buffer))

    async def every() -> None:
        # No write may still be running when the caller starts to clean up.
        pending = (one(key, data) for key, data in items.items())
        for outcome in await asyncio.gather(*pending, return_exceptions=True):
            if outcome is not None:
                raise outcome

    with location.guard("write to"):
        store = location.writer
        run(every())


async def _names(store: Store, prefix: str) -> list[str] | PermissionError:
    try:
        # Zarr leaves the folder on a name if the driver spells that folder another way.
        return [name.rstrip("/").rpartition("/")[2] async for name in store.list_dir(prefix)]
    except FileNotFoundError:
        return []
    except PermissionError as refusal:
        # Returned, so that no error of ours has the driver's text as its context.
        return refusal


def children(location: Location, prefix: str) -> list[str]:
    async def listing() -> list[str]:
        names = await _names(location.reader, prefix)
        if isinstance(names, PermissionError):
            raise _unlistable(location, "list", names)
        return names

    with location.guard("list"):
        return run(_retry(listing))


def delete(location: Location, key: str) -> None:
    def remains() -> bool:
        (found,) = try_read(location, [key])
        if isinstance(found, StoreUnreachableError) and not isinstance(found, UnlistableError):
            raise found
        return isinstance(found, np.ndarray)

    _delete(location, key, lambda: location.writer.delete(key), remains)


def delete_folder(location: Location, prefix: str) -> None:
    async def holds_keys() -> bool:
        with suppress(FileNotFoundError):
            return bool([key async for key in location.reader.list_prefix(f"{prefix}/")])
        return False

    def remains() -> bool:
        return run(_retry(holds_keys))

    _delete(location, prefix, lambda: location.writer.delete_dir(prefix), remains)


def _delete(
    location: Location,
    name: str,
    remove: Callable[[], Awaitable[None]],
    remains: Callable[[], bool],
) -> None:
    """Judge a delete by what is left. Drivers hide refusals, and refuse what is gone already."""
    with location.guard(f"delete {name} from"):
        failure: Exception = OSError("it is still there. Check the permission to delete.")
        try:
            run(_retry(remove))
        except Exception as error:
            failure = error
        if remains():
            raise failure


def to_bytes(values: Array) -> Array:
    """View ``values`` as the little-endian bytes that the store holds."""
    if sys.byteorder == "big":
        values = values.byteswap()
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


def from_bytes(data: Array, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array:
    return data.view(dtype.newbyteorder("<")).reshape(shape).astype(dtype, copy=False)
