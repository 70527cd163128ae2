"""A task holds a worker's GIL, so that it looks frozen. Other people's work must not notice."""

import ctypes
import os
import time
import uuid
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Event, wait
from distributed.core import Status

import dask_cec as cec
from rig import until
from support import assert_all_products, assert_product, coordinator, in_thread

STRICT = {
    "distributed.scheduler.no-workers-timeout": "100ms",
    "distributed.scheduler.active-memory-manager.start": False,
}


@pytest.fixture(autouse=True)
def _short_grace():
    with dask.config.set({"cec.grace": "300ms"}):
        yield


@contextmanager
def gil_held(rig, name, folder):
    pipe = folder / uuid.uuid4().hex
    os.mkfifo(pipe)

    def hold():
        pipe.with_suffix(".held").touch()
        ctypes.PyDLL(None).open(bytes(pipe), os.O_RDONLY)  # blocks until a writer opens it

    task = rig.client.submit(hold, workers=[rig.address(name)])
    until(pipe.with_suffix(".held").exists)
    try:
        yield
    finally:
        os.close(os.open(pipe, os.O_WRONLY))
    task.result()


def until_frozen(rig, name):
    until(lambda: rig.scheduler.workers[rig.address(name)] in coordinator(rig).roster.frozen)
    # Whatever the plugin would do about it, it has done after one more review.
    rig.client.sync(coordinator(rig)._next_review, coordinator(rig)._reviews)


def where(rig, future):
    return sorted(worker.name for worker in rig.scheduler.tasks[future.key].who_has)


def on_w0(rig, *call, **options):
    future = rig.client.submit(*call, workers=[rig.address("w0")], pure=False, **options)
    wait(future)
    return future


# Each kind of work sets itself up, and returns what to do while w0 holds the GIL.


def scatter(rig):
    return lambda: where(rig, rig.client.scatter(np.ones(3), broadcast=True, hash=False))


def replicate(rig):
    future = on_w0(rig, np.ones, 3)
    return lambda: rig.client.replicate([future]) or where(rig, future)


def mapped(rig):
    options = {"workers": [rig.address("w0")], "pure": False}
    return lambda: rig.client.gather(rig.client.map(abs, range(-4, 0), **options))


class Tally:
    count = 0

    def add(self):
        self.count += 1
        return self.count


def actor(rig):
    tally = on_w0(rig, Tally, actor=True).result()
    tally.add().result()
    return lambda: tally.add().result()


def shuffle(rig):
    def name_the_worker(block):
        from distributed import get_worker

        return block * int(get_worker().name[1:])

    array = da.ones((6, 6), chunks=(1, 6)).rechunk((6, 1), method="p2p")
    return lambda: set(array.map_blocks(name_the_worker, dtype=float).compute().flat)


def retirement(rig):
    """Refused, since the data would have nowhere to go."""
    future, everyone = on_w0(rig, np.ones, 3), list(rig.scheduler.workers)

    def retire():
        retired = [worker["name"] for worker in rig.client.retire_workers(everyone).values()]
        return "w0" in retired, future.result().tolist()

    return retire


def is_waited_for(rig, name):
    """Whether some call or task is stuck, other than the plugin's one ping."""
    scheduler, worker = rig.scheduler, rig.scheduler.workers[rig.address(name)]

    def calls(pool):
        comms = [*pool.occupied.items(), *pool._connecting.items()]
        return sum(len(own) for to, own in comms if to != scheduler.address)

    if calls(scheduler.rpc) > ("dask-cec" in scheduler.extensions) or calls(rig.client.rpc):
        return True
    return worker.status != Status.running or len(worker.processing) > 1


@pytest.mark.parametrize("work", [scatter, replicate, mapped, actor, shuffle, retirement])
def test_ordinary_work_goes_as_it_does_with_no_matrix(new_rig, A, tmp_path, work):
    def observe(with_a_matrix):
        with new_rig(3, config=STRICT) as rig:
            if with_a_matrix:
                assert_all_products(cec.encode(A), A)
            act = work(rig)
            with gil_held(rig, "w0", tmp_path):
                if with_a_matrix:
                    until_frozen(rig, "w0")
                running = len(rig.scheduler.running)
                acting = in_thread(act)
                until(lambda: acting.done() or is_waited_for(rig, "w0"))
            outcome = acting.result()
            until(lambda: len(rig.scheduler.running) == len(rig.scheduler.workers))
            return running, outcome, "w0" in rig.scheduler.aliases

    assert observe(with_a_matrix=True) == observe(with_a_matrix=False)


@pytest.mark.parametrize("held", ["operand", "persisted operand", "result"])
def test_a_result_that_a_client_holds_is_never_dropped(rig, A, w, tmp_path, held):
    X = cec.encode(A)
    future = rig.client.submit(np.random.rand, len(w), pure=False)
    operand = da.from_delayed(future, w.shape, float)
    if held == "persisted operand":
        operand = (operand + 0).persist()
        (future,) = rig.client.futures_of(operand)
    elif held == "result":
        future = rig.client.compute(X @ w)
        operand = da.from_delayed(future, (len(A),), float)
    before, (name,) = future.result(), where(rig, future)
    run = rig.scheduler.tasks[future.key].run_id
    M, B = (X.T, A.T) if held == "result" else (X, A)
    with gil_held(rig, name, tmp_path):
        product = rig.client.compute(M @ operand)
        until_frozen(rig, name)
    assert_product(product.result(), B, before)
    assert rig.scheduler.tasks[future.key].run_id == run
    assert np.array_equal(future.result(), before)


def costly(value, log):
    with log.open("a") as file:
        file.write(".")
    time.sleep(1.1)
    return value


@pytest.mark.parametrize("average", [-1, 0.001])
def test_a_costly_input_is_waited_for_whatever_its_siblings_took(rig, A, w, tmp_path, average):
    go = Event()
    X = cec.encode(A)
    with dask.annotate(workers=[rig.address("w0")]):
        first = dask.delayed(costly)(w, tmp_path / "runs")
    with dask.annotate(workers=[rig.address("w1")]):
        operand = dask.delayed(lambda w, _: w)(first, dask.delayed(go.wait)())
    y = rig.client.compute(X @ da.from_delayed(operand, w.shape, float), optimize_graph=False)
    task = until(lambda: (t := rig.scheduler.tasks.get(first.key)) and t.who_has and t)
    task.prefix.duration_average, task.loose_restrictions = average, True
    with gil_held(rig, "w0", tmp_path):
        go.set()
        until_frozen(rig, "w0")
    assert_product(y.result(), A, w)
    assert (tmp_path / "runs").read_text() == "."


def test_other_tasks_stay_on_a_frozen_worker_while_a_product_leaves_it(rig, A, w, tmp_path):
    X = cec.encode(A)
    with gil_held(rig, "w0", tmp_path):
        until_frozen(rig, "w0")
        other = rig.client.submit(os.getpid, workers=[rig.address("w0")], allow_other_workers=True)
        assert_product((X @ w + 1).compute() - 1, A, w)
        assert rig.scheduler.tasks[other.key].processing_on.name == "w0"
