"""Who is asked, and who computes, while a worker is late, frozen, paused or lost."""

import dask
import pytest
from distributed.core import Status

import dask_cec as cec
from support import assert_product, checked_step, hide, holdings, states

# Virtual seconds. It is far less than the grace, so only a learnt deadline ends a product so soon.
PROMPTLY = 0.1


@pytest.fixture
def X(sim, encode, scheme, A, store):
    with dask.config.set({"cec.grace": "10s"}):
        X = encode(A, store, sigma=1 if scheme == "coded" else 2)
    hide(store)
    return X


def multiply(sim, M, B, row=0):
    """Check one product, and return the names of the workers that computed it."""
    sim.rows_by()
    assert_product(M.matvec(B[row]), B, B[row])
    return {name for name, rows in sim.rows_by().items() if rows}


def learn_the_deadline(sim, M, B):
    for row in range(8):
        assert multiply(sim, M, B, row) == sim.workers.keys()


def calls_to(sim, name):
    return sim.cluster.network.calls[sim.client.address, sim.workers[name].address]


def recoveries(X):
    return X.status()._snapshot.recoveries


def assert_is_skipped(sim, name, X, A):
    """Products of any kind do not so much as ask it."""
    before = calls_to(sim, name), recoveries(X)
    for M, B in (X, A), (X.T, A.T):
        assert multiply(sim, M, B) == sim.workers.keys() - {name}
        assert_product(M.matmat(B[:3].T), B, B[:3].T)
    # A lazy product has a task for each of the three others, and one that decodes.
    assert len((X @ A[0]).dask) == 4
    assert (calls_to(sim, name), recoveries(X)) == before


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.replicas
def test_a_stopped_worker_is_gone_around_and_skipped_until_it_answers(sim, X, A, transposed):
    M, B = (X.T, A.T) if transposed else (X, A)
    learn_the_deadline(sim, M, B)
    sim.workers["w1"].stop()
    began = sim.now
    assert multiply(sim, M, B) == {"w0", "w2", "w3"}
    assert sim.now - began < PROMPTLY
    assert recoveries(X) == 1
    assert_is_skipped(sim, "w1", X, A)

    # Its late reply arrives amid a product with another operand.
    sim.workers["w1"].resume()
    multiply(sim, M, B, 1)
    sim.sleep(PROMPTLY)
    assert multiply(sim, M, B, 2) == sim.workers.keys()
    assert not sim.cluster.seen["frozen"]
    assert X.status().tolerates == 1


@pytest.mark.replicas
def test_a_frozen_worker_is_not_asked_until_it_thaws(sim, X, A):
    sim.workers["w1"].stop()
    assert multiply(sim, X, A) == {"w0", "w2", "w3"}
    sim.until(lambda: states(X)["w1"] == "frozen")
    assert (X.status().live_shards, X.status().workers["w1"].load) == (X.data_shards, 0)
    assert_is_skipped(sim, "w1", X, A)

    sim.workers["w1"].resume()
    sim.until(lambda: X.status().tolerates == 1)
    assert multiply(sim, X, A, 1) == sim.workers.keys()
    assert sim.cluster.seen["frozen"] == sim.cluster.seen["thawed"] == 1


@pytest.mark.replicas
def test_a_paused_worker_is_not_asked_until_it_resumes(sim, X, A):
    sim.workers["w2"].set_status(Status.paused)
    sim.until(lambda: states(X)["w2"] == "paused")
    assert_is_skipped(sim, "w2", X, A)
    sim.workers["w2"].set_status(Status.running)
    sim.until(lambda: X.status().tolerates == 1)
    assert multiply(sim, X, A) == sim.workers.keys()


def test_a_stuck_kernel_is_asked_once_although_its_worker_answers_pings(sim, X, A):
    learn_the_deadline(sim, X, A)
    sim.workers["w0"].slowness = 1e7  # its job takes 25 s
    assert multiply(sim, X, A) == {"w1", "w2", "w3"}
    sim.sleep(15)
    assert_is_skipped(sim, "w0", X, A)
    assert not sim.cluster.seen["frozen"]

    sim.workers["w0"].slowness = 1
    sim.sleep(15)
    assert not X._matrix.link().late(X._matrix.link().fresh())


def test_a_late_worker_that_cannot_be_spared_is_waited_for(sim, X, A):
    learn_the_deadline(sim, X, A)
    for name in "w0", "w1":
        sim.workers[name].stop()
    began = sim.now
    sim.cluster.outside.later(5, sim.workers["w1"].resume)
    assert multiply(sim, X, A) == {"w1", "w2", "w3"}
    assert 5 < sim.now - began < 5 + PROMPTLY


@pytest.mark.parametrize("transposed", [False, True])
def test_two_deaths_under_one_product_are_one_recovery(new_sim, A, store, transposed):
    sim = new_sim(5)
    X = cec.encode(A, store, tolerate=2, sigma=1)
    hide(store)
    M, B = (X.T, A.T) if transposed else (X, A)
    for victim in "w1", "w2":
        sim.kill(victim, wait=False)
    assert multiply(sim, M, B) == {"w0", "w3", "w4"}
    assert recoveries(X) == 1


def test_with_no_worker_left_the_error_says_so_and_not_that_the_store_is_at_fault(new_sim, A):
    sim = new_sim(2)
    X = cec.encode(A[:9], timeout="100ms")
    for victim in "w0", "w1":
        sim.kill(victim)
    with (
        pytest.warns(UserWarning, match="no worker is left"),
        pytest.raises(cec.NotEnoughShardsError, match="no worker is left") as caught,
    ):
        X.matvec(A[0])
    assert "store" not in str(caught.value)


@pytest.fixture
def tall(rng):
    """Tall enough for a range on each worker."""
    return rng.standard_normal((40_003, 6))


def test_a_step_goes_around_a_stopped_holder_and_then_a_stopped_driver(new_sim, tall, store, rng):
    sim = new_sim(5)
    with dask.config.set({"cec.grace": "1h"}):
        X = cec.encode(tall, store, tolerate=2, sigma=1)
    hide(store)
    step = checked_step(X, tall, rng)
    for victim in "w1", "w3":
        for _ in range(8):
            sim.rows_by()
            step()
        assert sim.rows_by()[victim]
        sim.workers[victim].stop()
        began = sim.now
        step()
        assert sim.now - began < 3 * PROMPTLY

    for victim in "w1", "w3":
        sim.workers[victim].resume()
        step()
    sim.sleep(PROMPTLY)
    sim.rows_by()
    step()
    assert sim.rows_by() == {"w0": 13_335, "w1": 13_335, "w2": 13_335, "w3": 0, "w4": 0}


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_steps_go_past_the_margin_and_back_to_one_round(sim, tall, rng):
    X = cec.encode(tall, sigma=1)
    step = checked_step(X, tall, rng)
    step()
    for victim in "w0", "w1":
        sim.kill(victim, wait=False)
    step()

    sim.add(2)
    sim.until(lambda: len(holdings(X)) == 4)
    step()  # sends the newcomers their row data
    sim.rows_by()
    before = recoveries(X)
    step()
    assert sim.rows_by() == {"w2": 13_335, "w3": 0, "w4": 13_335, "w5": 13_335}
    assert recoveries(X) == before
