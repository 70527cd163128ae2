"""One model's loss on its fold, by passes that it shares with the other models."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dask_cec._client import fitting
from dask_cec._ops.hessians import LeadingHessian
from dask_cec._ops.losses import Curved, NamedLoss
from dask_cec.ml._design import Design
from dask_cec.ml._losses import Part, Pass, gradients, hessian_products, hessians, largest_moves
from dask_cec.ml._row_data import RowData, Values, in_memory
from dask_cec.ml._search.batching import Ask, Request
from dask_cec.ml._types import Array

T = TypeVar("T")

# The order in which passes are made. Every iteration ends with a gradient, where the models meet.
_ORDER: list[Pass] = [hessian_products, hessians, largest_moves, gradients]


class GroupedRows:
    """All the rows, or a sample, with each one's group. Their data is on the workers once."""

    def __init__(
        self, design: Design, steps: fitting.ViewSteps, data: RowData, groups: Values, count: int
    ) -> None:
        """There are ``count`` groups."""
        self.design = design
        self.steps = steps
        self.data = data
        self.groups = groups
        self.totals = data.totals(groups, count)
        self._samples: dict[int, GroupedRows] = {}
        # The first `LeadingHessian` that any fold asked for, of each group.
        self.first_hessians: Array | None = None

    def sample(self, every: int) -> "GroupedRows":
        if every not in self._samples:
            steps = self.steps.on_sample(every)
            take = partial(self.steps.of_sample, steps, every)
            rows = self.data.mapped(take), take(self.groups), len(self.totals.rows)
            self._samples[every] = GroupedRows(self.design, steps, *rows)
        return self._samples[every]


class FoldPart(Part):
    """As `Part`, with each row's weight multiplied by its group's entry in ``shares``."""

    def __init__(
        self, rows: GroupedRows, pointwise: NamedLoss, outputs: int, shares: Array, ask: Ask
    ) -> None:
        self.pointwise = pointwise
        self._outputs = outputs
        self._shares = shares
        self._ask = ask
        self.take_rows(rows)

    def take_rows(self, rows: GroupedRows) -> None:
        self._grouped = rows
        self.steps = rows.steps
        self.data = rows.data
        self.total_weight = float(rows.totals.weights @ self._shares)

    def row_shares(self) -> Array:
        groups = in_memory(self._grouped.groups, "groups")
        return np.asarray(super().row_shares() * self._shares[groups])

    def on_sample(self, every: int) -> Part:
        part = copy.copy(self)
        part.take_rows(self.call(partial(self._grouped.sample, every)))
        return part

    def _leading_sums(self, op: LeadingHessian, W: Array, *, is_first: bool) -> Array:
        """The folds start from about the same point, so one pass serves for all their first."""
        rows = self._grouped
        groups = len(self._shares)
        if not is_first or groups > rows.design.models_at_once(len(W) * (op.count + 1)):
            sums = self.steps.leading_hessians(op, W, self._shares[:, None])[0]
            rows.design.progress.count_pass()
            return np.asarray(sums)
        if rows.first_hessians is None:
            rows.first_hessians = self.steps.leading_hessians(
                op, W.repeat(groups, 1), np.eye(groups)
            )
            rows.design.progress.count_pass()
        return np.tensordot(self._shares, rows.first_hessians, axes=1)

    def call(self, function: Callable[[], T]) -> T:
        result: T = self._ask(Request(0, function, 1, lambda _: [function()], None))
        return result

    def _sums(self, kind: Pass, loss: Curved, *operands: Array) -> Any:
        design = self._grouped.design
        stored_width = self.steps.view.matrix.shape[1]
        entries = sum(stored_width * operand.shape[1] for operand in operands)
        if kind is hessians:
            entries = max(entries, operands[0].size ** 2)
        most = design.models_at_once(entries)
        key = kind, loss, self.steps, tuple(operand.shape for operand in operands)
        serve = partial(_one_pass, kind, self.steps, loss, design)
        return self._ask(Request(_ORDER.index(kind), key, most, serve, (self._shares, *operands)))


def _one_pass(
    kind: Pass, steps: fitting.ViewSteps, loss: Curved, design: Design, items: list[Any]
) -> Sequence[Any]:
    """Return the sums of several models, given each one's shares and operands."""
    # The candidates of one fold all start from the same point.
    keys = [b"".join(array.tobytes() for array in item) for item in items]
    distinct = dict(zip(keys, items, strict=True))
    shares, *operands = (np.column_stack(parts) for parts in zip(*distinct.values(), strict=True))
    sums = dict(zip(distinct, kind(steps, loss, shares, *operands), strict=True))
    design.progress.count_pass()
    return [sums[key] for key in keys]
