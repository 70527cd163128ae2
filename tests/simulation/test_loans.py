"""Workers borrow rows, so that steps follow their number and their speeds."""

import dask
import numpy as np
import pytest
import scipy.sparse

import dask_cec as cec
from simulation.rig import MEASURABLE
from support import assert_product, counts, hide, holdings

ROWS = 2400
# No loan is made to save less of a step's time than this.
NEARLY = 1.1


@pytest.fixture
def A(rng):
    return rng.standard_normal((ROWS, 4))


class Loop:
    """A solver's loop, in which every step is checked."""

    def __init__(self, sim, X, A):
        self._sim = sim
        self._X = X
        self._A = A
        self._objective = X.objective("squared", A[:, 0])
        self._rng = np.random.default_rng(1)

    def step(self):
        """Return how many rows each worker computed."""
        A = self._A
        w = self._rng.standard_normal(A.shape[1])
        residual = A @ w - A[:, 0]
        self._sim.rows_by()
        value, gradient = self._objective(w)
        assert value == pytest.approx(residual @ residual / 2, rel=1e-11)
        np.testing.assert_allclose(gradient, residual @ A, rtol=1e-9, atol=1e-7)
        return self._sim.rows_by()

    def settle(self, check=lambda: None):
        """Step for long enough that any loan has paid, and return the last step's rows."""
        for _ in range(40):
            rows = self.step()
            check()
        assert sum(rows.values()) == ROWS
        return rows

    def borrowed(self):
        return {name: worker.borrowed for name, worker in self._X.status().workers.items()}


def slow_down(sim, **factors):
    for name, worker in sim.workers.items():
        worker.slowness = MEASURABLE * factors.get(name, 1)


def assert_shared_by(count, rows):
    assert np.count_nonzero(list(rows.values())) == count
    assert max(rows.values()) < NEARLY * ROWS / count


def assert_within_sigma(X, sigma):
    for worker in X.status().workers.values():
        assert len(worker.shards) + worker.borrowed <= sigma + 1e-9


@pytest.mark.parametrize(
    ("form", "first", "sigma", "sharers"),
    [
        (np.asarray, 3, None, 6),
        # With one place each, a worker whose parity is the margin cannot borrow.
        (np.asarray, 3, 1, 5),
        (np.asarray, 2, 1, 5),
        (scipy.sparse.csr_array, 3, 1, 6),
    ],
)
def test_newcomers_take_their_share_within_sigma_and_the_margin(
    new_sim, A, form, first, sigma, sharers
):
    sim = new_sim(6)
    for name in list(sim.workers)[first:]:
        sim.kill(name)
    slow_down(sim)
    with dask.config.set({"cec.linger": "1s", "cec.heal-after": "100ms"}):
        X = cec.encode(form(A), sigma=sigma)
    loop = Loop(sim, X, A)
    loop.step()
    sim.add(6 - first)
    slow_down(sim)

    def check():
        assert X.status().tolerates >= 1
        assert_within_sigma(X, sigma or np.inf)

    assert_shared_by(sharers, loop.settle(check))
    for M, B in (X, A), (X.T, A.T):
        assert_product(M.matvec(B[0]), B, B[0])

    # Once the loop has ended, the loans go back and the parity returns.
    sim.sleep(10)
    assert not any(worker.has_loans for worker in sim.workers.values())
    assert not any(loop.borrowed().values())
    assert len(counts(X)) == (6 if X.scheme == "coded" else 2)
    assert sim.cluster.seen["borrowed"]
    assert sim.cluster.seen["returned"]


@pytest.mark.parametrize("options", [{}, {"data_shards": 4, "sigma": 3}])
def test_a_slow_workers_rows_go_to_the_quick_one(new_sim, A, options):
    sim = new_sim(2)
    slow_down(sim, w1=3)
    X = cec.encode(A, tolerate=0, **options)
    loop = Loop(sim, X, A)
    rows = loop.settle()
    assert max(rows["w0"], 3 * rows["w1"]) < NEARLY * 3 / 4 * ROWS
    assert loop.borrowed()["w1"] == 0
    assert_within_sigma(X, 3)


def test_a_borrower_trades_back_when_the_margins_own_worker_goes(new_sim, A):
    sim = new_sim(5)
    slow_down(sim)
    with dask.config.set({"cec.heal-after": 0}):
        X = cec.encode(A, data_shards=2, sigma=1)
    loop = Loop(sim, X, A)
    assert_shared_by(4, loop.settle())
    (keeper,) = (name for name, shards in holdings(X).items() if shards and shards[0] >= 2)
    sim.kill(keeper)
    rows = loop.settle(lambda: assert_within_sigma(X, 1))
    assert X.status().tolerates == 1
    assert np.count_nonzero(list(rows.values())) == 3


def test_survivors_borrow_a_lost_data_shard_before_any_healing(sim, A, store):
    slow_down(sim)
    with dask.config.set({"cec.heal-after": "1h"}):
        X = cec.encode(A, store)
    loop = Loop(sim, X, A)
    loop.step()
    sim.kill("w0")
    assert_shared_by(3, loop.settle())
    assert counts(X) == {"w1": 1, "w2": 1, "w3": 1}
    assert X.status().tolerates == 0
    hide(store)
    assert_shared_by(3, loop.step())


@pytest.mark.parametrize(
    ("setting", "sharers"), [({}, 3), ({"cec.borrow": False}, 1), ({"cec.balance": "data"}, 1)]
)
def test_rows_are_borrowed_unless_that_is_off_or_bits_must_repeat(new_sim, A, setting, sharers):
    sim = new_sim(3)
    slow_down(sim)
    with dask.config.set(setting):
        X = cec.encode(A, data_shards=1)
    assert_shared_by(sharers, Loop(sim, X, A).settle())
    assert bool(sim.cluster.seen["borrowed"]) == (not setting)
