"""One cluster that many tests use in turn. It is repaired between them, not rebuilt."""

from contextlib import suppress
from itertools import count

import psutil
from distributed import Client

from .cluster import Rig, until

# It stands idle beside other tests' clusters, and its workers are far from their limit.
_QUIET = {"distributed.worker.memory.monitor-interval": "2s"}


class SharedRig(Rig):
    """Each user has a client of its own, so between uses there is no default client."""

    def __init__(self, workers):
        super().__init__(workers, config=_QUIET)
        self._pids = self._current_pids()
        self.client.close()

    def _current_pids(self):
        return {name: process.pid for name, process in self.processes.items()}

    def lend(self):
        """Bring back workers w0, w1 and so on, and start with no events."""
        for name in self._pids.keys() - self.processes.keys():
            self.start(name)
        until(lambda: len(self.scheduler.running) == len(self._pids))
        self.processes = {name: self.processes[name] for name in self._pids}
        self._pids = self._current_pids()
        self._names = (f"w{number}" for number in count(len(self._pids)))
        self.client = Client(self.cluster)
        self.scheduler._broker.truncate()

    def take_back(self, is_reusable):
        """End every worker that is new, harmed, or not ``is_reusable()`` by its own account."""
        sound = [name for name in self.processes if self._is_sound(name)]
        answers = sound and self.client.run(is_reusable, workers=list(map(self.address, sound)))
        kept = {name for name in sound if answers[self.address(name)]}
        self.client.close()
        for name in self.processes.keys() - kept:
            self.processes.pop(name).kill()
        until(lambda: self.scheduler.aliases.keys() == kept and not self.scheduler.tasks, 10)

    def _is_sound(self, name):
        process = self.processes[name]
        with suppress(psutil.NoSuchProcess):
            return (
                process.pid == self._pids.get(name)
                and process.is_alive()
                and not self.is_stopped(name)
                and any(worker.name == name for worker in list(self.scheduler.running))
            )
        return False
