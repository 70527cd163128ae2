"""The live page at ``/cec`` on the scheduler's dashboard port."""

import asyncio

from tornado.web import RequestHandler

from dask_cec._display import picture
from dask_cec._protocol.internals import pages
from dask_cec._protocol.messages import Snapshot
from dask_cec._scheduler.coordinator import SchedulerCoordinator
from dask_cec._schemes.scheme import Scheme

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>dask-cec</title></head>
<body style="margin:16px;font-family:system-ui,sans-serif">
<p id="stale" hidden style="color:#b3261e">The scheduler is not answering.</p>
<main>%s</main>
<script>
async function refresh() {
  try {
    const text = await (await fetch(location.href, {cache: "no-store"})).text();
    const fresh = new DOMParser().parseFromString(text, "text/html").querySelector("main");
    document.querySelector("main").innerHTML = fresh.innerHTML;
    document.getElementById("stale").hidden = true;
  } catch {
    document.getElementById("stale").hidden = false;
  }
  setTimeout(refresh, 1000);
}
setTimeout(refresh, 1000);
</script></body></html>
"""


class _Handler(RequestHandler):
    def initialize(self, coordinator: SchedulerCoordinator) -> None:
        self._coordinator = coordinator

    async def get(self) -> None:
        matrices = self._coordinator.matrices
        shown = [(s, matrices[s.id].scheme) for s in await self._coordinator.snapshots()]
        # Drawing needs the plan, and the scheduler's loop must not compute.
        self.write(_PAGE % await asyncio.to_thread(_draw, shown))


def _draw(shown: list[tuple[Snapshot, Scheme]]) -> str:
    pictures = (picture.render(snapshot, scheme) for snapshot, scheme in shown)
    return "".join(pictures) or "<p>No coded matrix is on this cluster.</p>"


def install(coordinator: SchedulerCoordinator) -> None:
    pages.add(coordinator.scheduler, "/cec/?", _Handler, {"coordinator": coordinator})
