"""Checking people's arguments, and turning them into arrays."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dask_cec._errors import whole_number
from dask_cec._inputs import arrays, frames, locality, sparse
from dask_cec._inputs.arrays import as_numpy, check_dtype, is_xarray, package_of
from dask_cec._protocol.internals import graphs
from dask_cec._protocol.internals.graphs import Task, TaskRef
from dask_cec._types import Array


def as_sliceable(given: Any, name: str, *, keeps_sparse: bool = False) -> Any:
    """Return a Dask, sparse or pandas object, or one with a shape, a dtype and slicing.

    No file is read. ``keeps_sparse`` is for the matrix, whose sparse blocks stay so.
    """
    if is_xarray(given):
        given = getattr(given, "variable", given)
        # Unless it is chunked, asking for its data would load it whole.
        given = given if given.chunks is None else given.data
    if frames.is_dask_frame(given):
        return _from_dask_frame(given, name, keeps_sparse)
    if isinstance(given, da.Array):
        check_dtype(given.dtype, name)
        return given if keeps_sparse or not arrays.is_sparse(given._meta) else _dense(given, name)
    if arrays.is_sparse(given) or frames.is_pandas(given):
        return given
    require_present(given)
    return given if _is_sliceable(given) else as_numpy(given, name)


def require_present(given: Any) -> None:
    """Refuse what reads a Zarr array that is gone."""
    if isinstance(given, da.Array):
        locality.require_present(graphs.graph_of(given)[0])
    elif may_read_zarr(given):
        locality.require_present(given)


def may_read_zarr(given: Any) -> bool:
    """Whether it is a lazy array of a package that may keep it in Zarr."""
    return package_of(given) in ("anndata", "xarray", "zarr") and _is_sliceable(given)


def as_array(given: Any, name: str) -> Array | da.Array:
    """Return a dense, unmasked, numeric NumPy array, or a Dask array, which is not computed."""
    if type(given) is not np.ndarray:
        given = as_sliceable(given, name)
        if isinstance(given, da.Array):
            return given
        if len(given.shape) and not arrays.is_sparse(given) and not frames.is_pandas(given):
            given = given[:]
    return as_numpy(given, name)


def _from_dask_frame(frame: Any, name: str, keeps_sparse: bool) -> da.Array:
    """Return a Dask frame's values as a Dask array.

    Dask's own conversion makes objects of mixed and nullable columns.
    """
    dtype = frames.dtype_of(frame._meta, name)
    check_dtype(dtype, name)
    graph, keys = graphs.partitions_of(frame)
    convert = sparse.from_frame if keeps_sparse else partial(as_numpy, name=name)
    stem = graphs.new_name("cec-values")
    widths = frame._meta.shape[1:]
    column_index = (0,) if widths else ()  # a series has none
    blocks = [Task((stem, n, *column_index), convert, TaskRef(key)) for n, key in enumerate(keys)]
    chunks = (np.nan,) * len(keys), *((width,) for width in widths)
    graph = graphs.extended(graph, stem, blocks)
    return graphs.array_of(graph, stem, chunks, dtype)


def _dense(array: da.Array, name: str, graph: Any = None, keys: Any = None) -> da.Array:
    """Return a Dask array with dense blocks. A ``graph`` and ``keys`` stand in for its own."""
    if graph is None:
        graph, keys = graphs.graph_of(array)
    convert = partial(arrays.dense, name=name)
    graph, stem, _ = graphs.mapped(graph, keys, "cec-dense", convert)
    return graphs.array_of(graph, stem, array.chunks, array.dtype)


def computed(array: da.Array, name: str) -> Array:
    """Compute a Dask array, where `locality` says, and check the result."""
    graph, keys = graphs.graph_of(array, optimized=True)
    return arrays.assemble(locality.compute(graph, keys, locality.scheduler()), name)


def for_arithmetic(array: da.Array, name: str) -> Array | da.Array:
    """Return an array that Dask's own operations may use: safe to send, dense, in whole rows."""
    if np.isnan(array.shape).any():
        return computed(array, name)
    graph, keys = graphs.graph_of(array)
    sendable = locality.for_workers(graph)
    if sendable is None:
        return computed(array, name)
    array = _dense(array, name, sendable, keys)
    if array.ndim == 2 and array.numblocks[1] > 1:
        array = graphs.rechunked(array, (max(array.chunks[0]), -1))
    return array


def as_operand(given: Any, matrix_shape: tuple[int, int]) -> Array:
    """Return the operand of an eager product. A wrong shape is named before any computing."""
    operand = as_array(given, "The operand")
    if isinstance(operand, da.Array):
        arrays.check_operand(operand.shape, matrix_shape)
        operand = computed(operand, "The operand")
    arrays.check_operand(operand.shape, matrix_shape)
    return operand


def as_column_values(given: Any, name: str, columns: int, kinds: str) -> Array:
    """Return a standardised view's own copy of ``center`` or ``scale``."""
    values = as_array(given, name)
    values = computed(values, name) if isinstance(values, da.Array) else values
    if values.shape != (columns,):
        raise ValueError(
            f"{name} must be True, False, or a vector with one entry for each of the {columns} "
            f"columns; got shape {values.shape}."
        )
    if values.dtype.kind not in kinds:
        raise TypeError(f"{name} must be real; got dtype {values.dtype}.")
    bad = ~np.isfinite(values)
    if name == "scale":
        bad |= values == 0
    if bad.any():
        raise ValueError(
            f"{name} has {values[bad][0]} for column {bad.argmax()}. Give finite numbers; a "
            "center of 0 and a scale of 1 leave a column as it is."
        )
    return values.astype(np.result_type(values.dtype, np.float64))


def _is_sliceable(value: object) -> bool:
    """Whether it has a shape, a dtype and slicing."""
    # By its type first: a property may read a file, and a Delayed has every attribute.
    kind = type(value)
    has_dtype = hasattr(kind, "dtype") or hasattr(value, "dtype")
    is_indexed = hasattr(kind, "__getitem__") and not isinstance(value, Mapping)
    return is_indexed and has_dtype and isinstance(getattr(value, "shape", None), Sequence)


def check_sigma(sigma: object) -> int | dict[str, int] | None:
    """Return the argument ``sigma``, checked, with any workers' names as strings."""
    if sigma is None:
        return None
    if isinstance(sigma, Mapping):
        return {
            str(worker): whole_number(f"sigma[{worker!r}]", count, minimum=0)
            for worker, count in sigma.items()
        }
    if isinstance(sigma, list | tuple | np.ndarray):
        raise TypeError(
            f"sigma must be one count, or a mapping from worker name to count; got {sigma!r}."
        )
    return whole_number("sigma", sigma, minimum=1)


def require_finite_offsets(offset: Array) -> None:
    """Refuse an offset that is NaN or infinite, and name its row."""
    is_finite = np.isfinite(offset)
    if not is_finite.all():
        raise ValueError(
            f"offset has {offset[~is_finite][0]:g} at row {np.argwhere(~is_finite)[0, 0]}, and "
            "must be finite. If it is log(exposure), drop the rows that have no exposure."
        )
