"""Products while workers die."""

import asyncio
import signal
import threading
import time
from contextlib import contextmanager
from functools import partial
from statistics import median

import dask.array as da
import numpy as np
import psutil
import zarr

import dask_cec as cec
from benchmarks.common import (
    MEMORY,
    NO_MEMORY_MANAGER,
    WORKERS,
    MeteredStore,
    both_ways,
    check,
    logistic,
    matrix,
    persisted,
    scattered,
    timed,
    until_all_hold,
    vector,
)
from benchmarks.common import default_rows as chunk_rows
from benchmarks.tall import peer_gradient
from tests.rig import HostRig, Rig, until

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
    A = matrix(scale.rows // 2, scale.columns)
    w = vector(scale.columns)
    expected, results = A @ w, {}
    with Rig(WORKERS, memory_limit=MEMORY) as rig:

        def trials(product, victim, recover):
            steady, hit = [], []
            for _ in range(min(scale.kills, 3)):
                steady += [timed(product, expected) for _ in range(4)][1:]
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


def _resident(rig):
    total = 0
    for process in list(rig.processes.values()):
        try:
            total += psutil.Process(process.pid).memory_info().rss
        except psutil.Error:
            continue
    return total


@contextmanager
def _disturbed(rig, scale):
    """Pause a random worker for 0.3 to 0.8 s at a fixed pace. Every fifth time, lose a host.

    The host is silent for 2 s. Then its connections are refused, and two new workers start on it.
    """
    done, events, replaced = threading.Event(), [], threading.Event()
    rng, began = np.random.default_rng(0), time.perf_counter()

    def disturb():
        while not done.wait(scale.fault_every):
            is_loss = len(events) % 5 == 2
            events.append((time.perf_counter() - began, is_loss))
            if is_loss:
                host = rig.hosts[len(events) // 5 % len(rig.hosts)]
                rig.network.set_link(host, up=False)
                rig.kill(*(lost := rig.workers_on(host)), wait=False)
                time.sleep(2)
                rig.network.set_link(host, up=True)
                until(lambda: not set(lost) & set(rig.scheduler.aliases))
                rig.add(2, on=host)
                replaced.set()
            else:
                victim = sorted(rig.processes)[rng.integers(WORKERS)]
                rig.send(victim, signal.SIGSTOP)
                time.sleep(rng.uniform(0.3, 0.8))
                rig.send(victim, signal.SIGCONT)

    thread = threading.Thread(target=disturb)
    thread.start()
    try:
        yield events, replaced
    finally:
        done.set()
        thread.join()


def _descend(rig, gradient, shape, scale, after_replacing):
    w, steps, memory = np.zeros(shape[1]), [], []
    for _ in range(scale.warm_up):
        gradient(w)
    with _disturbed(rig, scale) as (events, replaced):
        for _ in range(scale.steps):
            start = time.perf_counter()
            if replaced.is_set():
                replaced.clear()
                after_replacing()
            w = w - gradient(w) / shape[0]
            steps.append(time.perf_counter() - start)
            memory.append(_resident(rig))
    return w, {"seconds": sum(steps), "steps": steps, "events": events, "memory": median(memory)}


def solver(scale):
    """Logistic regression by gradient descent, on three hosts of two workers."""
    A = matrix(scale.rows // 2, scale.columns)
    y = (vector(len(A)) > 0).astype(float)
    expected = np.zeros(scale.columns)
    for _ in range(scale.steps):
        expected -= logistic(A @ expected, y)[1] @ A / len(A)

    results, height = {}, -(-len(A) // WORKERS)
    with HostRig(3, 2, memory_limit=MEMORY, config=NO_MEMORY_MANAGER) as rig:
        idle = _resident(rig)

        def record(name, gradient, after_replacing=lambda: None):
            w, results[name] = _descend(rig, gradient, A.shape, scale, after_replacing)
            check(w, expected)
            results[name]["memory"] -= idle

        with cec.encode(A, scale.folder / "coded.zarr") as X:
            f = X.objective(logistic, y)
            record("dask-cec", lambda w: f(w)[1])

        path = scale.folder / "plain.zarr"
        zarr.create_array(path, data=A, chunks=(height, A.shape[1]), compressors=None)
        peer = persisted(da.from_zarr(path))
        gradient = partial(peer_gradient, peer, da.from_array(y[:, None], (height, 1)))
        record("dask.array from Zarr", gradient)

        def replicate():
            # In the background, as the coded matrix's replacement loads in the background.
            rig.client.loop.add_callback(_replicate, rig.client, peer)

        rig.client.sync(_replicate, rig.client, peer)
        record("dask.array, two replicas", gradient, replicate)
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
