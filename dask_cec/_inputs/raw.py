"""Rows that are yet to be laid out in a fitted model's columns. Workers may get these objects."""

import uuid
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

import distributed
import numpy as np

from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._errors import CECWarning, warn
from dask_cec._inputs.features import Features
from dask_cec._protocol.internals import on_worker
from dask_cec._store.schema import Level
from dask_cec._types import Array

# The calls, such as a `predict`, whose unseen levels this process has warned of.
_WARNED: deque[str] = deque(maxlen=256)


@dataclass(frozen=True)
class Derived:
    """``(base @ selection + shift) / scale``, which only multiplies. ``base`` may be a handle."""

    base: Any
    # A SciPy array. None is the identity.
    selection: Any
    shift: Array
    scale: Array | float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape[0], len(self.shift)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(float)

    def __getitem__(self, rows: Any) -> "Derived":
        return replace(self, base=self.base[rows])

    def standardized(self, center: Array | float, scale: Array | float) -> "Derived":
        return replace(self, shift=self.shift - center * self.scale, scale=self.scale * scale)

    def on_base(self, operand: Array) -> tuple[Array, Array]:
        """Return what multiplies the base, and what is added, to give our product."""
        scaled = (operand.T / self.scale).T
        return scaled if self.selection is None else self.selection @ scaled, self.shift @ scaled

    def matmat(self, operand: Array) -> Array:
        columns, added = self.on_base(operand.reshape(len(operand), -1))
        times = self.base.matmat if hasattr(self.base, "matmat") else self.base.__matmul__
        return np.asarray(times(columns) + added).reshape(self.shape[0], *operand.shape[1:])

    matvec = matmat

    def std(self, axis: int) -> Array:
        raise TypeError("Derived rows have no statistics.")


class UnseenLevels(dict[str, list[Level]]):
    """Some levels that a model lacks, by category."""

    def message(self) -> str:
        examples = (f"{name!r}, such as {levels[0]!r}" for name, levels in self.items())
        return (
            f"X has levels that the fit did not see, in column {'; and '.join(examples)}. Each "
            "counts as none of the known levels. Fit again to give them coefficients."
        )


@dataclass(frozen=True)
class Raw:
    """A frame or an array, in memory or lazy, with what makes each block of it a model's rows."""

    source: Any
    features: Features
    width: int
    # Whether the source is a frame whose columns go by name.
    is_by_name: bool
    # What is then subtracted from each column, and what it is divided by.
    scaling: tuple[Array | float, Array | float] | None = None
    _call: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def shape(self) -> tuple[Any, int]:
        return self.source.shape[0], self.width

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.dense(self.source).astype(dtype or float, copy=False)

    def needed(self) -> Any:
        """Return the source, less any columns that are not used."""
        if not self.is_by_name:
            return self.source
        names = set(self.features.sources)
        return self.source[[label for label in self.source.columns if str(label) in names]]

    def without_source(self) -> "Raw":
        """Return what a task needs."""
        return replace(self, source=None)

    def rows(self, block: Any) -> Any:
        """Return a block's rows as NumPy, SciPy or `Derived`."""
        unseen = UnseenLevels()
        if self.is_by_name:
            rows = self.features.of_frame(block, unseen.__setitem__)
        else:
            rows = self.features.of_array(block)
        if unseen and self._call not in _WARNED:
            _WARNED.append(self._call)
            _warn_the_caller(self._call, unseen.message())
        if self.scaling is None:
            return rows
        center, scale = self.scaling
        if isinstance(rows, np.ndarray):
            return (rows - center) / scale
        return Derived(rows, None, np.zeros(self.width)).standardized(center, scale)

    def dense(self, block: Any) -> Array:
        """As `rows`, in an array."""
        rows = replace(self, scaling=None).rows(block)
        rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
        if self.scaling is not None:
            rows -= self.scaling[0]
            rows /= self.scaling[1]
        return np.asarray(rows)


def _warn_the_caller(call: str, message: str) -> None:
    """Warn here, or from a task have the client warned, unless another worker has done that."""
    try:
        worker = distributed.get_worker()
    except ValueError:
        warn(message)
    else:
        SchedulerLink(worker).run(on_worker.warn_clients_once(worker, CECWarning(message), call))
