"""From Parquet with text and gaps to a pickled pricing model, losing a worker on the way."""

import pickle
import tempfile
import threading
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from dask.distributed import Client
from sklearn import linear_model

import dask_cec as cec
from dask_cec.ml import GridSearchCV, TweedieRegressor


def policies(height, seed):
    """Made-up motor policies. Most have no claim, and some lack an age or a region."""
    rng = np.random.default_rng(seed)
    age = rng.normal(45, 12, height)
    region = rng.choice(["east", "north", "south", None], height)
    make = rng.integers(30, size=height)
    log_exposure = np.log(rng.uniform(0.1, 1, height))
    claims = rng.poisson(np.exp(log_exposure + 0.4 * (region == "north") + make / 40 - age / 30))
    columns = {
        "age": np.where(rng.random(height) < 0.05, np.nan, age),
        "region": region,
        "make": [f"make {number:02}" for number in make],
        "log_exposure": log_exposure,
        "cost": 400 * rng.gamma(2 * claims),
    }
    return pd.DataFrame(columns)


def kill_a_worker(client):
    """Do what a spot market does: end a worker's process, with no warning and no restart."""
    name, nanny = next(iter(client.cluster.workers.items()))
    nanny.close_gracefully()  # only tells the nanny not to start another
    psutil.Process(nanny.pid).kill()
    print(f"Killed worker {name}.")


def train(folder):
    with Client(n_workers=4, threads_per_worker=1) as client:
        table = dd.read_parquet(folder / "policies")
        X = cec.encode(table, folder / "store", impute="mean", row_data=["cost", "log_exposure"])
        killer = threading.Timer(0.2, kill_a_worker, [client])
        killer.start()
        search = GridSearchCV(TweedieRegressor(power=1.5), {"alpha": np.logspace(-3, 1, 5)})
        search.fit(X, X.row_data["cost"], offset=X.row_data["log_exposure"])
        killer.join()
    (folder / "model.pickle").write_bytes(pickle.dumps(search.best_estimator_))


def by_scikit_learn(past, new, alpha):
    """The same model by hand. An offset is a weight on the cost for each unit of exposure."""
    both = pd.concat([past, new])[["age", "region", "make"]].fillna({"age": past.age.mean()})
    A = pd.get_dummies(both, dummy_na=True).to_numpy(float)
    exposure = np.exp(past.log_exposure)
    weights = np.sqrt(exposure)
    model = linear_model.TweedieRegressor(power=1.5, alpha=alpha / weights.mean())
    model.set_params(solver="newton-cholesky", tol=1e-10)
    return model.fit(A[: len(past)], past.cost / exposure, weights).predict(A[len(past) :])


if __name__ == "__main__":
    past = policies(60_000, seed=0)
    with tempfile.TemporaryDirectory() as name:
        dd.from_pandas(past, 4).to_parquet(Path(name) / "policies")
        train(Path(name))
        model = pickle.loads((Path(name) / "model.pickle").read_bytes())

    # The cluster has closed, and the model takes raw rows.
    new = policies(5, seed=1)
    premiums = model.predict(new)
    print(new[["age", "region", "make"]].assign(premium=premiums.round(2)))
    error = np.abs(premiums / by_scikit_learn(past, new, model.alpha) - 1).max()
    print(f"Error against scikit-learn: {error:.1e}")
