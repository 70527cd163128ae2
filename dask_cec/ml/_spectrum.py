"""The leading eigenvectors of a design's Gram matrix."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.special import gammaln

from dask_cec.ml._design import Design, Gram
from dask_cec.ml._types import Array

# Lanczos takes several passes for each vector, so for this share of them a square is quicker.
_MANY = 1 / 5


class Spectrum(NamedTuple):
    """Of the mean of the rows' outer products, largest first."""

    # There may be more values than were asked for.
    values: Array
    vectors: Array  # in rows
    # The sum of the columns' variances.
    variance: float


def leading(design: Design, count: int, tol: float, *, centered: bool) -> Spectrum:
    height, width = design.height, design.width
    mean = design.mean if centered else np.zeros(width)
    if width <= 2 * design.few or (height >= width and count >= _MANY * width):
        try:
            square = Gram(design, mean).toarray()
        except MemoryError as error:
            error.add_note(f"{count} components are found from that square. Ask for far fewer.")
            raise
        values, vectors = np.linalg.eigh(square)
        values, vectors = values[::-1][: min(height, width)], vectors[:, ::-1][:, :count]
        variance = float(square.trace()) if centered else design.total_variance()
    elif count >= _MANY * height:
        (values, vectors), variance = _by_rows(design, mean, count), design.total_variance()
    else:
        variance = design.total_variance()
        values, vectors = _by_lanczos(design, mean, count, tol)
    vectors = np.ascontiguousarray(vectors.T)
    # scikit-learn's signs: each vector's largest entry is positive.
    largest = vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)]
    return Spectrum(values.clip(0), vectors * np.sign(largest)[:, None], variance)


def _by_rows(design: Design, mean: Array, count: int) -> tuple[Array, Array]:
    """With few rows, square the short side."""
    height, square = design.height, design.view.T.gram().toarray().astype(float)
    design.progress.count_pass()
    if mean.any():
        square -= square.mean(axis=0)
        square -= square.mean(axis=1, keepdims=True)
    values, left = np.linalg.eigh(square / height)
    left = left[:, ::-1][:, :count]
    right = design.transposed_times(left) - np.outer(mean, left.sum(axis=0))
    # Dividing by the singular values would fail on those that are zero.
    return values[::-1], np.linalg.qr(right).Q


def _by_lanczos(design: Design, mean: Array, count: int, tol: float) -> tuple[Array, Array]:
    gram, width = Gram(design, mean), design.width
    if not count or not (shift := float(np.mean(design.spread**2))):
        return np.zeros(count), np.eye(width, count)
    # ARPACK's tolerance is relative, so it would never be done with an eigenvalue of zero.
    operator = LinearOperator((width, width), lambda v: gram @ v / shift + v, dtype=float)
    start = np.random.default_rng(0).standard_normal(width)
    values, vectors = eigsh(operator, count, which="LA", v0=start, tol=max(tol, design.precision))
    return (values[::-1] - 1) * shift, vectors[:, ::-1]


def likeliest_rank(variances: Array, rows: int) -> int:
    """Minka's choice, from "Automatic choice of dimensionality for PCA" (2000), equation 30."""
    width, tiny = len(variances), 1e-15
    evidence = np.full(width, -np.inf)
    frames = among_kept = kept_to_rest = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        for rank in range(1, min(width, int((variances >= tiny).sum()) + 1)):
            kept, newest, rest = variances[:rank], variances[rank - 1], variances[rank:]
            noise, half = max(rest.mean(), tiny), (width - rank + 1) / 2
            frames += gammaln(half) - half * np.log(np.pi) - np.log(2)
            # The Hessian's determinant has a factor for each pair with a kept direction in it.
            among_kept += np.log(1 / newest - 1 / kept[:-1]).sum()
            kept_to_rest += np.log(newest - rest).sum()
            pairs = width * rank - rank * (rank + 1) / 2
            to_noise = len(rest) * np.log(1 / noise - 1 / kept).sum()
            determinant = among_kept + kept_to_rest + to_noise + pairs * np.log(rows)
            fit = -rows / 2 * (np.log(kept).sum() + len(rest) * np.log(noise))
            volume = (pairs + rank) * np.log(2 * np.pi) - determinant - rank * np.log(rows)
            evidence[rank] = frames + fit + volume / 2
    return int(np.nanargmax(evidence))
