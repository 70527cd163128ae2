"""Steps meet the faults that products do. The store is out of reach unless a test says not."""

import tracemalloc

import dask
import numpy as np
import pytest

import dask_cec as cec
from dask_cec._engine import engine
from dask_cec._engine.requests import Round
from dask_cec._ops.step import RowChoice
from dask_cec._worker import products
from rig import until
from support import (
    CONT,
    KILL,
    STOP,
    assert_steps,
    hide,
    holdings,
    logistic,
    plant,
    signal_self,
    trap,
    until_holders,
)

_picked = []


@pytest.fixture
def A(rng):
    """Tall enough for a range on each worker."""
    return rng.standard_normal((40_003, 6))


def trap_step(number):
    run = RowChoice.among

    def once(*arguments):
        RowChoice.among = run
        signal_self(number)
        return run(*arguments)

    RowChoice.among = once


def checked(X, A, rng):
    y = rng.random(len(A))
    f = X.objective(logistic, y)

    def step():
        w = rng.standard_normal(A.shape[1])
        (value, gradient), (losses, derivative) = f(w), logistic(A @ w, y)
        assert value == pytest.approx(losses.sum(), rel=1e-11)
        np.testing.assert_allclose(gradient, derivative @ A, atol=1e-7)

    return step


@pytest.mark.replicas
def test_workers_die_in_one_round_as_drivers_and_under_drivers(
    new_rig, patient, encode, A, store, rng, scheme
):
    rig = new_rig(6)
    X = encode(A, store, tolerate=3, sigma=1 if scheme == "coded" else 4)
    hide(store)
    step = checked(X, A, rng)
    for victim, arm in ("w0", trap_step), ("w4", trap_step), ("w1", lambda n: trap("rows end", n)):
        step()
        rig.run(victim, arm if scheme == "coded" else trap_step, KILL)
        # One that is late by a hiccup is not asked at once.
        until(lambda victim=victim: step() or victim not in holdings(X))
    assert_steps(X, A)


def test_a_stopped_worker_is_gone_around(new_rig, A, store, rng, monkeypatch):
    rig = new_rig(5)
    with dask.config.set({"cec.grace": "1h"}):
        X = cec.encode(A, store, tolerate=2, sigma=1)
    hide(store)
    step, link, stopped, rounds = checked(X, A, rng), X._matrix.link(), set(), []
    monkeypatch.setattr(
        engine, "Round", lambda **given: rounds.append(Round(**given)) or rounds[-1]
    )

    def until_others_are_prompt():
        until(lambda: link.late(link.fresh()) == stopped)

    def has_a_learnt_deadline():
        """A hiccup changes the next step's kind, or has row data sent. Then the grace counts."""
        until_others_are_prompt()
        rounds.clear()
        step()
        return len(rounds) == 1 and rounds[0].due - rounds[0].began < 60

    # The first is a data shard's holder, and the second is then a driver.
    for victim in "w1", "w3":
        until(has_a_learnt_deadline)
        rig.run(victim, trap_step, STOP)
        until_others_are_prompt()
        until(lambda victim=victim: step() or rig.is_stopped(victim))
        stopped.add(rig.address(victim))
    for victim in "w1", "w3":
        rig.send(victim, CONT)
        for _ in range(5):
            step()


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_past_the_margin_and_back_to_one_round(new_rig, A, rng):
    rig = new_rig(4)
    X = cec.encode(A, sigma=1)
    step = checked(X, A, rng)
    step()
    rig.kill("w0", "w1", wait=False)
    step()
    assert_steps(X, A)
    until_holders(X, ["w2", "w3", *rig.add(2)])
    step()
    assert_steps(X, A)


@pytest.mark.replicas("dense")
def test_steps_feed_the_speeds(new_rig, encode, rng):
    new_rig(2)
    X = encode(rng.standard_normal((40_000, 300)))
    G, before = X.gram(), X.status().workers["w0"].speed
    for _ in range(4):
        G @ np.ones(300)
    assert X.status().workers["w0"].speed != before


def test_the_traffic_of_a_step_follows_the_columns(new_hosts, store, rng):
    rig, A = new_hosts(4), rng.standard_normal((300_000, 4))
    X = cec.encode(A, store, sigma=1)
    hide(store)
    step, tall = checked(X, A, rng), len(A) * 8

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


def count_picked_rows():
    def counted(fetch, job, here):
        _picked.append(job.rows)
        return pick(fetch, job, here)

    pick = products.pick
    plant(products, "pick", counted)


def picked_rows():
    return sum(_picked)


def test_a_sample_of_lost_rows_is_decoded_without_the_rest(rig, A, store, rng):
    with dask.config.set({"cec.heal-after": "1h", "cec.stripe-size": "100 kB"}):
        X = cec.encode(A, store)
    hide(store)
    rig.kill(next(name for name, shards in holdings(X).items() if 1 in shards))
    rig.client.run(count_picked_rows)
    rows = np.r_[0, 1, rng.choice(np.arange(2, len(A) - 3), 200, replace=False), -3:0] % len(A)
    np.testing.assert_allclose(X[rows].gram().toarray(), A[rows].T @ A[rows], atol=1e-10)
    # Each comes from three shards, and again if a worker is late.
    assert 0 < sum(rig.client.run(picked_rows).values()) <= 3 * 3 * len(rows)
    np.testing.assert_allclose(X[rows].std(axis=1), A[rows].std(axis=1), rtol=1e-11)
    np.testing.assert_allclose(X.std(axis=1), A.std(axis=1), rtol=1e-11)
