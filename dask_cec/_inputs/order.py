"""Whether a matrix and its row data, such as labels, are sure to have their rows in one order.

Dask optimises each collection by itself. The columns that it keeps decide how it groups files into
partitions, and the partitions decide the order that a merge, a sort or a shuffle gives. So
``df[columns]`` and ``df["y"]`` are in one order only if they come from the very same tasks.
"""

from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np

from dask_cec._errors import warn
from dask_cec._inputs import arrays, frames
from dask_cec._protocol.internals import graphs, row_order
from dask_cec._protocol.internals.row_order import RowOrder

# How the names begin of the tasks that read a store's row data.
ROW_DATA_TASKS = "cec-row-data"
# The cause and the remedy, which several messages give.
_CAUSE = "after a merge, sort or shuffle, Dask orders the rows anew for each choice of columns"
_PERSIST = "run `df = df.persist()`, or write df to Parquet and read it back"


def order_of(given: Any) -> RowOrder:
    """Return what decides the order of any input's rows. Only Dask's collections have anything."""
    given = arrays.unlabelled(given)
    if frames.is_dask_frame(given):
        return row_order.frame_order(given)
    if isinstance(given, da.Array):
        return row_order.array_order(graphs.graph_of(given)[0])
    return RowOrder()


def _persisted_futures(given: Any) -> dict[Any, Any]:
    given = arrays.unlabelled(given)
    if frames.is_dask_frame(given):
        return row_order.futures_in(graphs.partitions_of(given)[0])
    if isinstance(given, da.Array):
        return row_order.futures_in(graphs.graph_of(given)[0])
    return {}


def persisted_shuffles(given: Any) -> frozenset[str] | None:
    """Return the shuffles that ran before ``given``, or what it is made from, was persisted.

    None if nothing shows that it comes from a Dask frame.
    """
    shuffles = row_order.shuffles_behind(_persisted_futures(given).values())
    return shuffles if shuffles or order_of(given).is_of_frame else None


def _were_shuffled_apart(matrix_shuffles: frozenset[str] | None, other: Any) -> bool:
    """Whether both come from frames, and not through the same shuffles.

    One may have had none, since a merge of few enough columns needs none.
    """
    if matrix_shuffles is None:
        return False
    return persisted_shuffles(other) not in (None, matrix_shuffles)


def require_persisted_together(matrix: Any, other: Any, name: str) -> None:
    """Refuse row data that was shuffled apart from the matrix, if either was then persisted."""
    if _persisted_futures(other).keys() == _persisted_futures(matrix).keys():
        return
    if _were_shuffled_apart(persisted_shuffles(matrix), other):
        raise conflict_error(name)


def has_rows(row_data: Any) -> bool:
    """Whether it has a value for each row. None, or one weight for all, is in any order."""
    return row_data is not None and not np.isscalar(row_data)


def _is_from_a_store(given: Any) -> bool:
    """Whether it is computed from a store's row data, and so is in its matrix's order."""
    keys = graphs.graph_of(given)[0] if isinstance(given, da.Array) else ()
    return any(isinstance(key, tuple) and str(key[0]).startswith(ROW_DATA_TASKS) for key in keys)


def conflict(matrix: RowOrder, other: RowOrder) -> bool:
    """Whether both orders are Dask's choice, and may differ."""
    return other.is_of_frame and other.layers != matrix.layers


def conflict_error(name: str) -> ValueError:
    return ValueError(
        f"{name} may not be in the order of the matrix's rows: {_CAUSE}. Before you take the "
        f"matrix and {name} from the frame, {_PERSIST}. Or give an estimator both as Dask frames, "
        f"as in `fit(df[columns], df['y'])`."
    )


def warn_of_unknown_order(name: str) -> None:
    warn(
        f"{name} may not be in the order of the matrix's rows, which come from a Dask frame: "
        f"{_CAUSE}. Before you take the matrix and {name} from the frame, {_PERSIST}."
    )


def warn_if_reordered(matrix: Any) -> None:
    """Warn that a lazy result for each row of ``matrix`` cannot be matched with other columns."""
    if order_of(matrix).layers:
        warn(
            f"The result's rows may not be in the order of the frame's other columns: {_CAUSE}. "
            "To match them up, predict inside `df.map_partitions`, or first run "
            "`df = df.persist()`."
        )


@dataclass
class EncodedOrder:
    """The order that a matrix's rows had when it was encoded."""

    order: RowOrder = field(default_factory=RowOrder)
    persisted_shuffles: frozenset[str] | None = None
    has_warned: bool = False

    @classmethod
    def of(cls, matrix: Any, order: RowOrder, *, has_changed: bool) -> "EncodedOrder":
        """Record a matrix's order. One that ``has_changed`` between passes has its own."""
        if has_changed and order.is_of_frame:
            order = order._replace(layers=frozenset([graphs.new_name("changing")]))
        return cls(order, persisted_shuffles(matrix))

    def check(self, given: Any, name: str, *, is_operand: bool = False) -> None:
        """Refuse a value for each row that may be in another order. Warn if nothing can tell.

        An operand that is no frame's gets no warning, since it is often the result of a product.
        """
        other = order_of(given)
        if conflict(self.order, other) or not other.is_repeatable:
            raise conflict_error(name)
        if _were_shuffled_apart(self.persisted_shuffles, given):
            raise conflict_error(name)
        is_unknown = self.order.layers and has_rows(given) and not other.is_of_frame
        if is_unknown and not self.has_warned and (frames.is_pandas(given) or not is_operand):
            if _is_from_a_store(given):
                return
            warn_of_unknown_order(name)
            self.has_warned = True
