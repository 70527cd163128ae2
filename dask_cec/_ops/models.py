"""Several models in one step, each with its own weights for the rows.

The input "groups" gives each row a small number. The parameter "shares" has a row for each group
and a column for each model. A row's weight in a model is its own, times its group's share there.
Without "shares" there is one model. The models' columns of w lie side by side.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dask_cec._kernels.rows import RowBlock
from dask_cec._ops.op import Inputs, Params
from dask_cec._types import Array


def model_count(params: Params) -> int:
    shares = params.get("shares")
    return 1 if shares is None else int(shares.shape[1])


def stacked(params: Params, inputs: Inputs) -> Inputs:
    """Return the inputs with a row for each row and model, as z has if it is reshaped to one's."""
    shares = params.get("shares")
    if shares is None:
        return inputs
    repeated = {name: values.repeat(shares.shape[1], axis=0) for name, values in inputs.items()}
    repeated["weights"] = shares[_groups(inputs)].ravel() * repeated.get("weights", 1)
    return repeated


class SharedRows(NamedTuple):
    """The rows that count in some models, which all give them the same weights."""

    models: Array
    block: RowBlock
    inputs: Inputs


def rows_of_models(block: RowBlock, params: Params, inputs: Inputs) -> Iterator[SharedRows]:
    """Yield each model's rows, if it has any here. Models with equal shares come together."""
    shares = params.get("shares")
    if shares is None:
        yield SharedRows(np.zeros(1, np.intp), block, inputs)
        return
    alike: dict[bytes, list[int]] = {}
    for model, column in enumerate(shares.T):
        alike.setdefault(column.tobytes(), []).append(model)
    groups = _groups(inputs)
    for models in alike.values():
        row_shares = shares[groups, models[0]]
        chosen = np.flatnonzero(row_shares)
        if not len(chosen):
            continue
        own = {name: values[chosen] for name, values in inputs.items()}
        if (row_shares[chosen] != 1).any():
            own["weights"] = row_shares[chosen] * own.get("weights", 1)
        rows = block if len(chosen) == len(block) else block.take(chosen)
        yield SharedRows(np.array(models), rows, own)


def _groups(inputs: Inputs) -> Array:
    """Return the groups as indices. Two of them are sent as booleans."""
    return inputs["groups"].astype(np.intp)


def scores_of(block: RowBlock, w: Array, params: Params, models: Array) -> Array:
    """Return ``block @ w`` for some models, in the shape (rows, models, outputs).

    If ``w`` has a row to spare, that is the intercept.
    """
    width = block.shape[1]
    chosen = w.reshape(len(w), model_count(params), -1)[:, models]
    columns = chosen.reshape(len(w), -1)
    z = block.product(np.require(columns[:width], np.float64, ["C", "A"]))
    if len(w) > width:
        z += columns[width]
    return z.reshape(len(block), *chosen.shape[1:])
