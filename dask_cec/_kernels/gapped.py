"""A block of small integers with gaps, which are filled as the rows are converted."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from dask_cec._kernels.dense import Dense
from dask_cec._kernels.rows import RowType
from dask_cec._types import Array

if TYPE_CHECKING:
    from dask_cec._kernels.compiled import Loops


@dataclass(eq=False)
class Gapped(Dense):
    """An entry that equals ``marker`` stands for its column's entry in ``fills``."""

    fills: Array = field(kw_only=True)
    marker: int = field(kw_only=True)

    def __getitem__(self, rows: slice) -> "Gapped":
        return replace(self, data=self.data[rows])

    def __copy__(self) -> "Gapped":
        return replace(self, data=self.data.copy())

    def take(self, rows: Array) -> "Gapped":
        return replace(self, data=self.data[rows])

    def take_columns(self, columns: Array) -> "Gapped":
        return replace(self, data=self.data.take(columns, axis=1), fills=self.fills[columns])

    def with_data(self, data: Array) -> Dense:
        """Fill the gaps of ``data``, which is a copy of ours as floats, and return its rows."""
        np.copyto(data, self.fills, where=self.data == self.marker)
        return Dense(data)

    def to_array(self) -> Array:
        """Return a copy as doubles, with the gaps filled."""
        return self.with_data(self.data.astype(np.float64)).data

    def widened(
        self,
        chosen: Array | None,
        exponents: Array | None,
        center: Array | None,
        loops: "Loops | None",
    ) -> Dense:
        assert exponents is None, "Only coded rows are scaled, and those have no gaps."
        if loops is not None:
            return Dense(loops.widen(self, chosen, None, center))
        rows = (self if chosen is None else self.take(chosen)).to_array()
        if center is not None:
            rows -= center
        return Dense(rows)

    @property
    def row_type(self) -> RowType:
        return RowType(self.dtype.name, None, 0, "gapped")

    def loop_arrays(self) -> tuple[Array, None, None, Array]:
        return self.data.reshape(-1), None, None, self.fills

    @property
    def loop_shape(self) -> tuple[int, int, float]:
        return self.shape[1], 0, float(self.marker)
