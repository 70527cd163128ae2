"""Steps that run a user's loss, which may end, block or exhaust the process that calls it.

A new loss meets a few rows on one worker first. A worker that is lost under it may only have been
preempted, so deaths prove nothing. When they look like the loss's doing, the rest of the step calls
it in processes of its own, where a crash is proof and costs no worker.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_cec._errors import loss_under_deaths
from dask_cec._planning.jobs import Job
from dask_cec._planning.products import Product, Traffic
from dask_cec._planning.row_vectors import Lacking
from dask_cec._planning.steps import StepJob, StepProduct
from dask_cec._planning.workers import LiveWorker

TRIAL_ROWS = 5


def name_of(loss: Callable[..., Any]) -> str:
    """Return what messages call a user's loss."""
    function = getattr(loss, "func", loss)  # inside a partial
    return repr(getattr(function, "__name__", type(function).__name__))


@dataclass
class LossRecord:
    """What a caller has learnt of one loss."""

    name: str
    # The shapes of a row of z that it has been tried on.
    tried: set[tuple[int, ...]] = field(default_factory=set)
    # From the first isolated job until a step ends well.
    is_suspect: bool = False
    can_isolate: bool = True


class UserLossStep(Product[Any]):
    """A step that guards the workers against its loss. A trial is only its first few rows."""

    def __init__(self, step: StepProduct, record: LossRecord, *, is_trial: bool) -> None:
        super().__init__(step.matrix, step.columns)
        self.pieces = step.pieces
        self.deaths = 0
        self._step = step
        self._record = record
        self._is_trial = is_trial
        # The jobs that were made after a death.
        self._retries: list[Job] = []

    @property
    def kind(self) -> Hashable:
        return self._step.kind, self._is_trial, self._record.is_suspect

    @property
    def traffic(self) -> Traffic:
        return self._step.traffic

    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        # Until somebody has outlived this operand, no further worker is put at risk.
        is_unproven = self.deaths > 0 and not self.pieces
        if expected and (self._is_trial or is_unproven):
            return {}
        jobs = self._step.needs(workers, expected, readers)
        if not jobs:
            return jobs
        if self._is_trial:
            jobs = self._trial(jobs)
        self._record.is_suspect |= is_unproven
        if self._record.is_suspect and self._record.can_isolate:
            jobs = {address: _isolated(job) for address, job in jobs.items()}
        if self.deaths:
            self._retries += jobs.values()
        return jobs

    def _trial(self, jobs: Mapping[str, Job]) -> dict[str, Job]:
        """Return one of the jobs, cut down to a few chosen rows."""
        for address, job in jobs.items():
            span = self._step.first_rows(job.spans, TRIAL_ROWS)
            if span is not None:
                return {address: replace(job, spans=np.array([span]))}
        raise AssertionError("A step has a chosen row at least.")

    def lost(self, job: Job) -> None:
        record = self._record
        self.deaths += 1
        if record.is_suspect and not record.can_isolate:
            raise RuntimeError(loss_under_deaths(record.name, self.deaths))
        if any(job is retry for retry in self._retries):
            record.is_suspect = True

    def supplied(self, job: Job, lacking: Lacking) -> Job:
        return self._step.supplied(job, lacking)

    def is_complete(self) -> bool:
        return bool(self.pieces) if self._is_trial else self._step.is_complete()

    def used_parity(self) -> bool:
        return self._step.used_parity()

    def result(self) -> Any:
        self._record.is_suspect = False
        return self._step.result()


def _isolated(job: Job) -> Job:
    assert isinstance(job, StepJob)
    return replace(job, is_isolated=True)
