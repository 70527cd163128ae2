"""The internals of distributed's connections and messages, for any process."""

import asyncio
import pickle
import pkgutil
from collections.abc import (
    Callable,
)
from typing import Any, cast

from distributed import Client, Worker
from distributed.comm import Comm
from distributed.comm.tcp import TCP
from distributed.core import ConnectionPool, error_message
from distributed.protocol import Serialize, Serialized, deserialize


def pickle_error(error: BaseException) -> bytes:
    """Pickle an error with its traceback. One that cannot be becomes its own description."""
    pickled: bytes = error_message(error)["exception"].data
    return pickled


def unpickle_error(data: bytes) -> BaseException:
    """Return the error that `pickle_error` was given, or one that says why it cannot be had."""
    # No variable may hold it: its traceback refers to this frame, and so to every caller's.
    try:
        return cast(BaseException, pickle.loads(data))
    except Exception as failure:
        return RuntimeError(f"A worker raised an error that cannot be unpickled here: {failure!r}")


def opened(value: Any) -> Any:
    """Deserialize a received value, if need be: the scheduler's connections do not."""
    if isinstance(value, Serialize):  # from this very process
        return value.data
    return deserialize(value.header, value.frames) if isinstance(value, Serialized) else value


def is_blocked(error_text: str) -> bool:
    """Whether a call failed because its handler is among the ``blocked-handlers``."""
    return "handler has been explicitly disallowed" in error_text


async def release_by_import(pool: ConnectionPool, address: str, *, is_worker: bool) -> str | None:
    """Have a process import dask-cec and give its version. None if it may not run our code."""
    run = getattr(pool(address), "run" if is_worker else "run_function")
    name = pickle.dumps(("dask_cec:__version__",))
    try:
        reply = await run(function=pickle.dumps(pkgutil.resolve_name), args=name)
    except ValueError as error:
        if is_blocked(str(error)):
            return None
        raise
    if reply["status"] == "OK":
        return str(opened(reply["result"]))
    if reply["exception_text"].startswith("AttributeError"):
        return "0.1.0"  # the one release that did not say
    raise ImportError(reply["exception_text"])


def forget_connections(pool: ConnectionPool, address: str) -> None:
    """Close idle connections to a worker that has gone; a client's pool keeps them for ever."""
    # Removing the address would also break off whoever is connecting to it.
    if not (pool.occupied.get(address) or pool._connecting.get(address)):
        pool.remove(address)


def when_sent(comm: Comm, callback: Callable[[], object]) -> None:
    """Call back once the socket has taken what was written. Dask's ``write`` only queues it."""
    if isinstance(comm, TCP) and comm.stream is not None and comm.stream.writing():
        comm.stream.write(b"").add_done_callback(lambda _: callback())
    else:
        callback()


def event_loop(node: Client | Worker) -> asyncio.AbstractEventLoop:
    """Return the asyncio loop that a client or a worker runs on."""
    loop: asyncio.AbstractEventLoop = node.loop.asyncio_loop  # type: ignore[union-attr]
    return loop
