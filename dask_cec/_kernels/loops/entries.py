"""Reading one entry of a row, in each format.

Rows come as ``values, indices, ends, fills``, of which a format has None for those that it lacks.
Dense rows are their values, in one dimension, and have fills if they have gaps. Sparse rows have
indices and ends. A table's rows are dense numbers, with their codes for indices.
"""

from typing import Any

import numpy as np

from dask_cec._kernels.loops.arithmetic import summing, unsigned

Array = Any
# How many numbers and codes a row has, and what marks a gap.
Shape = tuple[int, int, float]


@summing
def number(values: Array, at: Any, column: Any, fills: Any, marker: float) -> Any:
    """Return an entry of the dense row that begins ``at``."""
    value = np.float64(values[at + column])
    if fills is not None:
        fill = fills[column]
        value = fill if value == marker else value
    return value


@summing
def level(code: Any, width: int) -> tuple[Any, Any]:
    """Return a code's column, and the entry there. That is 0 for none, so that no loop branches."""
    last = unsigned(width - 1)
    return min(unsigned(code), last), np.float64(unsigned(code) <= last)
