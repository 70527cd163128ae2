"""Workers borrow rows, so that steps follow their number and their speeds."""

import os
import time
from functools import partial
from urllib.request import urlopen

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import get_worker, wait

import dask_cec as cec
from rig import until
from support import assert_all_products, assert_steps, coordinator, counts, events, hide, holdings

ROWS = 24_000
_folded = []


@pytest.fixture
def A(rng):
    return rng.standard_normal((ROWS, 4))


def slow_loss(slow_pids, z, y, slowdown=3):
    """It waits rather than computes, so that two cores do not hide an idle worker."""
    _folded.append(len(z))
    time.sleep(len(z) * 4e-6 * (slowdown if os.getpid() in slow_pids else 1))
    return (z - y) ** 2 / 2, z - y


def take_folded():
    return sum(_folded.pop() for _ in list(_folded))


def loan_bytes(dask_worker):
    matrices = dask_worker.plugins["dask-cec"].matrices.values()
    return sum(rows.nbytes for matrix in matrices for rows in matrix.loans.values())


class Loop:
    """A solver's loop, in which every step is checked."""

    def __init__(self, rig, X, A, slow=(), slowdown=3):
        self.rig, self.X, self.A, self.y = rig, X, A, A[:, 0]
        pids = [rig.processes[name].pid for name in slow]
        self.f = X.objective(partial(slow_loss, pids, slowdown=slowdown), self.y)
        self.rng = np.random.default_rng(1)

    def step(self):
        w = self.rng.standard_normal(self.A.shape[1])
        residual = self.A @ w - self.y
        value, gradient = self.f(w)
        assert value == pytest.approx(residual @ residual / 2, rel=1e-11)
        np.testing.assert_allclose(gradient, residual @ self.A, rtol=1e-9, atol=1e-7)

    def shares(self):
        """Return the part of the rows that each worker folded in one step."""
        self.rig.client.run(take_folded)
        self.step()
        found = self.rig.client.run(take_folded)
        return {name: found[self.rig.address(name)] / len(self.A) for name in self.rig.processes}

    def until(self, condition):
        return until(lambda: self.step() or condition())

    def borrowed(self):
        return {name: worker.borrowed for name, worker in self.X.status().workers.items()}


@pytest.mark.parametrize(
    ("form", "first", "options"),
    [
        (np.asarray, 3, {}),
        (np.asarray, 3, {"sigma": 1}),
        (np.asarray, 2, {"sigma": 1}),
        (scipy.sparse.csr_array, 3, {"sigma": 1}),
    ],
)
def test_newcomers_take_their_share_within_sigma_and_the_margin(new_rig, A, form, first, options):
    rig = new_rig(first)
    with dask.config.set({"cec.linger": "1s", "cec.heal-after": "100ms"}):
        X = cec.encode(form(A), **options)
    loop = Loop(rig, X, A)
    loop.step()
    rig.add(6 - first)

    def is_shared():
        status = X.status()
        assert status.tolerates >= 1
        for worker in status.workers.values() if options else ():
            assert len(worker.shards) + worker.borrowed <= 1 + 1e-9
        # With one place each, a worker whose parity is the margin cannot borrow.
        return max(loop.shares().values()) < 1.25 / 5

    loop.until(is_shared)
    assert_all_products(X, A)
    assert_steps(X, A)

    # Once the loop has ended, the loans go back and the parity returns.
    until(lambda: not any(rig.client.run(loan_bytes).values()))
    until(lambda: not any(loop.borrowed().values()))
    until(lambda: len(counts(X)) == (6 if X.scheme == "coded" else 2))
    assert events(rig, "borrowed")
    assert events(rig, "returned")


@pytest.mark.parametrize("options", [{}, {"data_shards": 4, "sigma": 3}])
def test_a_slow_workers_rows_go_to_the_quick_one(new_rig, A, options):
    rig = new_rig(2)
    loop = Loop(rig, X := cec.encode(A, tolerate=0, **options), A, slow=["w1"])
    loop.until(lambda: loop.shares()["w0"] > 0.7)
    assert X.status().workers["w1"].borrowed == 0
    assert len(holdings(X)["w0"]) + X.status().workers["w0"].borrowed <= 3 + 1e-9


def test_loans_are_shown_and_serve_products_in_place_of_parity(new_rig, A):
    rig = new_rig(5)
    X = cec.encode(A, data_shards=2, sigma=1)
    loop = Loop(rig, X, A)
    loop.until(lambda: sum(map(bool, loop.shares().values())) == 4)
    status, site = X.status(), f"http://127.0.0.1:{rig.scheduler.http_server.port}"
    borrowers = [name for name, worker in status.workers.items() if worker.borrowed]
    assert [status.workers[name].shards for name in borrowers] == [(), ()]
    assert all(status.workers[name].load > 0 for name in borrowers)
    assert "borrowed" in str(status).splitlines()[2]
    assert 'class="loan"' in urlopen(f"{site}/cec").read().decode()
    metrics = urlopen(f"{site}/metrics").read().decode().splitlines()
    (line,) = (m for m in metrics if "dask_cec_worker_borrowed{" in m and f'"{borrowers[0]}"' in m)
    assert float(line.split()[-1]) > 0
    assert_all_products(X, A)
    np.testing.assert_allclose(cec.coded_matvec(X, A[0], 5000).compute(), A @ A[0], atol=1e-12)

    # The margin's own worker goes, and a borrower trades back.
    (keeper,) = (name for name, shards in holdings(X).items() if shards and shards[0] >= 2)
    rig.kill(keeper)
    loop.until(lambda: X.status().tolerates == 1)
    assert all(len(w.shards) + w.borrowed <= 1 + 1e-9 for w in X.status().workers.values())


def test_survivors_borrow_a_lost_data_shard_before_any_healing(new_rig, A, store):
    rig = new_rig(4)
    with dask.config.set({"cec.heal-after": "1h"}):
        X = cec.encode(A, store)
    loop = Loop(rig, X, A)
    loop.step()
    rig.kill("w0")
    link = X._matrix.link()
    loop.until(
        lambda: not link.matrix.share(link.matrix.geometry.spans(), link.fresh().workers).absent
    )
    assert counts(X) == {"w1": 1, "w2": 1, "w3": 1}
    assert all(loop.borrowed().values())
    assert X.status().tolerates == 0
    hide(store)
    loop.step()


@pytest.mark.parametrize("setting", [{"cec.borrow": False}, {"cec.balance": "data"}])
def test_nothing_is_borrowed_when_that_is_off_or_bits_must_repeat(new_rig, A, setting):
    rig = new_rig(3)
    with dask.config.set(setting):
        X = cec.encode(A, data_shards=1)
    without, beside = Loop(rig, X, A), Loop(rig, cec.encode(A, data_shards=1), A)
    beside.until(lambda: without.step() or sum(map(bool, beside.borrowed().values())) == 2)
    until(lambda: sorted(without.shares().values()) == [0, 0, 1])
    assert not any(without.borrowed().values())


def test_loans_make_way_for_dasks_data_and_for_other_matrices(new_rig, rng):
    rig, A = new_rig(2, memory_limit="500 MB"), np.ones((ROWS, 500))
    X = cec.encode(A, tolerate=0)
    # A busy machine adds to both workers' times, which narrows their gap and so the loan.
    loop, address = Loop(rig, X, A, slow=["w1"], slowdown=10), rig.address("w0")
    loop.until(lambda: rig.run("w0", loan_bytes) > 15e6)

    def fill(dask_worker, fraction):
        used = dask_worker.monitor.get_process_memory()
        return np.ones(int(fraction * 500e6 - used), np.uint8)

    # With the loan this is past where Dask spills, and without it, it is not.
    data = rig.client.submit(lambda: fill(get_worker(), 0.71), workers=[address])
    wait(data)
    until(lambda: not rig.run("w0", loan_bytes) and not loop.borrowed()["w0"])
    loop.step()
    assert not rig.run("w0", lambda dask_worker: len(dask_worker.data.slow))
    del data

    loop.until(lambda: loop.borrowed()["w0"] > 0.3)
    (matrix,) = coordinator(rig).matrices.values()
    # Less than loans must leave free, and more than the worker's own memory may grow by.
    rows = (matrix._free[address] - 4 * 10**7) * 2 // 4000
    other = cec.encode(da.ones((rows, 500), chunks=(2000, -1)), tolerate=0)
    assert other.status().live_shards == 2
    assert not rig.run("w0", loan_bytes)
    loop.step()
    logs = [rig.client.get_events(address) for address in rig.scheduler.workers]
    assert "paused" not in [event.get("status") for log in logs for _, event in log]


def test_bad_settings_are_named():
    for name, value in ("borrow", "yes"), ("target-time", "soon"), ("target-time", 0):
        with dask.config.set({f"cec.{name}": value}), pytest.raises(ValueError, match=name):
            cec.encode(np.eye(2))
