"""The leading eigenvectors of a design's Gram matrix, each as accurate as its own size allows.

Any one method loses the eigenvalues that are far below the largest. So they are found in *levels*:
those near the largest first, and then, with their directions taken out, those near the next.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from dask_cec._client import fitting
from dask_cec.ml._design import column_blocks, require_finite
from dask_cec.ml._gram import Gram
from dask_cec.ml._lanczos import eigenpairs, norm, project_out
from dask_cec.ml._types import EPS, ROUNDING, Array

# Lanczos takes several passes for each vector, so for this share of them a square is quicker.
_DIRECT_SHARE = 1 / 5
# A level has the eigenvalues down to this share of its largest, which keep eight digits.
_LEVEL_RANGE = 1e-7
# A `tol` below this is pursued as far as rounding allows, and falling short gives no warning.
_SMALLEST_WARNED_TOL = 1e-5
# A value's error goes with the square of its residual, so this one leaves only rounding in it.
_DEFAULT_RESIDUAL = 1e-9
# How many vectors Lanczos multiplies in one pass.
_BLOCK = 2
# The same for sparse rows, whose loops take four columns in the time of two.
_SPARSE_BLOCK = 4


class Spectrum(NamedTuple):
    """The leading eigenvalues and eigenvectors of a Gram matrix."""

    values: Array  # largest first
    vectors: Array  # in rows
    # The sum of the other values, if the rows are centred.
    rest: float
    # Why it may be wrong, and the remedy.
    warning: str | None


class _Level(NamedTuple):
    """Eigenpairs of like size, which were found together."""

    values: Array
    vectors: Array  # in columns
    # How much rounding changes a row's score on a direction of this level.
    noise: float

    def rounding(self) -> float:
        """Return the residual that rounding leaves in a product with a unit vector."""
        return self.noise * (float(np.sqrt(self.values[0].clip(0))) + self.noise)


# Given the vectors of the levels above, a count and the noise, it returns at least as many values.
Method = Callable[[Array, int, float], tuple[Array, Array]]


def leading_spectrum(gram: Gram, count: int, tol: float) -> Spectrum:
    """Find the leading eigenpairs, and check them against the rows."""
    allowed = max(tol, _SMALLEST_WARNED_TOL)
    rng = np.random.default_rng(0)
    levels, rest = _find_levels(gram, count, tol, rng)
    error = _relative_residual(gram, levels, rng)
    while error > allowed:
        gram.design.avoid_parity()
        gram.clear_cache()
        new_levels, new_rest = _find_levels(gram, count, tol / 10, rng)
        new_error = _relative_residual(gram, new_levels, rng)
        if not new_error < error / 2:
            break
        levels = new_levels
        rest = new_rest
        error = new_error
    warning = None
    if error > allowed:
        warning = (
            f"its components are off by about {error:.1e} on the rows themselves, for tol={tol:g}. "
            "The columns may have means far larger than their spreads. Centre them before "
            "encoding, or raise tol."
        )
    values = np.concatenate([[], *(level.values for level in levels)]).clip(0)
    vectors = np.hstack([np.empty((gram.design.width, 0)), *(level.vectors for level in levels)])
    order = np.argsort(-values, kind="stable")
    vectors = vectors.T[order]
    if gram.centered and not gram.design.spread.any():
        # Or rounding would seem to explain all the variance.
        values = np.zeros(count)
        rest = 0.0
    # scikit-learn's signs: each vector's largest entry is positive.
    largest = vectors[np.arange(count), np.abs(vectors).argmax(axis=1)]
    return Spectrum(values[order], vectors * np.sign(largest)[:, None], rest, warning)


def _find_levels(
    gram: Gram, count: int, tol: float, rng: np.random.Generator
) -> tuple[list[_Level], float]:
    """Return levels that have ``count`` values in all, and the sum of the other values."""
    design = gram.design
    height = design.height
    width = design.width
    method: Method
    is_direct = True
    if width <= 2 * design.few or (height >= width and count >= _DIRECT_SHARE * width):
        method = partial(_by_columns, gram)
    elif count >= _DIRECT_SHARE * height:
        method = partial(_by_rows, gram)
    else:
        method = partial(_by_lanczos, gram, tol, rng)
        is_direct = False
    # A direct method gives the other values too, which are right once the first of them is.
    wanted = count + 1 if is_direct and gram.centered else count
    wanted = min(wanted, height, width)
    levels = []
    known = np.empty((width, 0))
    others = np.empty(0)
    while known.shape[1] < wanted:
        direction = project_out(rng.standard_normal(width), known)
        noise = ROUNDING * float(np.linalg.norm(design.size * direction))
        missing = wanted - known.shape[1]
        values, vectors = method(known, missing, noise)
        is_all_noise = values[0] <= noise**2
        in_range = int((values >= _LEVEL_RANGE * values[0]).sum())
        resolved = missing if is_all_noise else min(in_range, missing)
        vectors = vectors[:, :resolved]
        if resolved < missing:
            # Whatever is left of these directions would swamp the next level.
            design.avoid_parity()
            vectors = project_out(gram(vectors), known) / values[:resolved]
        if resolved < missing or known.size:
            vectors = _reorthonormalized(vectors, known)
        kept = min(resolved, count - known.shape[1])
        if kept:
            levels.append(_Level(values[:kept], vectors[:, :kept], noise))
        others = values[kept : min(height, width) - known.shape[1]]
        known = np.hstack([known, vectors])
    if is_direct or not gram.centered:
        return levels, float(others.clip(0).sum())
    return levels, _unexplained_variance(gram, levels)


def _reorthonormalized(vectors: Array, known: Array) -> Array:
    """Tidy nearly orthogonal columns. Unlike Householder's way, it keeps tiny entries' digits."""
    for _ in range(2):
        vectors = project_out(vectors, known)
        vectors = vectors / np.linalg.norm(vectors, axis=0)
        vectors = vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ vectors)).T
    return vectors


def _orthonormal_basis(vectors: Array, known: Array) -> Array:
    """Return an orthonormal basis for each run of first columns, apart from the ``known``."""
    # Dividing by the lengths would fail on those that are zero.
    basis: Array = np.linalg.qr(np.hstack([known, vectors])).Q[:, known.shape[1] :]
    return project_out(basis, known)


def _unexplained_variance(gram: Gram, levels: list[_Level]) -> float:
    """Return the variance that the levels leave, which is the sum of the other eigenvalues."""
    if gram.variances is None:
        return max(gram.total_variance() - sum(level.values.sum() for level in levels), 0.0)
    remaining = gram.variances - sum(level.vectors**2 @ level.values for level in levels)
    # What is left of a huge column is rounding, and may be more than all the rest.
    return max(float(remaining[np.abs(remaining) > 100 * ROUNDING * gram.variances].sum()), 0.0)


def _by_columns(gram: Gram, known: Array, count: int, noise: float) -> tuple[Array, Array]:
    """A `Method` for few columns: decompose the Gram matrix as an array."""
    if not known.size:
        try:
            values, vectors = np.linalg.eigh(gram.toarray())
        except MemoryError as error:
            error.add_note(f"{count} components are found from that square. Ask for far fewer.")
            raise
        return values[::-1], vectors[:, ::-1]
    basis = project_out(np.linalg.qr(known, mode="complete").Q[:, known.shape[1] :], known)
    square = basis.T @ project_out(gram(basis), known)
    values, rotation = np.linalg.eigh((square + square.T) / 2)
    return values[::-1], basis @ rotation[:, ::-1]


def _by_rows(gram: Gram, known: Array, count: int, noise: float) -> tuple[Array, Array]:
    """A `Method` for few rows: decompose the Gram matrix of the transpose."""
    design = gram.design
    height = design.height
    rows = design.view if gram.centered else design.matrix

    def centered(values: Array) -> Array:
        return values - values.mean(axis=0) if gram.centered else values

    def transposed_times(left: Array) -> Array:
        design.progress.count_pass()
        return project_out(rows.rmatmat(centered(left)), known)

    if known.size:
        blocks = (np.eye(height)[:, block] for block in column_blocks(height, design.width))
        square = np.hstack([centered(rows.matmat(transposed_times(block))) for block in blocks])
    else:
        square = centered(centered(rows.T.gram().toarray()).T)
        design.progress.count_pass()
    values, left = np.linalg.eigh(require_finite(square + square.T) / (2 * height))
    return values[::-1], _orthonormal_basis(transposed_times(left[:, ::-1][:, :count]), known)


def _by_lanczos(
    gram: Gram, tol: float, rng: np.random.Generator, known: Array, count: int, noise: float
) -> tuple[Array, Array]:
    """A `Method` for a few eigenvectors of a large matrix, which uses only products."""

    def tolerance(values: Array) -> Array:
        top = max(values[0], 0)
        rounding = max(EPS * top, noise * (np.sqrt(top) + noise) * EPS / ROUNDING)
        if top <= noise**2:
            return np.full(len(values), noise**2)
        if values[min(count, len(values)) - 1] < _LEVEL_RANGE * top:
            # The next level needs these exactly, and will find the others itself.
            return np.where(values < _LEVEL_RANGE * top, np.inf, rounding)
        return np.maximum((tol or _DEFAULT_RESIDUAL) * values, rounding)

    block = _SPARSE_BLOCK if fitting.is_sparse(gram.design.matrix) else _BLOCK
    return eigenpairs(gram, known, count, block, tolerance, rng)


def _relative_residual(gram: Gram, levels: list[_Level], rng: np.random.Generator) -> float:
    """Return the typical residual of the eigenpairs, relative to their values, from one pass.

    A random sum of each level's vectors stands for them all.
    """
    checked = []
    known = np.empty((gram.design.width, 0))
    for level in levels:
        is_above_noise = level.values > level.noise**2
        if is_above_noise.any():
            signs = rng.choice([-1, 1], len(is_above_noise))
            signs = np.where(is_above_noise, signs, 0) / np.sqrt(is_above_noise.sum())
            probe = level.vectors @ (signs / np.where(is_above_noise, level.values, 1))
            checked.append((level, known, probe, level.vectors @ signs))
        known = np.hstack([known, level.vectors])
    if not checked:
        return 0.0
    products = gram(np.column_stack([probe for _, _, probe, _ in checked]))
    # Even the largest value is no better than the products that it is checked by.
    top_level = checked[0][0]
    errors = [levels[0].noise * EPS / ROUNDING / np.sqrt(top_level.values[0])]
    for (level, known, probe, expected), product in zip(checked, products.T, strict=True):
        residual = norm(project_out(product, known) - expected)
        errors.append(residual - level.rounding() * norm(probe))
    return float(max(errors))


def likeliest_rank(variances: Array, rows: int) -> int:
    """Minka's choice, from "Automatic choice of dimensionality for PCA" (2000), equation 30."""
    width = len(variances)
    evidence = np.full(width, -np.inf)
    # Sums of logarithms, to which each rank adds its own terms.
    log_prior = among_kept = kept_to_rest = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        for rank in range(1, width):
            kept = variances[:rank]
            newest = variances[rank - 1]
            rest = variances[rank:]
            noise = rest.mean()
            half = (width - rank + 1) / 2
            log_prior += gammaln(half) - half * np.log(np.pi) - np.log(2)
            # The Hessian's determinant has a factor for each pair with a kept direction in it.
            among_kept += np.log(1 / newest - 1 / kept[:-1]).sum()
            kept_to_rest += np.log(newest - rest).sum()
            pairs = width * rank - rank * (rank + 1) / 2
            to_noise = len(rest) * np.log(1 / noise - 1 / kept).sum()
            determinant = among_kept + kept_to_rest + to_noise + pairs * np.log(rows)
            log_likelihood = -rows / 2 * (np.log(kept).sum() + len(rest) * np.log(noise))
            volume = (pairs + rank) * np.log(2 * np.pi) - determinant - rank * np.log(rows)
            evidence[rank] = log_prior + log_likelihood + volume / 2
    return int(np.nanargmax(evidence))
