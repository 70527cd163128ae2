"""Checks, and the probes and traps that tests plant in worker processes."""

import logging
import operator
import os
import signal
import threading
import tracemalloc
from concurrent.futures import Future
from functools import cache, partial, partialmethod
from pathlib import Path

import numpy as np
from distributed.core import Status

from dask_cec import assign
from dask_cec._errors import CECWarning
from dask_cec._kernels import native
from dask_cec._kernels.compiled import Loops
from dask_cec._kernels.loops.signatures import library
from dask_cec._planning.coded.products import CodedForward, CodedTransposed
from dask_cec._planning.replicated.products import ReplicatedForward, ReplicatedTransposed
from dask_cec._worker import jobs, loop_cache, products, tasks
from rig import until

ROOT = Path(__file__).parent.parent


def within_memory(limit, function, *arguments):
    """Return what the function does, if it allocates less than ``limit`` at its peak.

    The whole process is traced, and now and then one of Python's own tables grows by megabytes.
    Unlike a copy of the data, that does not happen twice running.
    """
    peaks = []
    for _ in range(2):
        tracemalloc.start()
        try:
            result = function(*arguments)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
        if peaks[-1] < limit:
            return result
    raise AssertionError(f"Peaks of {peaks} bytes are over {limit}.")


def assert_product(got, A, w):
    """Every row is within the promised bound of a product in extended precision."""
    A, w = np.asarray(A), np.asarray(w)
    wide = np.clongdouble if np.iscomplexobj(A) or np.iscomplexobj(w) else np.longdouble
    tolerance = 1e-4 if A.dtype in (np.float16, np.float32, np.complex64) else 1e-12
    A, w = A.astype(wide), w.astype(wide)
    expected = A @ w
    assert isinstance(got, np.ndarray)
    assert got.shape == expected.shape
    bound = tolerance * np.multiply.outer(np.linalg.norm(A, axis=1), np.linalg.norm(w, axis=0))
    assert (np.abs(got - expected) <= bound).all(), np.abs(got - expected).max()


WAYS = {
    "lazy": lambda X, w: (X @ w).compute(),
    "eager": lambda X, w: X.matvec(w) if w.ndim == 1 else X.matmat(w),
}


def assert_all_products(X, A):
    rng = np.random.default_rng(7)
    for M, B in (X, A), (X.T, A.T):
        for way in WAYS.values():
            w = rng.standard_normal(B.shape[1])
            assert_product(way(M, w), B, w)


def assert_eager_products(X, A):
    rng = np.random.default_rng(7)
    for M, B in (X, A), (X.T, A.T):
        w = rng.standard_normal(B.shape[1])
        assert_product(M.matvec(w), B, w)


def logistic(z, y):
    return np.logaddexp(0, z) - y * z, (1 + np.tanh(z / 2)) / 2 - y


def assert_steps(X, A):
    rng = np.random.default_rng(7)
    w, y = rng.standard_normal(A.shape[1]), rng.random(len(A))
    (value, gradient), (losses, derivative) = X.objective(logistic, y)(w), logistic(A @ w, y)
    close = partial(np.testing.assert_allclose, rtol=1e-10, atol=1e-11 * len(A))
    close(value, losses.sum())
    close(gradient, derivative @ A)
    close(X.gram() @ w, A.T @ (A @ w))
    close(X.gram(y).toarray(), (A.T * y) @ A)


def checked_step(X, A, rng):
    """Return a function that takes a step of a user's loss, at a new point, and checks it."""
    y = rng.random(len(A))
    objective = X.objective(logistic, y)

    def step():
        w = rng.standard_normal(A.shape[1])
        value, gradient = objective(w)
        losses, derivative = logistic(A @ w, y)
        np.testing.assert_allclose(value, losses.sum(), rtol=1e-11)
        np.testing.assert_allclose(gradient, derivative @ A, atol=1e-7)

    return step


def ours(caught):
    """The messages of dask-cec's warnings. Those of any thread are caught, the collector's too."""
    return [str(each.message) for each in list(caught) if each.category is CECWarning]


def in_thread(function, *arguments):
    future = Future()

    def run():
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def holdings(X):
    return {name: worker.shards for name, worker in X.status().workers.items()}


def assert_rows_follow_the_plan(computed, X, speeds, sigma):
    """In one product's spans, by worker, each shard did just the rows that `assign` gives it."""
    held = holdings(X)
    numbers = [shard for shards in held.values() for shard in shards]
    expected = {shard: [] for shard in numbers}
    for row_set in assign(speeds, sigma, X.data_shards, X.shape[0] // X.data_shards).row_sets:
        for index in row_set.shards:
            expected[numbers[index]] += row_set.rows
    rows = {shard: [] for shard in numbers}
    for name, spans in computed.items():
        for shard, start, stop in spans:
            assert shard in held[name]
            rows[shard] += range(start, stop)
    assert rows == {shard: sorted(planned) for shard, planned in expected.items()}


def counts(X):
    return {name: len(shards) for name, shards in holdings(X).items()}


def states(X):
    return {row.name: row.state for row in X.status()._snapshot.workers}


def until_holders(X, names):
    until(lambda: set(holdings(X)) == set(names))


def events(rig, action):
    return [event for _, event in rig.client.get_events("cec") if event["action"] == action]


def coordinator(rig):
    return rig.scheduler.extensions["dask-cec"]


def has_prefix(task, prefix):
    """Whether a task in a task stream is named so. A token may spell anything, even "cec-"."""
    key = task["key"]
    return (key if isinstance(key, str) else key[0]).startswith(prefix)


@cache
def shipped_loops(row_type):
    """Compile them into this run's cache, unless another process has."""
    functions = {}
    for part in row_type, None:
        code = loop_cache.compile_loops(part, native.usable_processors()[0])
        functions |= native.load(code, library(part))
    return Loops(row_type, functions)


def hide(store):
    """Put a store out of every worker's reach."""
    return store.rename(store.with_name("hidden"))


def chunk(store, shard, stripe=0):
    (path,) = Path(store).glob(f"g-*/shards/{shard}/c.{stripe}.0")
    return path


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def stored_shards(store):
    return sorted(int(path.parent.name) for path in Path(store).glob("g-*/shards/*/zarr.json"))


# The rest runs in workers. They import the module of a function that they are sent, so a trap is
# better here than in a test file with heavy imports.

_multiply = products.multiply
_computed = []
_planted = []


def plant(owner, name, value):
    """Replace an attribute, or a handler. A shared rig replaces the worker after the test."""
    _planted.append(name)
    (operator.setitem if isinstance(owner, dict) else setattr)(owner, name, value)


def is_reusable():
    products.multiply = _multiply
    return not _planted


def wrap_kernels(wrapper):
    """Have products call ``wrapper(multiply, context, job, here)``."""
    plant(products, "multiply", partial(wrapper, _multiply))


def start_recording():
    def recording(*arguments):
        answer = _multiply(*arguments)
        if answer.pieces is not None:
            _computed.extend(map(tuple, answer.pieces.spans.tolist()))
        return answer

    _computed.clear()
    products.multiply = recording  # harmless, and so only undone


def take_recording():
    found = list(_computed)
    _computed.clear()
    return found


def computed_by(rig):
    """Return the (shard, start, stop) spans that each worker multiplied since the last call."""
    found = rig.client.run(take_recording)
    return {name: found[rig.address(name)] for name in rig.processes}


def signal_self(number):
    os.kill(os.getpid(), number)


def trap(phase, number):
    """Have this worker send itself a signal, once, at a phase of its next product."""
    armed = [True]

    def spring():
        if armed:
            armed.clear()
            signal_self(number)

    if phase in ("rows begin", "rows end"):

        def multiply(real, *arguments):
            answer = real(*arguments) if phase == "rows end" else None
            spring()
            return answer or real(*arguments)

        wrap_kernels(multiply)
    else:
        for kind in CodedForward, CodedTransposed, ReplicatedForward, ReplicatedTransposed:
            plant(kind, "result", _after(spring, kind.result))


def _after(first, then):
    def both(*arguments):
        first()
        return then(*arguments)

    return both


def is_first(folder, name="sprung"):
    """True for one caller only, however many processes ask at once."""
    try:
        (folder / name).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def trap_first_decode(folder, number):
    """Whichever worker decodes first, and no other."""

    def wrapper(self, result):
        if is_first(folder):
            signal_self(number)
        return result(self)

    for kind in CodedForward, ReplicatedForward:
        plant(kind, "result", partialmethod(wrapper, kind.result))


def trap_fetch(number, dask_worker):
    """Signal when a finished task's result is first asked for."""
    get_data = dask_worker.handlers["get_data"]

    async def handler(comm, **arguments):
        dask_worker.handlers["get_data"] = get_data
        signal_self(number)
        return await get_data(comm, **arguments)

    plant(dask_worker.handlers, "get_data", handler)


def trap_result_fetch(folder, number, dask_worker):
    """Signal on whichever worker is first asked for a result by a client."""
    get_data = dask_worker.handlers["get_data"]

    async def handler(comm, who=None, **arguments):
        if who is None and is_first(folder):
            signal_self(number)
        return await get_data(comm, who=who, **arguments)

    plant(dask_worker.handlers, "get_data", handler)


def gate(folder):
    """Hold this worker's kernel, with its event loop free, until ``folder/open`` exists."""

    def multiply(real, *arguments):
        (folder / f"reached-{os.getpid()}").touch()
        until((folder / "open").exists, timeout=170)
        return real(*arguments)

    jobs.ELEMENTS_PER_THREAD = 1  # so that no job runs on the event loop
    wrap_kernels(multiply)


def hold_stripes(folder):
    write = tasks.write_stripe

    def held(*arguments):
        (folder / "reached").touch()
        until((folder / "open").exists, timeout=170)
        return write(*arguments)

    plant(tasks, "write_stripe", held)


def trap_stripe(number):
    plant(tasks, "write_stripe", lambda *arguments: signal_self(number))


def log_everything(path):
    """Return what undoes it."""
    handler, loggers = logging.FileHandler(path), ["distributed.core", "dask_cec"]
    for logger in map(logging.getLogger, loggers):
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)

    def undo():
        for logger in map(logging.getLogger, loggers):
            logger.removeHandler(handler)
            logger.setLevel(logging.NOTSET)
        handler.close()

    return undo


def pause(paused, dask_worker):
    plant(dask_worker.memory_manager, "memory_pause_fraction", False)
    dask_worker.status = Status.paused if paused else Status.running


def _matrices(worker):
    return worker.plugins["dask-cec"].matrices.values() if "dask-cec" in worker.plugins else ()


def resident_bytes(dask_worker):
    return sum(shard.nbytes for m in _matrices(dask_worker) for shard in m.shards.values())


def row_data_bytes(dask_worker):
    return sum(m.row_data.nbytes for m in _matrices(dask_worker))


KILL, TERM, STOP, CONT = signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP, signal.SIGCONT
