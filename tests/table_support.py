"""Frames with text and gaps, and the matrices that they stand for, made with pandas alone."""

import numpy as np
import pandas as pd


def policies(rng, height=1500, makes=12):
    """Numbers with and without gaps, two categories, and row data."""
    frame = pd.DataFrame(
        {
            "region": rng.choice(["north", "south", "east", None], height, p=[0.4, 0.3, 0.2, 0.1]),
            "age": np.where(rng.random(height) < 0.1, np.nan, rng.normal(45, 12, height)),
            "make": [f"make {n:04}" for n in rng.integers(makes, size=height)],
            "power": rng.integers(40, 200, height),
            "log_exposure": np.log(rng.uniform(0.1, 1, height)),
            "weight": rng.integers(4, size=height).astype(float),
        }
    )
    by_make = rng.normal(0, 0.4, makes)[frame.make.str[-4:].astype(int)]
    z = by_make + 0.5 * (frame.region == "north") + (frame.power - 120) / 200
    counts = rng.poisson(np.exp(z + frame.log_exposure))
    frame["cost"] = rng.gamma(2 * counts + 1e-9) * (counts > 0)
    frame["grade"] = np.array(["low", "mid", "top"])[counts.clip(max=2)]
    return frame


ROW_DATA = ["log_exposure", "weight", "cost", "grade"]


def features_of(frame):
    return frame.drop(columns=ROW_DATA)


def dummies(frame, *, drop_first=False, like=None):
    """Return the matrix as a frame of doubles, with the levels and the means of ``like``."""
    like = frame if like is None else like
    numbers = like.select_dtypes(["number", "bool"]).columns
    columns = {n: frame[n].astype(float).fillna(like[n].astype(float).mean()) for n in numbers}
    for name in like.columns.difference(numbers, sort=False):
        for level in sorted(like[name].dropna().unique())[drop_first:]:
            columns[f"{name}[{level}]"] = frame[name].isin([level])
        if like[name].isna().any():
            columns[f"{name}[(missing)]"] = frame[name].isna()
    return pd.DataFrame(columns).astype(float)


def genotypes(rng, shape=(300, 40)):
    """Return int8 calls with -127 for the missing ones, and the same with the means filled in."""
    calls = rng.binomial(2, rng.uniform(0.1, 0.5, shape[1]), shape).astype(np.int8)
    calls[rng.random(shape) < 0.05] = -127
    known = np.where(calls == -127, np.nan, calls)
    return calls, np.where(calls == -127, np.nanmean(known, axis=0), calls)


def held(X):
    """Return the matrix that the workers multiply by."""
    return X.matmat(np.eye(X.shape[1]))
