"""A calm simulated cluster on which an ordinary test can call the public interface.

The test runs in its own thread, as it would beside a real cluster. Virtual time passes only while
it waits for the cluster. Stores are real folders. There is no task graph, so `encode` takes only
what the client reads, and lazy products do not run.
"""

import logging
import sys
import threading
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from functools import cache
from unittest import mock

import distributed
import pytest

from dask_cec._client.lookup import find_client
from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._opening import opening
from dask_cec._opening.stripes import StripeWriter
from dask_cec._store import io
from dask_cec._worker import tasks
from dask_cec._worker.compiler import Compiler
from dask_cec._worker.matrix import WorkerMatrix
from simulation import seams
from simulation.cluster import Client, Cluster
from simulation.loop import PROCESS
from simulation.scenario import Machine, Scenario

# How long a worker takes for a whole matrix. It is too little to time, as on a test's real workers.
_PRODUCT_SECONDS = 1e-5
# With this `slowness` it takes 0.1 s, so that speeds are measured and loans pay.
MEASURABLE = 0.1 / _PRODUCT_SECONDS
# How long the scheduler takes to hear of a worker's death.
_NOTICE_SECONDS = 0.01
_POLL_SECONDS = 0.02
# In virtual seconds, for a whole test. It is several times the shipped ``cec.timeout``.
_PATIENCE = 1000
# With those that have died.
_MOST_WORKERS = 16


class SimulatedRig:
    """Workers are named w0, w1 and so on, as on a `Rig`. Use it within `running`."""

    def __init__(self, workers, *, threads=1, memory=4 << 30):
        machine = Machine(None, threads, size=1, resource=None, seconds=_PRODUCT_SECONDS)
        machines = (machine,) * _MOST_WORKERS
        # Of a scenario, only the machines and the seams count here. The test brings the rest.
        scenario = Scenario.calm(4, machines=machines, memory=memory, is_tall=False, noise=0)
        self._first_workers = workers
        self.cluster = Cluster(scenario)
        self.cluster.store = io  # so that nothing stands in for it
        self.cluster.watch = mock.Mock()  # a real one follows the one matrix of a scenario
        self.client = Client(self.cluster)
        self._loop = self.cluster.loop
        self._places = iter(range(_MOST_WORKERS))
        self._computed = defaultdict(list)

    @contextmanager
    def running(self):
        """Have the package use this cluster, with this thread as its client's."""
        with seams.installed(self.cluster) as patch, ExitStack() as stack:
            self._stand_in_for_dask(patch)
            self._stand_in_for_threads(patch)
            self._record_products(patch)
            self._fail_on_trouble(patch)
            stack.callback(PROCESS.reset, PROCESS.set(self.client))
            self.add(self._first_workers)
            yield self

    @property
    def workers(self):
        """The workers that are alive, by name."""
        return {worker.id: worker for worker in self.cluster.workers.values()}

    @property
    def coordinator(self):
        return self.cluster.scheduler.coordinator

    @property
    def now(self):
        return self._loop.now

    def start(self, resources=None):
        """Start a worker without waiting for it, and return its name."""
        worker = self.cluster.join(next(self._places))
        worker.id = worker.record.name = f"w{worker.place}"
        worker.record.resources = resources or {}
        return worker.id

    def add(self, count=1):
        """Start workers, and return their names once the scheduler has them."""
        names = [self.start() for _ in range(count)]
        self.until(lambda: {w.name for w in self.cluster.scheduler.running} >= set(names))
        return names

    def kill(self, name, *, wait=True):
        """End a worker. With ``wait``, return once the scheduler knows."""
        worker = self.workers[name]
        self.cluster.lose(worker, _NOTICE_SECONDS)
        if wait:
            self.until(lambda: worker.address not in self.cluster.scheduler.workers)

    def later(self, seconds, function, *arguments):
        """Call a function that does not wait, once so much virtual time has passed."""
        self.cluster.outside.later(seconds, function, *arguments)

    def run(self, probe):
        """Return ``probe(worker)`` for each worker, by name."""
        return {name: probe(worker) for name, worker in self.workers.items()}

    def computed_by(self):
        """Return the (shard, start, stop) spans that each worker computed since the last call."""
        spans = {name: self._computed[name] for name in self.workers}
        self._computed.clear()
        return spans

    def rows_by(self):
        """Return how many rows are in each worker's `computed_by`."""
        spans = self.computed_by()
        return {name: sum(stop - start for _, start, stop in spans[name]) for name in spans}

    def sleep(self, seconds):
        """Let virtual time pass."""
        over = self._loop.create_future()
        self._loop.call_later(seconds, over.set_result, None)
        self._loop.run_until(over)

    def until(self, condition, timeout=60):
        """Run the cluster until ``condition()`` is true, and return its value."""
        deadline = self._loop.now + timeout
        while not (value := condition()):
            if self._loop.now > deadline:
                raise TimeoutError(f"The condition did not hold within {timeout} virtual s.")
            self.sleep(_POLL_SECONDS)
        return value

    def _stand_in_for_dask(self, patch):
        for module, name in _imports_of(distributed.Client):
            patch.setattr(module, name, Client)
        for module, name in _imports_of(distributed.get_client):
            patch.setattr(module, name, lambda: self.client)
        patch.setattr(self.client, "asynchronous", False, raising=False)
        patch.setattr(opening, "find_client", find_client)
        patch.setattr(StripeWriter, "run", lambda writer, survey: self._write_stripes(writer))

    def _stand_in_for_threads(self, patch):
        """Have Dask's event loop and Zarr's be the simulation's."""
        own_thread, run_on_zarrs_loop = threading.current_thread(), io.run

        async def uninterrupted(work):
            io._interrupted.set(threading.Event())
            return await work

        def run_for_the_store(work):
            if threading.current_thread() is not own_thread:  # as in a local `compute`
                return run_on_zarrs_loop(work)
            return self._wait_for(uninterrupted(work))

        patch.setattr(io, "run", run_for_the_store)
        patch.setattr(SchedulerLink, "run", lambda link, coroutine: self._wait_for(coroutine))
        # The loops are loaded by a real thread, at a time of its own.
        patch.setattr(Compiler, "prepare", lambda compiler, row_type: None)

    def _wait_for(self, coroutine):
        """A worker's thread blocks. The test's runs the cluster meanwhile."""
        task = self._loop.create_task(coroutine)
        try:
            return self._loop.wait(task) if self._loop.in_thread else self._loop.run_until(task)
        finally:
            task.cancel()

    def _write_stripes(self, writer):
        """Run an encode's tasks in turn on one worker, on rows that the client reads."""
        worker = next(iter(self.workers.values()))
        stripes = range(writer._layout.stripes)
        with mock.patch.object(tasks, "get_worker", return_value=worker):
            return [writer._task(("stripe", n), n, writer._read(n))() for n in stripes]

    def _fail_on_trouble(self, patch):
        """End the test if the package logs an error, or if a call never returns."""
        logger = logging.getLogger("dask_cec")
        handle = logger.handle

        def logged(record):
            handle(record)
            if record.levelno >= logging.ERROR:
                self.later(0, pytest.fail, f"An error was logged: {record.getMessage()}")

        patch.setattr(logger, "handle", logged)
        self.later(_PATIENCE, pytest.fail, f"The test has not ended after {_PATIENCE} virtual s.")

    def _record_products(self, patch):
        compute = WorkerMatrix.compute

        def recorded(*arguments, **options):
            answer = compute(*arguments, **options)
            if answer.pieces is not None:
                self._computed[PROCESS.get().id] += map(tuple, answer.pieces.spans.tolist())
            return answer

        patch.setattr(WorkerMatrix, "compute", recorded)


@cache
def _imports_of(value):
    """Return each module of the package that has ``value``, with its name there."""
    modules = [module for name, module in sys.modules.items() if name.startswith("dask_cec.")]
    return [(m, name) for m in modules for name, other in vars(m).items() if other is value]
