"""Loans on real workers: in the status, under lazy products, and beside Dask's own data."""

import os
import time
from functools import partial
from urllib.request import urlopen

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import get_worker, wait

import dask_cec as cec
from rig import until
from support import assert_all_products, coordinator

ROWS = 24_000


@pytest.fixture
def A(rng):
    return rng.standard_normal((ROWS, 4))


def slow_loss(slow_pids, z, y):
    """It waits rather than computes, so that two cores do not hide an idle worker.

    A busy machine adds to every worker's time, so a slow one is slow by far.
    """
    time.sleep(len(z) * (4e-5 if os.getpid() in slow_pids else 4e-6))
    return (z - y) ** 2 / 2, z - y


def loan_bytes(dask_worker):
    matrices = dask_worker.plugins["dask-cec"].matrices.values()
    return sum(rows.nbytes for matrix in matrices for rows in matrix.loans.values())


class Loop:
    """A solver's loop, in which every step is checked."""

    def __init__(self, rig, X, A, slow=()):
        self.rig, self.X, self.A, self.y = rig, X, A, A[:, 0]
        pids = [rig.processes[name].pid for name in slow]
        self.f = X.objective(partial(slow_loss, pids), self.y)
        self.rng = np.random.default_rng(1)

    def step(self):
        w = self.rng.standard_normal(self.A.shape[1])
        residual = self.A @ w - self.y
        value, gradient = self.f(w)
        assert value == pytest.approx(residual @ residual / 2, rel=1e-11)
        np.testing.assert_allclose(gradient, residual @ self.A, rtol=1e-9, atol=1e-7)

    def until(self, condition):
        return until(lambda: self.step() or condition())

    def borrowed(self):
        return {name: worker.borrowed for name, worker in self.X.status().workers.items()}


def test_loans_are_shown_and_serve_products_in_place_of_parity(new_rig, A):
    rig = new_rig(5)
    # Products use loans only if that is quicker, which measured speeds would leave to chance.
    with dask.config.set({"cec.balance": "equal"}):
        X = cec.encode(A, data_shards=2, sigma=1)
    loop = Loop(rig, X, A)
    loop.until(lambda: sum(borrowed > 0.45 for borrowed in loop.borrowed().values()) == 2)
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


def test_loans_make_way_for_dasks_data_and_for_other_matrices(new_rig, rng):
    rig, A = new_rig(2, memory_limit="500 MB"), np.ones((ROWS, 500))
    X = cec.encode(A, tolerate=0)
    loop, address = Loop(rig, X, A, slow=["w1"]), rig.address("w0")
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
