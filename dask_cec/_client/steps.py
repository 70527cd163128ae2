"""Running one step on the matrix as it is stored."""

import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from dask_cec._client.matrix import ClientMatrix, Precision
from dask_cec._client.row_data import Cached
from dask_cec._client.subsets import Subset, bounds
from dask_cec._engine.driver import Driver
from dask_cec._errors import CannotIsolateError, NotEnoughShardsError, loss_under_deaths, warn
from dask_cec._ops.op import Op, Params
from dask_cec._ops.step import RowChoice, Step
from dask_cec._planning.steps import StepProduct
from dask_cec._planning.user_losses import LossRecord, UserLossStep, name_of


class ChosenRows(NamedTuple):
    """Some of a matrix's rows, at least one, as a step names them. See `RowChoice`."""

    rows: range
    mask: Cached | None
    every: int

    @classmethod
    def of(cls, matrix: ClientMatrix, subset: Subset) -> "ChosenRows":
        every = 1 if subset.filter is None else subset.filter.every
        mask = None if subset.filter is None else subset.filter.mask
        index = subset.unfiltered
        if index is None:
            return cls(range(matrix.shape[0]), mask, every)
        rows = bounds(index)
        if len(index) == len(rows):
            return cls(rows, mask, every)
        if isinstance(index, range):
            return cls(rows[:: abs(index.step)], mask, every)
        assert mask is None, "Rows that are listed already are not filtered by a mask."
        # Views that have the same rows share a mask, for as long as any step holds on to it.
        mask = matrix.masks.get(subset.rows_token)
        if mask is None:
            mask = Cached.of_rows(matrix, np.ones(len(index), bool), index)
            matrix.masks[subset.rows_token] = mask
        return cls(rows, mask, every)


class UserLoss:
    """A user's function, pickled once, with what has been learnt of it."""

    def __init__(self, matrix: ClientMatrix, function: Callable[..., Any]) -> None:
        try:
            pickled = cloudpickle.dumps(function)
        except Exception as error:
            raise TypeError(
                f"loss cannot be sent to the workers: {error}. Make it a plain function, and pass "
                "its arrays as row data."
            ) from None
        self.cached = Cached(matrix, pickled)
        self.fingerprint = zlib.crc32(pickled)
        self.record = LossRecord(name_of(function))


def run_step(
    matrix: ClientMatrix,
    op: Op,
    params: Params,
    inputs: Mapping[str, Cached],
    rows: ChosenRows,
    precision: Precision | None = None,
    user_loss: UserLoss | None = None,
) -> Any:
    """Return the value of ``op`` on the chosen rows, whatever workers come and go."""
    mask = rows.mask
    loss = user_loss.cached if user_loss else None
    step = Step(
        op,
        params,
        inputs={name: vector.id for name, vector in inputs.items()},
        rows=RowChoice(rows.rows, mask.id if mask else None, rows.every),
        user_loss=loss.id if loss else None,
    )
    sources = {value.id: value.source for value in (*inputs.values(), mask, loss) if value}
    link = matrix.link()
    timeout = matrix.spec.settings.timeout
    # To decode a row, workers send L times its size. That pays only for a sample.
    cost = op.cost(params, matrix.shape[1], link.matrix.dtype)
    with matrix.driver(precision, prefers_store=cost.needs_rows and rows.every == 1) as driver:
        new_product = partial(link.scheme.step, driver.matrix, step, sources, timeout)
        product = new_product()
        if not cost.needs_rows:
            driver.require_room_for_a_gradient(cost)
        if user_loss is None:
            return driver.finish(product)
        record = user_loss.record
        row_shape = params["w"].shape[1:]
        if row_shape not in record.tried:
            # With a driver of its own, since a few rows say nothing of anyone's speed.
            _guarded(Driver(link, timeout, warn), new_product, record, is_trial=True)
            record.tried.add(row_shape)
        return _guarded(driver, new_product, record, is_trial=False)


def _guarded(
    driver: Driver, new_product: Callable[[], StepProduct], record: LossRecord, *, is_trial: bool
) -> Any:
    """Finish a step of a user's loss, and say so if that may have cost workers."""
    product = UserLossStep(new_product(), record, is_trial=is_trial)
    try:
        return driver.finish(product)
    except NotEnoughShardsError as error:
        if product.deaths:
            error.args = (f"{loss_under_deaths(record.name, product.deaths)} {error}",)
        raise
    except CannotIsolateError:
        record.can_isolate = False
    return _guarded(driver, new_product, record, is_trial=is_trial)
