"""The matrices that each client has pinned, including those whose handles it has dropped.

A lazy product or a task's copy may outlive its handle, so dropping one frees nothing by itself.
"""

import gc
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from distributed import Client

from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._errors import DoesNotFitError, in_bytes
from dask_cec._protocol.messages import MatrixSpec, Snapshot
from dask_cec._store.location import Location


@dataclass(frozen=True)
class _Opened:
    matrix_id: str
    store: str
    # Returns None once the user has dropped every handle and view.
    owner: Callable[[], object]
    on_release: Callable[[], object] | None


_OPENED: WeakKeyDictionary[Client, dict[str, _Opened]] = WeakKeyDictionary()


def remember(
    client: Client,
    handle: str,
    spec: MatrixSpec,
    owner: object,
    on_release: Callable[[], object] | None,
) -> None:
    opened = _Opened(spec.id, str(spec.location), weakref.ref(owner), on_release)
    _OPENED.setdefault(client, {})[handle] = opened


def forget(client: Client, handle: str) -> None:
    _OPENED.get(client, {}).pop(handle, None)


def release_once_unused(client: Client, location: Location) -> None:
    """Free matrices whose store was just overwritten, as soon as their handles are dropped.

    Otherwise every rerun of a notebook's ``X = encode(..., overwrite=True)`` would pin another.
    """
    tell = SchedulerLink(client).tell
    for handle, opened in list(_OPENED.get(client, {}).items()):
        if opened.store == str(location):
            forget(client, handle)
            if (owner := opened.owner()) is None:
                tell("release", handle)
            else:
                weakref.finalize(owner, tell, "release", handle).atexit = False


def _dropped(client: Client) -> dict[str, _Opened]:
    gc.collect()
    return {h: each for h, each in list(_OPENED.get(client, {}).items()) if each.owner() is None}


def release_dropped(client: Client) -> int:
    dropped = _dropped(client)
    for handle, opened in dropped.items():
        try:
            SchedulerLink(client).give_back("release", handle)
        finally:
            forget(client, handle)
            if opened.on_release is not None:
                opened.on_release()
    return len(dropped)


def name_the_pinned(client: Client, error: BaseException | None) -> None:
    """If ``error`` is for want of memory, have it say which matrices take that up."""
    if not isinstance(error, DoesNotFitError):
        return
    snapshots: list[Snapshot] = []
    with suppress(OSError, RuntimeError):
        snapshots = SchedulerLink(client).call("snapshots")
    if not snapshots:
        return
    dropped = {opened.matrix_id for opened in _dropped(client).values()}
    lines = [
        f"  {each.store}: {in_bytes(sum(worker.shard_bytes for worker in each.workers))}"
        + (", and its handle was dropped" if each.id in dropped else "")
        for each in snapshots
    ]
    remedy = "To free one, call its release(), or close the client that opened it."
    if dropped:
        remedy += " dask_cec.CodedMatrix.release_dropped() frees those whose handles were dropped."
    error.args = ("\n".join([f"{error} These matrices are pinned already:", *lines, remedy]),)
