"""The three ways to ask distributed's scheduler, once, to give up a number of workers.

Each calls ``Scheduler.workers_to_close``, which cannot wait, so each is met a step earlier.
"""

import inspect
import json
from collections.abc import Awaitable, Callable
from functools import wraps
from typing import Any

from distributed import Scheduler
from distributed.http.scheduler.api import RetireWorkersHandler

from dask_cec._protocol.internals.on_scheduler import Group, ScaleDown, named

Choose = Callable[[ScaleDown], Awaitable[list[Group]]]


def hold(scheduler: Scheduler, choose: Choose, choose_pods: Choose) -> None:
    """Have such requests wait to be told who goes. ``choose_pods`` gets the operator's two ways."""
    _hold_retire_workers(scheduler, choose)
    _hold_workers_to_close(scheduler, choose_pods)
    _hold_http_route(scheduler, choose_pods)


def _hold_workers_to_close(scheduler: Scheduler, choose: Choose) -> None:
    """Hold the RPC with ``n``, as the operator calls it. ``Adaptive`` polls with ``target``."""
    original = scheduler.handlers["workers_to_close"]

    @wraps(original)
    async def workers_to_close(**options: Any) -> Any:
        if not options.get("n"):
            return original(**options)
        return named(await choose(ScaleDown.of(options)), options.get("attribute", "address"))

    scheduler.handlers["workers_to_close"] = workers_to_close


def _hold_retire_workers(scheduler: Scheduler, choose: Choose) -> None:
    """Hold ``retire_workers`` with ``n`` or ``target``, as a method and as an RPC."""
    original = scheduler.retire_workers
    own_names = inspect.signature(original).parameters.keys()

    @wraps(original)
    async def retire_workers(workers: Any = None, **options: Any) -> Any:
        is_chosen = workers is not None or options.get("names") is not None
        if not is_chosen and (options.get("n") or options.get("target") is not None):
            passed_on = {name: options.pop(name) for name in options.keys() - own_names}
            workers = named(await choose(ScaleDown.of(passed_on)))
        return await original(workers, **options)

    scheduler.retire_workers = retire_workers  # type: ignore[method-assign]
    scheduler.handlers["retire_workers"] = retire_workers


def _hold_http_route(scheduler: Scheduler, choose: Choose) -> None:
    """Hold ``/api/v1/retire_workers``, if it is served, and pass the choice to Dask's handler."""

    class HeldHandler(RetireWorkersHandler):
        _has_caller = True

        def on_connection_close(self) -> None:
            self._has_caller = False

        async def post(self) -> None:
            if number := _number_in(self.request.body):
                workers = named(await choose(ScaleDown(n=number)))
                if not self._has_caller:
                    return  # nobody would delete their pods, which would only start again
                self.request.body = json.dumps({"workers": workers}).encode()
            await RetireWorkersHandler.post(self)

    for rule in scheduler.http_application.wildcard_router.rules:
        if rule.target is RetireWorkersHandler:
            rule.target = HeldHandler


def _number_in(body: bytes) -> int | None:
    """Return the request's ``n``. Dask's handler answers whatever has none, or is malformed."""
    try:
        number = json.loads(body)["n"]
    except (ValueError, LookupError, TypeError):
        return None
    return number if isinstance(number, int) else None
