"""Asking a scheduler what an autoscaler would, and a cluster whose jobs have two workers."""

import asyncio
import json
import time
from contextlib import contextmanager
from urllib.request import urlopen

import numpy as np
from distributed import Client, Scheduler, SpecCluster, Worker
from distributed.deploy import ProcessInterface

API = {"distributed.scheduler.http.routes": ["distributed.http.scheduler.api"]}


def http(rig, path, body=None):
    url = f"http://127.0.0.1:{rig.scheduler.http_server.port}/api/v1/{path}"
    with urlopen(url, None if body is None else json.dumps(body).encode()) as reply:
        return json.load(reply)


def target(rig):
    """Ask in all three ways, which must agree."""
    client = rig.client
    by_method = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.adaptive_target())
    assert client.sync(client.scheduler.adaptive_target) == by_method
    assert http(rig, "adaptive_target")["workers"] == by_method
    return by_method


def order(rig, **options):
    """Return the workers that can go at once. The method cannot wait, as the RPC with `n` does."""

    async def ask():
        return rig.scheduler.workers_to_close(attribute="name", **options)

    return rig.client.sync(ask)


def to_close(rig, **options):
    return set(order(rig, **options))


class Job(ProcessInterface):
    """Two workers that start and end together, named as dask-jobqueue names them."""

    def __init__(self, scheduler, name, queued):
        super().__init__()
        self.queued = name in queued
        options = {"nthreads": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        self.workers = [Worker(scheduler, name=f"{name}-{n}", **options) for n in range(2)]

    async def run(self):
        await asyncio.gather(*self.workers)

    async def start(self):
        if not self.queued:
            await self.run()
        await super().start()

    async def close(self):
        await asyncio.gather(*(worker.close() for worker in self.workers))
        await super().close()


@contextmanager
def job_cluster(queued=()):
    """The jobs numbered in ``queued`` wait to be told to run."""
    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    scheduler = {"cls": Scheduler, "options": options}
    worker = {"cls": Job, "options": {"queued": queued}, "group": ["-0", "-1"]}
    with SpecCluster(scheduler=scheduler, worker=worker) as cluster, Client(cluster) as client:
        yield cluster, client


def waiting_loss(z):
    """It waits rather than computes, so that more workers help however few cores there are."""
    time.sleep(len(z) * 2e-5)
    return z * z / 2, z


def stepper(X, A):
    """Return what takes a step of ``len(A) / 50`` milliseconds on one worker, and checks it."""
    f, w = X.objective(waiting_loss), np.ones(A.shape[1])
    return lambda: np.testing.assert_allclose(f(w)[1], (A @ w) @ A, rtol=1e-9)
