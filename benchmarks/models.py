"""Whole fits to the same loss, against scikit-learn in one process and dask-ml on the cluster."""

import os
import threading
import time
import warnings
from functools import partial
from importlib.util import find_spec
from statistics import median

import numpy as np
import psutil
import scipy.linalg
import scipy.sparse
from sklearn import decomposition, linear_model
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

import dask_cec as cec
from benchmarks.common import MEMORY, WORKERS, scattered, settle, until_compiled
from dask_cec import ml
from tests.rig import HostRig, Rig

# How far above the least loss a fit may end, as a share of it.
WITHIN = 1e-8
TOLERANCES = [1 / 10**power for power in range(2, 13)]
COMPONENTS = 10


def labels(A, rng):
    z = A @ rng.standard_normal(A.shape[1])
    return (2 * (z - z.mean()) / z.std() + 0.5 + rng.logistic(size=len(z)) > 0).astype(int)


def dense_problem(scale):
    """Neighbouring columns have a correlation of 0.9."""
    rng, width = np.random.default_rng(0), 20 if scale.is_toy else 100
    mixing = scipy.linalg.cholesky(scipy.linalg.toeplitz(0.9 ** np.arange(width)))
    A = rng.standard_normal((scale.rows * (1 if scale.is_toy else 12), width))
    for top in range(0, len(A), 10_000):
        A[top : top + 10_000] = A[top : top + 10_000] @ mixing
    return A, labels(A, rng)


def sparse_problem(scale):
    """Like counts of words: 50 to a row, with a column's frequency falling as one over its rank."""
    rng, height, width = np.random.default_rng(0), scale.rows * 5, scale.columns * 20
    columns = (width ** rng.random(50 * height)).astype(np.int32) - 1
    ends = np.arange(height + 1, dtype=np.int32) * 50
    A = scipy.sparse.csr_array((np.ones(len(columns)), columns, ends), (height, width))
    A.sum_duplicates()
    A.data = np.log1p(A.data)
    return A, labels(A, rng)


def logistic_loss(A, y, model):
    w = np.ravel(model.coef_)
    z = A @ w + np.ravel(model.intercept_)[0]
    return (np.logaddexp(0, z) - y * z).sum() + w @ w / 2


def unexplained(A, total, model):
    """The variance that is left outside the components."""
    basis = np.linalg.qr(np.asarray(model.components_).T).Q
    return total - (A @ basis).var(axis=0).sum()


def timed_fit(fit, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        began = time.perf_counter()
        model = fit(*arguments)
        return time.perf_counter() - began, model


def race(scale, contenders, loss, least):
    """Time each contender at the first of its settings that brings it near enough to ``least``."""
    found = {}
    for name, (fit, settings) in contenders.items():
        for setting in settings:
            seconds, model = timed_fit(fit, setting)
            if (excess := loss(model) / least - 1) <= WITHIN:
                break
        if not abs(excess) <= WITHIN and not name.startswith("dask-ml"):
            raise AssertionError(f"{name} ended {excess:.1e} from the least loss.")
        repeats = min(scale.repeats, 6, int(12 / seconds))
        times = [seconds, *(timed_fit(fit, setting)[0] for _ in range(repeats))]
        found[name] = {"seconds": median(times), "setting": setting, "excess": excess}
    return found


def ours(X, A, new, y, settings):
    def once_encoded(tol):
        # A handle remembers its columns' statistics, and each fit is to be like a first one.
        X._view.subset.moments.clear()
        return new(tol=tol).fit(X, y)

    return {
        "dask-cec, once encoded": (once_encoded, settings),
        "dask-cec, with encoding": (lambda tol: new(tol=tol).fit(A, y), settings),
    }


def logistic_race(scale, X, A, y, solvers, others):
    def theirs(solver, tol):
        return linear_model.LogisticRegression(solver=solver, tol=tol, max_iter=5000).fit(A, y)

    loss = partial(logistic_loss, A, y)
    contenders = ours(X, A, ml.LogisticRegression, y, TOLERANCES[2:])
    for solver, loosest in solvers.items():
        tolerances = [tol for tol in TOLERANCES if tol <= loosest]
        contenders[f"scikit-learn, {solver}"] = partial(theirs, solver), tolerances
    # `race` fails if any contender gets further below this than `WITHIN`.
    least = loss(ml.LogisticRegression(tol=1e-7).fit(X, y))
    return race(scale, contenders | others, loss, least)


def with_dask_ml(rig, A, y):
    """Return its logistic contenders, and those for PCA. It gets one chunk for each worker."""
    if find_spec("dask_ml") is None:
        print("dask-ml is not installed, and is left out.")
        return {}, {}
    from dask_ml.decomposition import PCA
    from dask_ml.linear_model import LogisticRegression

    height = -(-len(A) // WORKERS)
    D, Y = scattered(rig, A, height), scattered(rig, y[:, None], height)[:, 0].persist()

    def logistic(solver, max_iter):
        return LogisticRegression(solver=solver, tol=0, max_iter=max_iter).fit(D, Y)

    def randomized(power):
        return PCA(COMPONENTS, svd_solver="randomized", iterated_power=power, random_state=0).fit(D)

    return {"dask-ml, newton": (partial(logistic, "newton"), range(2, 9))}, {
        "dask-ml, full": (lambda _: PCA(COMPONENTS, svd_solver="full").fit(D), [0]),
        "dask-ml, randomized": (randomized, [5, 6, 8, 12]),
    }


def both_cores():
    """The rig's environment asks for one thread, which is for its workers."""
    return threadpool_limits(len(os.sched_getaffinity(0)))


def warm(scale, rig, X, y):
    f, w = X.objective("logistic", y), np.zeros(X.shape[1])
    settle(rig, lambda: f(w), 2 * scale.fault_every)


def models(scale):
    A, y = dense_problem(scale)
    with Rig(WORKERS, memory_limit=MEMORY) as rig, cec.encode(A) as X, both_cores():
        warm(scale, rig, X, y)
        logistic_peers, pca_peers = with_dask_ml(rig, A, y)
        solvers = {"newton-cholesky": 1e-3, "newton-cg": 1e-5, "lbfgs": 1e-5}
        found = {"logistic": logistic_race(scale, X, A, y, solvers, logistic_peers)}

        def theirs(_):
            return decomposition.PCA(COMPONENTS, svd_solver="covariance_eigh").fit(A)

        loss = partial(unexplained, A, np.einsum("ij,ij", A, A) / len(A) - sum(A.mean(0) ** 2))
        contenders = ours(X, A, partial(ml.PCA, COMPONENTS), None, [0])
        contenders |= {"scikit-learn, covariance_eigh": (theirs, [0])} | pca_peers
        return found | {"PCA": race(scale, contenders, loss, loss(theirs(0)))}


def sparse_models(scale):
    """scikit-learn's lbfgs and liblinear take longer here, and end further from the least loss."""
    A, y = sparse_problem(scale)
    with Rig(WORKERS, memory_limit=MEMORY) as rig, cec.encode(A) as X, both_cores():
        warm(scale, rig, X, y)
        found = {"logistic": logistic_race(scale, X, A, y, {"newton-cg": 1e-5}, {})}

        def theirs(tol):
            return decomposition.PCA(COMPONENTS, svd_solver="arpack", tol=tol, random_state=0).fit(
                A
            )

        loss = partial(unexplained, A, A.data @ A.data / len(y) - sum(A.mean(axis=0) ** 2))
        contenders = ours(X, A, partial(ml.PCA, COMPONENTS), None, TOLERANCES)
        once_encoded, _ = contenders["dask-cec, once encoded"]
        # Its spare threads spin after each call, on the cores that the workers need.
        with_one_thread = threadpool_limits.wrap(1, "blas")(once_encoded)
        contenders["dask-cec, with one BLAS thread on the client"] = with_one_thread, TOLERANCES
        contenders["scikit-learn, arpack"] = theirs, [0.1, *TOLERANCES]
        return found | {"PCA": race(scale, contenders, loss, loss(theirs(0)))}


def many_rows(scale):
    """A logistic fit on 30,000,000 × 4 float32, on three small workers, with its traffic."""
    rng, height = np.random.default_rng(0), scale.rows * (1 if scale.is_toy else 300)
    A = rng.standard_normal((height, 4), np.float32)
    y = labels(A, rng).astype(bool)
    with HostRig(3, memory_limit="1.2 GB") as rig, cec.encode(A) as X:
        until_compiled(rig)
        before = rig.network.traffic()["client"]
        seconds, model = timed_fit(ml.LogisticRegression().fit, X, y)
        moved = rig.network.traffic()["client"] - before
        largest = max(psutil.Process(p.pid).memory_info().rss for p in rig.processes.values())
    theirs = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-10)
    A = A.astype(float)
    excess = logistic_loss(A, y, model) / logistic_loss(A, y, theirs.fit(A, y)) - 1
    if not abs(excess) <= WITHIN:
        raise AssertionError(f"The fit ended {excess:.1e} from the least loss.")
    return {
        "seconds": seconds,
        "bytes a row on the client's link": moved / height,
        "the largest worker's memory": largest,
    }


def fit_through_a_kill(scale):
    """The victim holds a data shard, and is killed halfway through the time of a calm fit."""
    A, y = dense_problem(scale)
    loss, found = partial(logistic_loss, A, y), {}
    least = loss(linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(A, y))

    def fit(X):
        seconds, model = timed_fit(ml.LogisticRegression().fit, X, y)
        if not abs(excess := loss(model) / least - 1) <= WITHIN:
            raise AssertionError(f"A fit ended {excess:.1e} from the least loss.")
        return seconds

    with Rig(WORKERS, memory_limit=MEMORY) as rig:
        for scheme in "coded", "replicated":
            calm, killed = [], []
            for _ in range(scale.kills):
                with cec.encode(A, scheme=scheme) as X:
                    warm(scale, rig, X, y)
                    calm.append(median(fit(X) for _ in range(3)))
                    victim = next(n for n, w in X.status().workers.items() if 0 in w.shards)
                    timer = threading.Timer(calm[-1] / 2, rig.kill, [victim])
                    timer.start()
                    killed.append(fit(X))
                    timer.join()
                rig.add(1)
            found[scheme] = {"calm": median(calm), "killed": median(killed), "each": killed}
    return found
