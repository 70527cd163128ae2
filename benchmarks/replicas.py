"""Sparse and small-integer matrices, which are replicated."""

import signal
import threading
import time
from itertools import pairwise

import dask
import dask.array as da
import numpy as np
import psutil
import scipy.sparse
from distributed import wait

import dask_cec as cec
from benchmarks.common import (
    MEMORY,
    WORKERS,
    in_turn,
    pin,
    settle,
    spin,
    timed,
    until_compiled,
    vector,
)
from benchmarks.late import _strike, _summary
from tests.rig import Rig, until


def skewed(scale):
    """At full size, 40 million entries in 400,000 rows. Earlier rows tend to be longer."""
    rng, rows, width = np.random.default_rng(0), 4 * scale.rows, 8 * scale.columns
    lengths = rng.lognormal(0, 0.8, rows) * np.geomspace(10, 1, rows)
    lengths = (lengths * (width / 200 / lengths.mean())).round().clip(1, width).astype(np.int32)
    indptr = np.concatenate([[0], lengths.cumsum()]).astype(np.int32)
    # Each entry lies somewhere in its own stretch of its row, so the columns come out sorted.
    stretch = np.repeat(width // lengths, lengths)
    indices = (np.arange(indptr[-1], dtype=np.int32) - np.repeat(indptr[:-1], lengths)) * stretch
    indices += rng.integers(1 << 30, size=len(indices), dtype=np.int32) % stretch
    return scipy.sparse.csr_array((rng.random(len(indices)), indices, indptr), (rows, width))


def _gram(block, w):
    return block.T @ (block @ w)


def _blocks(rig, A, bounds):
    """Return a future on each worker, with these rows in aligned arrays."""
    futures = []
    for (start, stop), address in zip(pairwise(bounds), sorted(rig.scheduler.workers), strict=True):
        (sent,) = rig.client.scatter([A[start:stop]], [address], hash=False, direct=True)
        futures.append(rig.client.submit(type(A).copy, sent, workers=[address], pure=False))
        wait(futures)
    return futures


def _by_hand(rig, A, w):
    """Blocks with equal numbers of entries, under dask.delayed."""
    cuts = np.linspace(0, A.nnz, len(rig.scheduler.workers) + 1)
    blocks = _blocks(rig, A, A.indptr.searchsorted(cuts))
    return lambda: sum(dask.compute(*[dask.delayed(_gram)(block, w) for block in blocks]))


def _in_chunks(rig, A, w):
    """Chunks with equal numbers of rows. Each is used twice in one task, which is the quickest."""
    bounds = np.linspace(0, A.shape[0], len(rig.scheduler.workers) + 1).astype(int)
    name, chunks = f"peer-{time.time_ns()}", (tuple(np.diff(bounds).tolist()), A.shape[1:])
    graph = {(name, n, 0): block for n, block in enumerate(_blocks(rig, A, bounds))}
    array = da.Array(graph, name, chunks, meta=A[:0, :0])
    options = {"chunks": (1, A.shape[1]), "meta": np.empty((0, 0))}
    return lambda: array.map_blocks(lambda b: _gram(b, w)[None], **options).compute().sum(axis=0)


def _resident(rig):
    return sum(psutil.Process(p.pid).memory_info().rss for p in rig.processes.values())


def _held(dask_worker):
    return len(dask_worker.plugins["dask-cec"].matrices)


def _encoded(rig, A, size, store):
    """Return the matrix, and how much the workers' processes grew, in units of ``size``."""
    # So that what a first use imports, and Numba, are not counted.
    with cec.encode(A, scheme="replicated") as first:
        first.gram() @ np.ones(A.shape[1])
        until_compiled(rig)
    until(lambda: not any(rig.client.run(_held).values()))
    before = _resident(rig)
    X = cec.encode(A, store, scheme="replicated")
    return X, (_resident(rig) - before) / size


def sparse(scale):
    """A Gram step beside its peers, the memory, and the step that meets a pause or a kill."""
    A = skewed(scale)
    w, size = vector(A.shape[1]), A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    with Rig(WORKERS, memory_limit=MEMORY) as rig:
        X, memory = _encoded(rig, A, size, scale.folder / "a.zarr")
        G, expected = X.gram(), _gram(A, w)
        contenders = {
            "dask-cec": lambda: G @ w,
            "dask.delayed, balanced by hand": _by_hand(rig, A, w),
            "dask.array": _in_chunks(rig, A, w),
        }
        settle(rig, contenders["dask-cec"], 2 * scale.fault_every)
        times = in_turn(contenders, expected, 2 * scale.repeats, scale.warm_up)
        del contenders
        until(lambda: not rig.scheduler.tasks)
        faults = _faults(rig, X, lambda: timed(lambda: G @ w, expected), scale)
    return {"entries": A.nnz, "gram": times, "memory over the input": memory, **faults}


def _faults(rig, X, step, scale):
    rng, link, ratios = np.random.default_rng(0), X._matrix.link(), {"pause": [], "kill": []}

    def is_settled():
        held = [len(worker.shards) for worker in X.status().workers.values()]
        return held == [2 * X.data_shards // WORKERS] * WORKERS and not link.late(link.fresh())

    for _ in range(scale.kills):
        for event, number in ("pause", signal.SIGSTOP), ("kill", signal.SIGKILL):
            victim = next(iter(rig.processes))
            thaw = threading.Timer(rng.uniform(0.3, 0.8), rig.send, (victim, signal.SIGCONT))

            def fault(victim=victim, number=number, thaw=thaw):
                rig.send(victim, number)
                if number == signal.SIGSTOP:
                    thaw.start()

            ratios[event].append(_strike(step, fault, rng, scale.warm_up))
            if event == "pause":
                thaw.join()
            else:
                del rig.processes[victim]
                until(lambda victim=victim: victim not in rig.scheduler.aliases)
                rig.add()
            until(is_settled)
    return {f"after a {event}, over steady": _summary(found) for event, found in ratios.items()}


def sparse_neighbour(scale):
    """Two workers, each pinned to a core. Two busy processes share the second core."""
    A = skewed(scale)
    w = vector(A.shape[1])
    with Rig(2, memory_limit=MEMORY) as rig:
        X = cec.encode(A, scale.folder / "a.zarr")
        with dask.config.set({"cec.balance": "equal"}):
            equal = cec.open_coded(scale.folder / "a.zarr").gram()
        G, by_hand = X.gram(), _by_hand(rig, A, w)
        until_compiled(rig)
        cores = pin(rig)
        for _ in range(2):
            rig.spawn(spin, cores[-1])
        contenders = {
            "dask-cec": lambda: G @ w,
            "equal shares": lambda: equal @ w,
            "dask.delayed, even split": by_hand,
        }
        times = in_turn(contenders, _gram(A, w), scale.repeats, scale.warm_up)
        return {"gram": times, "loads": [worker.load for worker in X.status().workers.values()]}


def small_integers(scale):
    """An int8 matrix as replicas, beside the same matrix coded as float64."""
    A = np.random.default_rng(0).integers(
        3, size=(scale.rows * 24 // 25, scale.columns), dtype=np.int8
    )
    w, v = vector(A.shape[1]), vector(len(A))
    parts = np.array_split(A, 50), np.array_split(v, 50)
    y = np.concatenate([rows @ w for rows in parts[0]])
    back = sum(weights @ rows for rows, weights in zip(*parts, strict=True))
    with Rig(WORKERS, memory_limit=MEMORY) as rig:
        X, memory = _encoded(rig, A, A.nbytes, scale.folder / "a.zarr")
        both = {"dask-cec": X, "coded as float64": cec.encode(A, scale.folder / "b.zarr")}
        until_compiled(rig)
        turns = 2 * scale.repeats, scale.warm_up
        return {
            "forward": in_turn({n: lambda M=M: M.matvec(w) for n, M in both.items()}, y, *turns),
            "transposed": in_turn(
                {n: lambda M=M: M.rmatvec(v) for n, M in both.items()}, back, *turns
            ),
            "memory over the input": memory,
        }
