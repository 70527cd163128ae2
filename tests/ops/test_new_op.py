"""An op that is defined outside the package gets all that the engine gives its own."""

import dask
import numpy as np
import pytest

import kmeans
from kmeans import kmeans_pass
from support import KILL, plant, signal_self


@pytest.fixture
def A(rng):
    centres = 4 * rng.standard_normal((3, 5))
    return centres[rng.integers(3, size=12_001)] + rng.standard_normal((12_001, 5))


def assert_pass(X, A):
    centres = A[:3]
    nearest = np.linalg.norm(A[:, None] - centres, axis=2).argmin(axis=1)
    expected = [[*A[nearest == n].sum(axis=0), (nearest == n).sum()] for n in range(3)]
    found = kmeans_pass(X, centres)
    np.testing.assert_allclose(found, expected, rtol=1e-11)
    assert found[:, -1].sum() == len(A)


def rows_by_worker(sim):
    computed = sim.computed_by()
    return {name: sum(stop - start for _, start, stop in computed[name]) for name in computed}


@pytest.mark.replicas("sparse", "dense")
def test_it_follows_speeds_that_only_its_own_passes_have_shown(new_sim, encode, A):
    sim = new_sim(2)
    for name, slowness in ("w0", 1e4), ("w1", 3e4):
        sim.workers[name].slowness = slowness
    X = encode(A, tolerate=0)
    assert_pass(X, A)
    assert rows_by_worker(sim) == pytest.approx({"w0": len(A) / 2, "w1": len(A) / 2}, rel=0.01)
    for _ in range(40):
        assert_pass(X, A)
    sim.computed_by()
    assert_pass(X, A)
    assert rows_by_worker(sim) == pytest.approx({"w0": 0.75 * len(A), "w1": len(A) / 4}, rel=0.05)


@pytest.mark.replicas
def test_it_takes_any_choice_of_rows_when_a_holder_is_lost(sim, encode, A, rng):
    with dask.config.set({"cec.heal-after": "1h", "cec.borrow": False}):
        X = encode(A)
    sim.kill("w0")
    for rows in slice(None), slice(100, 9000, 7), rng.permutation(len(A))[:5000]:
        assert_pass(X[rows], A[rows])


def die_in_the_op():
    plant(kmeans.KMeansPass, "apply", lambda *arguments: signal_self(KILL))


@pytest.mark.replicas
def test_it_survives_a_real_kill_in_its_own_code(rig, patient, encode, A):
    X = encode(A)
    assert_pass(X, A)
    rig.run("w0", die_in_the_op)
    assert_pass(X, A)
    rig.processes["w0"].join()
    assert rig.processes["w0"].exitcode == -KILL
