"""Workers die at every moment of a product. The store is out of reach unless a test says not."""

import asyncio
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
from distributed.scheduler import NoValidWorkerError, NoWorkerError

import dask_cec as cec
from dask_cec._errors import CECWarning
from dask_cec._opening import reservation
from dask_cec._protocol.internals import on_client
from rig import until
from support import (
    KILL,
    TERM,
    WAYS,
    assert_all_products,
    assert_product,
    coordinator,
    gate,
    hide,
    holdings,
    in_thread,
    ours,
    trap,
    trap_fetch,
    trap_first_decode,
    trap_stripe,
    until_holders,
)


@pytest.fixture
def cluster(new_rig, patient, encode, scheme, A, store):
    rig = new_rig(5)
    X = encode(A, store, tolerate=2, sigma=1 if scheme == "coded" else 3, timeout=60)
    hide(store)
    return rig, X


def assert_nothing_left(rig):
    until(lambda: not rig.scheduler.tasks and not coordinator(rig).steering.tasks)


@pytest.mark.parametrize(
    ("way", "phase", "number"),
    [
        ("lazy", "before", KILL),
        ("lazy", "rows begin", KILL),
        ("lazy", "rows end", KILL),
        ("lazy", "rows begin", TERM),
        ("eager", "rows begin", KILL),
        ("eager", "rows end", TERM),
    ],
)
@pytest.mark.replicas(way=["lazy"], number=[KILL], phase=["rows begin"])
def test_two_workers_die_around_their_row_blocks(cluster, A, way, phase, number):
    """The first dies under a product, and the second under a transposed one."""
    rig, X = cluster
    for victim, M, B in ("w0", X, A), ("w3", X.T, A.T):
        if phase == "before":
            rig.send(victim, number)
        else:
            rig.run(victim, trap, phase, number)
        assert_product(WAYS[way](M, B[:2].T), B, B[:2].T)
        until(lambda victim=victim: victim not in holdings(X))
    assert_all_products(X, A)
    assert_nothing_left(rig)


def test_several_die_at_once(cluster, A):
    rig, X = cluster
    for victim in "w1", "w2":
        rig.run(victim, trap, "rows begin", KILL)
    assert_product((X.T @ A[:, 0]).compute(), A.T, A[:, 0])
    until(lambda: X.status()._snapshot.recoveries == 1)


@pytest.mark.parametrize("number", [KILL, TERM])
@pytest.mark.replicas(number=[KILL])
def test_the_reductions_worker_dies(cluster, A, w, tmp_path, number):
    rig, X = cluster
    rig.client.run(trap_first_decode, tmp_path, number)
    assert_product((X @ w).compute(), A, w)
    until(lambda: len(holdings(X)) == 4)
    assert_nothing_left(rig)


@pytest.mark.parametrize("number", [KILL, TERM])
def test_workers_die_just_after_their_tasks(cluster, A, w, number):
    rig, X = cluster
    for victim in "w0", "w4":
        rig.run(victim, trap_fetch, number)
    assert_product((X @ w).compute(), A, w)
    until_holders(X, ["w1", "w2", "w3"])


def test_a_finished_product_is_lost_and_computed_again(cluster, A, w):
    rig, X = cluster
    future = rig.client.compute(X @ w)
    future.result()
    (holder,) = rig.scheduler.tasks[future.key].who_has
    rig.kill(holder.name)
    assert_product(future.result(), A, w)


@pytest.mark.replicas
def test_a_graph_outlives_every_worker_it_was_planned_for(new_rig, encode, A, w):
    rig = new_rig(4)
    X = encode(A)
    graphs = X @ w, X @ da.from_array(w, 7), X.T @ A[:, 0], X.T @ da.from_array(A[:, 0])
    old = list(rig.processes)
    until_holders(X, old + rig.add(3))
    rig.kill(*old)
    found = dask.compute(*graphs)
    for y, B, operand in zip(found, (A, A, A.T, A.T), (w, w, A[:, 0], A[:, 0]), strict=True):
        assert_product(y, B, operand)


def test_five_deaths_under_one_task_bring_no_killed_worker(new_rig, A, w, tmp_path):
    rig = new_rig(4)
    assert rig.scheduler.allowed_failures == 3
    X = cec.encode(A, data_shards=2, sigma=1)
    rig.client.run(gate, tmp_path)
    future = rig.client.compute(X @ w)
    task = until(
        lambda: next((t for t in list(rig.scheduler.tasks.values()) if t.processing_on), 0)
    )
    for _ in range(5):
        # Its replacement is ready first, so that the task is pinned to a holder each time.
        (new,) = rig.add(before=partial(gate, tmp_path))
        until(lambda new=new: new in holdings(X))
        rig.kill(until(lambda: task.processing_on).name)
    (tmp_path / "open").touch()
    assert_product(future.result(), A, w)


@pytest.mark.parametrize(("way", "killed"), [("lazy", 2), ("lazy", 4), ("eager", 2)])
def test_below_l_a_product_warns_once_waits_and_resumes(new_rig, A, w, store, way, killed, recwarn):
    rig = new_rig(4)
    X = cec.encode(A, store, sigma=1)
    hidden = hide(store)
    rig.kill(*list(rig.processes)[:killed])
    product = in_thread(WAYS[way], X, w)
    until(lambda: ours(recwarn))
    assert not product.done()
    hidden.rename(store)
    rig.add(killed - 1)
    assert_product(product.result(), A, w)
    (message,) = [message for message in ours(recwarn) if "slow" not in message]
    cause = "no worker is left" if killed == 4 else "no worker can read"
    assert message.startswith(f"{4 - killed} shards are live and 3 are needed, and {cause}")


@pytest.mark.parametrize("killed", [2, 4])
def test_after_the_timeout_a_product_raises(new_rig, A, w, store, killed):
    rig = new_rig(4)
    X = cec.encode(A, store, sigma=1, timeout="300ms")
    hidden = hide(store)
    stale = X @ w
    rig.kill(*list(rig.processes)[:killed])
    for product in (
        stale.compute,
        (X @ w + 1).compute,
        (X.T @ (X @ (da.from_array(w, 5) + 1))).compute,
        lambda: X.matvec(w),
        lambda: X.rmatvec(A[:, 0]),
    ):
        with (
            pytest.warns(CECWarning, match="waits up to 0.3 s"),
            pytest.raises(cec.NotEnoughShardsError, match=f"{4 - killed} shards are live and 3"),
        ):
            product()
        until(lambda: not rig.scheduler.unrunnable)
    assert (X.status().live_shards, X.status().tolerates) == (4 - killed, 0)
    hidden.rename(store)
    until_holders(X, list(rig.processes) + rig.add(killed))
    assert_product((X @ w).compute(), A, w)


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_release_ends_a_waiting_product(new_rig, A, w, store):
    rig = new_rig(3)
    X = cec.encode(A, store, sigma=1)
    hide(store)
    rig.kill("w0", "w1")
    products = [in_thread(way, X, w) for way in WAYS.values()]
    until(lambda: any(worker.processing for worker in list(rig.scheduler.workers.values())))
    X.release()
    for product in products:
        with pytest.raises(RuntimeError, match="released"):
            product.result()


@pytest.mark.parametrize("wrap", [np.asarray, lambda A: da.from_array(A, 100)])
def test_a_worker_dies_during_an_encode(new_rig, A, wrap):
    rig = new_rig(4)
    rig.client.run(trap_stripe, KILL, workers=[rig.address("w0"), rig.address("w1")])
    with dask.config.set({"cec.stripe-size": "5 kB"}):
        X = cec.encode(wrap(A))
    assert set(holdings(X)) == {"w2", "w3"}
    assert np.array_equal(X.to_dask_array().compute(), A)
    assert_all_products(X, A)


@pytest.mark.parametrize("replacement", ["autoscaled", "unannounced", "none"])
def test_an_encode_that_loses_its_margin_warns_only_if_no_replacement_comes(
    rig, patient, A, recwarn, monkeypatch, replacement
):
    monkeypatch.setattr(
        reservation, "_NEXT_WORKER_SECONDS", 60 if replacement == "unannounced" else 0
    )
    monkeypatch.setattr(on_client, "is_adaptive", lambda client: replacement == "autoscaled")
    rig.run("w0", trap_stripe, KILL)
    with dask.config.set({"cec.stripe-size": "20 kB"}):
        encoding = in_thread(lambda: cec.encode(A, sigma=1))
        if replacement == "unannounced":
            until(lambda: "dask-cec" in rig.scheduler.extensions and coordinator(rig).matrices)
            (matrix,) = coordinator(rig).matrices.values()
            until(lambda: matrix.live_shards == 3 and not matrix.opening)
            rig.add()
        X = encoding.result()
    assert ["Add workers" in message for message in ours(recwarn)] == (
        [True] if replacement == "none" else []
    )
    assert X.status().tolerates == (1 if replacement == "unannounced" else 0)


def queue_two_jobs_and_close(folder, dask_worker):
    """Close once a job holds the worker's queue and another waits, and then let the first end."""
    plugin = dask_worker.plugins["dask-cec"]
    queues = plugin._queues
    run, teardown, jobs = queues.run, plugin.teardown, []

    async def counted(*arguments):
        jobs.append(asyncio.current_task())
        if len(jobs) == 2:
            jobs.append(asyncio.create_task(dask_worker.close()))
        return await run(*arguments)

    async def teardown_and_linger(worker):
        teardown(worker)
        (folder / "open").touch()
        await asyncio.wait(jobs[:2])  # as another plugin's teardown, or a preload's, may take time

    gate(folder)
    queues.run = counted
    plugin.teardown = teardown_and_linger


def test_a_worker_that_closes_with_a_job_waiting_counts_as_lost(rig, patient, A, w, tmp_path):
    X = cec.encode(A)
    rig.run("w0", queue_two_jobs_and_close, tmp_path)
    for product in [in_thread(X.matvec, w) for _ in range(2)]:
        assert_product(product.result(), A, w)
    rig.kill("w0")


def test_no_allowed_failures_and_no_patience_for_workers(new_rig, A, w, recwarn):
    config = {"allowed-failures": 0, "no-workers-timeout": "1s"}
    rig = new_rig(3, config={f"distributed.scheduler.{k}": v for k, v in config.items()})
    X = cec.encode(A, sigma=1)
    rig.run("w0", trap, "rows begin", KILL)
    assert_product((X @ w).compute(), A, w)

    rig.kill("w1", "w2")
    product = rig.client.compute(X @ w)
    until(lambda: rig.scheduler.unrunnable)
    # Which of them depends on when Dask last looked for workers.
    with pytest.raises((NoValidWorkerError, NoWorkerError)):
        rig.client.submit(int, workers=["nobody"]).result()
    rig.add(2)
    assert_product(product.result(), A, w)
