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

# The pauses between attempts at a request, in seconds.
_BACKOFF = (0.05, 0.2, 0.5, 1.0)
# How long an interrupt waits for requests that are on their way.
_SETTLE_SECONDS = 2.0

# Set once the caller of `run` has stopped waiting, so that its work makes no more attempts.
_interrupted: ContextVar[threading.Event] = ContextVar("interrupted")
# Zarr's event loop, by process id.
_loops: dict[int, asyncio.AbstractEventLoop] = {}


class UnlistableError(StoreUnreachableError):
    """Listing is forbidden. S3 then refuses to read an absent key, too, and will not say why."""


def _unlistable(location: Location, doing: str, refusal: PermissionError) -> UnlistableError:
    return UnlistableError(
        f"Cannot {doing} {location}: {location.describe(refusal)}. Check the credentials, and "
        "that they may list the store (on S3, s3:ListBucket)."
    )


# Errors that another attempt would only repeat.
_PERMANENT_ERRORS = (
    PermissionError,
    UnlistableError,
    ValueError,
    TypeError,
    ImportError,
    MemoryError,
)


def run(work: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine on Zarr's event loop, and return its result.

    Zarr's own ``sync`` would leave ``work`` running behind an interrupt's clean-up.
    """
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
    loop = _loops.get(os.getpid())
    if loop is None or not loop.is_running():
        loop = sync(running())
        _loops[os.getpid()] = loop
    return loop


async def _retry(attempt: Callable[[], Awaitable[T]]) -> T:
    """Await ``attempt()``, again after each pause of `_BACKOFF` if it fails."""
    for delay in _BACKOFF:
        try:
            return await attempt()
        except _PERMANENT_ERRORS:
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
        """Return a key's bytes, or None if it is absent, even where that shows as a refusal."""
        try:
            return await store.get(key, default_buffer_prototype())
        except FileNotFoundError:  # the store's folder itself
            return None
        except PermissionError as error:
            refusal = error
        # S3 also refuses an absent key, unless the whole bucket may be listed.
        folder, _, name = key.rpartition("/")
        names = await _list_names(store, folder)
        if isinstance(names, PermissionError):
            raise _unlistable(location, f"read {key} in", refusal)
        if name in names:
            raise refusal
        return None

    async def read_key(key: str) -> Array | StoreUnreachableError | None:
        try:
            with location.guard(f"read {key} in"):
                buffer = await _retry(lambda: get(key))
        except StoreUnreachableError as error:
            return error
        return None if buffer is None else buffer.as_numpy_array().view(np.uint8)

    async def read_all() -> list[Array | StoreUnreachableError | None]:
        return await asyncio.gather(*map(read_key, keys))

    return run(read_all())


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
    """As `try_read`, but raise the first error."""
    values = []
    for item in try_read(location, keys):
        if isinstance(item, StoreUnreachableError):
            raise item
        values.append(item)
    return values


def write(location: Location, items: Mapping[str, Array]) -> None:
    """Write each key's bytes, side by side."""

    async def write_key(key: str, data: Array) -> None:
        buffer = default_buffer_prototype().buffer.from_array_like(data)
        await _retry(lambda: store.set(key, buffer))

    async def write_all() -> None:
        # No write may still be running when the caller starts to clean up.
        pending = (write_key(key, data) for key, data in items.items())
        for outcome in await asyncio.gather(*pending, return_exceptions=True):
            if outcome is not None:
                raise outcome

    with location.guard("write to"):
        store = location.writer
        run(write_all())


async def _list_names(store: Store, prefix: str) -> list[str] | PermissionError:
    """Return the names in a folder, or the refusal to list it."""
    try:
        # Zarr leaves the folder on a name if the driver spells that folder another way.
        return [name.rstrip("/").rpartition("/")[2] async for name in store.list_dir(prefix)]
    except FileNotFoundError:
        return []
    except PermissionError as refusal:
        # Returned, so that no error of ours has the driver's text as its context.
        return refusal


def children(location: Location, prefix: str) -> list[str]:
    """Return the names in a folder. One that is absent has none."""

    async def listing() -> list[str]:
        names = await _list_names(location.reader, prefix)
        if isinstance(names, PermissionError):
            raise _unlistable(location, "list", names)
        return names

    with location.guard("list"):
        return run(_retry(listing))


def delete(location: Location, key: str) -> None:
    """Delete a key, and make sure that it is gone."""

    def remains() -> bool:
        (value,) = try_read(location, [key])
        if isinstance(value, StoreUnreachableError) and not isinstance(value, UnlistableError):
            raise value
        return isinstance(value, np.ndarray)

    _delete(location, key, lambda: location.writer.delete(key), remains)


def delete_folder(location: Location, prefix: str) -> None:
    """Delete a folder, and make sure that no key is left in it."""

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
    """The inverse of `to_bytes`."""
    return data.view(dtype.newbyteorder("<")).reshape(shape).astype(dtype, copy=False)
