"""A buffer for a fold's temporary copy of its slab."""

import threading
from typing import Any

import numpy as np

from dask_cec._types import Array

_MOST_BYTES = 8 << 20
_kept = threading.local()


def scratch(like: Array, *others: Any) -> Array:
    """Return room for the result of arithmetic on these, valid until this thread asks again.

    Under a nanny's malloc settings, each new array of a slab's size is fresh pages, and faulting
    them in takes longer than squaring the slab.
    """
    dtype = np.result_type(like, *others)
    if (size := like.size * dtype.itemsize) > _MOST_BYTES:
        return np.empty(like.shape, dtype)
    if len(getattr(_kept, "buffer", ())) <= size:
        _kept.buffer = np.empty(size + size // 8 + 1, np.uint8)
    found: Array = _kept.buffer[:size].view(dtype).reshape(like.shape)
    return found
