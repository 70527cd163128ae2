"""Turning sparse arrays, SciPy's and pydata's, into compressed rows, or saying why not."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_cec._kernels.csr import Csr, scipy_sparse
from dask_cec._planning.replicated.blocks import Profile
from dask_cec._protocol import arrays

# A chunk of a Dask array can be cut in about twice this many places.
_PLACES_PER_CHUNK = 512


def as_csr(blocks: Sequence[Any]) -> Csr:
    """Join blocks that lie side by side. A single CSR block is shared, and never changed."""
    parts = [_as_scipy(block) for block in blocks]
    rows = Csr.of(parts[0] if len(parts) == 1 else scipy_sparse().hstack(parts, format="csr"))
    ends = rows.indptr
    if (
        ends[0]
        or (ends[1:] < ends[:-1]).any()
        or not ends[-1] == len(rows.data) == len(rows.indices)
    ):
        raise ValueError(
            "The indptr of A must rise from 0 to the number of its entries. Correct it; SciPy's "
            "A.check_format() says more."
        )
    return rows


def check_sparse(given: Any) -> None:
    if len(given.shape) != 2:
        raise ValueError(
            f"A must be two-dimensional; got shape {given.shape}. Reshape it to (rows, columns)."
        )
    arrays.check_dtype(given.dtype, "A")
    if getattr(given, "fill_value", 0) != 0:
        raise ValueError(
            f"A has the fill value {given.fill_value}, and a sparse matrix must be filled with "
            "zeros. Subtract it, or make A dense."
        )


def _as_scipy(block: Any) -> Any:
    sparse = scipy_sparse()
    if not arrays.is_sparse(block):
        block = arrays.as_numpy(block, "A")
        return sparse.csr_array(block.astype(_supported(block.dtype), copy=False))
    check_sparse(block)
    if sparse.issparse(block):
        return block.tocsr()
    if axes := getattr(block, "compressed_axes", None):
        kind = sparse.csc_array if tuple(axes) == (1,) else sparse.csr_array
        values = block.data.astype(_supported(block.dtype), copy=False)
        return kind((values, block.indices, block.indptr), shape=block.shape).tocsr()
    block = block.asformat("coo")
    values = block.data.astype(_supported(block.dtype), copy=False)
    return sparse.coo_array((values, tuple(block.coords)), shape=block.shape).tocsr()


def _supported(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.float32) if dtype.char == "e" else dtype.newbyteorder("=")


def profile_of(rows: Csr) -> tuple[Profile, int, np.dtype[Any]]:
    """Return what the client needs to know of one chunk: its profile, its width and its dtype."""
    return Profile.sparse(rows.indptr).thinned(_PLACES_PER_CHUNK), rows.width, rows.dtype
