"""Names that every solver uses."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A `CodedMatrix`, or a view of one. Views have no public class.
Handle: TypeAlias = Any
# Multiplies a vector, or each column of an array, by a matrix.
MatVec: TypeAlias = Callable[[Array], Array]

# The gap between 1 and the next float64.
EPS = float(np.finfo(float).eps)
# A sum is taken to be off by up to this share of its terms. What is smaller may be zero.
ROUNDING = 16 * EPS
