"""The page ``/cec/ready`` on a worker's HTTP port, for a readiness probe.

It fails while a margin is short, so a disruption budget lets no further worker be evicted.
"""

from http import HTTPStatus

from distributed import Worker
from tornado.web import RequestHandler

from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._errors import NewSchedulerError
from dask_cec._protocol.internals import pages


class _Handler(RequestHandler):
    def initialize(self, scheduler: SchedulerLink) -> None:
        self._scheduler = scheduler

    async def get(self) -> None:
        try:
            is_ready = await self._scheduler.ask("has_margins")
            text = "ok" if is_ready else "A matrix is short of its margin."
        except (OSError, NewSchedulerError):
            is_ready = False
            text = "The scheduler does not answer."
        self.set_status(HTTPStatus.OK if is_ready else HTTPStatus.SERVICE_UNAVAILABLE)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.write(text)


def serve(worker: Worker, scheduler: SchedulerLink) -> None:
    """Add the page to the worker's HTTP server."""
    pages.add(worker, "/cec/ready", _Handler, {"scheduler": scheduler})
