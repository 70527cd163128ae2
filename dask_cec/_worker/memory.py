"""A worker's memory, and how loans get out of the way of everything else that needs it."""

from collections.abc import Callable

from distributed import Worker
from distributed.system import MEMORY_LIMIT

from dask_cec._planning.memory import usable_fraction
from dask_cec._protocol.internals import on_worker
from dask_cec._worker.system import shared_memories

# Loans go this far below where Dask would first act, and none is taken within a little more.
_RECALL_MARGIN = 0.05
_BORROW_MARGIN = 0.03
# Workers with no limit of their own may share a machine, or a control group.
_MACHINE_RESERVE = 0.1


class WorkerMemory:
    """``recall`` drops every loan, and returns whether there was any."""

    def __init__(self, worker: Worker, recall: Callable[[], bool]) -> None:
        self._manager = worker.memory_manager
        self._recall = recall
        self._used = on_worker.watch_memory(worker, self._before_dask_sees)
        # Dask's figure knows only the top control group, which a batch job's is not.
        self._system_limit = min(MEMORY_LIMIT, *(shared.total for shared in shared_memories()))

    @property
    def limit(self) -> int:
        return self._manager.memory_limit or self._system_limit

    @property
    def pause_fraction(self) -> float | None:
        """The part of its limit at which Dask pauses the worker. None if it never does."""
        if not self._manager.memory_limit:
            return None
        return self._manager.memory_pause_fraction or None

    @property
    def used(self) -> int:
        return self._used()

    def free(self) -> int:
        """Return the bytes that are left before Dask would pause the worker."""
        return int(self.limit * usable_fraction(self.pause_fraction)) - self.used

    @property
    def _for_loans(self) -> float:
        fractions = self._manager.memory_spill_fraction, self._manager.memory_pause_fraction
        return self.limit * (min([0.7, *filter(None, fractions)]) - _RECALL_MARGIN)

    def can_lend(self, size: int) -> bool:
        is_spare = all(
            shared.available - size > _MACHINE_RESERVE * shared.total
            for shared in shared_memories()
        )
        return is_spare and self.used + size < self._for_loans - _BORROW_MARGIN * self.limit

    def make_room(self, size: int) -> None:
        """Call it before anything else takes ``size`` bytes."""
        if self.used + size > self._for_loans:
            self._recall()

    def _before_dask_sees(self, used: int) -> bool:
        return used > self._for_loans and self._recall()
