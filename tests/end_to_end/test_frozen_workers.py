"""Workers that stay registered but do not answer."""

import asyncio
import time

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Event

import dask_cec as cec
from rig import until
from support import (
    CONT,
    STOP,
    WAYS,
    assert_all_products,
    assert_product,
    computed_by,
    events,
    gate,
    hide,
    in_thread,
    is_first,
    pause,
    plant,
    start_recording,
    states,
    trap,
    trap_fetch,
    trap_first_decode,
    trap_result_fetch,
)

# With so short a grace, a busy machine can get a second worker taken for frozen, for a moment.
pytestmark = pytest.mark.filterwarnings("ignore:.*shards are live")


@pytest.fixture
def cluster(rig, encode, scheme, A, store):
    with dask.config.set({"cec.grace": "400ms"}):
        X = encode(A, store, sigma=1 if scheme == "coded" else 2)
    hide(store)
    return rig, X


@pytest.mark.parametrize(("way", "transposed"), [("lazy", True), ("eager", False)])
@pytest.mark.replicas(way=["lazy"])
def test_a_frozen_worker_is_routed_around_until_it_recovers(cluster, A, way, transposed):
    rig, X = cluster
    M, B = (X.T, A.T) if transposed else (X, A)
    rig.run("w1", trap, "rows end", STOP)
    assert_product(WAYS[way](M, B[0]), B, B[0])
    until(lambda: states(X)["w1"] == "frozen")
    assert_all_products(X, A)

    # Its late reply arrives amid products with other operands.
    rig.send("w1", CONT)
    for row in B[1:6]:
        assert_product(WAYS[way](M, row), B, row)
    until(lambda: X.status().tolerates == 1)
    until(lambda: not rig.scheduler.tasks)


def test_a_worker_freezes_holding_a_finished_row_block(cluster, A, w):
    rig, X = cluster
    # Any worker's result is fetched: by the reduction, or if it ran that, by the client.
    rig.run("w2", trap_fetch, STOP)
    assert_product((X @ w).compute(), A, w)
    assert states(X)["w2"] == "frozen"


def test_the_reductions_worker_freezes(cluster, A, w, tmp_path):
    rig, X = cluster
    rig.client.run(trap_first_decode, tmp_path, STOP)
    assert_product((X @ w + 0).compute(), A, w)
    assert list(states(X).values()).count("frozen") == 1


def test_a_worker_freezes_as_compute_fetches_the_result(cluster, A, w, tmp_path):
    rig, X = cluster
    rig.client.run(trap_result_fetch, tmp_path, STOP)
    assert_product((X @ w).compute(), A, w)
    assert list(states(X).values()).count("frozen") == 1


@pytest.mark.parametrize("noticed", [False, True])
def test_the_tasks_around_a_product_avoid_a_frozen_worker(cluster, A, w, noticed):
    rig, X = cluster
    rig.send("w1", STOP)
    until(lambda: not noticed or states(X)["w1"] == "frozen")
    y = (X @ (da.from_array(w, 2) * 2)).rechunk(50).map_blocks(lambda y: y / 2)
    assert_product((y + da.zeros(len(A), chunks=20)).compute(), A, w)
    assert_product((X @ w + 1).compute() - 1, A, w)
    assert len(rig.scheduler.running) == 4


def test_a_worker_freezes_holding_a_cheap_part_of_the_operand(cluster, A, w):
    rig, X = cluster
    rig.run("w2", trap_fetch, STOP)
    parts = [da.from_delayed(dask.delayed(np.copy)(x), (1,), float) for x in np.split(w, len(w))]
    assert_product((X @ da.concatenate(parts)).compute(), A, w)
    assert states(X)["w2"] == "frozen"


def withhold(key, folder, dask_worker):
    get_data = dask_worker.handlers["get_data"]

    async def handler(comm, keys, **arguments):
        if key in keys:
            (folder / f"asked for {key}").touch()
            await asyncio.Event().wait()
        return await get_data(comm, keys=keys, **arguments)

    plant(dask_worker.handlers, "get_data", handler)


def test_a_holder_freezes_under_a_fetch_whose_task_is_waiting_again(new_rig, A, w, tmp_path):
    """Dask leaves the fetch open, and takes it up again when the task comes back."""

    def slow_again():
        until(lambda: is_first(tmp_path) or (tmp_path / "open").exists())
        return 0

    rig, parts = new_rig(4), []
    with dask.config.set({"cec.grace": "400ms"}):
        X = cec.encode(A, tolerate=2)
    for name, function in ("w0", int), ("w1", slow_again):
        rig.run(name, withhold, name, tmp_path)
        with dask.annotate(workers=[rig.address(name)]):
            parts.append(dask.delayed(function)(dask_key_name=name))
    y = (X @ w).to_delayed(optimize_graph=False)[0]
    with dask.annotate(workers=[rig.address("w3")]):
        total = dask.delayed(sum)([*parts, y], dask_key_name="total")
    result, tasks = rig.client.compute(total, optimize_graph=False), rig.scheduler.tasks
    until(lambda: len([*tmp_path.glob("asked for *")]) == 2)
    # Only now, or they could have been stolen.
    tasks["w0"].loose_restrictions = tasks["w1"].loose_restrictions = True

    rig.kill("w1")
    until(lambda: tasks["total"].state == "waiting")
    rig.send("w0", STOP)
    until(lambda: not rig.scheduler.workers[rig.address("w0")].has_what)
    (tmp_path / "open").touch()
    assert_product(result.result(timeout=20), A, w)


def test_an_idle_frozen_worker_is_noticed_and_release_does_not_wait_for_it(cluster):
    rig, X = cluster
    rig.send("w0", STOP)
    until(lambda: states(X)["w0"] == "frozen")
    X.release()
    rig.send("w0", CONT)
    until(
        lambda: not rig.run("w0", lambda dask_worker: len(dask_worker.plugins["dask-cec"].matrices))
    )
    until(lambda: len(rig.scheduler.running) == 4)


@pytest.mark.parametrize("way", WAYS)
def test_an_honest_long_product_is_not_cut(cluster, A, w, tmp_path, way):
    rig, X = cluster
    rig.client.run(gate, tmp_path)
    pings = rig.run("w0", count_pings)
    product = in_thread(WAYS[way], X, w)
    # The deadline has passed once the scheduler checks on the worker.
    until(lambda: rig.run("w0", count_pings) > pings)
    (tmp_path / "open").touch()
    assert_product(product.result(), A, w)
    assert not events(rig, "frozen")
    if way == "lazy":
        assert X.status()._snapshot.recoveries == 0


def count_pings(dask_worker):
    from dask_cec._protocol.internals import on_worker

    if not hasattr(dask_worker, "pings"):
        dask_worker.pings, executing_keys = [], on_worker.executing_keys
        plant(
            on_worker, "executing_keys", lambda w: dask_worker.pings.append(1) or executing_keys(w)
        )
    return len(dask_worker.pings)


def test_an_eager_product_does_not_wait_for_a_stuck_kernel(cluster, A, w, tmp_path):
    rig, X = cluster
    rig.run("w0", gate, tmp_path)
    assert_product(X.matvec(w), A, w)
    assert_product(X.rmatvec(A[:, 0]), A.T, A[:, 0])
    until(lambda: list(tmp_path.glob("reached-*")))


@pytest.mark.replicas
def test_a_paused_worker_is_routed_around(cluster, A, w):
    rig, X = cluster
    stale = X @ w
    rig.client.run(start_recording)
    rig.run("w2", pause, True)
    until(lambda: states(X)["w2"] == "paused")
    assert_product(stale.compute(), A, w)
    assert_all_products(X, A)
    assert not computed_by(rig)["w2"]
    rig.run("w2", pause, False)
    until(lambda: X.status().tolerates == 1)
    assert_all_products(X, A)


@pytest.mark.parametrize("then_pause", [False, True])
def test_a_row_block_does_not_queue_behind_other_peoples_work(cluster, A, w, then_pause):
    rig, X = cluster
    address, done = rig.address("w3"), Event()
    hog = rig.client.submit(done.wait, workers=[address])
    until(lambda: rig.run("w3", lambda dask_worker: len(dask_worker.state.executing)))
    product = rig.client.compute(X @ w)
    if then_pause:
        rig.run("w3", pause, True)
    assert_product(product.result(), A, w)
    assert not hog.done()
    done.set()


def test_a_call_that_blocks_a_workers_loop_is_left_to_finish(cluster):
    rig, X = cluster

    def block_until_frozen(flag):
        while not flag.exists():
            time.sleep(0.02)
        return "finished"

    flag = X._matrix.spec.location.folder.with_name("flag")
    call = in_thread(rig.run, "w0", block_until_frozen, flag)
    until(lambda: states(X)["w0"] == "frozen")
    flag.touch()
    assert call.result() == "finished"
