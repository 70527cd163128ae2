"""From Parquet with text to a pricing model, beside glum and tabmat on the same two cores."""

import os
import threading
import time
import tracemalloc
from contextlib import contextmanager
from statistics import median

import dask.dataframe as dd
import glum
import numpy as np
import pandas as pd
import psutil
import tabmat
from sklearn.metrics import mean_tweedie_deviance
from sklearn.model_selection import KFold

import dask_cec as cec
from benchmarks.common import MEMORY, compile_ahead, counting_passes, in_turn, settle
from benchmarks.models import WITHIN, both_cores, timed_fit
from dask_cec import ml
from dask_cec._kernels.rows import RowType
from tests.rig import Rig

LEVELS = {"fuel": 3, "region": 22, "body": 40, "make": 200, "postcode": 900}
ROW_DATA = ["cost", "log_exposure"]
ALPHA = 1e-4
# One for each core. With two copies of each row, either can finish a fit alone.
WORKERS = 2


def policies(height, levels=LEVELS):
    """Eight float32 columns, and text whose levels fall off as a power of their rank."""
    rng = np.random.default_rng(0)
    numbers = rng.standard_normal((height, 8), np.float32)
    frame = pd.DataFrame(numbers, columns=[f"x{n}" for n in range(8)])
    z = numbers @ rng.normal(0, 0.1, 8)
    for name, count in levels.items():
        shares = np.arange(1, count + 1) ** -0.7
        codes = rng.choice(count, height, p=shares / shares.sum())
        names = pd.array([f"{name} {n}" for n in range(count)], "string[pyarrow]")
        frame[name] = names.take(codes)
        z += rng.normal(0, 0.2, count)[codes]
    log_exposure = np.log(rng.uniform(0.1, 1, height))
    claims = rng.poisson(np.exp(z + log_exposure - 1.5))
    return frame.assign(cost=rng.gamma(2 * claims) * (claims > 0), log_exposure=log_exposure)


def written(scale, levels=LEVELS):
    """Return the folder of 2,000,000 rows in eight files."""
    folder = scale.folder / "policies"
    if scale.is_toy:
        levels = {name: min(count, 9) for name, count in levels.items()}
    dd.from_pandas(policies(scale.rows * 20, levels), 8).to_parquet(folder, write_index=False)
    return folder


def make_cold(folder):
    """Have the system drop its copy of the files."""
    for path in folder.iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def cluster(scale, workers=WORKERS):
    """Workers that find their loops, as those of the example image do."""
    if not scale.is_toy:
        for values, codes in ("float32", "uint16"), ("float32", "uint32"), ("float64", "uint16"):
            compile_ahead(RowType(values, codes, 8, "table"))
    with Rig(workers, memory_limit=MEMORY) as rig, both_cores():
        yield rig


def fit_from_files(folder, model):
    with cec.encode(dd.read_parquet(folder), row_data=ROW_DATA) as X:
        return model.fit(X, X.row_data["cost"], offset=X.row_data["log_exposure"])


def for_glum(folder):
    """Arrow reads the text straight into categories. The numbers are doubles, as our sums are."""
    frame = pd.read_parquet(folder, read_dictionary=list(LEVELS))
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("float32"), float))
    return frame.drop(columns=ROW_DATA), frame.cost, frame.log_exposure


def glum_from_files(folder, model):
    X, y, offset = for_glum(folder)
    return model.fit(X, y, offset=offset)


def glum_untuned(folder, model):
    frame = pd.read_parquet(folder).astype(dict.fromkeys(LEVELS, "category"))
    X = frame.drop(columns=ROW_DATA).astype(dict.fromkeys(frame.select_dtypes("float32"), float))
    return model.fit(X, frame.cost, offset=frame.log_exposure)


def from_cold(scale, fit, folder, model):
    """Return the median time, with our passes, and the model."""
    times = []
    while len(times) < min(scale.repeats, 5) and sum(times) < 30:
        make_cold(folder)
        with counting_passes() as passes:
            times.append(timed_fit(fit, folder, model)[0])
    found = {"seconds": median(times), "the first time": times[0]}
    return found | ({"passes": len(passes)} if passes else {})


def penalised_loss(model, X, y, offset):
    predicted = model.predict(X, offset=offset)
    return mean_tweedie_deviance(y, predicted, power=1.5) + ALPHA * np.sum(
        model.coef_.astype(float) ** 2
    )


def pricing(scale):
    """A Tweedie model with an offset, from the files. glum has the loosest tol that will do."""
    folder, ours = written(scale), ml.TweedieRegressor(alpha=ALPHA)
    with cluster(scale):
        found = {"dask-cec": from_cold(scale, fit_from_files, folder, ours)}
    rows = for_glum(folder)
    least = penalised_loss(ours, *rows)
    with both_cores():
        for tol in 1e-3, 1e-4, 1e-5, 1e-6, 1e-7:
            theirs = glum.GeneralizedLinearRegressor(
                family=glum.TweedieDistribution(1.5), alpha=ALPHA, l1_ratio=0, gradient_tol=tol
            )
            excess = penalised_loss(glum_from_files(folder, theirs), *rows) / least - 1
            if excess <= WITHIN:
                break
        if not abs(excess) <= WITHIN:
            raise AssertionError(f"glum ended {excess:.1e} from our loss.")
        found["glum"] = from_cold(scale, glum_from_files, folder, theirs) | {"tol": tol}
        theirs.set_params(gradient_tol=None)
        return found | {"glum, untuned": from_cold(scale, glum_untuned, folder, theirs)}


def pricing_search(scale):
    """The same with five folds of ten penalties. glum follows its path, at its own tolerance."""
    folder, alphas = written(scale), np.logspace(-1, -6, 10)
    ours = ml.GridSearchCV(ml.TweedieRegressor(), {"alpha": alphas})
    with cluster(scale):
        found = {"dask-cec": from_cold(scale, fit_from_files, folder, ours)}
    theirs = glum.GeneralizedLinearRegressorCV(
        family=glum.TweedieDistribution(1.5), alphas=alphas, l1_ratio=0, cv=KFold(5)
    )
    with both_cores():
        found["glum"] = from_cold(scale, glum_from_files, folder, theirs)
    if ours.best_params_["alpha"] != theirs.alpha_ and not scale.is_toy:
        raise AssertionError(f"We chose {ours.best_params_}, and glum {theirs.alpha_}.")
    return found


def table_steps(scale):
    """A Poisson step and a weighted Gram matrix, both on float64, and the bytes of one copy."""
    frame, y, _ = for_glum(written(scale))
    theirs, y = tabmat.from_pandas(frame, cat_position="end"), y.to_numpy()
    rng = np.random.default_rng(1)
    w, weights = rng.normal(0, 0.05, theirs.shape[1]), rng.random(len(y))

    def their_step():
        z = theirs.matvec(w)
        means = np.exp(z)
        return means.sum() - y @ z, theirs.transpose_matvec(means - y)

    def rest():
        """tabmat's threads spin for a while after each call, on the cores that we need."""
        time.sleep(scale.fault_every / 5)

    with cluster(scale) as rig, cec.encode(frame) as X:
        f, gram = X.objective("poisson", y), X.gram(weights)
        settle(rig, lambda: f(w), scale.fault_every)
        steps = {"dask-cec": lambda: f(w)[1], "tabmat": lambda: their_step()[1]}
        grams = {"dask-cec": gram.toarray, "tabmat": lambda: theirs.sandwich(weights)}
        with cec.encode(frame, dtype=np.float32) as single:
            layouts = [handle._matrix.spec.manifest.layout for handle in (X, single)]
        sizes = [layout.bytes_of(range(layout.data_shards)) / len(y) for layout in layouts]
        csr = X.to_dask_array().blocks[0].compute().astype(float)
        csr_bytes = csr.data.nbytes + csr.indices.nbytes + csr.indptr.nbytes
        return {
            "step": in_turn(steps, their_step()[1], scale.repeats, between=rest),
            "Gram matrix": in_turn(grams, theirs.sandwich(weights), scale.repeats, between=rest),
            "bytes a row": {
                "dask-cec, of float64": sizes[0],
                "dask-cec, of float32": sizes[1],
                "CSR of float64": csr_bytes / csr.shape[0],
            },
        }


@contextmanager
def peaks_of(rig):
    """Give a mapping that follows the most memory that each worker has gained."""
    processes = {name: psutil.Process(process.pid) for name, process in rig.processes.items()}
    before = {name: process.memory_info().rss for name, process in processes.items()}
    peaks, is_over = dict.fromkeys(processes, 0), threading.Event()

    def watch():
        while not is_over.wait(0.02):
            for name, process in processes.items():
                peaks[name] = max(peaks[name], process.memory_info().rss - before[name])

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        is_over.set()
        watcher.join()


def many_levels(scale):
    """The same fit, with 100,000 postcodes. A square of them would take 80 GB."""
    folder = written(scale, LEVELS | {"postcode": 100_000})
    model = ml.TweedieRegressor(alpha=ALPHA)
    with cluster(scale) as rig, peaks_of(rig) as peaks:
        found = from_cold(scale, fit_from_files, folder, model)
    return found | {"columns": model.n_features_in_, "a worker's peak, bytes": max(peaks.values())}


def _claims(part, height):
    rng = np.random.default_rng(part)
    frame = pd.DataFrame(rng.standard_normal((height, 2), np.float32), columns=["a", "b"])
    frame["zone"] = pd.Categorical.from_codes(rng.integers(5, size=height), list("vwxyz"))
    return frame.assign(claimed=frame.a + rng.logistic(size=height) > 1)


def stored_labels(scale):
    """The peak memory of an encode, a stratified search and a score, on four workers."""
    found, height = {}, scale.rows * 5
    for parts in 10, 100 if not scale.is_toy else 20:
        table = dd.from_map(_claims, range(parts), height=height, meta=_claims(0, 0))
        with Rig(4, memory_limit=MEMORY) as rig, peaks_of(rig) as peaks:
            tracemalloc.start()
            with cec.encode(table, row_data=["claimed"]) as X:
                search = ml.GridSearchCV(ml.LogisticRegression(), {"C": [0.01, 1]})
                seconds, _ = timed_fit(search.fit, X, X.row_data["claimed"])
                search.score(X, X.row_data["claimed"])
            client = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        found[f"{parts * height:,} rows"] = {
            "the client's peak, bytes": client,
            "a worker's peak, bytes": max(peaks.values()),
            "the search's seconds": seconds,
        }
    return found
