"""Data, timing and checking shared by the benchmark cases."""

import asyncio
import fcntl
import os
import struct
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from unittest import mock

import dask.array as da
import numpy as np
import psutil
from distributed import wait
from zarr.storage import LocalStore, WrapperStore

import dask_cec as cec
from dask_cec._kernels import native
from dask_cec._kernels.rows import RowType
from dask_cec._worker import loop_cache
from dask_cec.ml._progress import Progress
from tests.rig import until

WORKERS = 6
# High enough that no dask.array chunk spills.
MEMORY = "16 GiB"
# Replicas would be dropped otherwise.
NO_MEMORY_MANAGER = {"distributed.scheduler.active-memory-manager.start": False}


@dataclass(frozen=True)
class Scale:
    rows: int  # of a 2 GB matrix
    columns: int
    repeats: int
    warm_up: int
    kills: int
    steps: int
    fault_every: float
    crowd: int
    folder: Path

    @property
    def is_toy(self):
        return self.rows < 10_000


def matrix(rows, columns):
    A = np.random.default_rng(0).random((rows, columns))
    A -= 0.5
    return A


def spin(core):
    os.sched_setaffinity(0, {core})
    while True:
        pass


def vector(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def logistic(z, y):
    """NumPy vectorises exp and log1p, but not logaddexp, and nor does SciPy expit."""
    small, is_high = np.exp(-np.abs(z)), z > 0
    slope = np.subtract(is_high, y, dtype=float)  # y may be boolean too
    return slope * z + np.log1p(small), np.maximum(is_high, small) / (1 + small) - y


def check(got, expected):
    error = np.abs(got - expected).max() / np.abs(expected).max()
    if not error < 1e-10:
        raise AssertionError(f"Wrong result: relative error {error:.2e}")


def timed(function, expected=None):
    began = time.perf_counter()
    result = function()
    seconds = time.perf_counter() - began
    if expected is not None:
        check(result, expected)
    return seconds


def in_turn(contenders, expected, repeats, warm_up=4, between=lambda: None):
    """Return each contender's median seconds. They alternate, so that drift hits all alike.

    ``expected`` is the right answer, or a function that gives it for a contender's name.
    """
    times = {name: [] for name in contenders}
    for _ in range(warm_up + repeats):
        for name, function in contenders.items():
            times[name].append(timed(function, expected(name) if callable(expected) else expected))
        between()
    return {name: median(seconds[warm_up:]) for name, seconds in times.items()}


def _is_compiling():
    return any(thread.name == "cec-compile" for thread in threading.enumerate())


def until_compiled(rig):
    until(lambda: not any(rig.client.run(_is_compiling).values()), timeout=120)


def compile_ahead(row_type=RowType("float64", None)):  # noqa: B008 (a tuple)
    """Put the loops where new workers will find them, as an image does."""
    for part in row_type, None:
        loop_cache.compile_loops(part, native.usable_processors()[0])


@contextmanager
def counting_passes():
    """Give a list that gains an entry with each pass of any fit, also over a sample."""
    passes, count_pass = [], Progress.count_pass
    with mock.patch.object(Progress, "count_pass", lambda p: passes.append(1) or count_pass(p)):
        yield passes


def processor_seconds(rig):
    """Return the processor time so far, of this process and the workers."""
    pids = os.getpid(), *(process.pid for process in rig.processes.values())
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids)


def settle(rig, step, seconds):
    """Wait for the compiled loops, and then step for long enough that rows are borrowed."""
    until_compiled(rig)
    for _ in range(2):
        began = time.monotonic()
        while time.monotonic() - began < seconds / 2:
            step()
        until_compiled(rig)


def both_ways(X, w):
    eager = X.matvec if w.ndim == 1 else X.matmat
    return {"lazy": lambda: cec.coded_matvec(X, w).compute(), "eager": lambda: eager(w)}


def scattered(rig, A, rows_per_chunk):
    """Return ``A`` as a persisted dask.array, with its chunks dealt evenly to the workers."""
    addresses = sorted(rig.scheduler.workers)
    chunks = da.core.normalize_chunks((rows_per_chunk, -1), A.shape)
    name, graph, start = f"peer-{time.time_ns()}", {}, 0
    for number, height in enumerate(chunks[0]):
        address = addresses[number % len(addresses)]
        block = A[start : start + height]
        sent = rig.client.scatter(block, [address], hash=False, direct=True)
        # A received buffer is misaligned, which would cost dask.array a factor of three.
        graph[name, number, 0] = rig.client.submit(np.copy, sent, workers=[address], pure=False)
        wait(graph[name, number, 0])
        start += height
    return persisted(da.Array(graph, name, chunks, dtype=A.dtype))


def default_rows(A):
    return da.empty(A.shape, dtype=A.dtype).chunksize[0]


def persisted(array):
    array = array.persist()
    wait(array)
    return array


def until_all_hold(X, workers):
    def settled():
        status = X.status()
        return len(status.workers) == status.live_shards == workers

    until(settled, timeout=300)


class MeteredStore(WrapperStore):
    """A folder whose reads are counted, and limited to one rate, across all processes."""

    _STATE = struct.Struct("ddd")  # bytes read, bytes a second, when the line is next free

    @classmethod
    def at(cls, folder):
        Path(f"{folder}.meter").write_bytes(cls._STATE.pack(0, float("inf"), 0))
        return cls(LocalStore(folder))

    def _update(self, size=0, new_rate=None):
        with open(f"{self._store.root}.meter", "r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            total, rate, free_at = self._STATE.unpack(file.read())
            free_at = max(free_at, time.time()) + size / rate
            file.seek(0)
            file.write(self._STATE.pack(total + size, new_rate or rate, free_at))
        return total, free_at

    def limit(self, bytes_per_second):
        self._update(new_rate=bytes_per_second)

    def bytes_read(self):
        return int(self._update()[0])

    def with_read_only(self, read_only=False):
        return type(self)(self._store.with_read_only(read_only))

    async def get(self, key, prototype, byte_range=None):
        value = await self._store.get(key, prototype, byte_range)
        if value is not None:
            await asyncio.sleep(self._update(len(value))[1] - time.time())
        return value


def pin(rig):
    """Give w0 the first core, and w1 the last. Return the cores."""
    cores = sorted(os.sched_getaffinity(0))
    for name, core in ("w0", cores[0]), ("w1", cores[-1]):
        for thread in os.listdir(f"/proc/{rig.processes[name].pid}/task"):
            os.sched_setaffinity(int(thread), {core})
    return cores
