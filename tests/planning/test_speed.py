from functools import partial

import numpy as np
import pytest

from dask_cec._planning.coded.cover import loads
from dask_cec._planning.speed import Speeds, replan

LOADS = partial(loads, data_shards=4)
SHARDS = {name: (n, n + 4) for n, name in enumerate("abcd")}


class Loop:
    """Products on four modelled workers."""

    def __init__(self, seconds_per_shard=0.1):
        self.speeds, self.unit, self.plans = Speeds(prior=1.0), seconds_per_shard, 0
        for name in SHARDS:
            self.speeds.add(name, threads=1)
        self.holders = self.speeds.live_workers(SHARDS, {})

    @property
    def loads(self):
        return loads(self.holders, 4)

    def product(self, slowness=(1, 1, 1, 1)):
        for name, load, factor in zip(SHARDS, self.loads, slowness, strict=True):
            self.speeds.record(name, load, load * self.unit * factor)
        before = self.loads
        if self.speeds.has_news:
            self.speeds.update()
            fresh = self.speeds.live_workers(SHARDS, {})
            self.holders = replan(self.holders, fresh, self.speeds.noise(), LOADS)
        self.plans += self.loads != pytest.approx(before, abs=1e-4)


def settled():
    loop = Loop()
    for _ in range(10):
        loop.product()
    return loop


def test_a_real_change_shows_within_five_products():
    loop = settled()
    for _ in range(4):
        loop.product([3, 1, 1, 1])
    assert loop.loads == pytest.approx([0.4, 1.2, 1.2, 1.2], abs=0.01)
    assert loop.speeds.estimate("a") == pytest.approx(10 / 3)


@pytest.mark.parametrize("factor", [100, 0.05])
@pytest.mark.parametrize("at", [0, 1, 2, 7])
def test_one_outlier_changes_nothing(factor, at):
    loop = Loop()
    for number in range(15):
        loop.product([factor if number == at else 1, 1, 1, 1])
    assert loop.plans == 0


def test_noise_does_not_swing_the_plan(rng):
    loop, seen = settled(), []
    for _ in range(500):
        loop.product(rng.lognormal(0, 0.1, 4))
        seen.append(loop.loads)
    assert loop.plans < 50
    assert np.abs(np.array(seen) - 1).max() < 0.25


def test_tiny_tasks_say_nothing(rng):
    loop = Loop(seconds_per_shard=1e-5)
    loop.speeds = Speeds(prior=1e4)
    for name in SHARDS:
        loop.speeds.add(name, threads=1)
    for number in range(50):
        interrupted = [1000 if number % 2 else 1, 1, 1000 if number % 7 == 0 else 1, 1]
        loop.product(rng.uniform(1, 30, 4) * interrupted)
    assert loop.plans == 0


def test_a_starved_worker_wins_its_share_back():
    loop = Loop(seconds_per_shard=0.01)
    for _ in range(10):
        loop.product([1000, 1, 1, 1])
    assert loop.loads[0] < 0.05
    for _ in range(20):
        loop.product()
    assert loop.loads == pytest.approx([1, 1, 1, 1], abs=0.1)


def test_a_newcomer_starts_at_the_typical_speed_for_its_threads():
    loop = settled()
    loop.speeds.add("e", threads=4)
    assert loop.speeds.estimate("e") == pytest.approx(40)
    loop.speeds.remove("e")
    for _ in range(5):
        loop.speeds.record("e", 1, 1)
    assert not loop.speeds.has_news
