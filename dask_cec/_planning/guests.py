"""Steps that run a user's loss, which may end, block or exhaust the process that calls it.

A new loss meets a few rows on one worker first. A worker that is lost under it may only have been
preempted, so deaths prove nothing. When they look like the loss's doing, the rest of the step calls
it in processes of its own, where a crash is proof and costs no worker.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dask_cec._errors import loss_under_deaths
from dask_cec._planning.products import Job, Product, Traffic
from dask_cec._planning.spans import Span
from dask_cec._planning.steps import Step, StepJob, Sum
from dask_cec._planning.workers import LiveWorker

TRIAL_ROWS = 5


@dataclass
class Guest:
    """What a caller has learnt of one loss."""

    name: str
    # The shapes of a row of z that it has been tried on.
    tried: set[tuple[int, ...]] = field(default_factory=set)
    # From the first isolated job until a step ends well.
    is_suspect: bool = False
    can_isolate: bool = True


class GuestStep(Product[Sum]):
    """``step``, or if it ``is_trial`` the first few rows of it."""

    def __init__(self, step: Step, guest: Guest, *, is_trial: bool = False) -> None:
        super().__init__(step.matrix, step.columns)
        self.pieces = step.pieces
        self.deaths = 0
        self._step = step
        self._guest = guest
        self._is_trial = is_trial

    @property
    def kind(self) -> Hashable:
        return self._step.kind, self._is_trial, self._guest.is_suspect

    @property
    def traffic(self) -> Traffic:
        return self._step.traffic

    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        # Until somebody has outlived this operand, no further worker is put at risk.
        is_unproven = bool(self.deaths) and not self.pieces
        if expected and (self._is_trial or is_unproven):
            return {}
        if not (jobs := self._step.needs(workers, expected, readers)):
            return jobs
        if self._is_trial:
            found = (
                (a, job, self._step.first_rows(job.spans, TRIAL_ROWS)) for a, job in jobs.items()
            )
            address, job, span = next(each for each in found if each[2])
            jobs = {address: replace(job, spans=np.array([span]))}
        self._guest.is_suspect |= is_unproven
        is_isolated = self._guest.is_suspect and self._guest.can_isolate
        return {a: self._marked(job, is_isolated) for a, job in jobs.items()}

    def _marked(self, job: Job, is_isolated: bool) -> StepJob:
        assert isinstance(job, StepJob)
        return replace(job, is_guest=True, is_isolated=is_isolated, is_retry=bool(self.deaths))

    def lost(self, job: Job) -> None:
        assert isinstance(job, StepJob)
        self.deaths += 1
        if self._guest.is_suspect and not self._guest.can_isolate:
            raise RuntimeError(loss_under_deaths(self._guest.name, self.deaths))
        self._guest.is_suspect |= job.is_retry

    def supplied(self, job: Job, lacking: Sequence[Span]) -> Job:
        return self._step.supplied(job, lacking)

    def is_complete(self) -> bool:
        return bool(self.pieces) if self._is_trial else self._step.is_complete()

    def used_parity(self) -> bool:
        return self._step.used_parity()

    def result(self) -> Sum:
        self._guest.is_suspect = False
        return self._step.result()
