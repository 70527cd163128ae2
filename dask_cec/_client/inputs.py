"""Checking people's arguments, and turning them into arrays."""

import uuid
from collections.abc import Mapping
from typing import Any

import dask
import dask.array as da
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.core import flatten

from dask_cec._client import travel
from dask_cec._errors import whole_number
from dask_cec._protocol import arrays, graph_internals
from dask_cec._protocol.arrays import as_numpy, check_dtype, is_xarray, package_of, refuse_sparse
from dask_cec._protocol.graph_internals import Task, TaskRef
from dask_cec._types import Array
from dask_cec._worker.tasks import unchanged


def as_sliceable(given: Any, name: str) -> Any:
    """Return a Dask array, or something with a shape, a dtype and slicing. No file is read."""
    if is_xarray(given):
        given = getattr(given, "variable", given)
        # Unless it is chunked, asking for its data would load it whole.
        given = given if given.chunks is None else given.data
    if dask.is_dask_collection(given) and hasattr(given, "to_dask_array"):
        refuse_sparse(given._meta, name)
        given = given.to_dask_array()
    if isinstance(given, da.Array):
        refuse_sparse(given._meta, name)
        check_dtype(given.dtype, name)
        return given
    refuse_sparse(given, name)
    if package_of(given) in ("xarray", "zarr"):
        travel.require_present(given)
    return given if _is_sliceable(given) else as_numpy(given, name)


def as_array(given: Any, name: str) -> Array | da.Array:
    """Return a dense, unmasked, numeric NumPy array, or a Dask array, which is not computed."""
    if type(given) is not np.ndarray:
        given = as_sliceable(given, name)
        if isinstance(given, da.Array):
            return given
        given = given[:] if len(given.shape) else given
    return as_numpy(given, name)


def computed(array: da.Array, name: str) -> Array:
    graph, keys = graph_internals.graph_of(array, optimized=True)
    return arrays.assemble(travel.compute(graph, keys, get_scheduler() or dask.threaded.get), name)


def for_arithmetic(array: da.Array, name: str) -> Array | da.Array:
    """Return an array that Dask's own operations may use: safe to send, and in whole rows."""
    if np.isnan(array.shape).any():
        return computed(array, name)
    if array.ndim == 2 and array.numblocks[1] > 1:
        array = graph_internals.rechunked(array, (max(array.chunks[0]), -1))
    graph, keys = graph_internals.graph_of(array)
    if (sendable := travel.for_workers(graph)) is None:
        return computed(array, name)
    if sendable is graph:
        return array
    stem = f"cec-witnessed-{uuid.uuid4().hex}"
    blocks = [Task((stem, *key[1:]), unchanged, TaskRef(key)) for key in flatten(keys)]
    graph = graph_internals.extended(sendable, stem, blocks)
    return graph_internals.array_of(graph, stem, array.chunks, array.dtype)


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
    if (bad := ~np.isfinite(values) | ((values == 0) & (name == "scale"))).any():
        raise ValueError(
            f"{name} has {values[bad][0]} for column {bad.argmax()}. Give finite numbers; a "
            "center of 0 and a scale of 1 leave a column as it is."
        )
    return values.astype(np.result_type(values.dtype, np.float64))


def _is_sliceable(value: object) -> bool:
    wanted = "shape", "dtype", "__getitem__"
    return package_of(value) != "pandas" and all(hasattr(value, name) for name in wanted)


def check_sigma(sigma: object) -> int | dict[str, int] | None:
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
