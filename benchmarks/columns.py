"""Fits whose operands have many columns: many classes, and blocks of eigenvectors."""

from functools import partial

import numpy as np
from scipy.special import logsumexp
from sklearn import decomposition, linear_model

import dask_cec as cec
from benchmarks.common import MEMORY, WORKERS, counting_passes, processor_seconds
from benchmarks.models import TOLERANCES, both_cores, race, timed_fit, warm
from benchmarks.searches import measured
from dask_cec import ml
from tests.rig import Rig


def classes_of(A, count, rng):
    z = A @ rng.standard_normal((A.shape[1], count)).astype(A.dtype)
    return (2 * z / z.std() + rng.gumbel(size=z.shape)).argmax(axis=1)


def multinomial_loss(A, y, model):
    W = model.coef_.astype(float)
    z = A @ W.T + model.intercept_
    return (logsumexp(z, axis=1) - z[np.arange(len(y)), y]).sum() + (W**2).sum() / 2


def many_classes(scale):
    """100 classes on 100,000 × 256 float32, at the defaults and to the same loss.

    In single precision scikit-learn cannot come as near as `race` asks, so it also gets doubles.
    """
    rng = np.random.default_rng(0)
    width, count = (8, 4) if scale.is_toy else (256, 100)
    A = rng.standard_normal((scale.rows, width), np.float32)
    y, doubles = classes_of(A, count, rng), A.astype(float)
    loss = partial(multinomial_loss, doubles, y)
    with Rig(WORKERS, memory_limit=MEMORY) as rig, cec.encode(A) as X, both_cores():
        warm(scale, rig, X, y > 0)
        ours, model = measured(scale, ml.LogisticRegression().fit, X, y)
    least = loss(model)
    with both_cores():
        theirs, model = measured(scale, linear_model.LogisticRegression().fit, A, y)
        theirs |= {"iterations": int(model.n_iter_[0]), "excess": loss(model) / least - 1}

        def fit(solver, tol):
            return linear_model.LogisticRegression(solver=solver, tol=tol, max_iter=999).fit(
                doubles, y
            )

        solvers = "lbfgs", "newton-cg"
        peers = {f"scikit-learn, {s}": (partial(fit, s), TOLERANCES[4:]) for s in solvers}
        return {"dask-cec": ours, "scikit-learn's defaults": theirs} | race(
            scale, peers, loss, least
        )


def few_columns_many_classes(scale):
    """200 classes on 5,000 rows, on each side of where the Hessian would stop being an array."""
    rng, found = np.random.default_rng(0), {}
    height, count = (200, 5) if scale.is_toy else (5000, 200)
    with Rig(WORKERS, memory_limit=MEMORY), both_cores():
        for width in 2, 4, 9, 10, 20:
            A = rng.standard_normal((height, width))
            y = classes_of(A, count, rng)
            with cec.encode(A) as X:
                found[f"{width} columns"], _ = measured(scale, ml.LogisticRegression().fit, X, y)
    return found


def flat_spectrum(scale):
    """`PCA(10)` of genotypes from five populations, so that six components are noise."""
    rng = np.random.default_rng(0)
    height, width = (120, 1300) if scale.is_toy else (10_000, 30_000)
    chances = (rng.uniform(0.1, 0.5, width) + rng.normal(0, 0.03, (5, width))).clip(0, 1)
    limits = (256 * chances).astype(np.uint8)[np.arange(height) % 5]
    A = sum(
        (rng.integers(256, size=limits.shape, dtype=np.uint8) < limits).view("i1") for _ in "ab"
    )
    found, variances = {}, {}
    with (
        Rig(WORKERS, memory_limit=MEMORY) as rig,
        cec.encode(A, scheme="replicated") as X,
        both_cores(),
    ):
        warm(scale, rig, X, np.zeros(height))
        randomized = decomposition.PCA(10, svd_solver="randomized", random_state=0)
        fits = {f"tol={tol:g}": partial(ml.PCA(10, tol=tol).fit, X) for tol in (0, 0.03)}
        fits["scikit-learn, float32"] = lambda: randomized.fit(A.astype(np.float32))
        fits["scikit-learn"] = lambda: randomized.fit(A)
        for name, fit in fits.items():
            X._view.subset.moments.clear()
            before = processor_seconds(rig)
            with counting_passes() as passes:
                seconds, model = timed_fit(fit)
            variances[name] = model.explained_variance_
            found[name] = {
                "seconds": seconds,
                "processor seconds": processor_seconds(rig) - before,
                "passes": len(passes),
                "error of the variances": float(
                    np.abs(variances[name] / variances["tol=0"] - 1).max()
                ),
            }
    return found
