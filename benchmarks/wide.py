"""Operands of a million entries on sixteen hosts: through a tree, and with all called at once."""

import math
import signal
import threading
from contextlib import ExitStack
from functools import partial
from statistics import median
from unittest import mock

import numpy as np
import scipy.sparse
from distributed import Client

import dask_cec as cec
from benchmarks.common import MEMORY, in_turn, logistic, settle, timed, vector
from benchmarks.late import _strike, _summary
from dask_cec._engine import sender
from dask_cec._planning import tree
from tests.rig import HostRig, until

_WORKERS, _TOY_WORKERS = 16, 6


def flat(call):
    """Return ``call``, with the client sending every worker its job at once."""

    def flattened():
        with ExitStack() as stack:
            stack.enter_context(mock.patch.object(tree, "_FEW_BYTES", 1 << 60))
            stack.enter_context(mock.patch.object(tree, "_MOST_LINKS", 1 << 60))
            stack.enter_context(mock.patch.object(sender, "LARGE_BYTES", math.inf))
            return call()

    return flattened


def _scattered(rows, width, each):
    """Every row has ``each`` entries, anywhere, so every worker needs nearly all the columns."""
    rng, stretch = np.random.default_rng(0), width // each
    indices = rng.integers(stretch, size=(rows, each), dtype=np.int32)
    indices += np.arange(each, dtype=np.int32) * stretch
    parts = rng.random(indices.size), indices.ravel(), np.arange(rows + 1, dtype=np.int32) * each
    return scipy.sparse.csr_array(parts, (rows, width))


def _measure(rig, scale, pair, expected, unit):
    """Each of the two calls has its own client, so that neither learns the other's deadlines."""
    calls = {"dask-cec": pair[0], "flat": flat(pair[1])}
    found = {"seconds": in_turn(calls, expected, min(scale.repeats, 9), 3)}
    for name, call in calls.items():
        before = rig.network.traffic()
        call()
        moved = {host: count - before[host] for host, count in rig.network.traffic().items()}
        found[f"{name}, in operands and results"] = {
            "the busiest link": max(moved.values()) / unit,
            "the client's": moved["client"] / unit,
            # In and out again.
            "relayed by the scheduler": moved["scheduler"] / unit / 2,
        }
    return found


def _opened(rig, stack, store, count, **options):
    for _ in range(count):
        with rig.network.inside("client"):
            client = Client(rig.scheduler.address, set_as_default=False, **options)
        yield cec.open_coded(store, client=stack.enter_context(client))


def wide_step(scale):
    """A logistic step on hashed features: 200,000 rows, each with 64 of 2**20 columns."""
    A = _scattered(2 * scale.rows, 1 << (17 if scale.is_toy else 20), 64)
    w, y, store = vector(A.shape[1]) / 8, 1.0 * (vector(A.shape[0]) > 0), scale.folder / "a.zarr"
    expected, found = logistic(A @ w, y)[1] @ A, {}
    found["SciPy on one core"] = min(timed(lambda: logistic(A @ w, y)[1] @ A) for _ in range(3))
    count = _TOY_WORKERS if scale.is_toy else _WORKERS
    with HostRig(count, memory_limit=MEMORY) as rig, ExitStack() as stack:
        X = cec.encode(A, store)
        for name, is_direct in ("relayed", False), ("direct", True):
            handles = list(_opened(rig, stack, store, 2, direct_to_workers=is_direct))
            steps = [partial(_gradient, each.objective("logistic", y), w) for each in handles]
            settle(rig, steps[0], 2 * scale.fault_every)
            found[name] = _measure(rig, scale, steps, expected, 2 * w.nbytes)
        ways = {"dask-cec": steps[0], "flat": flat(steps[1])}
        for (name, step), handle in zip(ways.items(), handles, strict=True):
            found[f"{name}, seconds in the step that meets"] = _faults(
                rig, scale, X, handle, partial(timed, step, expected)
            )
    return found


def _gradient(f, w):
    return f(w)[1]


def _faults(rig, scale, X, handle, step):
    """The victim is a worker with delegates, if there is one."""
    rng, link, found, grown = np.random.default_rng(0), handle._matrix.link(), {}, []
    grow, count = tree.TreeBuilder.trees, len(rig.processes)

    def is_settled():
        return X.status().tolerates == 1 and len(X.status().workers) == count

    for event, number in ("a pause of 2 s", signal.SIGSTOP), ("a kill", signal.SIGKILL):
        seconds = []
        for _ in range(min(scale.kills, 3)):
            until(lambda: is_settled() and not link.late(link.fresh()))
            with mock.patch.object(
                tree.TreeBuilder, "trees", lambda *a: grown.append(grow(*a)) or grown[-1]
            ):
                steady = median(step() for _ in range(3))
            victim = rig.scheduler.workers[rng.choice([e.address for e in grown[-1]])].name
            thaw = threading.Timer(0.2 if scale.is_toy else 2, rig.send, (victim, signal.SIGCONT))

            def fault(victim=victim, number=number, thaw=thaw):
                rig.send(victim, number)
                if number == signal.SIGSTOP:
                    thaw.start()

            seconds.append(_strike(step, fault, rng, steady=steady) * steady)
            if number == signal.SIGSTOP:
                thaw.join()
            else:
                del rig.processes[victim]
                until(lambda victim=victim: victim not in rig.scheduler.aliases)
                rig.add()
        found[event] = _summary(seconds)
    return found


def pagerank(scale):
    """An iteration on a million nodes, with ten links into each."""
    nodes = 1 << 18 if scale.is_toy else 10 * scale.rows
    A, ranks, store = (
        _scattered(nodes, nodes, 10),
        np.full(nodes, 1 / nodes),
        scale.folder / "a.zarr",
    )
    count = _TOY_WORKERS if scale.is_toy else _WORKERS
    with HostRig(count, memory_limit=MEMORY) as rig, ExitStack() as stack:
        cec.encode(A, store)
        calls = [partial(_iteration, X, ranks) for X in _opened(rig, stack, store, 2)]
        settle(rig, calls[0], scale.fault_every)
        expected = 0.85 * (A @ ranks) + 0.15 / nodes
        return _measure(rig, scale, calls, expected, 2 * ranks.nbytes)


def _iteration(X, ranks):
    return 0.85 * X.matvec(ranks) + 0.15 / len(ranks)
