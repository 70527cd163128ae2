"""Workers join, heal a lost margin, and hand shards over."""

import dask
import pytest
from zarr.storage import LocalStore

import dask_cec as cec
from support import (
    assert_eager_products,
    counts,
    hide,
    holdings,
    resident_bytes,
    states,
    stored_shards,
)


def until_all_hold(sim, X):
    sim.until(lambda: holdings(X).keys() == sim.workers.keys())


def assert_equal_memory(sim):
    """Whoever handed a shard over has freed it."""
    sim.sleep(1)
    assert len(set(sim.run(resident_bytes).values())) == 1


@pytest.mark.parametrize(("read_only", "stored"), [(False, 6), (True, 3)])
def test_eight_workers_are_all_used_and_the_store_grows_only_so_far(
    new_sim, A, w, store, read_only, stored
):
    sim = new_sim(5)
    sim.kill("w3")
    sim.kill("w4")
    A = A[:1008]
    cec.encode(A, store, data_shards=2).release()
    assert stored_shards(store) == [0, 1, 2]
    with dask.config.set({"cec.store-growth": 3, "cec.heal-after": "1h"}):
        X = cec.open_coded(LocalStore(store, read_only=read_only))
    sim.add(5)
    until_all_hold(sim, X)
    X.matvec(w)
    assert sim.rows_by() == dict.fromkeys(sim.workers, 1008 // 8)
    assert stored_shards(store) == list(range(stored))
    assert bool(sim.cluster.seen["kept-in-memory"]) == read_only

    hide(store)
    for name in list(sim.workers)[:4]:
        sim.kill(name)
    assert_eager_products(X, A)


def test_replacements_reuse_shards(sim, A, store):
    X = cec.encode(A, store, sigma=1)
    for _ in range(4):
        sim.kill(next(iter(sim.workers)))
        sim.add()
        until_all_hold(sim, X)
    assert stored_shards(store) == [0, 1, 2, 3]


def test_survivors_heal_and_hand_over(sim, A):
    with dask.config.set({"cec.heal-after": 0}):
        X = cec.encode(A)
        fixed = cec.encode(A, sigma=1)
    sim.kill("w0")
    sim.until(lambda: X.status().tolerates == 1)
    assert sorted(counts(X).values()) == [1, 2, 2]
    assert set(counts(fixed).values()) == {1}
    fixed.release()
    assert_eager_products(X, A)

    def has_handed_over():
        assert X.status().tolerates >= 1
        return list(counts(X).values()) == [1] * 4

    sim.add()
    sim.until(has_handed_over)
    assert_equal_memory(sim)
    assert_eager_products(X, A)


@pytest.mark.filterwarnings("ignore:.*shards are live")
@pytest.mark.replicas
def test_a_last_survivor_heals_a_stalled_product(sim, encode, A):
    with dask.config.set({"cec.heal-after": "1h"}):
        X = encode(A)
    for name in "w0", "w1", "w2":
        sim.kill(name)
    assert_eager_products(X, A)
    sim.until(lambda: counts(X) == {"w3": X.data_shards})


@pytest.mark.replicas
def test_a_worker_joins_in_once_the_store_is_back(new_sim, encode, A, store):
    sim = new_sim(2)
    X = encode(A, store)
    hidden = hide(store)
    sim.add()
    sim.until(lambda: sim.cluster.seen["notice"])
    assert states(X)["w2"] == "left out"
    hidden.rename(store)
    until_all_hold(sim, X)
    assert sim.cluster.seen["notice"] == sim.cluster.seen["left-out"] == 1


def test_data_shards_go_to_fast_workers_and_are_restored(new_sim, A):
    sim = new_sim(5)
    sim.workers["w4"].record.nthreads = 2
    with dask.config.set({"cec.heal-after": 0}):
        X = cec.encode(A, data_shards=2)
        fixed = cec.encode(A, data_shards=2, sigma=1)
    assert list(holdings(X).values()) == [(0,), (2,), (3,), (4,), (1,)]
    sim.kill("w4")
    restored = {"w0": (0,), "w1": (1,), "w2": (3,), "w3": (4,)}
    sim.until(lambda: holdings(X) == holdings(fixed) == restored)
    assert_equal_memory(sim)
    assert_eager_products(X, A)
    assert_eager_products(fixed, A)
