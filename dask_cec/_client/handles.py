"""The handle that users hold."""

import uuid
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client
from numpy.lib.array_utils import normalize_axis_tuple

from dask_cec._client import graph, pinned
from dask_cec._client.chunking import Chunks
from dask_cec._client.forms import Standard
from dask_cec._client.products import MatrixView
from dask_cec._client.reservation import find_client
from dask_cec._client.steps import moments_of
from dask_cec._coding.moments import Moments
from dask_cec._display import picture
from dask_cec._errors import released
from dask_cec._inputs import arguments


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

    @property
    def scheme(self) -> str:
        """How the matrix outlives workers: "coded" or "replicated"."""
        return self._matrix.spec.manifest.scheme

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

    def mean(self, axis: int | None = None) -> Any:
        """Return the mean, as NumPy does. It takes one pass, which `std` shares, and is remembered.

        Parameters
        ----------
        axis : {None, 0, 1}
            0 gives each column's mean, 1 each row's, and None that of all the entries.

        Returns
        -------
        numpy.ndarray or scalar

        Examples
        --------
        >>> X.mean(axis=0)
        array([3., 4.])
        """
        return self._moments(axis).mean.astype(self.dtype)

    def std(self, axis: int | None = None, *, ddof: float = 0) -> Any:
        """Return the standard deviation, as NumPy does. It stays accurate beside a large mean.

        Parameters
        ----------
        axis : {None, 0, 1}
            0 gives each column's, 1 each row's, and None that of all the entries.
        ddof : float
            The divisor is the number of entries less this.

        Returns
        -------
        numpy.ndarray or scalar

        Examples
        --------
        >>> X.std(axis=1)
        array([0.5, 0.5, 0.5])
        """
        found = self._moments(axis)
        with np.errstate(all="ignore"):
            spread = np.sqrt(found.squares / max(found.count - ddof, 0))
        return spread.astype(np.finfo(self.dtype).dtype)

    def _moments(self, axis: int | None) -> Moments:
        axes = normalize_axis_tuple((0, 1) if axis is None else axis, 2)
        if not axes:
            raise ValueError("axis must name an axis, or be None; got ().")
        if len(axes) == 2:
            found = moments_of(self._matrix, 0)
            found = found.pooled() if len(found.mean) else Moments(0, *np.full(2, np.nan))
        else:
            found = moments_of(self._matrix, axes[0] ^ self._form.transposed)
        return replace(found, mean=found.mean.conj()) if self._form.conjugated else found

    def standardized(self, center: Any = True, scale: Any = True) -> MatrixView:
        """Return a view of ``(X - center) / scale`` that copies nothing.

        Parameters
        ----------
        center : bool or array_like
            What to subtract from each column. True is its mean.
        scale : bool or array_like
            What to divide each column by. True is its standard deviation, or 1 if it is constant.

        Returns
        -------
        MatrixView
            It has the products, ``T``, ``H``, `operator`, `gram` and `objective` of a matrix.

        Examples
        --------
        >>> X.standardized(scale=False).matvec([1, 0]).round(9) + 0
        array([-2.,  0.,  2.])
        """
        form, columns = self._form, self.shape[1]
        flags = bool, np.bool_, type(None)
        offset = divisor = None
        if not isinstance(center, flags):
            offset = arguments.as_column_values(center, "center", columns, "biuf" + self.dtype.kind)
        if not isinstance(scale, flags):
            divisor = arguments.as_column_values(scale, "scale", columns, "biuf")
        if offset is None and center:
            offset = self._moments(0).mean if self.shape[0] else None
        if divisor is None and scale:
            found = self._moments(0)
            divisor = np.sqrt(found.squares / max(found.count, 1))
            # A spread within the mean's own rounding is none.
            divisor[~(divisor > 10 * np.finfo(float).eps * np.abs(found.mean))] = 1
        if offset is not None and form.conjugated:
            offset = offset.conj()
        standard = Standard(int(form.transposed), offset, divisor, uuid.uuid4().hex)
        return MatrixView(replace(form, standard=standard))

    def to_dask_array(self) -> da.Array:
        """Return the matrix itself, read from the store and checked against its checksums.

        Returns
        -------
        dask.array.Array
            With one chunk for each stripe of the store. A replicated matrix comes back as it is
            kept: with integers at their own width, and in SciPy CSR chunks if it is sparse.

        Examples
        --------
        >>> X.to_dask_array()[0].compute()
        array([1., 2.])
        """
        if self._matrix.is_released and self._matrix.is_temporary:
            raise released()
        return graph.stored(self._matrix.spec, self._form.transposed, self._form.conjugated)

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

    Its graph has one row-block task for each worker, sized by that worker's speed, and one task
    that decodes. It stays right whatever workers come and go before or while it is computed.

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
