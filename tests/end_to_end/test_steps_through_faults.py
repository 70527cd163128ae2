"""Steps meet the faults that products do. The store is out of reach unless a test says not."""

import tracemalloc

import dask
import numpy as np
import pytest

import dask_cec as cec
from dask_cec._worker.matrix import WorkerMatrix
from rig import until
from support import (
    CONT,
    KILL,
    STOP,
    assert_steps,
    checked_step,
    hide,
    holdings,
    plant,
    signal_self,
    trap,
)


@pytest.fixture
def A(rng):
    """Tall enough for a range on each worker."""
    return rng.standard_normal((40_003, 6))


def trap_step(number):
    """Have this worker send itself a signal, once, as its next job begins."""
    compute = WorkerMatrix.compute

    def once(*arguments):
        WorkerMatrix.compute = compute
        signal_self(number)
        return compute(*arguments)

    plant(WorkerMatrix, "compute", once)


@pytest.mark.replicas
def test_workers_die_in_one_round_as_drivers_and_under_drivers(
    new_rig, patient, encode, A, store, rng, scheme
):
    rig = new_rig(6)
    X = encode(A, store, tolerate=3, sigma=1 if scheme == "coded" else 4)
    hide(store)
    step = checked_step(X, A, rng)
    for victim, arm in ("w0", trap_step), ("w4", trap_step), ("w1", lambda n: trap("rows end", n)):
        step()
        rig.run(victim, arm if scheme == "coded" else trap_step, KILL)
        # One that is late by a hiccup is not asked at once.
        until(lambda victim=victim: step() or victim not in holdings(X))
    assert_steps(X, A)


def test_a_step_goes_around_a_worker_that_stops_under_it(rig, A, store, rng):
    with dask.config.set({"cec.grace": "400ms", "cec.heal-after": "1h"}):
        X = cec.encode(A, store, data_shards=2, sigma=1)
    hide(store)
    step = checked_step(X, A, rng)
    rig.run("w1", trap_step, STOP)
    step()
    assert rig.is_stopped("w1")
    rig.send("w1", CONT)
    for _ in range(3):
        step()


def test_the_traffic_of_a_step_follows_the_columns(new_hosts, store, rng):
    rig, A = new_hosts(4), rng.standard_normal((300_000, 4))
    X = cec.encode(A, store, sigma=1)
    hide(store)
    step, tall = checked_step(X, A, rng), len(A) * 8

    def busiest(act):
        act()
        before = rig.network.traffic()
        act()
        return max(moved - before[host] for host, moved in rig.network.traffic().items())

    w = np.ones(4)
    assert busiest(step) < tall / 10
    assert tall < busiest((X.T @ (X @ w)).compute) < 2.2 * tall
    assert busiest((X.T @ cec.coded_matvec(X, w, chunks=75_000)).compute) < 1.7 * tall
    rig.kill("w0")
    assert tall / 2 < busiest(step) < 1.2 * tall


def test_the_moments_of_a_wide_matrix_take_bounded_memory_after_a_loss(new_rig, rng):
    rig, A = new_rig(3), rng.standard_normal((7, 30_000))
    X = cec.encode(A, sigma=1)
    rig.kill("w0")
    rig.run("w1", tracemalloc.start)
    np.testing.assert_allclose(X.std(axis=0), A.std(axis=0), rtol=1e-9)
    assert 0 < rig.run("w1", tracemalloc.get_traced_memory)[1] < 10 * A.nbytes
