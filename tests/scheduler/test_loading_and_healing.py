"""Workers load beside products, die or close as they load, or are unfit to."""

import asyncio
import sys
from functools import partial
from types import SimpleNamespace

import dask
import pytest
import zarr.core.sync
from zarr.storage import LocalStore

import dask_cec as cec
from dask_cec._store import io
from dask_cec._worker.plugin import CECWorkerPlugin
from rig import until
from support import (
    TERM,
    assert_all_products,
    coordinator,
    events,
    holdings,
    ours,
    states,
    until_holders,
)


def hold_loads(folder):
    """Keep this worker in the middle of a load until ``folder/open`` exists."""
    try_read = io.try_read

    def held(location, keys):
        if any("/shards/" in key for key in keys):
            (folder / "loading").touch()
            until((folder / "open").exists)
        return try_read(location, keys)

    io.try_read = held


@pytest.mark.replicas
def test_loading_never_blocks_products(new_rig, encode, A, tmp_path):
    rig = new_rig(3)
    X = encode(A)
    rig.add(before=partial(hold_loads, tmp_path))
    until((tmp_path / "loading").exists)
    assert_all_products(X, A)
    assert (states(X)["w3"], X.status().tolerates) == ("loading", 1)
    (tmp_path / "open").touch()
    until_holders(X, rig.processes)


def test_a_worker_that_dies_loading_or_returns_by_name_is_empty(new_rig, A, tmp_path):
    rig = new_rig(3)
    X = cec.encode(A, sigma=1)
    rig.kill("w0")
    rig.add(name="w0", before=partial(hold_loads, tmp_path))
    until((tmp_path / "loading").exists)
    assert "w0" not in holdings(X)
    rig.kill("w0")
    assert_all_products(X, A)
    rig.add(name="w0")
    until(lambda: holdings(X) == {"w0": (0,), "w1": (1,), "w2": (2,)})
    assert_all_products(X, A)


def close_slowly(folder, moment):
    """Have an order to load meet this worker's close, and keep it connected to answer."""
    hold = CECWorkerPlugin.hold

    async def finish_closing():
        await asyncio.to_thread(until, (folder / "closed").exists)

    async def lose_threads():
        """As the interpreter's exit does."""
        await asyncio.get_running_loop().shutdown_default_executor()

    async def late(self, *arguments):
        self.worker.extensions["slow"] = SimpleNamespace(close=finish_closing)
        if moment == "order is late":
            (folder / "loading").touch()
            await asyncio.to_thread(until, lambda: "dask-cec" not in self.worker.plugins)
        else:
            io.try_read = partial(read_without_threads, self.worker, io.try_read)
        return await hold(self, *arguments)

    def read_without_threads(worker, try_read, *arguments):
        (folder / "loading").touch()
        until(lambda: "dask-cec" not in worker.plugins)
        zarr.core.sync.sync(lose_threads())
        return try_read(*arguments)

    late.__name__ = "hold"
    CECWorkerPlugin.hold = late
    io._BACKOFF = ()


@pytest.mark.parametrize("moment", ["order is late", "threads are gone"])
def test_a_worker_that_closes_while_it_loads_is_no_news(new_rig, A, tmp_path, moment):
    rig = new_rig(2)
    X = cec.encode(A)
    (name,) = rig.add(before=partial(close_slowly, tmp_path, moment))
    until((tmp_path / "loading").exists)
    (pinned,) = coordinator(rig).matrices.values()
    seat = pinned.placement.workers[rig.address(name)]
    rig.send(name, TERM)
    until(lambda: seat.failures)
    (tmp_path / "closed").touch()
    until(lambda: name not in rig.scheduler.aliases)
    assert not pinned.notices
    assert not events(rig, "left-out")
    assert_all_products(X, A)


def uninstall():
    for name in [name for name in sys.modules if name.startswith("dask_cec")]:
        del sys.modules[name]
    sys.modules["dask_cec"] = None


def unmount(folder):
    """Give this worker a disk of its own, on which ``folder`` does not exist."""
    get = LocalStore.get

    async def elsewhere(self, key, *arguments):
        return None if self.root.is_relative_to(folder) else await get(self, key, *arguments)

    LocalStore.get = elsewhere


@pytest.mark.parametrize("fault", ["cannot load dask_cec", "until it can reach the store"])
@pytest.mark.parametrize("when", ["before", "after"])
def test_an_unfit_worker_is_left_out_with_one_message(new_rig, A, store, recwarn, fault, when):
    rig = new_rig(3)
    before = uninstall if "load" in fault else partial(unmount, store)
    if when == "before":
        rig.add(before=before)
    with dask.config.set({"cec.stripe-size": "10 kB"}):
        X = cec.encode(A, store)
    if when == "after":
        rig.add(before=before)

    until(lambda: ours(recwarn))
    assert_all_products(X, A)
    assert (X.data_shards, states(X)["w3"]) == (2, "left out")
    (message,) = ours(recwarn)
    assert message.startswith("Worker 'w3' is left out")
    assert fault in message
    assert len(rig.scheduler.workers) == 4


def test_a_temporary_store_that_no_worker_sees(new_rig, A, tmp_path, monkeypatch):
    new_rig().add(2, before=partial(unmount, tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(OSError, match="Pass a shared store"):
        cec.encode(A)
    assert not list(tmp_path.iterdir())
