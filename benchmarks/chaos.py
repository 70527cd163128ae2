"""Products on four matrices, from several threads, through random faults. NumPy checks each.

python -m benchmarks.chaos [--seed 0] [--products 20000] [--faults 1000] [--scheme coded]

Workers are on four hosts. Where namespaces cannot be made, the network's faults are left out.
"""

import argparse
import gc
import json
import random
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import dask
import dask.array as da
import numpy as np
import psutil
import scipy.sparse

import dask_cec as cec
from benchmarks.common import logistic
from dask_cec._engine.calls import WorkerCalls
from tests.rig import HostRig, Rig, until, why_not

HUNG_AFTER = 90
FEWEST, MOST = 4, 8
THREADS = 3


class Faults:
    """The seed fixes what happens; when it lands inside a product is up to the machine."""

    def __init__(self, rig, seed):
        self.rig, self.random = rig, random.Random(seed)
        self.counts, self.repairs, self._deck = Counter(), [], []
        self._kinds = ["kill", "kill", "terminate", "freeze", *["pause", "join"] * 4]
        self._kinds += ["silent host", "cut link"] if isinstance(rig, HostRig) else []

    def one(self):
        rig, choose = self.rig, self.random
        # Dealt from a deck, so that a short run meets every kind.
        self._deck = self._deck or choose.sample(self._kinds, len(self._kinds))
        kind = self._deck.pop()
        if kind in ("kill", "terminate") and len(rig.processes) <= FEWEST:
            rig.start()
        elif kind == "join" and len(rig.processes) >= MOST:
            kind = "kill"
        victim = choose.choice(list(rig.processes))
        self.counts[kind] += 1
        if kind == "join":
            rig.start()
        elif kind in ("pause", "freeze"):
            process = psutil.Process(rig.processes[victim].pid)
            _signal(process, signal.SIGSTOP)
            seconds = choose.uniform(0.05, 0.8) if kind == "pause" else choose.uniform(1.5, 4)
            self._later(seconds, _signal, process, signal.SIGCONT)
        elif kind == "silent host":
            self._lose_host(rig.host_of[victim], for_good=choose.random() < 0.3)
        elif kind == "cut link":
            ends = "client", rig.host_of[victim]
            rig.network.set_route(*ends, up=False)
            self._later(choose.uniform(0.3, 4), rig.network.set_route, *ends, up=True)
        else:
            number = signal.SIGKILL if kind == "kill" else signal.SIGTERM
            rig.kill(victim, number=number, wait=False)

    def _lose_host(self, host, for_good):
        rig = self.rig
        rig.network.set_link(host, up=False)
        self._later(self.random.uniform(0.3, 3), rig.network.set_link, host, up=True)
        if for_good:
            rig.kill(*(lost := rig.workers_on(host)), wait=False)
            for _ in lost:
                rig.start(on=self.random.choice([other for other in rig.hosts if other != host]))

    def _later(self, seconds, *call, **options):
        self.repairs = [timer for timer in self.repairs if timer.is_alive()]
        self.repairs.append(threading.Timer(seconds, call[0], call[1:], options))
        self.repairs[-1].start()

    def drop_the_dead(self):
        """A worker gives up by itself if it starts, or sends its heartbeat, on a silent host."""
        for name, process in list(self.rig.processes.items()):
            if not process.is_alive():
                del self.rig.processes[name]

    def settle(self):
        for timer in self.repairs:
            timer.join()
        rig = self.rig
        until(lambda: self.drop_the_dead() or set(rig.scheduler.aliases) == set(rig.processes), 120)


def _signal(process, number):
    with suppress(psutil.NoSuchProcess):
        process.send_signal(number)


class Subject:
    """One matrix. Each of its products returns the error in units of the promised bound."""

    def __init__(self, A, store, form=np.asarray, **options):
        self.A, self.store = A, store
        self.X = cec.encode(form(A), store, timeout=HUNG_AFTER, **options)
        self._norms = np.linalg.norm(A, axis=1), np.linalg.norm(A, axis=0)
        self._labels = np.arange(len(A)) % 2
        self._objective = self.X.objective(logistic, self._labels)

    def product(self, seed):
        rng = np.random.default_rng(seed)
        kinds = ["eager", "step", "lazy", "dask operand", "chunks"]
        kind, transposed = rng.choice(kinds, p=[0.6, 0.2, 0.12, 0.04, 0.04]), rng.random() < 0.4
        if kind == "step":
            return self._step(rng.standard_normal(self.A.shape[1]) / self._norms[0].max())
        M, B = (self.X.T, self.A.T) if transposed else (self.X, self.A)
        W = rng.standard_normal((M.shape[1], rng.choice([1, 3])))
        if kind == "eager":
            got = M.matmat(W)
        else:
            operand = da.from_array(W, (len(W) // 2, -1)) if kind == "dask operand" else W
            got = cec.coded_matvec(M, operand, len(B) // 3 if kind == "chunks" else None).compute()
        bound = 1e-12 * np.outer(self._norms[int(transposed)], np.linalg.norm(W, axis=0))
        return float((np.abs(got - B @ W) / bound).max())

    def _step(self, w):
        value, gradient = self._objective(w)
        losses, derivative = logistic(self.A @ w, self._labels)
        error = np.linalg.norm(gradient - derivative @ self.A) / self._norms[0].sum()
        return float(max(error, abs(value / losses.sum() - 1)) / 1e-12)


class Stepper(Subject):
    """Only steps, which are long enough that workers borrow rows for them."""

    def __init__(self, A, store, **options):
        with dask.config.set({"cec.linger": "2s"}):
            super().__init__(A, store, **options)
        self._objective = self.X.objective(_slow_logistic, self._labels)

    def product(self, seed):
        w = np.random.default_rng(seed).standard_normal(self.A.shape[1])
        return self._step(w / self._norms[0].max())


def _slow_logistic(z, y):
    time.sleep(len(z) * 8e-6)  # it waits, since the cores are busy enough
    return logistic(z, y)


def _tables(rig, subjects):
    coordinator = rig.scheduler.extensions["dask-cec"]
    links = [subject.X._matrix.link() for subject in subjects]
    # The scheduler's plans, and late answers, end by themselves.
    with suppress(TimeoutError):
        until(lambda: not rig.scheduler.tasks and not any(link._owed for link in links))
    matrices = list(coordinator.matrices.values())
    # Dask keeps every graph's task groups for ever, which would hide whether anything else grows.
    for span in list(rig.scheduler.extensions["spans"].spans.values()):
        span.groups.clear()
    gc.collect()
    return {
        "workers": len(rig.scheduler.workers),
        "roster": len(coordinator.roster.workers),
        "placed": max(len(matrix.placement.workers) for matrix in matrices),
        "speeds": max(len(matrix.speeds) for matrix in matrices),
        "tasks": len(coordinator.steering.tasks),
        "owed": sum(len(link._owed) for link in links),
        "background": len(coordinator.background),
        "stored shards": max(len(list(s.store.glob("g-*/shards/*/zarr.json"))) for s in subjects),
        "dask-cec's objects": sum(
            str(type(o).__module__)[:8] == "dask_cec" for o in gc.get_objects()
        ),
        "client and scheduler MB": psutil.Process().memory_info().rss // 10**6,
        "largest worker MB": max(_megabytes(p.pid) for p in list(rig.processes.values())),
    }


def _megabytes(pid):
    return psutil.Process(pid).memory_info().rss // 10**6


def _timed(product, seed):
    began = time.perf_counter()
    return product(seed), time.perf_counter() - began


def _subjects(rng, folder, scheme):
    """The first heals. The second has a fixed σ, and so is at times read from the store.

    The third is borrowed. The fourth is so wide that workers pass its jobs on.
    """
    A = rng.standard_normal((6000, 100)) * 10.0 ** rng.uniform(-3, 3, (6000, 1))
    B = rng.standard_normal((12_001, 20))
    C = rng.standard_normal((5000, 4))
    stepper = Stepper(C, folder / "c.zarr", scheme=scheme, data_shards=2)
    wide = Subject(
        rng.standard_normal((12, 1 << 17)), folder / "d.zarr", scheme=scheme, data_shards=6
    )
    if scheme == "coded":
        return [
            Subject(A, folder / "a.zarr", data_shards=3, tolerate=2),
            Subject(B, folder / "b.zarr", data_shards=4, sigma=1),
            stepper,
            wide,
        ]
    A[:, 1:] *= rng.random((6000, 99)) < np.geomspace(1, 0.01, 6000)[:, None]
    return [
        Subject(A, folder / "a.zarr", scipy.sparse.csr_array, tolerate=2),
        Subject((9 * B).astype(np.int8), folder / "b.zarr", scheme=scheme, data_shards=9, sigma=3),
        stepper,
        wide,
    ]


def run(seed, products, faults, checkpoints, scheme):
    rng = np.random.default_rng(seed)
    results, tables, running = [], [], deque()
    config = {
        "distributed.admin.low-level-log-length": 100,
        "distributed.admin.log-length": 100,
        "distributed.worker.profile.enabled": False,
    }
    warnings.filterwarnings("ignore", r"\d+ shards are live|.*failure domain")
    rig = Rig(6, config=config) if why_not() else HostRig(4, 2, config=config)
    runner = ThreadPoolExecutor(THREADS)
    calls, call = Counter(), WorkerCalls.call

    def counted(own, address, name, *arguments, **options):
        calls[name] += 1
        return call(own, address, name, *arguments, **options)

    with tempfile.TemporaryDirectory() as folder, rig, patch.object(WorkerCalls, "call", counted):
        chaos = Faults(rig, seed)
        subjects = _subjects(rng, Path(folder), scheme)
        for number in range(1, products + 1):
            running.append(runner.submit(_timed, subjects[number % 4].product, [seed, number]))
            while chaos.counts.total() < number * faults // products:
                time.sleep(chaos.random.uniform(0, 0.02))
                chaos.drop_the_dead()
                chaos.one()
            is_checkpoint = number % (products // checkpoints) == 0 or number == products
            while len(running) > (0 if is_checkpoint else THREADS):
                results.append(running.popleft().result(timeout=HUNG_AFTER))
            if is_checkpoint:
                chaos.settle()
                tables.append(_tables(rig, subjects))
                print(number, tables[-1], file=sys.stderr)
        recoveries = sum(subject.X.status()._snapshot.recoveries for subject in subjects)
        lent = rig.scheduler.extensions["dask-cec"].matrices[subjects[2].X._matrix.spec.id]
    errors, seconds = np.array(results).T
    return {
        "products": len(errors),
        "wrong": int((~(errors <= 1)).sum()),
        "largest error over its bound": errors.max(),
        "seconds: median, 99th percentile, longest": np.percentile(seconds, [50, 99, 100]).tolist(),
        "recoveries": recoveries,
        "bytes borrowed": lent.loans.bytes_loaded,
        "calls that were passed on": calls["lead"],
        "faults": dict(chaos.counts),
        "tables": tables,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--products", type=int, default=20_000)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--checkpoints", type=int, default=10)
    parser.add_argument("--scheme", choices=["coded", "replicated"], default="coded")
    found = run(**vars(parser.parse_args()))
    print(json.dumps(found, indent=1))
    raise SystemExit(found["wrong"] > 0)
