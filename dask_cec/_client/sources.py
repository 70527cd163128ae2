"""The matrix that `encode` is given, ready to be read a stripe at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_cec._client.grid import Grid
from dask_cec._client.look import Found
from dask_cec._coding import conversion
from dask_cec._protocol import arrays, frames
from dask_cec._store.checks import refuse_non_finite
from dask_cec._types import Array

_SCAN_BYTES = 4 << 20


@dataclass(frozen=True)
class Source:
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    # Blocks, or else a function that gives the client a run of rows, as NumPy or as `Csr`.
    rows: Grid | Callable[[slice], Any]
    is_sparse: bool = False
    # Whether ``dtype`` was asked for, so that whoever reads the rows is to round them.
    is_converted: bool = False
    # What it was made from, which must outlast the reading.
    origin: object = None

    def kept_as(self, dtype: np.dtype[Any] | None) -> "Source":
        return self if dtype is None else replace(self, dtype=dtype, is_converted=True)

    def rounded(self, rows: Array, first_row: int) -> Array:
        return conversion.narrowed(rows, self.dtype, first_row) if self.is_converted else rows

    def release(self) -> None:
        if isinstance(self.rows, Grid):
            self.rows.release()


def dense_source(found: Found, dtype: np.dtype[Any] | None, stripe_bytes: int) -> Source:
    """Check what can be checked without reading a whole file."""
    matrix, grid = found.matrix, found.grid and found.grid.measured()
    height, width = map(int, np.nan_to_num((grid or matrix).shape))
    if 0 in (height, width):
        matrix, grid = np.empty((height, width), found.dtype), None
    is_frame = frames.is_pandas(matrix)

    def read(rows: slice) -> Array:
        return arrays.as_numpy((matrix.iloc if is_frame else matrix)[rows], "A", rows.start)

    source = Source((height, width), found.dtype, grid or read, origin=matrix).kept_as(dtype)
    if is_frame or isinstance(matrix, np.ndarray):
        # A frame's slice has a cost for each column, and an array's should stay in cache.
        _scan(source, read, stripe_bytes if is_frame else _SCAN_BYTES)
    return source


def _scan(source: Source, read: Callable[[slice], Array], size: int) -> None:
    """Refuse masks, NaN and infinity before any task is sent."""
    step = max(1, size // max(1, source.shape[1] * source.dtype.itemsize))
    for start in range(0, source.shape[0], step):
        rows = source.rounded(read(slice(start, start + step)), start)
        if rows.dtype.kind in "fc":
            refuse_non_finite(rows, start)
