"""The scheduler plugin: it hands Dask's events to the coordinator."""

from collections.abc import Collection
from typing import Any

from dask.typing import Key
from distributed import Scheduler, SchedulerPlugin

from dask_cec._protocol.internals import on_scheduler, scale_downs
from dask_cec._protocol.messages import PLUGIN_NAME
from dask_cec._scheduler import metrics, page
from dask_cec._scheduler.coordinator import SchedulerCoordinator


class CECPlugin(SchedulerPlugin):
    """Follows workers, pins shards to them, measures their speed and places row-block tasks.

    `encode` and `open_coded` register it themselves. To have ``/cec`` and the metrics from the
    start, run the scheduler with ``--preload dask_cec``, or register it by hand. Registering it
    again changes nothing. Its methods are Dask's hooks, and are not for users to call.

    Examples
    --------
    >>> _ = client.register_plugin(cec.CECPlugin())
    """

    name = PLUGIN_NAME
    idempotent = True

    # None before `start`, and after another instance has taken over.
    _coordinator: SchedulerCoordinator | None = None

    async def start(self, scheduler: Scheduler) -> None:
        """Attach to the scheduler's one coordinator, which the first registration makes."""
        # The state lives on the scheduler, so it outlasts any one registration.
        coordinator = scheduler.extensions.get(PLUGIN_NAME)
        if coordinator is None:
            coordinator = scheduler.extensions[PLUGIN_NAME] = SchedulerCoordinator(scheduler)
            scale_down = coordinator.scale_down
            scale_downs.hold(scheduler, scale_down.choose, scale_down.choose_pods)
            on_scheduler.wrap_register_worker(scheduler, coordinator.has_vanished)
            page.install(coordinator)
            metrics.install(coordinator)
        for other in scheduler.plugins.values():
            if isinstance(other, CECPlugin):
                other._coordinator = None
        self._coordinator = coordinator
        coordinator.catch_up()

    async def before_close(self, **kwargs: Any) -> None:
        """End the background work."""
        if self._coordinator is not None:
            metrics.uninstall(self._coordinator)
            await self._coordinator.background.close()
            self._coordinator = None

    def add_worker(self, scheduler: Scheduler, worker: str, **kwargs: Any) -> None:
        """Install the worker plugin on a newcomer."""
        if self._coordinator is not None:
            self._coordinator.roster.add(worker)

    def remove_worker(self, scheduler: Scheduler, worker: str, **kwargs: Any) -> None:
        """Write off a worker's shards."""
        if self._coordinator is not None:
            self._coordinator.roster.remove(worker)

    def remove_client(self, scheduler: Scheduler, client: str, **kwargs: Any) -> None:
        """Release what the client had open."""
        if self._coordinator is not None:
            self._coordinator.client_left(client)

    def restart(self, scheduler: Scheduler, **kwargs: Any) -> None:
        """Forget all tasks. Matrices stay, and are loaded again."""
        if self._coordinator is not None:
            self._coordinator.steering.clear()

    def log_event(self, topic: str, msg: Any, **kwargs: Any) -> None:
        """Notice a worker that pauses, resumes or begins to retire."""
        # No other hook tells of these.
        changed = isinstance(msg, dict) and msg.get("action") == "worker-status-change"
        if changed and self._coordinator is not None:
            self._coordinator.changed()

    def update_graph(
        self, scheduler: Scheduler, *, client: str, tasks: Collection[Key], **kwargs: Any
    ) -> None:
        """Take on a new graph's products."""
        if self._coordinator is not None:
            self._coordinator.update()
            self._coordinator.steering.adopt(tasks, client)

    def transition(self, key: Key, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        """Place our tasks, and read their metrics."""
        if self._coordinator is not None:
            self._coordinator.steering.transition(key, finish, kwargs)


async def dask_setup(server: object) -> None:
    """Register the plugin on a scheduler. Preloading on a worker is harmless."""
    if isinstance(server, Scheduler):
        await server.register_scheduler_plugin(CECPlugin(), name=PLUGIN_NAME, idempotent=True)
