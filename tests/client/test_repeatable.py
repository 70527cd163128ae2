"""``cec.balance = "data"``."""

import re

import dask
import numpy as np
import pytest
from scipy.sparse.linalg import svds

import dask_cec as cec
from rig import until
from support import WAYS, assert_product, holdings, logistic, states


@pytest.fixture(autouse=True)
def _data_only():
    with dask.config.set({"cec.balance": "data"}):
        yield


def test_svds_repeats_and_parity_is_idle(sim, rng):
    X = cec.encode(rng.standard_normal((4000, 60)) * 0.9 ** np.arange(60))
    first, second = (svds(X, 5, v0=np.ones(60)) for _ in range(2))
    assert [a.tobytes() for a in first] == [a.tobytes() for a in second]
    assert {span[0] for spans in sim.computed_by().values() for span in spans} == {0, 1, 2}
    assert sorted(worker.load for worker in X.status().workers.values()) == [0, 1, 1, 1]


@pytest.mark.replicas
def test_whole_numbers_and_zeros_are_exact(encode, rng, multiply):
    assert multiply(encode(np.eye(6)), np.arange(6)).tolist() == [0, 1, 2, 3, 4, 5]
    A = rng.integers(-999, 999, (50, 50))
    X = encode(A)
    assert np.array_equal(multiply(X, A), A @ A)
    assert np.array_equal(multiply(X.T, A), A.T @ A)
    assert np.array_equal(X.gram() @ A, A.T @ A @ A)

    # PageRank from one node: those that it has not reached have a probability of zero.
    links = np.roll(np.eye(50), 1, axis=0) * 0.3 + np.roll(np.eye(50), 2, axis=0) * 0.7
    X, rank = encode(links), np.eye(50)[0]
    for _ in range(3):
        rank = multiply(X, rank)
    assert rank.nonzero()[0].tolist() == [3, 4, 5, 6]


def test_the_error_is_numpys_own(sim, A):
    A[:, 0] *= 1e-30
    assert np.array_equal(cec.encode(A).matvec(np.eye(23)[0]), A[:, 0])


def test_a_frozen_holder_is_waited_for_until_parity_must_stand_in(sim, A, w):
    X = cec.encode(A, sigma=1)
    expected, (name,) = X.matvec(w), (n for n, held in holdings(X).items() if 0 in held)
    sim.workers[name].stop()
    assert_product(X.matvec(w), A, w)
    assert states(X)[name] == "frozen"
    sim.workers[name].resume()
    sim.until(lambda: set(states(X).values()) == {"live"})
    assert X.matvec(w).tobytes() == expected.tobytes()


def bits(X):
    rng = np.random.default_rng(1)
    (W, V), y = (rng.standard_normal((n, 3)) for n in X.shape[::-1]), rng.random(X.shape[0])
    found = [*X.objective(logistic, y)(W[:, 0]), X.gram(y) @ W, X.mean(axis=1), X.std(axis=0)]
    for M, operand in (X, W), (X, W[:, 0]), (X.T, V), (X.T, V[:, 0]):
        lazy, eager = (way(M, operand) for way in WAYS.values())
        assert lazy.tobytes() == eager.tobytes()
        found.append(eager)
    return [np.asarray(values).tobytes() for values in found]


def test_bits_survive_a_reopen_and_return_after_a_loss(rig, new_rig, rng, store):
    # Each shard is large enough to be cut up for threads.
    A, w = rng.standard_normal((3301, 2000)), rng.standard_normal(2000)
    with cec.encode(A, store, client=rig.client) as X:
        expected, product = bits(X), X.matvec(w)

    other = new_rig(2, nthreads=3)
    X = cec.open_coded(store, sigma=3, client=other.client)
    assert bits(X) == expected

    other.kill(next(name for name, shards in holdings(X).items() if 0 in shards))
    decoded = X.matvec(w)
    assert_product(decoded[:99], A[:99], w)
    assert decoded.tobytes() != product.tobytes()
    other.add(nthreads=2)
    until(lambda: {0, 1, 2} <= {n for shards in holdings(X).values() for n in shards})
    assert X.matvec(w).tobytes() == product.tobytes()


def test_the_picture_draws_the_plan_in_use(sim, A):
    heights = re.findall(r'height="([\d.]+)" fill="url', cec.encode(A)._repr_html_())
    assert heights == ["150.00"] * 3
