"""Checking what is passed to `fit`, before anything is encoded."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from distributed import Client, get_client
from sklearn.utils import check_array, column_or_1d

from dask_cec import encode
from dask_cec._client import fitting
from dask_cec._inputs import arguments, arrays, frames, lazy, order
from dask_cec._inputs.tables import Table
from dask_cec.ml._types import Array, Handle


class RowData(NamedTuple):
    """What a linear model has for each row, besides its columns."""

    y: Array
    weights: Array | None = None
    offset: Array | None = None

    def take(self, rows: Any) -> "RowData":
        y, weights, offset = (None if values is None else values[rows] for values in self)
        assert y is not None
        return RowData(y, weights, offset)

    @property
    def has_weight(self) -> Array | None:
        """Which rows have a weight above zero. None if all do."""
        return None if self.weights is None or self.weights.all() else self.weights > 0

    def with_weight(self) -> "RowData":
        """Return the rows that have a weight above zero."""
        kept = self.has_weight
        return self if kept is None else self.take(kept)

    def mean(self) -> Array:
        """Return that of y. It goes by the first row, so that a constant comes out exactly."""
        y, weights, _ = self.with_weight()
        return np.asarray(y[0] + np.average(y - y[0], axis=0, weights=weights))

    def variances(self, mean: Array | None = None) -> Array:
        """Return the mean squared distance of y from ``mean``, by default its own."""
        with np.errstate(over="ignore"):
            squares = (self.y - (self.mean() if mean is None else mean)) ** 2
            return np.asarray(np.average(squares, axis=0, weights=self.weights))


def is_handle(X: Any) -> bool:
    """Whether it is a coded matrix or a view of one."""
    return all(hasattr(type(X), name) for name in ("matmat", "objective", "standardized"))


def as_matrix(X: Any) -> Any:
    """Return something real with two axes and a known width. Nothing is loaded or made dense."""
    X = arrays.unlabelled(X)
    _refuse_masked(X, "X")
    is_plain = isinstance(X, np.ndarray | list | tuple) or scipy.sparse.issparse(X)
    if is_plain or (not hasattr(X, "shape") and hasattr(X, "__array__")):
        # Whoever reads the values checks them.
        return check_array(X, accept_sparse=True, ensure_all_finite=False, input_name="X")
    if not hasattr(X, "shape") or hasattr(type(X), "X"):
        remedy = "Pass its .X." if hasattr(type(X), "X") else "Open or load the data first."
        raise TypeError(f"X must be a coded matrix or an array; got {type(X).__name__}. {remedy}")
    if isinstance(X, da.Array) and X.ndim == 2:
        X = lazy.with_known_width(X)
    if len(X.shape) != 2 or any(isinstance(size, Integral) and not size for size in X.shape):
        raise ValueError(
            f"X must have two axes, with a row and a column at least; got shape {X.shape}. "
            "Reshape your data to (samples, features)."
        )
    if getattr(getattr(X, "dtype", None), "kind", None) == "c":
        raise ValueError("Complex data not supported. Give real and imaginary parts a column each.")
    return X


def _refuse_masked(given: Any, name: str) -> None:
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        raise ValueError(f"{name} has masked entries. Drop those rows, or impute values.")


@contextmanager
def encoded(X: Any) -> Iterator[Handle]:
    """Give a handle on ``X``, encoding it for the while unless it is one.

    Only what is encoded here is released: releasing a view would release its whole matrix.
    """
    if is_handle(X):
        yield X
        return
    with encode(X, client=running_client()) as handle:
        yield fitting.named(as_matrix(handle), column_names(X))


def running_client() -> Client:
    """Return the current Dask client, or say that a fit needs one."""
    try:
        return get_client()
    except ValueError:
        raise ValueError(
            "No Dask client is running, and a fit runs on a cluster's workers. Start one with "
            "dask.distributed.Client(). A fitted model predicts without one."
        ) from None


def check_order(X: Any, **row_data: Any) -> None:
    """Check labels and weights against a handle, or against a matrix that is not Dask's."""
    for name, given in row_data.items():
        if is_handle(X):
            fitting.check_order(X, given, name)
        else:
            order.EncodedOrder().check(given, name)


def in_memory(values: Any, name: str) -> Any:
    """Load labels or weights. pandas' own types become NumPy's of the same kind."""
    if lazy.is_lazy(values):
        values = lazy.loaded(values)
    elif dask.is_dask_collection(values):
        values = values.compute()
    elif arguments.may_read_zarr(values):
        arguments.require_present(values)
        values = arrays.loaded(values[...])
    _refuse_masked(values, name)
    return frames.plain_values(values, name) if frames.is_pandas(values) else values


def require_rows(X: Any, **row_data: Array | None) -> None:
    """Refuse row data of another length than ``X``, if that is known before it is encoded."""
    height = X.shape[0]
    for name, array in row_data.items():
        if array is not None and isinstance(height, Integral) and len(array) != height:
            raise ValueError(
                f"X has {height} rows and {name} has {len(array)}: inconsistent numbers of "
                "samples. Give one entry for each row."
            )


def _given_targets(y: Any) -> Any:
    if y is None:
        # scikit-learn's checks look for these words.
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    return in_memory(y, "y")


def as_targets(y: Any, *, several: bool) -> Array:
    """Return ``y`` as floats. It may have a column for each target only with ``several``."""
    targets: Array = check_array(_given_targets(y), ensure_2d=False, dtype=float, input_name="y")
    return targets if several else column_or_1d(targets, warn=True)


def as_labels(y: Any) -> tuple[Array, Array]:
    """Return the classes in order, and each row's index among them, in a narrow type."""
    labels = column_or_1d(_given_targets(y), warn=True)
    if labels.dtype.kind == "O":
        # Sorting a million objects takes longer than the fit.
        distinct = set(labels.tolist())
        if not all(isinstance(label, str) for label in distinct):
            raise ValueError(
                "Unknown label type: y holds objects that are not all strings. Drop the rows with "
                "no label, and convert the rest to strings or whole numbers."
            )
        code_of = {label: code for code, label in enumerate(sorted(distinct))}
        codes = np.fromiter(map(code_of.__getitem__, labels), np.intp, len(labels))
        return np.array(list(code_of), object), codes
    classes = np.unique(labels)
    check_array(classes, ensure_2d=False, dtype=None, input_name="y")
    if classes.dtype.kind == "f" and (classes % 1).any():
        raise ValueError(
            f"Unknown label type: y is continuous, with values like {classes[classes % 1 > 0][0]}. "
            "Give classes as whole numbers or strings, or fit a regressor."
        )
    if len(classes) == 2:
        return classes, labels == classes[1]
    return classes, classes.searchsorted(labels).astype(np.min_scalar_type(len(classes)))


def as_weights(given: Any, rows: int) -> Array | None:
    """Return ``sample_weight`` as a checked float for each row, or None."""
    if given is None:
        return None
    given = np.full(rows, given) if np.isscalar(given) else in_memory(given, "sample_weight")
    weights: Array = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(
            f"sample_weight must have one number for each of the {rows} rows; got shape "
            f"{weights.shape}."
        )
    if weights.min() < 0:
        raise ValueError(f"sample_weight has {weights.min():g}. Give weights of 0 or more.")
    if not weights.any():
        raise ValueError("Every sample weight is zero. Give some row a weight above zero.")
    return weights


def as_offsets(given: Any, rows: int, outputs: int) -> Array | None:
    """Return ``offset`` as checked floats, with an axis for the outputs if there are several."""
    if given is None:
        return None
    offset = np.asarray(in_memory(given, "offset"))
    if offset.dtype.kind not in "biuf":
        raise ValueError(f"offset must be real numbers; got dtype {offset.dtype}.")
    shape = (rows,) if outputs == 1 else (rows, outputs)
    if outputs == 1 and offset.shape in ((), (rows, 1)):
        offset = np.broadcast_to(offset.reshape(-1), shape)
    if offset.shape != shape:
        each = "row" if outputs == 1 else "row and class"
        raise ValueError(
            f"offset must have one number for each {each}, in the shape {shape}; got shape "
            f"{offset.shape}."
        )
    arguments.require_finite_offsets(offset)
    return offset.astype(float, copy=False)


def weighted_rows(X: Handle, rows: RowData) -> tuple[Handle, RowData]:
    """Leave out the rows of no weight, so that they do not count in the columns' statistics."""
    require_rows(X, y=rows.y)
    kept = rows.has_weight
    return (X, rows) if kept is None else (X[kept], rows.take(kept))


def column_names(X: Any) -> tuple[str, ...] | None:
    """Return the names that scikit-learn would record for a matrix's columns, if it has any."""
    X = X.matrix if isinstance(X, Table) else X
    if is_handle(X):
        return fitting.column_names(X)
    names = tuple(getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None
