"""What the estimators need of a handle beyond its public interface."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_cec._client.folding import FormFold
from dask_cec._client.matrix import Precision as Precision
from dask_cec._client.objectives import NamedObjective
from dask_cec._client.subsets import runs
from dask_cec._client.views import MatrixView
from dask_cec._coding import folds
from dask_cec._types import Array

if TYPE_CHECKING:
    from dask_cec._client.operators import GramOperator


def precise(X: MatrixView, precision: Precision | None = None) -> MatrixView:
    """Return a view in double precision, whose products use the matrix's own rows."""
    return MatrixView(replace(X._form, precision=precision or Precision()))


def gram(X: MatrixView, weights: Array | None, *, intercept: bool) -> "GramOperator":
    """Return ``X.gram(weights)``, for a matrix that may have a column of ones after its own."""
    from dask_cec._client.operators import GramOperator

    row_data = [] if weights is None else [weights]
    return GramOperator(FormFold(X._form, folds.gram, row_data, intercept=intercept))


def largest_move(objective: NamedObjective, w: Array, step: Array) -> float:
    """Return how far ``step`` moves z in any row whose loss still curves. It takes one pass."""
    return objective._fold.largest_move(objective._loss, w, step)


def room_for_a_sum(X: MatrixView) -> int:
    """Return the bytes that one sum of a step may take on the workers."""
    link = X._form.matrix.link()
    lineup = link.current()
    # Besides the sums: an operand, its copy, and a slab's part of a sum.
    copies = 3 + link.matrix.sums_held(lineup.workers, np.dtype(float))
    return lineup.room.total // copies


def row_runs(X: MatrixView, height: int) -> list[Any]:
    """Return indices that cut a view into parts which each span up to ``height`` stored rows.

    A product on a part computes every row from its first to its last.
    """
    if X._form.transposed:
        return [slice(None)]
    return runs(X._form.subset.indices[0], X.shape[0], height)


def check_order(X: MatrixView, row_data: Any, name: str) -> None:
    """Refuse row data that may be in another order than the rows. Warn if nothing can tell."""
    X._check_order(row_data, name)


def is_transposed(X: MatrixView) -> bool:
    return X._form.transposed
