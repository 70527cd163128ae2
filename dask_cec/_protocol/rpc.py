"""Remote calls over Dask's own connections, so that TLS and its settings apply.

A call is one pickle. Large arrays ride beside it uncopied, and the scheduler can pass both on
without opening them. A handler may send interim replies before its last.
"""

import asyncio
import inspect
import io
import pickle
import pkgutil
from collections.abc import Awaitable, Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed.comm import Comm
from distributed.core import ConnectionPool
from distributed.protocol import to_serialize

from dask_cec._errors import StoreUnreachableError
from dask_cec._protocol.internals import comms
from dask_cec._store.location import Secret
from dask_cec._version import __version__

CALL = "cec"
RELAY = "cec_relay"
# Every later release answers this with its version, as plain text.
RELEASE = "cec_release"
CANCEL_FETCH = "cec-cancel-fetch"

# What a plugin that does not answer `RELEASE` must be.
EARLIER = "0.2.0 or earlier"

_BESIDE_FROM = 1 << 16
HANG_UP_POLL_SECONDS = 0.05
_INTERIM = "interim"

_caller: ContextVar[Comm] = ContextVar("caller")


class NotServedError(ConnectionError):
    """The other side has no plugin to answer."""


@dataclass(frozen=True)
class _Raised:
    error: Exception


def is_lost_connection(error: Exception) -> bool:
    """Whether a call failed because its worker is going away, which is routine."""
    return isinstance(error, OSError) and not isinstance(error, StoreUnreachableError)


class _Pickler(pickle.Pickler):
    """Pickles a small array of numbers as a call of its constructor, in a third of NumPy's time."""

    def reducer_override(self, value: Any) -> Any:
        if (
            type(value) is np.ndarray
            and value.nbytes < _BESIDE_FROM
            and value.dtype.kind in "biufc"
        ):
            return np.ndarray, (value.shape, value.dtype.str, bytearray(value.tobytes()))
        return NotImplemented


def pack(value: object) -> Any:
    """Return a message's body: a pickle, or a list of that and the large buffers in it."""
    beside: list[memoryview] = []

    def keep_inside(buffer: pickle.PickleBuffer) -> bool:
        raw = buffer.raw()
        # At DEBUG, distributed logs a message's own bytes, but not what rides beside them.
        goes_beside = raw.nbytes >= _BESIDE_FROM or isinstance(raw.obj, Secret)
        if goes_beside:
            beside.append(raw)
        return not goes_beside

    file = io.BytesIO()
    _Pickler(file, protocol=5, buffer_callback=keep_inside).dump(value)
    data = file.getvalue()
    return [data, *map(to_serialize, beside)] if beside else data


def pack_error(error: Exception) -> Any:
    return pack(_Raised(error))


def unpack(body: Any) -> Any:
    """Return the value that was packed, or raise the error that was."""
    data, *beside = [body] if isinstance(body, bytes) else body
    value = pickle.loads(data, buffers=map(comms.opened, beside))
    if not isinstance(value, _Raised):
        return value
    try:
        raise value.error
    finally:
        del value  # or the error and its traceback's frames would keep each other alive


def serve(*methods: Callable[..., Any]) -> Callable[[Comm, Any], Awaitable[Any]]:
    """Return a handler for `call`. Errors go to the caller, not to this process's log."""
    table: Mapping[str, Callable[..., Any]] = {method.__name__: method for method in methods}

    async def handler(comm: Comm, body: Any) -> Any:
        _caller.set(comm)
        try:
            name, arguments = unpack(body)
            result = table[name](*arguments)
            return pack(await result if inspect.isawaitable(result) else result)
        except Exception as error:
            return pack_error(error)

    return handler


def hang_up_test() -> Callable[[], bool]:
    """In a served call: return what tells, from any thread, whether the caller has gone."""
    return _caller.get().closed


async def reply_meanwhile(value: object) -> None:
    """In a served call: send an interim reply."""
    await _caller.get().write({_INTERIM: pack(value)}, on_error="raise")


async def send(
    pool: ConnectionPool,
    to: str,
    op: str,
    /,
    *,
    sent: Callable[[], object] | None = None,
    meanwhile: Callable[[Any], Awaitable[object]] | None = None,
    **fields: Any,
) -> Any:
    """Send one message, and return the last reply as it came.

    ``sent`` is called once the message has left. ``meanwhile`` gets interim replies, packed.
    """
    comm = await pool.connect(to)
    try:
        await comm.write({"op": op, **fields}, on_error="raise")
        if sent is not None:
            comms.when_sent(comm, sent)
        reply = await comm.read()
        while meanwhile and isinstance(reply, dict) and _INTERIM in reply:
            await meanwhile(reply[_INTERIM])
            reply = await comm.read()
    except BaseException:
        # A connection is never reused with a reply outstanding, so none can come late.
        comm.abort()
        raise
    finally:
        pool.reuse(to, comm)
    if isinstance(reply, dict) and comms.is_blocked(reply.get("exception_text", "")):
        raise RuntimeError(
            f"{to} blocks the handler {op!r}, which dask-cec needs. Take it out of that process's "
            "blocked-handlers setting."
        )
    if reply is None or isinstance(reply, dict):
        raise NotServedError(f"{to} did not take the dask-cec call; is its plugin installed?")
    return reply


async def pass_on(comm: Comm, pool: ConnectionPool, to: str, body: Any) -> Any:
    """Relay a call from ``comm``, and hang up when that does."""

    async def back(reply: Any) -> None:
        await comm.write({_INTERIM: reply}, on_error="raise")

    onward = asyncio.create_task(send(pool, to, CALL, meanwhile=back, body=body))
    try:
        while not onward.done():
            if comm.closed():
                raise ConnectionError("The caller has hung up.")
            await asyncio.wait([onward], timeout=HANG_UP_POLL_SECONDS)
        return onward.result()
    finally:
        onward.cancel()


async def call(pool: ConnectionPool, to: str, name: str, *arguments: object) -> Any:
    return unpack(await send(pool, to, CALL, body=pack((name, arguments))))


async def is_served(pool: ConnectionPool, to: str) -> bool:
    """Whether a process has the plugin of any release."""
    try:
        await send(pool, to, CALL, body=b"")
    except NotServedError:
        return False
    return True


def own_release() -> str:
    return str(pkgutil.resolve_name("dask_cec:__version__"))


async def release_at(pool: ConnectionPool, address: str, *, is_worker: bool) -> str | None:
    """Ask a process which dask-cec it has. None if it has no plugin to say, and runs no code."""
    try:
        return str(await send(pool, address, RELEASE))
    except NotServedError:
        return await comms.release_by_import(pool, address, is_worker=is_worker)


async def require_same_release(pool: ConnectionPool, scheduler: str) -> None:
    """Messages are pickles of this release's classes, which another would misread."""
    release = await release_at(pool, scheduler, is_worker=False) or EARLIER
    if release != __version__:
        raise RuntimeError(
            f"The scheduler has dask-cec {release}, and this process has {__version__}. "
            "Install the same dask-cec on the client, the scheduler and every worker."
        )
