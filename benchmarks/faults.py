"""Products while workers die."""

import asyncio
import signal
import threading
import time
from statistics import median

import dask.array as da
import numpy as np
import psutil

import dask_cec as cec
from benchmarks.common import (
    MEMORY,
    NO_MEMORY_MANAGER,
    WORKERS,
    MeteredStore,
    both_ways,
    check,
    matrix,
    persisted,
    scattered,
    timed,
    until_all_hold,
    vector,
)
from benchmarks.common import default_rows as chunk_rows
from tests.rig import Rig, until

SLOW_STORE = 100e6


def _to_zarr(rig, A, store):
    scattered(rig, A, chunk_rows(A)).to_zarr(store)


def _oldest(rig):
    return next(iter(rig.processes))


def _median_holder(rig):
    """Chunks pile up unevenly after reloads; a typical loss is fairer than the worst."""
    holders = sorted(
        (w for w in rig.scheduler.workers.values() if w.nbytes), key=lambda w: w.nbytes
    )
    return holders[(len(holders) - 1) // 2].name


def after_a_kill(scale):
    A = matrix(scale.rows, scale.columns)
    w = vector(scale.columns)
    expected, results = A @ w, {}
    with Rig(WORKERS, memory_limit=MEMORY) as rig:

        def trials(product, victim, recover):
            steady, hit = [], []
            for _ in range(scale.kills):
                steady += [timed(product, expected) for _ in range(6)][3:]
                rig.kill(victim(rig), wait=False)
                hit.append(timed(product, expected))
                recover()
            return {"steady": median(steady), "after a kill": median(hit)}

        store = MeteredStore.at(scale.folder / "coded.zarr")
        with cec.encode(A, store) as X:
            read, settled = 0, store.bytes_read()

            def replace():
                nonlocal read, settled
                read += store.bytes_read() - settled
                rig.add()
                until_all_hold(X, WORKERS)
                settled = store.bytes_read()

            for way, product in both_ways(X, w).items():
                results[way] = trials(product, _oldest, replace)
            results["bytes read from the store"] = read

        store = MeteredStore.at(scale.folder / "plain.zarr")
        _to_zarr(rig, A, store)
        for name, rate in ("warm disk", float("inf")), ("100 MB/s", SLOW_STORE):
            peer = {}

            def reload(peer=peer, rate=rate):
                """Start each trial from chunks spread over all six workers."""
                peer.clear()
                rig.add(WORKERS - len(rig.processes))
                until(lambda: not rig.scheduler.tasks)
                store.limit(float("inf"))
                peer["array"] = persisted(da.from_zarr(store))
                store.limit(rate)

            reload()
            results[f"dask.array, {name}"] = trials(
                lambda peer=peer: (peer["array"] @ w).compute(), _median_holder, reload
            )
            peer.clear()
    return results


def frozen(scale):
    """A short product that meets a stopped worker, and the products after it."""
    A, w = matrix(6000, 100), vector(100)
    results = {}
    with Rig(WORKERS, memory_limit=MEMORY) as rig, cec.encode(A, sigma=1) as X:
        for way, product in both_ways(X, w).items():
            times = {"steady": [], "first": [], "second": []}
            for name in list(rig.processes)[: scale.kills]:
                times["steady"] += [timed(product, A @ w) for _ in range(5)]
                rig.send(name, signal.SIGSTOP)
                times["first"].append(timed(product, A @ w))
                times["second"].append(timed(product, A @ w))
                rig.send(name, signal.SIGCONT)
                until_all_hold(X, WORKERS)
            results[way] = {when: median(seconds) for when, seconds in times.items()}
            results[way]["first, at worst"] = max(times["first"])
    return results


def _resident(rig):
    total = 0
    for process in list(rig.processes.values()):
        try:
            total += psutil.Process(process.pid).memory_info().rss
        except psutil.Error:
            continue
    return total


def _descend(rig, gradient, scale, after_replacing=lambda: None):
    """Run gradient descent while another thread replaces the oldest worker at a fixed pace."""
    done, kills, memory, steps = threading.Event(), [], [], []
    began = time.perf_counter()

    def churn():
        while not done.wait(scale.replace_every):
            kills.append(time.perf_counter() - began)
            rig.kill(_oldest(rig))
            rig.add()
            replaced.set()

    replaced = threading.Event()
    thread = threading.Thread(target=churn)
    thread.start()
    try:
        w = np.zeros(scale.columns)
        for _ in range(scale.steps):
            start = time.perf_counter()
            if replaced.is_set():
                replaced.clear()
                after_replacing()
            w = w - gradient(w) / (4 * scale.rows)
            steps.append(time.perf_counter() - start)
            memory.append(_resident(rig))
    finally:
        done.set()
        thread.join()
    return w, {"seconds": sum(steps), "steps": steps, "kills": kills, "memory": median(memory)}


def solver(scale):
    """Least squares by gradient descent: each step is a product and a transposed product."""
    A = matrix(scale.rows, scale.columns)
    b = vector(scale.rows)
    expected = np.zeros(scale.columns)
    for _ in range(scale.steps):
        expected -= (A @ expected - b) @ A / (4 * scale.rows)

    results = {}
    with Rig(WORKERS, memory_limit=MEMORY, config=NO_MEMORY_MANAGER) as rig:
        idle = _resident(rig)

        def record(name, *arguments):
            w, results[name] = _descend(rig, *arguments)
            check(w, expected)
            results[name]["memory"] -= idle

        with cec.encode(A, scale.folder / "coded.zarr") as X:
            record("dask-cec", lambda w: X.rmatvec(X.matvec(w) - b), scale)

        _to_zarr(rig, A, scale.folder / "plain.zarr")
        peer = persisted(da.from_zarr(scale.folder / "plain.zarr"))

        def gradient(w):
            return ((peer @ w - b) @ peer).compute()

        record("dask.array from Zarr", gradient, scale)

        def replicate():
            # In the background, as the coded matrix's replacement loads in the background.
            rig.client.loop.add_callback(_replicate, rig.client, peer)

        rig.client.sync(_replicate, rig.client, peer)
        record("dask.array, two replicas", gradient, scale, replicate)
    return results


async def _align(dask_worker):
    """Replicas arrive misaligned, which would cost dask.array a factor of three."""
    for key in list(dask_worker.data):
        chunk = dask_worker.data.get(key)
        if isinstance(chunk, np.ndarray) and chunk.nbytes > 1e7 and not chunk.flags.aligned:
            aligned = await asyncio.to_thread(chunk.copy)
            if key in dask_worker.data:
                dask_worker.data[key] = aligned


async def _replicate(client, array):
    try:
        await client.replicate(array, n=2, asynchronous=True)
        await client.run(_align, on_error="ignore")
    except Exception:
        return  # a chunk was being reloaded; the next replacement tries again
