"""Names for annotations."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A `CodedMatrix`, or a view of one. Views have no public class.
Handle: TypeAlias = Any
