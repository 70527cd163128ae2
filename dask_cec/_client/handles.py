"""The handle that users hold."""

from typing import Any

import dask.array as da
from distributed import Client

from dask_cec._client import graph, pinned
from dask_cec._client.chunking import Chunks
from dask_cec._client.lookup import find_client
from dask_cec._client.subsets import as_key
from dask_cec._client.views import MatrixView
from dask_cec._display import picture
from dask_cec._errors import released


class CodedMatrix(MatrixView):
    """A matrix whose shards, erasure-coded or replicated, are pinned to a cluster's workers.

    Get one from `encode` or `open_coded`. ``X @ w``, ``X.T @ v`` and ``v @ X`` are lazy Dask
    arrays. `matvec`, `rmatvec`, `matmat` and `rmatmat` return NumPy arrays at once, and let SciPy's
    iterative solvers take the matrix as it is. It may be shared by threads and passed to tasks.

    Examples
    --------
    >>> X = cec.encode([[1, 2], [3, 4], [5, 6]])
    >>> (X @ np.ones(2)).compute().round(9)
    array([ 3.,  7., 11.])
    """

    @property
    def data_shards(self) -> int:
        """How many different shards a product needs. For replicas, that is every block of rows."""
        return self._matrix.spec.manifest.layout.data_shards

    @staticmethod
    def release_dropped(client: Client | None = None) -> int:
        """Release the matrices that a client opened, and whose handles it has since dropped.

        Running a notebook's ``X = encode(A)`` again leaves such a matrix. Lazy products of these
        matrices, and copies of their handles in tasks, stop working.

        Parameters
        ----------
        client : dask.distributed.Client, optional
            By default the current client.

        Returns
        -------
        int
            How many were released.

        Examples
        --------
        >>> _ = cec.CodedMatrix.release_dropped()
        """
        return pinned.release_dropped(find_client(client))

    def to_dask_array(self) -> da.Array:
        """Return the matrix itself, read from the store and checked against its checksums.

        Returns
        -------
        dask.array.Array
            With one chunk for each stripe of the store. A replicated matrix comes back as it is
            kept: with integers at their own width, and in SciPy CSR chunks if it is sparse or has
            categories. Gaps are filled.

        Examples
        --------
        >>> X.to_dask_array()[0].compute()
        array([1., 2.])
        """
        if self._matrix.is_released and self._matrix.is_temporary:
            raise released()
        view = self._view
        array = graph.stored(self._matrix.spec, view.transposed, view.conjugated)
        for axis, index in enumerate(view.subset.indices[:: -1 if view.transposed else 1]):
            array = array if index is None else array[(slice(None),) * axis + (as_key(index),)]
        return array

    def _repr_html_(self) -> str | None:
        try:
            snapshot = self._matrix.snapshot()
            link = self._matrix.link()
            link.fresh()  # so that the generator covers every shard in the snapshot
        except (RuntimeError, OSError):
            return None
        return picture.render(snapshot, link.scheme)


def coded_matvec(X: MatrixView, w: Any, chunks: Chunks = None) -> da.Array:
    """Return ``X @ w`` as a lazy Dask array.

    On up to 32 workers, its graph has a row-block task for each that has rows to compute, sized
    by that worker's speed, and one task that decodes. With more workers, a wide operand or several
    chunks, each chunk is one task, which calls on the workers itself. Either way it stays right
    whatever workers come and go before or while it is computed.

    Parameters
    ----------
    X : CodedMatrix
        A matrix from `encode` or `open_coded`, or a view of it.
    w : array_like or dask.array.Array
        One- or two-dimensional.
    chunks : int or "auto", optional
        How many rows each chunk of the result has. Chunks are decoded on different workers. By
        default there is one if that fits a worker. "auto" gives about one for each worker.

    Returns
    -------
    dask.array.Array

    Examples
    --------
    >>> y = cec.coded_matvec(X, [1, 1])
    >>> float(y.sum().compute().round(9))
    21.0
    """
    if not isinstance(X, MatrixView):
        raise TypeError(
            f"X must be a CodedMatrix; got {type(X).__name__}. "
            + (
                "The matrix comes first."
                if isinstance(w, MatrixView)
                else "Call dask_cec.encode first."
            )
        )
    return X._lazy(w, chunks)
