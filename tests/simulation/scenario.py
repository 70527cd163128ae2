"""What a seed decides before its run begins."""

import random
from dataclasses import dataclass, field

import numpy as np

from dask_cec._protocol.settings import Settings

_SCHEMES = "coded", "dense", "coded", "sparse", "coded", "table"
# A table's last columns are the levels of one category.
LEVELS = 2
_SETTINGS = {
    "balance": ["speed", "speed", "speed", "equal", "data"],
    "timeout": [2, 5, 300],
    "grace": [1, 1, 0.3],
    "heal-after": [2, 0.5, 0],
    "tolerate-domains": [1, 1, 0, 2],
    "borrow": [True, True, True, False],
    "linger": [1, 4],
}


@dataclass(frozen=True)
class Machine:
    """A place for a worker. One that dies is replaced by its like."""

    domain: str | None
    threads: int
    # In units of the scenario's memory.
    size: int
    # Its CEC_SHARDS.
    resource: int | None
    # To multiply a whole matrix's worth of rows by one vector.
    seconds: float


@dataclass(frozen=True)
class Scenario:
    seed: int
    scheme: str
    dtype: str
    shape: tuple[int, int]
    stripes: int
    data_shards: int
    tolerate: int
    sigma: int | None
    # How many shards each of the first workers must take, for the margin.
    share: int
    memory: int
    # How many shards fit in that memory, if it is tight.
    capacity: int | None
    settings: dict
    workers: int
    # For each client, whether it may call workers directly, and how many threads call.
    clients: tuple[tuple[bool, int], ...]
    store_seconds: float
    # Whether several workers drive ranges, as they do on a tall matrix.
    is_tall: bool
    # How many others a process may talk to in a round, as if the matrix were wide.
    links: int | None
    faults: int
    # How many products are struck one by one, before the storm.
    ambushes: int
    # How many fits each caller makes in a shower of faults, between those and the storm.
    fits: int
    machines: tuple[Machine, ...] = field(repr=False)
    # A job takes up to this much longer than it should.
    noise: float = 0.1
    # Whether one column dwarfs the others, so that the store comes before parity.
    has_unequal_columns: bool = False
    # Whether the store has `stored_labels` as its row data "y".
    has_row_data: bool = False

    @classmethod
    def draw(cls, seed, *, workers=None, **given):
        """Any field may be ``given``. Those that depend on it follow."""
        chance = random.Random(f"scenario {seed}")

        def pick(name, *choices):
            drawn = chance.choice(choices)
            return given.setdefault(name, drawn)

        drawn = chance.randint(3, 6)
        workers = workers or drawn
        # In turn, so that a few seeds cover them all.
        is_coded = pick("scheme", _SCHEMES[seed % len(_SCHEMES)]) == "coded"
        floats = "float64", "float64", "float32", "complex128", "complex64"
        if given["scheme"] == "table":
            given.setdefault("dtype", floats[2 * (seed // 6 % 2)])
        pick("dtype", *floats, *(() if is_coded else ("int8", "int64")))
        tolerate = pick("tolerate", 0, 1, 1, 1, 1, 2, 2)
        if is_coded:
            most = workers - tolerate
            count = pick("data_shards", most, most, max(1, most - 1), most + 1, 2 * most)
            share = pick("share", -(-count // most))
        else:
            count = pick("data_shards", workers - 1, workers, workers + 2)
            share = pick("share", -(-count * (tolerate + 1) // workers))
        sigma = pick("sigma", None, None, None, share, share + 1)
        pick("capacity", None, None, (sigma or share) + chance.randint(0, 1))
        pick("memory", 1 << 15, 1 << 20, 1 << 30) if workers < 10 else pick("memory", 1 << 30)
        pick("shape", (chance.randint(40, 120) + 4 * count, chance.randint(3, 6)))
        pick("stripes", 1, 1, 2, 3)
        pick("store_seconds", 0.002, 0.01, 0.04)
        pick("is_tall", False, True)
        pick("links", None, None, 2, 3)
        pick("faults", 400)
        pick("ambushes", 0, 8, 8, 8)
        clients = range(chance.randint(1, 2))
        pick("clients", tuple((chance.random() < 0.8, chance.randint(1, 2)) for _ in clients))
        given.setdefault("fits", 3)
        settings = {name: chance.choice(choices) for name, choices in _SETTINGS.items()}
        given["settings"] = settings | given.get("settings", {})
        domains, is_mixed = chance.choice([0, 0, 2, 3]), chance.random() < 0.5
        seconds = workers * chance.choice([0.03, 0.06, 0.12])
        machines = tuple(
            Machine(
                domain=f"zone-{n % domains}" if domains else None,
                threads=chance.choice([1, 1, 2, 3]),
                size=chance.choice([1, 1, 2]) if is_mixed else 1,
                resource=share if is_mixed and chance.random() < 0.2 else None,
                seconds=seconds * (chance.choice([0.5, 1, 1, 3]) if is_mixed else 1),
            )
            for n in range(workers + 2)
        )
        given.setdefault("has_unequal_columns", is_coded and seed % 3 == 1)
        given.setdefault("has_row_data", seed % 6 in (2, 5))
        return cls(seed=seed, workers=workers, **{"machines": machines, **given})

    @classmethod
    def calm(cls, workers, **given):
        """Equal workers, one caller and the default settings, for counting calls and bytes."""
        machines = (Machine(None, threads=1, size=1, resource=None, seconds=0.05 * workers),)
        shipped = Settings.read()
        usual = {
            "scheme": "coded",
            "dtype": "float64",
            "data_shards": workers - 1,
            "tolerate": 1,
            "sigma": None,
            "capacity": None,
            "memory": 1 << 30,
            "stripes": 1,
            "links": None,
            "clients": ((True, 1),),
            "machines": machines * workers,
            "settings": {name: getattr(shipped, name.replace("-", "_")) for name in _SETTINGS},
        }
        return cls.draw(0, workers=workers, **(usual | given))

    def matrix(self):
        rng = np.random.default_rng(self.seed)
        A = whole_numbers(rng, self.shape, self.dtype)
        if self.has_unequal_columns:
            A[:, 0] *= 256
        if self.scheme == "sparse":
            A *= rng.random(self.shape) < np.linspace(1, 0.2, len(A))[:, None]
        if self.scheme == "table":
            A[:, -LEVELS:] = np.eye(LEVELS + 1, LEVELS)[rng.integers(LEVELS + 1, size=len(A))]
        return A


def stored_labels(rows):
    """Return the labels of some rows' numbers. Every named loss takes them."""
    return (rows % 3 == 1).astype(np.uint8)


def whole_numbers(rng, shape, dtype):
    """None is zero, so a row that is missed or counted twice changes a sum by at least one."""
    values = np.array([-3, -2, -1, 1, 2, 3])[rng.integers(6, size=shape)]
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.integers(-2, 3, shape)
    return values.astype(dtype)
