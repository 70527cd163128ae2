"""Dask's scheduler, workers and clients, as far as the plugins see them."""

import pickle
import random
from collections import Counter
from types import SimpleNamespace

from distributed.core import Status

import dask_cec as cec
from dask_cec._protocol.messages import PLUGIN_NAME
from dask_cec._scheduler.coordinator import SchedulerCoordinator
from simulation.loop import Loop, Process
from simulation.network import Network, Node
from simulation.store import Store

_NEARLY_SPILLING = 0.68


class Cluster:
    def __init__(self, scenario):
        self.scenario, self.loop = scenario, Loop()
        self.chance = random.Random(f"cluster {scenario.seed}")
        self.network = Network(self.loop, self.chance)
        self.store = Store(self.loop, scenario.store_seconds)
        # Whatever is no part of the cluster runs here, and is never stopped.
        self.outside = Process(self.loop)
        self.scheduler = Scheduler(self)
        # The workers that have not been lost, by the number of their machine.
        self.workers = {}
        # How often each thing happened, and in what order.
        self.seen, self.history = Counter(), []

    def note(self, what, *details):
        self.seen[what] += 1
        self.history.append((self.loop.now, what, *details))

    def join(self, place):
        worker = self.workers[place] = Worker(self, place)
        self.scheduler.later(0.001, self.scheduler.add_worker, worker)
        return worker

    def lose(self, worker, noticed_after, *, silently=False):
        del self.workers[worker.place]
        worker.stop()
        if not silently:
            worker.hang_up()
        self.scheduler.later(noticed_after, self.scheduler.remove_worker, worker)

    @property
    def matrices(self):
        return list(self.scheduler.coordinator.matrices.values())

    @property
    def matrix(self):
        (matrix,) = self.matrices
        return matrix


class Scheduler(Node):
    def __init__(self, cluster):
        super().__init__(cluster.network, "sim://scheduler")
        self._cluster, self.plugin = cluster, cec.CECPlugin()
        self.workers, self.clients, self.tasks, self.running = {}, {}, {}, set()
        # The addresses of the workers that the plugin has said are frozen.
        self._frozen = set()
        self.on_unavailable = lambda worker, state: None
        self.handlers["gather"] = lambda keys: None
        self.later(0, self._start)

    def _start(self):
        self.coordinator = SchedulerCoordinator(self, self._cluster.loop.time)
        self.plugin._coordinator = self.coordinator

    def add_worker(self, worker):
        self.workers[worker.address] = worker.record
        self.running.add(worker.record)
        self.plugin.add_worker(self, worker.address)

    def remove_worker(self, worker):
        self.running.discard(self.workers.pop(worker.address))
        # Dask closes the scheduler's own connections to it, and nobody else's.
        for comm in [comm for comm in worker.comms if comm.caller is self]:
            comm.reset()
        worker.refuses = True
        self.plugin.remove_worker(self, worker.address)

    def set_status(self, worker, status):
        if worker.address in self.workers:
            worker.record.status = status
            (self.running.add if status == Status.running else self.running.discard)(worker.record)
            self.plugin.log_event(worker.address, {"action": "worker-status-change"})
            if status != Status.running:
                self.on_unavailable(worker, status.name)

    def takes_for_available(self, worker):
        return worker.record in self.running and worker.address not in self._frozen

    def log_event(self, topic, event):
        self._cluster.note(event["action"], event.get("name"), event.get("shards"))
        if event["action"] == "frozen":
            self._frozen.add(event["worker"])
            worker = self._cluster.network.nodes[event["worker"]]
            self.on_unavailable(worker, "frozen")
        elif event["action"] == "thawed":
            self._frozen.remove(event["worker"])

    def client_send(self, client, message):
        self._cluster.note("notice", pickle.loads(message["event"][1]["message"])[:40])

    def adaptive_target(self):
        raise NotImplementedError

    def workers_to_close(self, n, **options):
        """All are idle, so the oldest go first."""
        return list(self.workers)[:n]


class WorkerRecord:
    """The scheduler's ``WorkerState``."""

    host, has_what, processing = "host", (), ()

    def __init__(self, worker, number):
        self._worker, self._number, machine = worker, number, worker.machine
        self.address, self.name, self.status = worker.address, worker.id, Status.running
        self.nthreads = machine.threads
        self.resources = {} if machine.resource is None else {"CEC_SHARDS": machine.resource}

    def __hash__(self):
        return self._number

    @property
    def last_seen(self):
        return self._worker.stopped_at or self._worker.loop.asyncio_loop.now


class Worker(Node):
    is_worker = True

    def __init__(self, cluster, place):
        number, scenario = len(cluster.network.nodes), cluster.scenario
        super().__init__(cluster.network, f"sim://w{number}")
        self.id, self.place, self.machine = f"w{number}", place, scenario.machines[place]
        self.loop, self.scheduler = SimpleNamespace(asyncio_loop=cluster.loop), cluster.scheduler
        self.state = SimpleNamespace(nthreads=self.machine.threads, executing=(), nbytes=0)
        self.memory_manager = SimpleNamespace(
            memory_limit=scenario.memory * self.machine.size,
            memory_spill_fraction=0.7,
            memory_pause_fraction=0.8,
        )
        self.monitor = SimpleNamespace(get_process_memory=self._memory)
        # Since when Dask's own data has nearly reached the point of spilling, if it has.
        self.full_since = None
        self.status, self.data, self.plugins, self.stream_handlers = Status.running, {}, {}, {}
        self.record = WorkerRecord(self, number)
        self.slowness = 1.0
        self.handlers["plugin-add"] = self._add_plugin

    def _add_plugin(self, plugin, name):
        plugin = pickle.loads(plugin)
        if (earlier := self.plugins.get(plugin.name)) is not None:
            earlier.teardown(self)
        self.plugins[plugin.name] = plugin
        plugin.setup(self)
        return {"status": "OK"}

    def _memory(self):
        ours = sum(matrix.nbytes for matrix in self.matrices)
        if self.full_since is None:
            return ours
        return ours + int(_NEARLY_SPILLING * self.memory_manager.memory_limit)

    def is_full_since(self, time):
        return self.full_since is not None and self.full_since <= time

    def tear_down(self):
        """Begin to close, as Dask does. Its handlers go on answering until its process ends."""
        self.set_status(Status.closing)
        for plugin in self.plugins.values():
            plugin.teardown(self)

    def gather_dep(self):
        raise NotImplementedError

    def set_status(self, status):
        self.status = status
        self.scheduler.later(0.001, self.scheduler.set_status, self, status)

    @property
    def matrices(self):
        return list(self.plugins[PLUGIN_NAME].matrices.values()) if self.plugins else []

    @property
    def has_loans(self):
        return any(matrix.loans for matrix in self.matrices)


class Client(Node):
    cluster, status = None, "running"

    def __init__(self, cluster, *, is_direct=True):
        self.id = f"client-{len(cluster.scheduler.clients)}"
        super().__init__(cluster.network, f"sim://{self.id}")
        self.loop, self.scheduler = SimpleNamespace(asyncio_loop=cluster.loop), cluster.scheduler
        self.direct_to_workers = is_direct
        cluster.scheduler.clients[self.id] = self
