"""The ``cec.*`` settings. The client reads them, and they travel with the matrix.

The exception is ``cec.domain``, which each worker reads for itself.
"""

import math
import numbers
import operator
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from importlib.resources import files
from typing import Any, TypeVar

import dask.config
import yaml
from dask.utils import parse_bytes, parse_timedelta

T = TypeVar("T")

# The variable in which a nanny passes its own configuration to its worker.
_INHERITED = "DASK_INTERNAL_INHERIT_CONFIG"
_BALANCES = "speed", "equal", "data"
# What an error says that a setting must be.
_TARGET = "null, or a time above zero like '200ms'"
_DURATION = "seconds, zero or more, or a time like '30s'"

dask.config.update_defaults(yaml.safe_load(files("dask_cec").joinpath("cec.yaml").read_text()))


@dataclass(frozen=True)
class Settings:
    """The values of ``cec.*``, with times in seconds. docs/reference.md describes each."""

    timeout: float
    grace: float
    heal_after: float
    linger: float
    memory_fraction: float
    stripe_bytes: int
    store_growth: float
    balance: str
    tolerate_domains: int
    borrow: bool
    target_time: float | None

    @classmethod
    def read(cls, timeout: float | str | timedelta | None = None) -> "Settings":
        """Read and check Dask's configuration. A ``timeout`` overrides ``cec.timeout``."""

        def duration(key: str) -> float:
            return _read(key, _seconds, lambda s: s >= 0, _DURATION)

        if timeout is None:
            timeout = duration("timeout")
        target_time = None
        if dask.config.get("cec.target-time") is not None:
            target_time = _read("target-time", _seconds, lambda s: 0 < s < math.inf, _TARGET)
        return cls(
            timeout=_check("timeout", timeout, _seconds, lambda s: s >= 0, _DURATION),
            grace=_read("grace", _seconds, lambda s: 0 < s < math.inf, "a time above zero"),
            heal_after=duration("heal-after"),
            linger=duration("linger"),
            memory_fraction=_read("memory-fraction", float, lambda f: 0 < f <= 1, "in (0, 1]"),
            stripe_bytes=_read("stripe-size", parse_bytes, lambda n: n > 0, "a size like '32 MiB'"),
            store_growth=_read("store-growth", float, lambda f: 1 <= f < math.inf, "1 or more"),
            balance=_read("balance", str, lambda b: b in _BALANCES, "'speed', 'equal' or 'data'"),
            tolerate_domains=_read(
                "tolerate-domains", operator.index, lambda n: n >= 0, "a whole number, 0 or more"
            ),
            borrow=_flag("borrow"),
            target_time=target_time,
        )

    def same_policy(self, other: "Settings") -> bool:
        """Whether the scheduler would treat two matrices alike. The rest is each handle's own."""
        return replace(other, timeout=self.timeout, stripe_bytes=self.stripe_bytes) == self


def own_domain() -> str | None:
    """Return this process's ``cec.domain``. It reads files.

    A nanny and ``SSHCluster`` put their parent's configuration over the worker's, so the worker's
    own environment and files are read again.
    """

    def domain_in(config: dict[str, Any]) -> Any:
        return dask.config.get("cec.domain", None, config=config)

    env = dict(os.environ)
    parents = {_INHERITED: env.pop(_INHERITED)} if _INHERITED in env else {}
    paths = [*dask.config.paths, *filter(None, [env.get("DASK_CONFIG")])]
    current = domain_in(dask.config.config)
    inherited = domain_in(dask.config.collect_env(parents))
    choices = (
        domain_in(dask.config.collect_env(env)),
        None if current == inherited else current,
        domain_in(dask.config.collect(paths, {})),
        current,
    )
    # Dask parses a variable like 7 into a number.
    return next((str(value) for value in choices if value is not None), "") or None


def _flag(key: str) -> bool:
    value = dask.config.get(f"cec.{key}")
    if not isinstance(value, bool):
        raise ValueError(f"The setting cec.{key} must be true or false; got {value!r}.")
    return value


def _seconds(value: Any) -> float:
    return float(value if isinstance(value, numbers.Real) else parse_timedelta(value))


def _read(key: str, parse: Callable[[Any], T], valid: Callable[[T], bool], wanted: str) -> T:
    """Return the setting ``cec.<key>``, parsed and checked."""
    return _check(f"The setting cec.{key}", dask.config.get(f"cec.{key}"), parse, valid, wanted)


def _check(
    name: str, value: object, parse: Callable[[Any], T], valid: Callable[[T], bool], wanted: str
) -> T:
    """Return ``value`` parsed, or raise an error that says what is ``wanted``."""
    with suppress(TypeError, ValueError, KeyError, IndexError, AttributeError):
        parsed = parse(value)
        if valid(parsed) and not isinstance(value, bool):
            return parsed
    raise ValueError(f"{name} must be {wanted}; got {value!r}.")
