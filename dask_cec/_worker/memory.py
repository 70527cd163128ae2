"""A worker's memory, and how loans get out of the way of everything else that needs it."""

from collections.abc import Callable

import psutil
from distributed import Worker
from distributed.system import MEMORY_LIMIT

from dask_cec._planning.memory import PAUSE_FRACTION
from dask_cec._protocol import internals

# Loans go this far below where Dask would first act, and none is taken within a little more.
_RECALL_MARGIN, _BORROW_MARGIN = 0.05, 0.03
# Workers with no limit of their own may share a machine.
_MACHINE_RESERVE = 0.1


class WorkerMemory:
    """``recall`` drops every loan, and returns whether there was any."""

    def __init__(self, worker: Worker, recall: Callable[[], bool]) -> None:
        self._manager, self._recall = worker.memory_manager, recall
        self._used = internals.watch_memory(worker, self._before_dask_sees)

    @property
    def limit(self) -> int:
        return self._manager.memory_limit or MEMORY_LIMIT

    @property
    def used(self) -> int:
        return self._used()

    def free(self) -> int:
        """Return the bytes that are left before Dask would pause the worker."""
        return int(self.limit * PAUSE_FRACTION) - self.used

    @property
    def _for_loans(self) -> float:
        fractions = self._manager.memory_spill_fraction, self._manager.memory_pause_fraction
        return self.limit * (min([0.7, *filter(None, fractions)]) - _RECALL_MARGIN)

    def can_lend(self, size: int) -> bool:
        machine = psutil.virtual_memory()
        is_spare: bool = machine.available - size > _MACHINE_RESERVE * machine.total
        return is_spare and self.used + size < self._for_loans - _BORROW_MARGIN * self.limit

    def make_room(self, size: int) -> None:
        """Call it before anything else takes ``size`` bytes."""
        if self.used + size > self._for_loans:
            self._recall()

    def _before_dask_sees(self, used: int) -> bool:
        return used > self._for_loans and self._recall()
