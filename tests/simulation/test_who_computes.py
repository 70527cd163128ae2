"""Which worker computes which rows. In virtual time nobody is late by chance, so this is exact."""

import dask
import numpy as np
import pytest

import dask_cec as cec
from dask_cec._worker.matrix import WorkerMatrix
from simulation.rig import MEASURABLE
from support import assert_product, assert_rows_follow_the_plan, hide, holdings


@pytest.fixture(autouse=True)
def _no_healing():
    """Or a worker would trade its parity for a lost data shard, in the middle of a test."""
    with dask.config.set({"cec.heal-after": "1h"}):
        yield


def with_threads(sim, threads):
    """On a matrix too small to measure, the plugin takes a worker's speed from its threads."""
    for worker, count in zip(sim.workers.values(), threads, strict=True):
        worker.record.nthreads = count


def assert_follows(sim, X, A, speeds, sigma):
    for M, B in (X, A), (X.T, A.T):
        for row in B[:6]:  # the last ones have learnt deadlines
            assert_product(M.matvec(row), B, row)
            assert_rows_follow_the_plan(sim.computed_by(), X, speeds, sigma)


def test_the_papers_example_1_with_the_store_gone(new_sim, rng, store):
    speeds = {"w0": 2, "w1": 2, "w2": 3, "w3": 3, "w4": 4, "w5": 4}
    sim = new_sim(6)
    with_threads(sim, speeds.values())
    A = rng.standard_normal((3 * 210, 8))
    X = cec.encode(A, store, data_shards=3, sigma=1)
    hide(store)
    for leaving, loads in [
        (None, [1 / 3, 1 / 3, 1 / 2, 1 / 2, 2 / 3, 2 / 3]),
        ("w3", [2 / 5, 2 / 5, 3 / 5, 4 / 5, 4 / 5]),
        ("w5", [4 / 7, 4 / 7, 6 / 7, 1]),
        ("w0", [1, 1, 1]),
    ]:
        if leaving:
            sim.kill(leaving)
            del speeds[leaving]
        assert [worker.load for worker in X.status().workers.values()] == pytest.approx(loads)
        assert_follows(sim, X, A, speeds.values(), 1)


def test_the_papers_example_2_with_the_store_gone(new_sim, rng, store):
    speeds = [2, 3, 4, 2, 3, 4]
    sigma = [2, 2, 2, 1, 1, 1]
    sim = new_sim(6)
    with_threads(sim, speeds)
    A = rng.standard_normal((6 * 110, 8))
    X = cec.encode(A, store, data_shards=6, sigma=dict(zip(sim.workers, sigma, strict=True)))
    hide(store)
    assert_follows(sim, X, A, speeds, sigma)
    sim.kill("w2")
    X.status()  # so that the client has heard
    assert_follows(sim, X, A, [2, 3, 2, 3, 4], [2, 2, 1, 1, 1])


@pytest.mark.replicas("dense", "sparse")
def test_the_plan_follows_measured_speed(new_sim, encode, A, w, store):
    sim = new_sim(2)
    X = encode(A, store, data_shards=4, sigma=4)
    with dask.config.set({"cec.balance": "equal"}):
        equal = cec.open_coded(store, sigma=4)

    def settled_share_of_w0(M):
        for _ in range(50):
            sim.rows_by()
            assert_product(M.matvec(w), A, w)
        rows = sim.rows_by()
        assert sum(rows.values()) in (len(A), 4 * 253)  # a coded matrix's last rows are padding
        return rows["w0"] / sum(rows.values())

    sim.workers["w0"].slowness = 4 * MEASURABLE
    sim.workers["w1"].slowness = MEASURABLE
    assert settled_share_of_w0(X) == pytest.approx(1 / 5, abs=0.01)
    assert settled_share_of_w0(equal) == pytest.approx(1 / 2, abs=0.001)
    sim.workers["w1"].slowness = 16 * MEASURABLE
    assert settled_share_of_w0(X) == pytest.approx(4 / 5, abs=0.01)


@pytest.mark.replicas("dense")
def test_steps_feed_the_speeds(new_sim, encode, A, w):
    sim = new_sim(2)
    sim.workers["w0"].slowness = 3 * MEASURABLE
    sim.workers["w1"].slowness = MEASURABLE
    X = encode(A, data_shards=2, tolerate=0)
    G = X.gram()
    for _ in range(10):
        G @ w
    workers = X.status().workers
    assert workers["w1"].speed / workers["w0"].speed == pytest.approx(3)


def test_a_first_product_and_an_unusual_one_are_computed_once(sim, A, w):
    for worker in sim.workers.values():
        worker.slowness = MEASURABLE
    X = cec.encode(A, sigma=1)
    for columns in 2, 20:
        sim.rows_by()
        assert_product(X.matmat(A[:columns].T), A, A[:columns].T)
        assert sum(sim.rows_by().values()) == 3 * 337
        for _ in range(8):
            X.matvec(w)


def test_a_sample_of_lost_rows_is_decoded_without_the_rest(sim, rng, store, monkeypatch):
    A = rng.standard_normal((40_003, 6))
    with dask.config.set({"cec.stripe-size": "100 kB"}):
        X = cec.encode(A, store)
    hide(store)
    sim.kill(next(name for name, shards in holdings(X).items() if 1 in shards))
    picked = []
    compute = WorkerMatrix.compute

    def counted(matrix, job, *arguments):
        if getattr(job, "picks", None) is not None:
            picked.append(job.rows)
        return compute(matrix, job, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(WorkerMatrix, "compute", counted)
        rows = np.r_[0, 1, rng.choice(np.arange(2, len(A) - 3), 200, replace=False), -3:0] % len(A)
        np.testing.assert_allclose(X[rows].gram().toarray(), A[rows].T @ A[rows], atol=1e-10)
    # Rows are dealt to the shards in turn, and each lost one comes from three.
    assert sum(picked) == 3 * np.count_nonzero(rows % 3 == 1)
    np.testing.assert_allclose(X[rows].std(axis=1), A[rows].std(axis=1), rtol=1e-11)
    np.testing.assert_allclose(X.std(axis=1), A.std(axis=1), rtol=1e-11)
