"""What one late or lost worker costs a product, in units of its steady time."""

import os
import signal
import threading
import time
import warnings
from contextlib import contextmanager
from functools import partial
from statistics import median

import dask
import numpy as np

import dask_cec as cec
from benchmarks.common import (
    MEMORY,
    WORKERS,
    compile_ahead,
    logistic,
    matrix,
    spin,
    timed,
    until_all_hold,
    until_compiled,
    vector,
)
from dask_cec._worker import products as worker_products
from tests.rig import HostRig, Rig, until


def _products(X, A):
    """Return each way of multiplying, as a function that times and checks one product."""
    w, v = vector(A.shape[1]) / A.shape[1] ** 0.5, vector(len(A))
    f, y = X.objective(logistic, v > 0), A @ w
    ways = {
        "eager": (lambda: X.matvec(w), y),
        "transposed": (lambda: X.rmatvec(v), v @ A),
        "lazy": (lambda: (X @ w).compute(), y),
        "step": (lambda: f(w)[1], logistic(y, v > 0)[1] @ A),
    }
    return {name: lambda way=way: timed(*way) for name, way in ways.items()}


def _strike(product, fault, rng, warm_up=3, steady=None):
    """Return the longer of two products, in the first of which a fault lands, over steady ones."""
    steady = steady or median(product() for _ in range(warm_up))
    timer = threading.Timer(rng.uniform(0, 0.6 * steady), fault)
    timer.start()
    hit = product()
    timer.join()
    return max(hit, product()) / steady


def _summary(ratios):
    return {"median": median(ratios), "worst": max(ratios)}


def _until_prompt(X):
    link = X._matrix.link()
    until_all_hold(X, WORKERS)
    until(lambda: not link.late(link.fresh()))


def late_workers(scale):
    """A worker is stopped for 0.3 to 0.8 s, stopped for good, or killed."""
    rng, results = np.random.default_rng(0), {}
    for rows in (scale.rows // 10,) if scale.is_toy else (scale.rows // 10, 3 * scale.rows // 4):
        A, found = matrix(rows, scale.columns), {}
        trials = scale.kills if rows == scale.rows // 10 else min(scale.kills, 3)
        with Rig(WORKERS, memory_limit=MEMORY) as rig, cec.encode(A, sigma=1) as X:
            for name, product in _products(X, A).items():
                until_compiled(rig)
                steady = median([product() for _ in range(scale.warm_up + 6)][-6:])
                found[name] = {"steady": steady} | _trials(rig, X, product, trials, rng)
        results[f"{A.nbytes / 1e9:g} GB"] = found
    return results


def _trials(rig, X, product, count, rng):
    ratios = {"pause": [], "freeze": [], "kill": []}
    for trial in range(count):
        for event in ratios:
            # A holder of a data shard, which every kind of product uses.
            victim = next(n for n, w in X.status().workers.items() if trial % 5 in w.shards)
            thaw = threading.Timer(rng.uniform(0.3, 0.8), rig.send, (victim, signal.SIGCONT))

            def fault(event=event, victim=victim, thaw=thaw):
                rig.send(victim, signal.SIGKILL if event == "kill" else signal.SIGSTOP)
                if event == "pause":
                    thaw.start()

            ratios[event].append(_strike(product, fault, rng))
            if event == "kill":
                del rig.processes[victim]
                until(lambda victim=victim: victim not in rig.scheduler.aliases)
                rig.add()
            elif event == "pause":
                thaw.join()
            else:
                # Back at once, it would count as noise, and lengthen the next trials' deadlines.
                time.sleep(0.3)
                rig.send(victim, signal.SIGCONT)
            _until_prompt(X)
            until_compiled(rig)
    return {event: _summary(found) for event, found in ratios.items()}


def pause_at_the_start(scale):
    """A pause of 0.8 s in the tenth eager product after an encode, on workers that are new.

    The workers either compile their loops meanwhile, or have them from an image.
    """
    A = matrix(scale.rows // 10, scale.columns)
    compile_ahead()

    def trial(name, number):
        cold = partial(_keep_loops_in, scale.folder / f"empty-{number}")
        with Rig(memory_limit=MEMORY) as rig:
            rig.add(WORKERS, before=cold if name == "compiling" else None)
            X = cec.encode(A, sigma=1)
            victim = next(n for n, w in X.status().workers.items() if 0 in w.shards)
            product = _products(X, A)["eager"]
            if "newcomer" in name:
                rig.start()
            for _ in range(9):
                product()
            thaw = threading.Timer(0.8, rig.send, (victim, signal.SIGCONT))
            rig.send(victim, signal.SIGSTOP)
            thaw.start()
            hit = product()
            thaw.join()
            link = X._matrix.link()
            until(lambda: not link.late(link.fresh()))
            return hit / median(product() for _ in range(15))

    names = "from an image", "compiling", "while a newcomer starts"
    return {name: _summary([trial(name, n) for n in range(scale.kills)]) for name in names}


def _keep_loops_in(folder):
    os.environ["NUMBA_CACHE_DIR"] = str(folder)


def _count_rows(multiply=worker_products.multiply):
    def counting(context, job, *rest):
        counting.rows += job.rows
        return multiply(context, job, *rest)

    counting.rows = 0
    worker_products.multiply = counting


@contextmanager
def _busy(rig, processes):
    cores = sorted(os.sched_getaffinity(0))
    spinners = [rig.spawn(spin, cores[n % len(cores)]) for n in range(processes)]
    yield
    for spinner in spinners:
        spinner.kill()


def extra_work(scale):
    """The share of rows that are computed twice when nothing fails."""
    A, results = matrix(scale.rows // 10, scale.columns), {}
    with Rig(WORKERS, memory_limit=MEMORY) as rig, cec.encode(A) as X:
        products, count = _products(X, A), 7 * scale.repeats
        needed = count * X.data_shards * -(-len(A) // X.data_shards)
        for machine, processes in ("idle", 0), ("three busy processes", 3):
            with _busy(rig, processes):
                results[machine] = {}
                for name in "eager", "transposed", "lazy":
                    rig.client.run(_count_rows)
                    for _ in range(count):
                        products[name]()
                    done = sum(rig.client.run(lambda: worker_products.multiply.rows).values())
                    results[machine][name] = done / needed - 1
    return results


def lost_host(scale):
    """Three hosts of two workers, at the defaults, with the store out of reach. One goes silent."""
    A, rng, results = matrix(scale.rows // 4, scale.columns), np.random.default_rng(0), {}
    store = scale.folder / "a.zarr"
    with HostRig(3, 2, memory_limit=MEMORY) as rig, cec.encode(A, store) as X:
        store.rename(store.with_name("hidden"))
        for name, product in _products(X, A).items():
            steady, ratios = median([product() for _ in range(scale.warm_up + 6)][-6:]), []
            for trial in range(min(scale.kills, 4)):
                host = rig.hosts[trial % 2]  # these have the data shards
                ratios.append(
                    _strike(product, lambda h=host: rig.network.set_link(h, up=False), rng)
                )
                rig.network.set_link(host, up=True)
                # TCP backs off, so some calls to the host stay silent. Two hosts out would be
                # past the margin.
                time.sleep(2 * scale.fault_every)
                _until_prompt(X)
            results[name] = {"steady": steady, **_summary(ratios)}
    return results


def past_the_margin(scale):
    """Two of six workers are killed, and the others have no room for more shards."""
    A = matrix(scale.rows // 4, scale.columns)
    with Rig(WORKERS, memory_limit=MEMORY) as rig, dask.config.set({"cec.timeout": 60}):
        products = _products(cec.encode(A, sigma=1), A)
        steady = {name: median(each() for _ in range(5)) for name, each in products.items()}
        began = time.perf_counter()
        rig.kill("w0", "w1", wait=False)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\d+ shards are live")
            products["eager"]()
            first = time.perf_counter() - began
            slow = {name: median(each() for _ in range(3)) for name, each in products.items()}
    return {"steady": steady, "first, eager": first, "from the store": slow}
