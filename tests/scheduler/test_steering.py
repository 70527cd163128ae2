"""Recovery must not cost other tasks, results or clients anything."""

import asyncio
import ctypes
import os
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Event, KilledWorker, wait

import dask_cec as cec
from dask_cec._scheduler import roster
from rig import until
from support import (
    CONT,
    KILL,
    STOP,
    assert_all_products,
    assert_product,
    events,
    hide,
    in_thread,
    pause,
    signal_self,
    states,
    trap_stripe,
)


@pytest.fixture(autouse=True)
def _short_grace():
    with dask.config.set({"cec.grace": "300ms"}):
        yield


def holder_of(rig, future):
    (worker,) = rig.scheduler.tasks[future.key].who_has
    return worker.name


def freeze_and_thaw(rig, X, name):
    rig.send(name, STOP)
    until(lambda: states(X)[name] == "frozen")
    rig.send(name, CONT)
    until(lambda: states(X)[name] != "frozen")


def hold_the_gil(block, folder):
    with (folder / "runs").open("a") as log:
        log.write(".")
    ctypes.PyDLL(None).sleep(3)
    return block


def test_a_task_that_holds_the_gil_is_moved_only_so_often(new_rig, A, w, tmp_path):
    rig = new_rig(3)
    y = (cec.encode(A) @ w).map_blocks(hold_the_gil, tmp_path, meta=np.empty(0))
    assert_product(y.compute(), A, w)
    assert events(rig, "frozen")
    assert len((tmp_path / "runs").read_text()) <= 3


def test_an_operand_that_cannot_be_recomputed_is_waited_for(rig, A, w):
    X = cec.encode(A)
    operand = rig.client.submit(np.negative, rig.client.scatter(w))
    wait(operand)
    rig.send(name := holder_of(rig, operand), STOP)
    y = rig.client.compute(X @ da.from_delayed(operand, w.shape, float))
    freeze_and_thaw(rig, X, name)
    assert_product(y.result(), A, -w)


def test_a_released_matrixs_result_outlives_a_freeze(rig, A, w):
    X, other = cec.encode(A), cec.encode(A)
    y = rig.client.compute(X @ w)
    wait(y)
    X.release()
    freeze_and_thaw(rig, other, holder_of(rig, y))
    assert_product(y.result(), A, w)


def test_a_task_that_only_shares_an_input_is_left_alone(rig, A, w):
    X, done = cec.encode(A, data_shards=1), Event()
    operand = rig.client.submit(np.copy, w, workers=[rig.address("w0")])
    sibling = rig.client.submit(
        lambda _: done.wait() and os.getpid(),
        operand,
        workers=[rig.address("w1")],
        allow_other_workers=True,
    )
    until(lambda: rig.run("w1", lambda dask_worker: len(dask_worker.state.executing)))
    rig.send("w1", STOP)
    assert_product((X @ da.from_delayed(operand, w.shape, float)).compute(), A, w)
    until(lambda: states(X)["w1"] == "frozen")
    rig.send("w1", CONT)
    done.set()
    assert sibling.result() == rig.processes["w1"].pid


def test_the_graphs_resources_do_not_bind_our_tasks(new_rig, A, w):
    rig = new_rig(2)
    rig.add(resources={"GPU": 1})
    y = rig.client.compute(cec.encode(A) @ w + 0, resources={"GPU": 1})
    assert_product(y.result(), A, w)


def slow_fetches(dask_worker):
    get_data = dask_worker.handlers["get_data"]

    async def handler(comm, **arguments):
        await asyncio.sleep(1)
        return await get_data(comm, **arguments)

    dask_worker.handlers["get_data"] = handler


def test_a_slow_fetch_beside_other_work_is_not_restarted(new_rig, A, w, monkeypatch):
    # The short grace has the workers pinged. One that is slow to answer is rightly restarted.
    ends_within = roster._ends_within
    monkeypatch.setattr(roster, "_ends_within", lambda task, _: ends_within(task, 60))
    rig, done = new_rig(3, nthreads=2), Event()
    X = cec.encode(A)
    rig.client.run(slow_fetches)
    others = [rig.client.submit(done.wait, workers=[a], pure=False) for a in rig.scheduler.workers]
    until(
        lambda: all(rig.client.run(lambda dask_worker: len(dask_worker.state.executing)).values())
    )
    rig.scheduler.transition_log.clear()
    assert_product((X @ w).compute(), A, w)
    starts = Counter(t.key for t in list(rig.scheduler.transition_log) if t.finish == "processing")
    assert list(starts.values()) == [1] * 4
    assert not any(other.done() for other in others)
    done.set()


def test_a_users_crash_is_still_a_killed_worker(new_rig, A, w):
    rig = new_rig(7)
    y = cec.encode(A, data_shards=1) @ w
    with pytest.raises(KilledWorker):
        y.map_blocks(lambda block: signal_self(KILL), meta=np.empty(0)).compute()
    assert len(rig.scheduler.workers) == 3


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_a_product_times_out_when_every_holder_pauses_under_it(new_rig, A, w, store):
    rig, done = new_rig(3), Event()
    with dask.config.set({"cec.grace": "1h"}):
        X = cec.encode(A, store, sigma={"w0": 1, "w1": 1, "w2": 0}, timeout=0.3)
    hide(store)
    holders = [rig.address("w0"), rig.address("w1")]
    others = [rig.client.submit(done.wait, workers=[a], pure=False) for a in holders]
    product = in_thread((X @ w).compute)
    until(lambda: all(len(rig.scheduler.workers[a].processing) == 2 for a in holders))
    rig.client.run(pause, True, workers=holders)
    with pytest.raises(cec.NotEnoughShardsError):
        product.result()
    done.set()
    wait(others)


@pytest.mark.parametrize("wrap", [np.asarray, lambda A: da.from_array(A, 100)])
def test_an_encode_goes_on_without_a_frozen_worker(rig, A, wrap):
    rig.run("w0", trap_stripe, STOP)
    with dask.config.set({"cec.stripe-size": "5 kB"}):
        X = cec.encode(wrap(A))
    assert states(X)["w0"] == "frozen"
    assert_all_products(X, A)


def test_a_store_whose_driver_the_workers_lack(rig, A, store, tmp_path, monkeypatch):
    (tmp_path / "driver.py").write_text("import zarr\nclass Store(zarr.storage.LocalStore): pass")
    monkeypatch.syspath_prepend(tmp_path)
    own = __import__("driver").Store(store)
    with pytest.raises(OSError, match="install driver on this machine"):
        cec.encode(A, own)
