"""How a task tells the scheduler where it should run."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

from dask.typing import Key

from dask_cec._protocol.internals import graphs


@dataclass(frozen=True)
class Route:
    """What the scheduler needs to place a task. It is the task's first argument."""

    # The id of a matrix, or the token of an encode's reservation.
    target: str
    timeout: float
    product: str | None = None
    # A row-block task goes to the holder of this shard.
    shard: int | None = None
    work: float = 0.0
    # Where the shard has several holders, the one that the task was planned for.
    holder: str | None = None
    # Products of one kind take about the same time.
    kind: Hashable = None
    # It decodes, or writes a stripe: the task to fail if its graph can never end.
    is_last: bool = False
    # It runs the engine from the start, and so waits for every worker.
    drives: bool = False
    # Of a product's last tasks, one counts it.
    counts: bool = True
    # Only a blocked `compute()` will see its result, so nobody can tell if it is made again.
    is_private: bool = False


class RoutedTask(graphs.UnfusedTask):
    """One of our tasks, whose first argument is its `Route`."""

    __slots__ = ()

    def in_place_of_finalize(self, key: Key) -> graphs.Task:
        route, *rest = self.args
        return RoutedTask(key, self.func, replace(route, is_private=True), *rest)


def route_of(task: object) -> Route | None:
    """Return the route of one of our tasks, also when ``dask.delayed`` has wrapped it."""
    while type(task) is graphs.Task and len(task.args) == 1:
        (task,) = task.args
    return task.args[0] if isinstance(task, RoutedTask) else None
