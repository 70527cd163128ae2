"""A worker's part in a step: it runs the op on each thread's rows, and adds up the values."""

from collections.abc import Callable
from contextvars import copy_context
from time import perf_counter
from typing import Any

import numpy as np

from dask_cec._errors import JobCancelledError, UserLossError
from dask_cec._ops.op import StepRows
from dask_cec._planning.jobs import Pieces
from dask_cec._planning.spans import listed, span_rows
from dask_cec._planning.steps import StepJob, StepValue
from dask_cec._protocol.messages import Answer
from dask_cec._types import Array
from dask_cec._worker.jobs import JobContext, Run
from dask_cec._worker.row_data import StepData
from dask_cec._worker.step_rows import LocalRows


def run_step(context: JobContext, job: StepJob, data: StepData, spans: Array) -> Answer:
    """Do the step on spans that are at hand.

    If that is cancelled, the answer has no pieces, but still says how fast the worker went.
    """
    began = perf_counter()
    step = job.step
    numbered = listed(spans)
    runs = context.runs(numbered, repeatable=job.repeatable)
    begun: list[LocalRows] = []

    def value_of(run: Run) -> Any:
        inside = context.matrix.clipped((span for _, span in run.spans), step.rows.rows)
        rows = LocalRows(context, step, data.vectors, inside)
        begun.append(rows)
        return run_op(job, data, rows)

    work = context.matrix.work(spans, job.columns) if job.cost.measures_speed else 0.0
    sums: dict[int, Any] = {}
    try:
        for run, value in zip(runs, context.threads.map(value_of, runs), strict=True):
            sums[run.sum_number] = step.op.total([sums.get(run.sum_number), value])
    except JobCancelledError:
        pieces = None
        work *= sum(rows.rows_done for rows in begun) / max(1, span_rows(spans))
    else:
        pieces = Pieces(job.spans, [StepValue(numbered[n], value) for n, value in sums.items()])
    seconds = perf_counter() - began
    threads = min(context.threads.size, len(runs))
    return Answer(pieces, work, seconds, _effort(begun, threads, seconds))


def run_op(job: StepJob, data: StepData, rows: StepRows) -> Any:
    """Return the value of the job's op on these rows."""
    params = job.step.params
    if data.user_loss is not None:
        params = {**params, "loss": _guarded(data.user_loss)}
    with np.errstate(all="ignore"):
        return job.step.op.run(rows, params)


def _guarded(user_loss: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a user's function, so that its errors are not taken for the worker's."""
    # It gets NumPy's warnings, which our own arithmetic silences.
    context = copy_context()

    def call(*arguments: Array) -> Any:
        try:
            return context.run(user_loss, *arguments)
        except JobCancelledError:
            raise
        except BaseException as error:
            raise UserLossError(error) from None

    return call


def _effort(begun: list[LocalRows], threads: int, seconds: float) -> float:
    """Return about how many times as long as a plain product on the same rows a step took."""
    if not (begun and seconds):
        return 1.0
    loss_seconds = sum(rows.loss_seconds for rows in begun) / threads
    share_of_products = max(1 - loss_seconds / seconds, 1e-4)
    return begun[0].passes / share_of_products
