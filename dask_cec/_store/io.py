"""Raw reads and writes, with retries.

Chunks bypass Zarr's arrays, which would turn a missing chunk into zeros and copy every other.
"""

import asyncio
import sys
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.core.sync import sync

from dask_cec._errors import StoreUnreachableError
from dask_cec._store.location import Location
from dask_cec._types import Array

T = TypeVar("T")

_BACKOFF = (0.05, 0.2, 0.5, 1.0)


async def _retry(attempt: Callable[[], Awaitable[T]]) -> T:
    for delay in _BACKOFF:
        try:
            return await attempt()
        except (PermissionError, ValueError, TypeError, ImportError, MemoryError):
            raise
        except Exception:
            await asyncio.sleep(delay)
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

    async def one(key: str) -> Array | StoreUnreachableError | None:
        try:
            with location.guard(f"read {key} in"):
                found = await _retry(lambda: get(key))
        except StoreUnreachableError as error:
            return error
        return None if found is None else found.as_numpy_array().view(np.uint8)

    async def every() -> list[Array | StoreUnreachableError | None]:
        return await asyncio.gather(*map(one, keys))

    return sync(every())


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
        sync(every())


def children(location: Location, prefix: str) -> list[str]:
    async def listing() -> list[str]:
        try:
            return [name async for name in location.reader.list_dir(prefix)]
        except FileNotFoundError:
            return []

    with location.guard("list"):
        return sync(_retry(listing))


def delete(location: Location, key: str) -> None:
    with location.guard("delete from"):
        sync(_retry(lambda: location.writer.delete(key)))


def delete_folder(location: Location, prefix: str) -> None:
    with location.guard("delete from"):
        sync(_retry(lambda: location.writer.delete_dir(prefix)))


def to_bytes(values: Array) -> Array:
    """View ``values`` as the little-endian bytes that the store holds."""
    if sys.byteorder == "big":
        values = values.byteswap()
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


def from_bytes(data: Array, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array:
    return data.view(dtype.newbyteorder("<")).reshape(shape).astype(dtype, copy=False)
