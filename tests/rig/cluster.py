"""A real scheduler and real worker processes on loopback, for tests and benchmarks.

Workers have no nanny, so a killed one stays dead. They fork from a server that has already
imported Dask, so a replacement is up in a fraction of a second.
"""

import asyncio
import logging
import multiprocessing
import os
import signal
import sys
import time
from contextlib import nullcontext, suppress
from functools import cache
from itertools import count
from multiprocessing import forkserver
from typing import ClassVar
from unittest import mock

import dask
import psutil
from distributed import Client, LocalCluster, Worker

# What a nanny would set. The fork server must start with it.
NANNY_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "65536",
}

PROCESSES = multiprocessing.get_context("forkserver")


@cache
def _start_fork_server(preload):
    PROCESSES.set_forkserver_preload([__name__, *preload, f"{__package__}.warm"])
    os.environ.update(NANNY_ENVIRONMENT)
    # Python 3.11 preloads without this process's path, and from the current folder.
    with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path), PYTHONSAFEPATH="1"):
        forkserver.ensure_running()


def until(condition, timeout=60):
    """Return the first true value of ``condition()``."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"The condition did not hold within {timeout} s.")
        time.sleep(0.02)
    return value


def _serve(address, config, before, options):
    dask.config.set(config)
    logging.getLogger("distributed").setLevel(logging.ERROR)
    if before is not None:
        before()

    async def main():
        async with Worker(address, dashboard_address=f"{options['host']}:0", **options) as worker:
            closing = []
            asyncio.get_running_loop().add_signal_handler(
                signal.SIGTERM, lambda: closing.append(asyncio.create_task(worker.close()))
            )
            await worker.finished()

    asyncio.run(main())


class Rig:
    """Workers are named w0, w1 and so on. Leaving the ``with`` block ends every process."""

    base_config: ClassVar = {}
    preload = ()

    def __init__(self, workers=0, *, config=None, security=None, scheduler=None, **options):
        self.start_fork_server()
        self._config = {**self.base_config, **(config or {})}
        self._options = {
            "nthreads": 1,
            "memory_limit": "4 GiB",
            "host": "127.0.0.1",
            "security": security,
            **options,
        }
        self._names = (f"w{number}" for number in count())
        self._started = []
        self.processes = {}
        with dask.config.set(self._config), self._on("scheduler") as host:
            self.cluster = LocalCluster(
                n_workers=0,
                host=host,
                dashboard_address=f"{host}:0",
                security=security,
                silence_logs=logging.ERROR,
                scheduler_kwargs={"dashboard": False, **(scheduler or {})},
            )
        with dask.config.set(self._config), self._on("client") as own:
            # On another host, it needs an event loop of its own.
            self.client = Client(self.cluster if own == host else self.cluster.scheduler_address)
        self.scheduler = self.cluster.scheduler
        # It logs a traceback for every worker that is killed.
        logging.getLogger("distributed.batched").setLevel(logging.ERROR)
        try:
            self.add(workers)
        except BaseException:
            self.close()
            raise

    @classmethod
    def start_fork_server(cls):
        _start_fork_server(cls.preload)

    def _on(self, role):
        """Return a context in which to start the client or the scheduler. It gives the host."""
        return nullcontext("127.0.0.1")

    def spawn(self, target, *arguments):
        process = PROCESSES.Process(target=target, args=arguments, daemon=True)
        process.start()
        # Each process that is remembered holds two descriptors.
        self._started = [*(p for p in self._started if p.is_alive()), process]
        return process

    def start(self, name=None, before=None, scheduler=None, **options):
        """Start a worker without waiting for it. ``before`` runs first in its process."""
        name = name or next(self._names)
        options = {**self._options, **options, "name": name}
        address = scheduler or self.scheduler.address
        self.processes[name] = self.spawn(_serve, address, self._config, before, options)
        return name

    def add(self, workers=1, **options):
        names = [self.start(**options) for _ in range(workers)]
        until(lambda: {w.name for w in list(self.scheduler.running)} >= set(names))
        return names

    def address(self, name):
        return self.scheduler.aliases[name]

    def send(self, name, number):
        os.kill(self.processes[name].pid, number)

    def is_stopped(self, name):
        return psutil.Process(self.processes[name].pid).status() == psutil.STATUS_STOPPED

    def kill(self, *names, number=signal.SIGKILL, wait=True):
        for name in names:
            with suppress(ProcessLookupError):  # one that has retired ends by itself
                self.send(name, number)
        if wait:
            until(lambda: not set(names) & set(self.scheduler.aliases))
        for name in names:
            del self.processes[name]

    def run(self, name, function, *arguments):
        address = self.address(name)
        return self.client.run(function, *arguments, workers=[address])[address]

    def close(self):
        try:
            self.client.close()
        finally:
            for process in self._started:
                process.kill()
            for process in self._started:
                process.join()
            self.cluster.close()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()
