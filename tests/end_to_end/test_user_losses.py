"""A user's loss is a guest on the workers."""

import os
import signal
import sys
import threading
import traceback
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import pytest
import scipy.sparse
from distributed import Client, Worker

import dask_cec as cec
from rig import until
from support import (
    assert_product,
    assert_steps,
    in_thread,
    is_first,
    logistic,
    until_holders,
)

FORMS = {"coded": np.asarray, "sparse": scipy.sparse.csr_array}


@pytest.fixture
def A(rng):
    """Several slabs for each worker."""
    return rng.standard_normal((100_000, 3))


def survivors(rig):
    return sum(process.is_alive() for process in rig.processes.values())


@pytest.mark.filterwarnings("ignore:.*shards are live")
@pytest.mark.parametrize(
    ("form", "poisoned", "deaths"), [("coded", slice(None), 1), ("sparse", 77_777, 2)]
)
def test_a_loss_that_ends_its_process_is_named_after_few_deaths(new_rig, A, form, poisoned, deaths):
    def reckless(z, is_poisoned):
        if is_poisoned.any():
            os._exit(3)
        return z, z

    rig, poison = new_rig(4), np.zeros(len(A), bool)
    poison[poisoned] = True
    X = cec.encode(FORMS[form](A))
    f = X.objective(reckless, poison)
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"loss 'reckless' ended .* exit status 3"):
            f(A[0])
        assert survivors(rig) == 4 - deaths
    assert_product(X.matvec(A[0]), A, A[0])


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_one_operand_that_ends_every_holder_spares_the_rest(new_rig, A):
    def fragile(z):
        if z.any():
            os.kill(os.getpid(), signal.SIGKILL)
        return z, z

    rig = new_rig(4)
    X = cec.encode(A, data_shards=2, sigma={"w0": 1, "w1": 1, "w2": 0, "w3": 0}, tolerate=0)
    f = X.objective(fragile)
    assert f(np.zeros(3))[0] == 0
    with pytest.raises(RuntimeError, match=r"loss 'fragile' ended .* signal 9"):
        f(np.ones(3))
    assert survivors(rig) == 2


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_a_loss_that_cannot_leave_its_worker_is_given_up_too(new_rig, A):
    def clinging(z):
        (_,) = Worker._instances
        os._exit(1)

    rig = new_rig(4)
    with pytest.raises(RuntimeError, match=r"lost while they ran the loss 'clinging'"):
        cec.encode(A).objective(clinging)(A[0])
    until(lambda: survivors(rig) <= 2)  # a socket closes before its process is seen to end
    assert survivors(rig) == 2


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_a_greedy_loss_is_stopped_in_its_own_process(new_rig, A, tmp_path):
    def greedy(z):
        if not (tmp_path / "once").exists():
            (tmp_path / "once").touch()
            os._exit(1)  # as a nanny would see to
        held = []
        while len(held) < 200:
            held.append(np.ones(1 << 20))
        return z, z

    rig = new_rig(3, memory_limit="300 MB")
    with pytest.raises(RuntimeError, match=r"loss 'greedy' took over \d+ bytes"):
        cec.encode(A).objective(greedy)(A[0])
    assert survivors(rig) == 2


def test_a_slip_in_broadcasting_meets_only_a_few_rows(rig, A):
    def slip(z, y):
        assert len(z) < 10
        return logistic(z, y)

    X = cec.encode(A)
    with pytest.raises(ValueError, match=r"losses of shape \(5, 5\)"):
        X.objective(slip, A[:, :1])(A[0])
    with pytest.raises(ValueError, match=r"losses of shape \(5, 5\)"):
        cec.encode(A.T).T.objective(slip, A[:, :1])(A[0])


def held(folder, z, y):
    """Leave a mark for each slab of a real step, and wait until ``open`` exists."""
    import time

    if len(z) > 5:
        (folder / f"slab-{os.getpid()}-{threading.get_ident()}-{time.time_ns()}").touch()
        while not (folder / "open").exists():
            time.sleep(0.01)
    return (z - y) ** 2 / 2, z - y


def by_value(function):
    """So that a process of its own need not import this file."""
    return type(function)(function.__code__, {"os": os, "threading": threading}, "held")


def slabs(folder):
    return len(list(folder.glob("slab-*")))


@pytest.mark.filterwarnings("ignore:.*shards are live")
@pytest.mark.parametrize("form", ["coded", pytest.param("sparse", marks=pytest.mark.slow)])
def test_preemptions_in_one_long_step_are_not_held_against_the_loss(new_rig, A, tmp_path, form):
    rig, y = new_rig(4), A[:, 0]
    X = cec.encode(FORMS[form](A))
    step = in_thread(X.objective(partial(by_value(held), tmp_path), y), A[1])
    for _ in range(4):
        until(lambda: slabs(tmp_path))
        rig.kill(next(iter(rig.processes)))
        rig.add()
        until_holders(X, rig.processes)
    (tmp_path / "open").touch()
    np.testing.assert_allclose(step.result()[1], A.T @ (A @ A[1] - y), atol=1e-7)


def is_computing():
    stacks = map(traceback.extract_stack, sys._current_frames().values())
    return any(
        "dask_cec" in frame.filename and frame.name == "compute" for s in stacks for frame in s
    )


def step_from_afar(address, X, loss, y, direct):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with Client(address, direct_to_workers=direct):
        X.objective(loss, y)(np.ones(3))


@pytest.mark.parametrize(
    ("form", "ending", "direct"),
    [
        ("coded", signal.SIGINT, None),
        ("sparse", signal.SIGKILL, None),
        ("coded", signal.SIGINT, False),
    ],
)
def test_a_slow_loss_holds_up_nothing_and_stops_once_unwanted(
    rig, A, tmp_path, form, ending, direct
):
    X, other = cec.encode(FORMS[form](A)), cec.encode(np.hstack([A] * 4))
    loss = partial(held, tmp_path)
    caller = rig.spawn(step_from_afar, rig.scheduler.address, X, loss, A[:, 0], direct)
    until(lambda: slabs(tmp_path) >= 3)
    try:
        assert_product(other.matmat(np.ones((12, 9))), np.hstack([A] * 4), np.ones((12, 9)))
        assert_steps(X, A)
        os.kill(caller.pid, ending)
        caller.join()
        # The relay hangs up in its turn.
        until(lambda: not any(rig.scheduler.rpc.occupied.values()))
        assert_product(X.matvec(A[0]), A, A[0])
        begun = slabs(tmp_path)
    finally:
        (tmp_path / "open").touch()
    until(lambda: not any(rig.client.run(is_computing).values()))
    assert slabs(tmp_path) == begun


def test_a_step_that_was_gone_around_is_cancelled(rig, A, tmp_path):
    def stuck_once(z, y):
        is_stuck = len(z) > 5 and is_first(tmp_path)
        if is_stuck or (tmp_path / f"{threading.get_native_id()}").exists():
            (tmp_path / f"{threading.get_native_id()}").touch()
            return held(tmp_path, z, y)
        return (z - y) ** 2 / 2, z - y

    def is_stuck_and_cancelled(dask_worker):
        is_stuck = any((tmp_path / f"{t.native_id}").exists() for t in threading.enumerate())
        return is_stuck and bool(dask_worker.plugins["dask-cec"]._cancelled)

    with dask.config.set({"cec.grace": "200ms"}):
        X = cec.encode(A)
    rig.client.run(lambda dask_worker: dask_worker.plugins["dask-cec"]._cancelled.clear())
    try:
        found = X.objective(stuck_once, A[:, 0])(A[1])[1]
        until(lambda: any(rig.client.run(is_stuck_and_cancelled).values()))
    finally:
        (tmp_path / "open").touch()
    np.testing.assert_allclose(found, A.T @ (A @ A[1] - A[:, 0]), atol=1e-7)
    until(lambda: not X._matrix.link()._owed)
    assert slabs(tmp_path) == 1


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_many_steps_at_once_past_the_margin(new_rig, A):
    rig, y = new_rig(4), A[:, 0] > 0
    X = cec.encode(A, sigma=1, timeout=5)
    rig.kill("w0", "w1")
    f, G = X.objective(logistic, y), X.gram()
    with ThreadPoolExecutor(16) as threads:
        steps, products = threads.map(f, A[:8]), threads.map(G.matvec, A[:8])
        for w, (_, gradient), product in zip(A, steps, products, strict=False):
            np.testing.assert_allclose(gradient, logistic(A @ w, y)[1] @ A, atol=1e-7)
            np.testing.assert_allclose(product, A.T @ (A @ w), atol=1e-6)


def test_threads_of_a_wide_sparse_transpose_take_only_the_memory_that_there_is(new_rig, rng):
    rig = new_rig(2, nthreads=8, memory_limit="400 MB")
    S = scipy.sparse.random_array((64, 500_000), density=1e-4, format="csr", random_state=rng)
    V = rng.standard_normal((64, 12))
    X = cec.encode(S)
    rig.client.run(tracemalloc.start)
    np.testing.assert_allclose(X.rmatmat(V), S.T @ V, atol=1e-12)
    # A sum takes 48 MB.
    assert max(peak for _, peak in rig.client.run(tracemalloc.get_traced_memory).values()) < 200e6

    with dask.config.set({"cec.balance": "data"}):
        X = cec.encode(S, data_shards=16)
    with pytest.raises(MemoryError, match="12 columns of length 500,000 needs 816000000 bytes"):
        X.rmatmat(V)
