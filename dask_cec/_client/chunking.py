"""How a lazy product's tall side is cut."""

from collections.abc import Sequence
from typing import Literal

import dask.config
from dask.utils import parse_bytes

from dask_cec._errors import whole_number
from dask_cec._planning.jobs import LARGE_BYTES
from dask_cec._planning.memory import Room

Chunks = int | Literal["auto"] | None

# A product on fewer bytes than this costs more in messages than it saves.
SMALLEST_RANGE = LARGE_BYTES


def cut(rows: int, row_bytes: int, chunks: Chunks, room: Room, workers: int) -> tuple[int, ...]:
    """Return the heights of a result's chunks."""
    if chunks is None and room.fits_as_one_chunk(rows * row_bytes):
        return (rows,)
    if chunks is None or (isinstance(chunks, str) and chunks == "auto"):
        largest = min(room.chunk, parse_bytes(dask.config.get("array.chunk-size")))
        count = max(min(workers, rows * row_bytes // SMALLEST_RANGE), 1)
        height = max(1, min(-(-rows // count), largest // row_bytes))
    elif isinstance(chunks, int) and chunks == -1:  # as in Dask
        height = max(rows, 1)
    else:
        try:
            height = whole_number("chunks", chunks, minimum=1)
        except (TypeError, ValueError) as error:
            message = f'chunks must be a number of rows, 1 or more, or "auto"; got {chunks!r}.'
            raise type(error)(message) from None
    size = min(height, rows) * row_bytes
    room.require(size + size // 2, "Decoding a chunk of the result", 'Pass chunks="auto"')
    return tuple(min(height, rows - start) for start in range(0, max(rows, 1), height))


def groups(heights: Sequence[int], row_bytes: int, least: int) -> list[slice]:
    """Join an operand's small chunks into runs, of ``least`` bytes if that is more than usual."""
    runs = []
    first = 0
    size = 0
    for number, height in enumerate(heights, 1):
        size += height * row_bytes
        if size >= max(SMALLEST_RANGE, least) and number < len(heights):
            runs.append(slice(first, number))
            first = number
            size = 0
    return [*runs, slice(first, len(heights))]
