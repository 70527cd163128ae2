"""What a step does with each slab of rows. A fold is called on any rows, in any order.

It gets ``z``, a slab of ``X @ w``, then None, then the same rows of its row data. With no w, ``z``
is the matrix's own rows, and a `Where` takes None's place. It returns a summary, which is added
to the other slabs', and the weights to multiply the transpose by. Either may be None.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_cec._kernels.csr import Csr, Rows
from dask_cec._types import Array

Fold = Callable[..., tuple[Any, Array | None]]

_DOUBLE = np.dtype(float)


class Where(NamedTuple):
    """Which of the matrix's rows a slab is."""

    rows: slice | Array
    # The precision that the rows were decoded in; zero for a data shard's own.
    rounding: float = 0.0


@dataclass(frozen=True)
class Loss:
    """A user's function, with what it returns checked."""

    function: Callable[..., Any]

    @property
    def name(self) -> str:
        function = getattr(self.function, "func", self.function)  # inside a partial
        return repr(getattr(function, "__name__", type(function).__name__))

    def __call__(self, z: Array, where: None, *rows: Array) -> tuple[float, Array]:
        found = self.function(z, *rows)
        try:
            # This runs for every slab, so the usual case comes first.
            losses, derivative = found
            usual = derivative.shape == z.shape and losses.shape == z.shape[:1]
            if usual and losses.dtype is derivative.dtype is _DOUBLE and type(found) is tuple:
                return float(np.add.reduce(losses)), np.asarray(derivative)
        except (TypeError, ValueError, AttributeError):
            pass
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise TypeError(
                "loss must return two arrays, each row's loss and its derivative by z; got "
                f"{type(found).__name__}."
            )
        losses = np.asarray(found[0])
        derivative = np.asarray(found[1])
        if losses.shape != z.shape[:1] and (z.shape[1:] != (1,) or losses.shape != z.shape):
            raise ValueError(
                f"For z of shape {z.shape}, loss returned losses of shape {losses.shape}; they "
                f"must have shape {z.shape[:1]}. Return one number for each row, not their sum."
            )
        if derivative.shape != z.shape:
            raise ValueError(
                f"For z of shape {z.shape}, loss returned a derivative of shape "
                f"{derivative.shape}; it must have the shape of z. Check how row data broadcasts."
            )
        if losses.dtype.kind not in "biuf" or derivative.dtype.kind not in "biuf" + z.dtype.kind:
            raise TypeError(
                f"For z of dtype {z.dtype}, loss returned {losses.dtype} losses and a "
                f"{derivative.dtype} derivative. Losses must be real numbers, and so must the "
                "derivative unless z is complex."
            )
        return float(losses.sum(dtype=np.float64)), derivative


@dataclass(frozen=True, eq=False)
class OnColumns:
    """A fold of the matrix's own rows, given only some of their columns."""

    fold: Fold
    columns: Array

    def __call__(self, rows: Rows, where: Where, *data: Array) -> tuple[Any, Array | None]:
        if isinstance(rows, Csr):
            return self.fold(rows.take(columns=self.columns), where, *data)
        taken = rows.take(self.columns, axis=1)
        if where.rounding and (size := float(np.linalg.norm(taken))):
            # A decoded entry's error follows the norm of its whole row.
            where = where._replace(rounding=where.rounding * float(np.linalg.norm(rows)) / size)
        return self.fold(taken, where, *data)


def weighted(values: Array, weights: Array | None = None) -> Array:
    """Multiply each row by its weight. One of no weight is left out, whatever it has come to."""
    if weights is None:
        return values
    found: Array = (values.T * weights).T
    if not weights.all():
        found[weights == 0] = 0
    return found


def gram(z: Array | Csr, where: Where | None, *weights: Array) -> tuple[Array | None, Array | None]:
    if isinstance(z, Csr):
        return z.gram(weights[0] if weights else None), None
    scaled = weighted(z, *weights)
    if where is None:
        return None, scaled
    # Of a real array and its own transpose, NumPy computes only one triangle.
    return (z.conj() if z.dtype.kind == "c" else z).T @ scaled, None


def gram_with_intercept(rows: Rows, where: Where, *weights: Array) -> tuple[Array, None]:
    """As `gram` on real rows themselves, with a column of ones after their own."""
    return weighted_gram(rows, weights[0] if weights else None, has_intercept=True), None


def weighted_gram(rows: Rows, weights: Array | None, *, has_intercept: bool) -> Array:
    """Return ``rows.T @ diag(weights) @ rows``, for real rows."""
    square = rows.gram(weights) if isinstance(rows, Csr) else _dense_gram(rows, weights)
    if not has_intercept:
        return square
    each = np.ones(len(rows)) if weights is None else weights
    total = each.sum()
    if isinstance(rows, Csr):
        sums = each @ rows.to_scipy() - (0 if rows.center is None else total * rows.center)
    else:
        sums = each @ rows
    bordered = np.empty((len(square) + 1,) * 2)
    bordered[:-1, :-1] = square
    bordered[-1] = bordered[:, -1] = np.append(sums, total)
    return bordered


def _dense_gram(rows: Array, weights: Array | None) -> Array:
    # Of an array and its own transpose, NumPy computes only one triangle.
    if weights is None:
        return np.asarray(rows.T @ rows)
    for sign in 1, -1:
        if (sign * weights >= 0).all():
            halves = rows * np.sqrt(sign * weights, dtype=np.float64)[:, None]
            return np.asarray(sign * (halves.T @ halves))
    return np.asarray((rows.T * weights) @ rows)
