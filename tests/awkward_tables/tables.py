"""What a seed decides: a table, a model, which solver it takes, and what the cluster does."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from dask_cec import ml

MODELS = (
    "Ridge",
    "LogisticRegression",
    "PCA",
    "ElasticNet",
    "PoissonRegressor",
    "TruncatedSVD",
    "TweedieRegressor",
)
# The thresholds that put a small table on the other side of each switch of solver.
_WIDE = {"_design._FEW_COLUMNS": {"coded": 0, "replicated": 0}}
ROUTES = {
    "square": {},
    "sampled": {
        "_design._ROWS_FOR_STATISTICS": 30,
        "_steppers._SMALL_HESSIAN": 0,
        "_steppers._MIN_SAMPLE_ROWS": 40,
        "_steppers._ROWS_PER_COEFFICIENT": 4,
    },
    "wide, solved directly": _WIDE | {"_spectrum._DIRECT_SHARE": 0},
    "wide, after iterating": _WIDE
    | {"_wide._CHEAP_MULTIPLICATIONS": 0, "_wide._MIN_PRODUCTS_BEFORE_DIRECT": 15},
    "wide, by products alone": _WIDE | {"_wide._LARGEST_DIRECT": 0, "_spectrum._DIRECT_SHARE": 2},
    "wide, on the columns in use": {"_design._FEW_COLUMNS": {"coded": 8, "replicated": 8}},
}


@dataclass
class Case:
    seed: int
    model: object
    route: str
    scheme: str
    loses_a_shard: bool
    traits: list
    A: np.ndarray = field(repr=False)
    y: np.ndarray | None = field(repr=False)
    weights: np.ndarray | None = field(repr=False)
    offset: np.ndarray | None = field(repr=False)
    # If the last columns are categories' levels: each row's code in each.
    codes: np.ndarray | None = field(default=None, repr=False)


def draw(seed):
    rng = np.random.default_rng(seed)
    name = MODELS[seed % len(MODELS)]
    route = list(ROUTES)[seed // len(MODELS) % len(ROUTES)]
    traits = []

    def has(trait, chance):
        if found := rng.random() < chance:
            traits.append(trait)
        return found

    A = _table(rng, has)
    codes = None
    if seed % 5 == 4:
        A, codes = _with_categories(A, rng, has)
    traits += [A.shape, A.dtype.name]
    weights = None
    if name not in ("PCA", "TruncatedSVD") and has("weights", 0.3):
        weights = 10 ** rng.uniform(-2, 2, len(A)) * (rng.random(len(A)) > 0.1)
    model, y = _model(name, A, rng, has)
    offset = None
    if y is not None and has("penalty factors", 0.25):
        model.penalty_factor = rng.choice([0, 0.1, 1, 1, 10], A.shape[1])
    is_glm = name in ("LogisticRegression", "PoissonRegressor", "TweedieRegressor")
    if is_glm and has("offset", 0.35):
        shape = (len(y), 3) if name == "LogisticRegression" and y.max() == 2 else len(y)
        offset = rng.standard_normal(shape) + rng.choice([0, 20]) * model.fit_intercept
    is_nonsmooth = getattr(model, "positive", False) or (
        getattr(model, "l1_ratio", 0) and model.alpha
    )
    if route == "wide, by products alone" and is_nonsmooth and name != "Ridge":
        model.max_iter = 30  # each may take hundreds of passes
    scheme = str(rng.choice(["coded", "coded", "dense", "sparse"]))
    scheme = scheme if codes is None else "table"
    loses_a_shard = rng.random() < 0.25
    return Case(seed, model, route, scheme, loses_a_shard, traits, A, y, weights, offset, codes)


def _table(rng, has):
    if has("more columns than rows", 0.2):
        height = int(rng.integers(12, 25))
        width = int(rng.integers(height + 1, 50))
    else:
        height = int(rng.integers(100, 400))
        width = int(rng.integers(4, 16))

    def some():
        return rng.permutation(width)[: rng.integers(1, width // 2 + 1)]

    A = rng.standard_normal((height, width))
    if has("correlated", 0.3):
        A = A.cumsum(axis=1) / np.sqrt(np.arange(1, width + 1))
    if has("heavy tails", 0.25):
        columns = some()
        A[:, columns] = rng.standard_t(rng.choice([1, 2]), (height, len(columns)))
    if has("offsets", 0.4):
        columns = some()
        A[:, columns] += 10 ** rng.uniform(0, 6, len(columns))
    if has("mostly zeros", 0.4):
        columns = some()
        A[:, columns] *= rng.random((height, len(columns))) < rng.choice([0.05, 0.3, 0.7])
    if has("dummies", 0.15):
        A[:, :3] = np.eye(3)[rng.integers(3, size=height)]
    if has("scales", 0.5):
        A *= 10 ** rng.uniform(-6, 6, width)
    dtype = rng.choice(["float32", "float64"])
    A = A.astype(dtype).astype(float)
    if has("nearly dependent", 0.25):
        a, b = rng.permutation(width)[:2]
        A[:, a] = A[:, b] + 10 ** rng.uniform(-8, -2) * A[:, b].std() * rng.standard_normal(height)
    if has("dependent", 0.25):
        a, b, c = rng.permutation(width)[:3]
        A[:, a] = A[:, b] + rng.choice([0, 1]) * A[:, c]
    if has("constant", 0.1):
        A[:, rng.integers(width)] = rng.choice([0, 0.1])
    return A.astype(dtype)


def _with_categories(A, rng, has):
    """Add a few categories, with rare levels, and perhaps one within another."""
    sizes = rng.choice([1, 2, 5, 12], rng.integers(1, 4))
    codes = np.column_stack([rng.zipf(1.5, len(A)) % size for size in sizes])
    if has("nested categories", 0.3):
        codes[:, 0] = codes[:, -1] % 2
    codes = np.column_stack([np.unique(column, return_inverse=True)[1] for column in codes.T])
    levels = [np.eye(column.max() + 1, dtype=A.dtype)[column] for column in codes.T]
    return np.hstack([A, *levels]), codes


def _signal(A, rng, count):
    """Scores of unit size, which may lie along the table's faintest directions too."""
    A = A.astype(float)
    spreads = A.std(axis=0)
    live = spreads > 1e-12 * np.abs(A).max(axis=0)
    Z = (A - A.mean(axis=0))[:, live] / spreads[live]
    if rng.random() < 0.5:
        left, values, _ = np.linalg.svd(Z, full_matrices=False)
        Z = left[:, values > 1e-9 * values[0]]
    z = Z @ rng.standard_normal((Z.shape[1], count))
    return z / z.std(axis=0)


def _model(name, A, rng, has):
    height, width = A.shape
    if name in ("PCA", "TruncatedSVD"):
        most = min(height - 1, width)
        return getattr(ml, name)(int(rng.choice([1, 2, 3, most // 2, most]))), None
    options = {"fit_intercept": not has("no intercept", 0.15)}
    alpha = float(rng.choice([0, 1e-6, 1e-2, 1]))
    if name == "LogisticRegression":
        z = _signal(A, rng, 3 if has("three classes", 0.3) else 2)
        y = (z + rng.gumbel(size=z.shape)).argmax(axis=1)
        y[: 2 * z.shape[1]] = np.tile(np.arange(z.shape[1]), 2)
        ratio = float(rng.choice([0, 0, 0.5, 1]))
        return ml.LogisticRegression(alpha=alpha, l1_ratio=ratio, **options), y
    if name == "PoissonRegressor":
        y = rng.poisson(10 ** rng.uniform(0, 4) * expit(_signal(A, rng, 1)[:, 0])).astype(float)
        ratio = float(rng.choice([0, 0, 0.5, 1]))
        return ml.PoissonRegressor(alpha=alpha, l1_ratio=ratio, **options), y
    if name == "TweedieRegressor":
        power, ratio = float(rng.choice([1.1, 1.5, 1.9, 2, 3])), float(rng.choice([0, 0, 0.5, 1]))
        counts = rng.poisson(3 * expit(_signal(A, rng, 1)[:, 0])) + (power >= 2)
        y = 10 ** rng.uniform(-2, 4) * rng.gamma(3 * counts) * (counts > 0)
        return ml.TweedieRegressor(power=power, alpha=alpha, l1_ratio=ratio, **options), y
    y = _signal(A, rng, 2 if has("two targets", 0.2) else 1)
    y += rng.choice([0, 1e-3, 1]) * rng.standard_normal(y.shape) + rng.choice([0, 1e4])
    y = y[:, 0] if y.shape[1] == 1 else y
    options["positive"] = has("positive", 0.15)
    if name == "Ridge":
        return ml.Ridge(alpha, **options), y
    return ml.ElasticNet(alpha / 10, l1_ratio=float(rng.choice([0.5, 1])), **options), y
