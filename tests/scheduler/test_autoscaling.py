import dask
import pytest
from distributed import Client, LocalCluster

import dask_cec as cec
from rig import until
from scaling_support import API, http, stepper, target, to_close
from support import (
    CONT,
    STOP,
    assert_all_products,
    assert_product,
    coordinator,
    counts,
    holdings,
    in_thread,
    until_holders,
)

RETIRE = {
    "rpc": lambda rig: rig.client.retire_workers(n=6),
    "http": lambda rig: http(rig, "retire_workers", {"n": len(rig.scheduler.workers)}),
}


@pytest.mark.parametrize("way", RETIRE)
def test_scale_down_keeps_l_and_the_margin(new_rig, A, way):
    rig = new_rig(6, config=API)
    X = cec.encode(A, data_shards=3, sigma=1)
    assert target(rig) == 4
    assert len(to_close(rig)) == len(to_close(rig, n=6)) == len(to_close(rig, target=0)) == 2
    assert len(to_close(rig, n=1)) == 1
    assert len(RETIRE[way](rig)) == 2
    assert not RETIRE[way](rig)
    assert (X.status().live_shards, X.status().tolerates) == (4, 1)
    assert_all_products(X, A)
    X.release()
    # The operator was refused, so one answer differs, which makes it ask again.
    assert http(rig, "adaptive_target")["workers"] == (1 if way == "http" else 0)
    assert target(rig) == 0
    assert len(RETIRE[way](rig)) == 4


def test_every_matrix_keeps_its_own_margin(new_rig, A):
    rig = new_rig(5)
    cec.encode(A, data_shards=1, sigma={"w0": 1, "w1": 1, "w2": 0, "w3": 0, "w4": 0})
    cec.encode(A, data_shards=2, sigma={"w0": 0, "w1": 1, "w2": 2, "w3": 2, "w4": 1})
    going = to_close(rig, n=5)
    assert going in ({"w2"}, {"w3"}, {"w4"})
    assert to_close(rig, n=5) == going


@pytest.mark.parametrize("sigma", [1, None])
@pytest.mark.replicas(sigma=[None])
def test_a_deficit_asks_for_workers(new_rig, encode, A, sigma):
    rig = new_rig(4, config=API)
    X = encode(A, sigma=sigma)
    before = list(counts(X).values())
    rig.kill("w0", "w1")
    assert target(rig) == 4
    assert not to_close(rig, n=2)
    rig.add(2)
    until(lambda: list(counts(X).values()) == before)
    assert target(rig) == 4


def test_a_frozen_holder_is_a_deficit(new_rig, A):
    rig = new_rig(3, config=API)
    with dask.config.set({"cec.grace": "300ms"}):
        X = cec.encode(A, sigma=1)
    rig.send("w0", STOP)
    until(lambda: X.status().live_shards == 2)
    assert target(rig) == 4
    assert not to_close(rig, n=3)
    rig.send("w0", CONT)


def test_gaps_between_bursts_shed_no_worker(new_rig, A, w):
    rig = new_rig(5, config=API)
    with dask.config.set({"cec.linger": "1h"}):
        X = cec.encode(A, data_shards=2)
    (matrix,) = coordinator(rig).matrices.values()
    for product in lambda: X.matvec(w), (X @ w).compute:
        assert target(rig) == 3
        product()
        until(lambda: not rig.scheduler.tasks and not X._matrix.link()._is_following)
        assert target(rig) == 5
        matrix.last_active -= 3600


def test_eager_products_are_activity_for_the_idle_timeout(new_rig, A, w):
    rig = new_rig(2, config=API)
    X = cec.encode(A)
    until(lambda: not rig.scheduler.tasks)
    for _ in range(2):
        idle_since = until(lambda: http(rig, "check_idle")["idle_since"])
        X.matvec(w)
        until(lambda since=idle_since: (http(rig, "check_idle")["idle_since"] or 0) > since)


def test_open_coded_waits_for_a_cluster_with_no_workers(new_rig, A, store):
    with new_rig(3):
        cec.encode(A, store)
    rig = new_rig(0, config=API)
    with pytest.raises(cec.NotEnoughShardsError, match=r"no worker joined within 0\.2 s"):
        cec.open_coded(store, timeout=0.2)
    until(lambda: target(rig) == 0)
    opening = in_thread(lambda: cec.open_coded(store, sigma=1))
    until(lambda: rig.client.sync(rig.client.scheduler.adaptive_target) == 3)
    rig.add(3)
    until_holders(opening.result(), rig.processes)


def test_an_adaptive_cluster_from_zero_to_zero(forking, A, w):
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster):
        adaptive = cluster.adapt(minimum=0, maximum=8, interval="100ms", wait_count=2)
        with dask.config.set({"cec.linger": "1s"}):
            X = cec.encode(A)
        assert X.status().tolerates == 1
        holders, scheduler = holdings(X), cluster.scheduler
        scaling = coordinator(cluster).scaling
        for _ in range(3):
            assert_product(X.matvec(w), A, w)
            for _ in range(adaptive.wait_count + 1):
                polled = scaling.last_asked
                until(lambda polled=polled: scaling.last_asked > polled)
        assert holdings(X) == holders
        assert not [change for _, change in adaptive.log if change["status"] == "down"]
        X.release()
        until(lambda: not scheduler.workers)


def test_a_target_time_buys_workers_while_a_loop_runs(forking, rng):
    A, settings = rng.standard_normal((5_000, 3)), {"cec.target-time": "20ms", "cec.linger": "1s"}
    options = {"n_workers": 0, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with dask.config.set(settings), LocalCluster(**options) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=1)
        X = cec.encode(A, tolerate=0)
        step = stepper(X, A)
        assert len(cluster.scheduler.workers) == 1

        def a_newcomer_computes():
            step()
            return sum(worker.load > 0 for worker in X.status().workers.values()) == 2

        # Whether to go further depends on timings, so tests/placement/test_demand.py has that.
        until(a_newcomer_computes)
        until(lambda: len(cluster.scheduler.workers) == 1)
        step()


def test_without_a_target_time_a_loop_asks_for_nobody(new_rig, rng):
    rig, A = new_rig(1, config=API), rng.standard_normal((5_000, 3))
    plain = stepper(cec.encode(A, tolerate=0), A)
    assert {plain() or target(rig) for _ in range(7)} == {1}
    with dask.config.set({"cec.target-time": "20ms"}):
        hurried = stepper(cec.encode(A, tolerate=0), A)
    until(lambda: hurried() or rig.client.sync(rig.client.scheduler.adaptive_target) == 2)


def poll(rig):
    return http(rig, "adaptive_target")["workers"]


def test_polling_moves_no_copies_off_the_workers_of_a_loop(new_rig, A, w):
    rig = new_rig(2, config=API)
    with dask.config.set({"cec.linger": "1h"}):
        X = cec.encode(A, scheme="replicated")
    rig.add()
    until_holders(X, rig.processes)
    X.matvec(w)
    (matrix,) = coordinator(rig).matrices.values()
    until(lambda: matrix.products)
    assert poll(rig) == 3
    assert not coordinator(rig).scaling.departures


def test_a_loop_that_is_too_quick_gives_back_holders_of_copies(new_rig, rng):
    rig, A = new_rig(2, config=API), rng.standard_normal((5_000, 3))
    with dask.config.set({"cec.target-time": "1h", "cec.linger": "1h", "cec.heal-after": 0}):
        X = cec.encode(A, scheme="replicated")
    step = stepper(X, A)
    rig.add(2)
    until(lambda: list(counts(X).values()) == [2] * 4)
    until(lambda: step() or poll(rig) == 2)
    assert len(to_close(rig, n=2)) == 2
