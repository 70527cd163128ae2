"""Views of a matrix, and the steps and statistics that every handle and view has."""

import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import dask.array as da
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from dask_cec._client.objectives import NamedObjective, Objective
from dask_cec._client.products import Products
from dask_cec._client.statistics import moments
from dask_cec._client.stored_rows import RowDataArrays, checked_weights
from dask_cec._client.subsets import names_in, parse_key, split_key
from dask_cec._client.view_spec import Standardization
from dask_cec._client.view_steps import ViewSteps
from dask_cec._inputs import arguments
from dask_cec._kernels.moments import Moments

if TYPE_CHECKING:
    from dask_cec._client.operators import GramOperator


class MatrixView(Products):
    """A way of seeing a coded matrix, such as its standardised form. It shares the shards."""

    # Or Python would iterate by asking for row 0.
    __iter__ = None

    def __getitem__(self, key: Any) -> Self:
        """Return a view of some rows or columns: a slice, a mask, or indices with no repeats.

        Columns may also go by name, and a category's name stands for all its levels.
        """
        view = self._view
        parts = split_key(key)
        if names := names_in(parts[1]):
            parts[1] = view.features.places(names)
        for axis, part in enumerate(parts):
            self._check_order(part, "The index", axis, is_operand=True)
        for axis, index in enumerate(parse_key(parts, self.shape)):
            view = view if index is None else view.narrowed(axis, index)
        return type(self)(view)

    @property
    def scheme(self) -> str:
        """How the matrix outlives workers: "coded" or "replicated"."""
        return self._matrix.spec.manifest.scheme

    @property
    def columns(self) -> list[str] | None:
        """The columns' names, or None if they have none. A level's is like ``region[north]``."""
        names = self._view.features.names
        return None if names is None else list(names)

    @property
    def row_data(self) -> Mapping[str, da.Array]:
        """Our rows of what `encode` stored as ``row_data``, by name.

        Where a fit, `gram` or `objective` gets nothing but these, workers read their own rows.
        """
        return RowDataArrays(self._view)

    def gram(self, weights: Any = None) -> "GramOperator":
        """Return an operator for ``conj(X).T @ diag(weights) @ X``.

        A product with it moves only short vectors, however tall the matrix is.

        Parameters
        ----------
        weights : array_like or dask.array.Array, optional
            One real number for each row. Each worker is sent its own rows, once.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It also has ``toarray()``, which takes one pass over the matrix.

        Examples
        --------
        >>> X.gram([1, 0, 1]).toarray()
        array([[26., 32.],
               [32., 40.]])
        """
        from dask_cec._client.operators import GramOperator

        self._check_order(weights, "weights")
        row_data = {} if weights is None else {"weights": checked_weights(weights, self._view)}
        return GramOperator(ViewSteps(self._view, row_data))

    def objective(
        self,
        loss: Any,
        *row_data: Any,
        intercept: bool = False,
        offset: Any = None,
        power: float | None = None,
    ) -> Objective:
        """Return a function of ``w`` that gives a loss, summed over the rows, and its gradient.

        A call moves only short vectors, however tall the matrix is.

        Parameters
        ----------
        loss : str or callable
            "squared", "logistic", "poisson", "tweedie" or "multinomial". The row data is then the
            labels, and perhaps a weight for each row. Or a function of your own:
            ``loss(z, *rows)`` gets some rows of ``X @ w``, and the same rows of each array in
            ``row_data``. It returns each row's loss, its derivative by z, and for a Hessian its
            second derivative. It runs on workers, on any subsets of the rows, in any order, and
            perhaps twice. If ``w`` has several columns then so has z, and the loss is still one
            number for each row.
        *row_data : array_like or dask.array.Array
            Arrays with an entry for each row, such as labels. Each worker is sent its own rows,
            once, and keeps them for as long as the function exists.
        intercept : bool
            Whether ``w`` has one more row, the last, which is added to every row of z.
        offset : array_like or dask.array.Array, optional
            For a named loss: row data that is added to z, such as the logarithm of an exposure.
        power : float, optional
            For "tweedie", whose link is the logarithm: 1 or more, and by default 1.5.

        Returns
        -------
        callable
            ``value, gradient = f(w)``, as ``scipy.optimize.minimize(f, w, jac=True)`` wants.
            ``f.hessian(w)`` is an operator like `gram`'s, on ``w.ravel()``.

        Examples
        --------
        >>> X.objective("squared", [1, 1, 1])([0, 0])
        (1.5, array([ -9., -12.]))
        >>> X.objective(lambda z, y: ((z - y) ** 2 / 2, z - y), [1, 1, 1])([0, 0])
        (1.5, array([ -9., -12.]))
        """
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(f"intercept must be True or False; got {intercept!r}.")
        for number, array in enumerate(row_data):
            self._check_order(array, f"row_data[{number}]")
        self._check_order(offset, "offset")
        if isinstance(loss, str):
            return NamedObjective(self._view, loss, row_data, bool(intercept), offset, power)
        if offset is not None or power is not None:
            raise TypeError(
                "offset and power are for the named losses. Pass an offset to your own loss as "
                "row data, and add it to z there."
            )
        return Objective(self._view, loss, row_data, bool(intercept))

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
        if len(axes) == 1:
            return moments(self._view, axes[0])
        standard = self._view.standard
        found = moments(self._view, self._view.stored_axis(standard.axis if standard else 0))
        return found.pooled() if len(found.mean) else Moments(0, *np.full(2, np.nan))

    def standardized(self, center: Any = True, scale: Any = True) -> "MatrixView":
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
            It has the products, steps and views of a matrix, and its columns' statistics.

        Examples
        --------
        >>> X.standardized(scale=False).matvec([1, 0]).round(9) + 0
        array([-2.,  0.,  2.])
        """
        view = self._view
        columns = self.shape[1]
        if view.standard is not None and view.standard.axis != view.transposed:
            raise TypeError("A view can be standardised along one axis, and this one's rows are.")
        flag_types = (bool, np.bool_, type(None))
        offset = None
        divisor = None
        for name, given in (("center", center), ("scale", scale)):
            self._check_order(given, name, axis=1, is_operand=True)
        if not isinstance(center, flag_types):
            offset = arguments.as_column_values(center, "center", columns, "biuf" + self.dtype.kind)
        if not isinstance(scale, flag_types):
            divisor = arguments.as_column_values(scale, "scale", columns, "biuf")
        if offset is None and center and self.shape[0] > 0:
            offset = self._moments(0).mean
        if divisor is None and scale:
            moments = self._moments(0)
            divisor = np.sqrt(moments.squares / max(moments.count, 1))
            # A spread within the mean's own rounding is none.
            rounding = 10 * np.finfo(float).eps * np.abs(moments.mean)
            varies = divisor > rounding
            divisor[~varies] = 1
        if offset is not None and view.conjugated:
            offset = offset.conj()
        standard = Standardization(int(view.transposed), offset, divisor, uuid.uuid4().hex)
        if view.standard:
            standard = view.standard.then(standard)
        return MatrixView(replace(view, standard=standard))

    def __dask_tokenize__(self) -> tuple[object, ...]:
        view = self._view
        standard = view.standard and view.standard.token
        return (
            "dask-cec",
            self._matrix.handle,
            view.transposed,
            view.conjugated,
            standard,
            view.subset.token,
        )

    def __repr__(self) -> str:
        view = self._view
        spec = self._matrix.spec
        layout = spec.manifest.layout
        released = " released" if self._matrix.is_released else ""
        text = (
            f"<CodedMatrix shape={layout.shape} dtype={layout.kept_as} "
            f"data_shards={layout.data_shards} store={spec.location}{released}>"
        )
        # What follows is an expression that would make this view from the matrix.
        if view.subset.token:
            rows, columns = ("all" if i is None else f"{len(i):,}" for i in view.subset.indices)
            text += f"[{rows} rows, {columns} columns]"
        needs_transpose = view.transposed
        if view.standard:
            if view.standard.axis == 1:
                text += ".T"
                needs_transpose = not needs_transpose
            text += ".standardized()"
        if view.conjugated:
            text += ".H"
            needs_transpose = not needs_transpose
        if needs_transpose:
            text += ".T"
        return text
