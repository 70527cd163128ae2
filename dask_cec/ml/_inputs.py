"""Checking what is passed to `fit`, before anything is encoded."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from distributed import Client, get_client
from sklearn.utils import check_array

from dask_cec import encode
from dask_cec._client import fitting
from dask_cec._inputs import arrays, frames, lazy, order, tables
from dask_cec._inputs.joint import JointRows
from dask_cec._inputs.raw import Derived, Raw
from dask_cec.ml._types import Handle

# The attribute of a scaler's Dask frame that `behind` reads.
MADE_FROM = "_cec_made_from"


def is_handle(X: Any) -> bool:
    """Whether it is a coded matrix or a view of one."""
    return all(hasattr(type(X), name) for name in ("matmat", "objective", "standardized"))


def is_lazy(X: Any) -> bool:
    """Whether it is Dask's, or raw rows that are."""
    return lazy.is_lazy(X.source if isinstance(X, Raw) else X)


def as_matrix(X: Any) -> Any:
    """Return something real with two axes and a known width. Nothing is loaded or made dense."""
    if isinstance(X, Raw | Derived):
        return X
    X = arrays.unlabelled(X)
    refuse_masked(X, "X")
    is_plain = isinstance(X, np.ndarray | list | tuple) or scipy.sparse.issparse(X)
    if is_plain or (not hasattr(X, "shape") and hasattr(X, "__array__")):
        # Whoever reads the values checks them.
        return check_array(X, accept_sparse=True, ensure_all_finite=False, input_name="X")
    if not hasattr(X, "shape") or hasattr(type(X), "X"):
        remedy = "Pass its .X." if hasattr(type(X), "X") else "Open or load the data first."
        raise TypeError(f"X must be a coded matrix or an array; got {type(X).__name__}. {remedy}")
    if isinstance(X, da.Array) and X.ndim == 2:
        X = lazy.with_known_width(X)
    if len(X.shape) != 2:
        raise ValueError(
            f"X must have two axes; got shape {X.shape}. Reshape your data to (samples, features)."
        )
    if any(isinstance(size, Integral) and not size for size in X.shape):
        raise ValueError(
            f"X must have a row and a column at least; got shape {X.shape}. Skip an empty batch."
        )
    if getattr(getattr(X, "dtype", None), "kind", None) == "c":
        raise ValueError("Complex data not supported. Give real and imaginary parts a column each.")
    return X


def refuse_masked(given: Any, name: str) -> None:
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
    if isinstance(X, Raw):
        X = X.dense(X.source) if X.scaling else X.rows(X.source)
    if isinstance(X, Derived):
        raise ValueError(
            "X has other columns or levels than the model, so it can only be scored. Choose the "
            "model's columns, as X[:, model.feature_names_in_] does, or fit again."
        )
    with encode(X, client=running_client()) as handle:
        yield as_matrix(handle)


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
    X = X.base if isinstance(X, Derived) else X
    for name, given in row_data.items():
        if isinstance(given, fitting.StoredRows):
            continue
        if is_handle(X):
            fitting.check_order(X, given, name)
        else:
            order.EncodedOrder().check(given, name)


def column_names(X: Any) -> tuple[str, ...] | None:
    """Return the names that scikit-learn would record for a matrix's columns, if it has any."""
    X = X.matrix if isinstance(X, JointRows) else X
    if is_handle(X):
        return fitting.features(X).names
    names = tuple(getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def is_a_table(X: Any) -> bool:
    """Whether its columns are known only once it is encoded, since some may be categories."""
    X = behind(X)
    return tables.has_text(X.source if isinstance(X, Raw) else X)


def behind(X: Any) -> Any:
    """Return the raw rows that our scaler made a Dask frame of, if it did. They are far smaller."""
    name, raw = vars(X).get(MADE_FROM, (None, X)) if frames.is_dask_frame(X) else (None, X)
    return raw if name is None or name == frames.name_of(X) else X


@contextmanager
def encoded_table(X: Any, row_data: dict[str, Any]) -> Iterator[tuple[Handle, dict[str, Any]]]:
    """Give a handle on a frame for the while, and its row data. Dask's is stored beside it."""
    X = behind(X)
    frame = X.source if isinstance(X, Raw) else X
    is_lazy = lazy.is_lazy(frame)
    beside = {name: v for name, v in row_data.items() if is_lazy and lazy.is_lazy(v)}
    with encode(frame, row_data=beside, client=running_client()) as handle:
        view = as_matrix(handle)
        if isinstance(X, Raw):
            if X.scaling is None or column_names(handle) != X.features.names:
                raise ValueError(
                    "These rows have other columns or levels than the scaler was fitted to. Encode "
                    "them, and fit the pipeline to the handle."
                )
            center, scale = (np.broadcast_to(values, X.width) for values in X.scaling)
            view = handle.standardized(center, scale)
        yield view, row_data | dict(handle.row_data)
