"""A scale-down that is asked for once: the others take over, or it is said why they cannot."""

import logging

import dask
import numpy as np
import pytest

import dask_cec as cec
from dask_cec._protocol.internals.on_scheduler import ScaleDown, named
from support import assert_eager_products, counts, hide

pytestmark = pytest.mark.filterwarnings("ignore:Workers keep their shards")


def ask(sim, number, *, as_operator=False):
    """Start a request, and return its task."""
    tasks = []
    holder = sim.coordinator.scale_down
    request = (holder.choose_pods if as_operator else holder.choose)(ScaleDown(n=number))
    loop = sim.cluster.loop
    sim.cluster.scheduler.later(0, lambda: tasks.append(loop.create_task(request)))
    return sim.until(lambda: tasks)[0]


def margin(X):
    status = X.status()
    return status.tolerates, status.tolerates_domains


def finish(sim, asking, *matrices):
    """End the workers that are offered. No margin may fall meanwhile, or be short afterwards."""
    least = [min(1, X.status().tolerates) for X in matrices]

    def is_answered():
        assert all(X.status().tolerates >= n for X, n in zip(matrices, least, strict=True))
        return asking.done()

    sim.until(is_answered)
    names = named(asking.result(), "name")
    for name in names:
        sim.kill(name, wait=False)
    sim.until(lambda: len(sim.cluster.scheduler.workers) == len(sim.workers))
    assert all(X.status().tolerates >= 1 for X in matrices)
    return names


def scale_down(sim, number, *matrices):
    return finish(sim, ask(sim, number), *matrices)


@pytest.fixture(autouse=True)
def _no_healing_by_itself():
    with dask.config.set({"cec.heal-after": "1h"}):
        yield


@pytest.mark.replicas
def test_the_rest_take_over_at_once(new_sim, encode, A):
    sim = new_sim(8)
    X = encode(A)
    began = sim.now
    assert len(scale_down(sim, 2, X)) == 2
    assert sim.now - began < 2
    assert not sim.cluster.seen["scale-down-refused"]
    assert_eager_products(X, A)


def test_two_matrices_at_once(new_sim, A):
    sim = new_sim(8)
    X = cec.encode(A)
    Y = cec.encode(-A, scheme="replicated")
    assert len(scale_down(sim, 3, X, Y)) == 3
    assert_eager_products(X, A)
    assert_eager_products(Y, -A)


@pytest.mark.replicas
def test_a_request_while_the_margin_is_short(new_sim, encode, A):
    sim = new_sim(8)
    X = encode(A)
    sim.kill("w3")
    assert X.status().tolerates == 0
    assert len(scale_down(sim, 2, X)) == 2
    assert_eager_products(X, A)


@pytest.mark.replicas
@pytest.mark.parametrize("victim", ["w0", "w7"], ids=["leaving", "staying"])
def test_a_worker_is_lost_while_the_request_waits(new_sim, encode, A, victim):
    sim = new_sim(8)
    X = encode(A)
    asking = ask(sim, 2)
    assert not asking.done()
    sim.kill(victim)
    names = finish(sim, asking, X)
    assert len(names) == 2
    assert victim not in names


def test_it_waits_for_the_replacements_of_lost_workers(new_sim, A):
    sim = new_sim(8)
    X = cec.encode(A, data_shards=5, sigma=1)
    for name in "w0", "w1", "w2":
        sim.kill(name)
    asking = ask(sim, 2)
    sim.sleep(15)
    sim.add(3)
    assert len(finish(sim, asking, X)) == 2


def test_it_does_not_wait_long_for_replacements_that_never_come(new_sim, A):
    sim = new_sim(8)
    X = cec.encode(A, data_shards=5, sigma=1)
    sim.kill("w0")
    began = sim.now
    assert len(scale_down(sim, 2, X)) == 1
    assert sim.now - began < 30


def test_the_operator_also_gets_a_pod_that_was_still_starting(new_sim):
    sim = new_sim(2)
    asking = ask(sim, 3, as_operator=True)
    sim.sleep(15)
    sim.add()
    assert len(finish(sim, asking)) == 3
    assert not sim.cluster.seen["scale-down-refused"]


def test_it_says_so_if_the_operators_pods_never_join(new_sim, A):
    sim = new_sim(4)
    X = cec.encode(A, data_shards=1)
    sim.kill("w0")
    began = sim.now
    assert len(finish(sim, ask(sim, 5, as_operator=True), X)) == 1
    assert sim.now - began < 30
    assert "asked for 5 worker(s) and got 1: the rest have no room" in repr(X.status())
    assert "and only 3 worker(s) without CEC_KEEP have joined" in repr(X.status())


@pytest.mark.replicas
def test_with_no_room_it_says_why_until_the_workers_go(new_sim, encode, scheme, A, store, caplog):
    caplog.set_level(logging.WARNING, "dask_cec")  # an idle `rig` silences pytest's handler too
    sim = new_sim(6)
    Y = cec.encode(A, data_shards=2)
    room = 1 if scheme == "coded" else 2
    X = encode(A, store, data_shards=4, sigma=room)
    began = sim.now
    assert len(scale_down(sim, 3, X, Y)) == room
    assert sim.now - began < 2
    (message,) = [record.message for record in caplog.records if "scale-down" in record.message]
    assert f"asked for 3 worker(s) and got {room}: the rest have no room" in message
    assert message.count("the margin of") == 1
    assert str(store) in message
    assert message in repr(X.status())
    assert message in repr(Y.status())
    assert sim.cluster.seen["scale-down-refused"] == 1

    X.release()
    assert len(scale_down(sim, 3 - room, Y)) == 3 - room
    assert "scale-down" not in repr(Y.status())


@pytest.mark.replicas
def test_it_gives_up_if_the_store_is_out_of_reach(new_sim, encode, A, store):
    sim = new_sim(8)
    X = encode(A, store)
    hide(store)
    began = sim.now
    assert not scale_down(sim, 4, X)
    assert sim.now - began < 30
    assert "the rest cannot load the shards" in repr(X.status())


def test_two_matrices_that_count_on_the_same_memory(new_sim, rng):
    """Each worker has room for 23 blocks. It holds 16 now, and would hold 20 or 24."""
    sim, A = new_sim(6), rng.standard_normal((2400, 20))
    X, Y = (cec.encode(B, scheme="replicated", data_shards=24) for B in (A, -A))
    first, _ = sim.cluster.matrices
    for worker in sim.coordinator.roster.workers.values():
        worker.overhead += first._free[worker.address] - int(7.5 * first._per_shard)
    assert len(scale_down(sim, 2, X, Y)) == 1
    assert "no room" in repr(X.status())
    assert max(counts(X).values()) == 10


def in_domains(sim, domains):
    for worker, domain in zip(sim.workers.values(), domains, strict=True):
        sim.coordinator.roster.workers[worker.address].named_domain = domain


def test_workers_go_from_the_largest_domains_if_dasks_order_gives_too_few(new_sim, A):
    sim = new_sim(9)
    X = cec.encode(A, data_shards=4, sigma=1)
    in_domains(sim, "ccbbbaaaa")
    sim.coordinator.changed()
    assert len(scale_down(sim, 3, X)) == 3
    assert margin(X) == (2, 1)


@pytest.mark.replicas
@pytest.mark.filterwarnings("ignore:The margin covers")
@pytest.mark.parametrize("domains", ["bbbaaaaa", "aabbccdd"])
def test_the_margin_of_domains_is_kept(new_sim, encode, A, domains):
    sim = new_sim(8)
    X = encode(A, data_shards=3)
    in_domains(sim, domains)
    sim.coordinator.changed()
    assert len(scale_down(sim, 2, X)) == 2
    assert X.status().tolerates_domains >= 1


@pytest.mark.replicas
def test_extra_shards_are_dropped_if_the_workers_are_never_retired(new_sim, encode, A):
    sim = new_sim(8)
    with dask.config.set({"cec.heal-after": "2s"}):
        X = encode(A)
    before = sum(counts(X).values())
    sim.until(ask(sim, 2).done)
    sim.sleep(65)  # the operator's pause before it tries again
    assert sum(counts(X).values()) > before
    sim.until(lambda: sum(counts(X).values()) == before)
    np.testing.assert_allclose(X.matvec(A[0]), A @ A[0], atol=1e-11)
