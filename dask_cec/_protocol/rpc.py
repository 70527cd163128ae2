"""Remote calls over Dask's own connections, so that TLS and its settings apply.

A call is one pickle. Large arrays ride beside it uncopied, and the scheduler can pass both on
without opening them.
"""

import inspect
import pickle
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any

from distributed.core import ConnectionPool
from distributed.protocol import to_serialize

from dask_cec._errors import StoreUnreachableError
from dask_cec._protocol import internals
from dask_cec._version import __version__

CALL = "cec"
RELAY = "cec_relay"
CALL_OFF_FETCH = "cec-call-off-fetch"

_BESIDE_FROM = 1 << 16


class NotServedError(ConnectionError):
    """The other side has no plugin to answer."""


@dataclass(frozen=True)
class _Raised:
    error: Exception


def is_lost_connection(error: Exception) -> bool:
    """Whether a call failed because its worker is going away, which is routine."""
    return isinstance(error, OSError) and not isinstance(error, StoreUnreachableError)


def pack(value: object) -> Any:
    beside: list[memoryview] = []

    def keep_inside(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes >= _BESIDE_FROM:
            beside.append(raw)
        return raw.nbytes < _BESIDE_FROM

    data = pickle.dumps(value, protocol=5, buffer_callback=keep_inside)
    return [data, *map(to_serialize, beside)] if beside else data


def pack_error(error: Exception) -> Any:
    return pack(_Raised(error))


def unpack(body: Any) -> Any:
    data, *beside = [body] if isinstance(body, bytes) else body
    value = pickle.loads(data, buffers=map(internals.opened, beside))
    if isinstance(value, _Raised):
        raise value.error
    return value


def serve(*methods: Callable[..., Any]) -> Callable[[Any], Awaitable[Any]]:
    """Return a handler for `call`. Errors go to the caller, not to this process's log."""
    table: Mapping[str, Callable[..., Any]] = {method.__name__: method for method in methods}

    async def handler(body: Any) -> Any:
        try:
            name, arguments = unpack(body)
            result = table[name](*arguments)
            return pack(await result if inspect.isawaitable(result) else result)
        except Exception as error:
            return pack_error(error)

    return handler


async def send(pool: ConnectionPool, to: str, op: str, /, **fields: Any) -> Any:
    comm = await pool.connect(to)
    try:
        await comm.write({"op": op, **fields}, on_error="raise")
        reply = await comm.read()
    except BaseException:
        # A connection is never reused with a reply outstanding, so none can come late.
        comm.abort()
        raise
    finally:
        pool.reuse(to, comm)
    if reply is None or isinstance(reply, dict):
        raise NotServedError(f"{to} did not take the dask-cec call; is its plugin installed?")
    return reply


async def call(pool: ConnectionPool, to: str, name: str, *arguments: object) -> Any:
    return unpack(await send(pool, to, CALL, body=pack((name, arguments))))


async def require_same_release(pool: ConnectionPool, scheduler: str) -> None:
    """Messages are pickles of this release's classes, which another would misread."""
    release = await internals.release_at(pool, scheduler, is_worker=False)
    if release != __version__:
        raise RuntimeError(
            f"The scheduler has dask-cec {release}, and this process has {__version__}. "
            "Install the same dask-cec on the client, the scheduler and every worker."
        )
