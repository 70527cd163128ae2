"""How many workers ``cec.target-time`` asks for, with an autoscaler that obeys after a delay."""

from collections import Counter
from itertools import groupby

import numpy as np
import pytest

from dask_cec._placement.demand import Demand


class Loop:
    def __init__(self, target, workers=2, maximum=64, seed=0):
        self.demand = Demand(target, linger=15)
        self.workers = workers
        self.maximum = maximum
        self.now = 0.0
        self.rng = np.random.default_rng(seed)
        self.seconds_on = Counter()

    def run(self, computing, rest=lambda workers: 0.01, seconds=300):
        """Return the sizes that the cluster went through."""
        sizes, end, due = [self.workers], self.now + seconds, self.now
        while self.now < end:
            shared = computing(self.workers) * self.rng.lognormal(0, 0.1)
            took = shared + rest(self.workers)
            self.now += took
            self.seconds_on[self.workers] += took
            self.demand.record(self.now, took, shared)
            wanted = self.demand.workers(self.now, self.workers, is_changing=False)
            if self.now > due:
                self.workers, due = min(wanted or self.workers, self.maximum), self.now + 3
                sizes.append(self.workers)
        return [size for size, _ in groupby(sizes)]


@pytest.mark.parametrize("first", [1, 3, 60])
def test_it_settles_where_the_target_is_met_without_turning_back(first):
    sizes = Loop(0.2, first).run(lambda n: 2 / n)
    assert 0.6 * 0.2 < 2 / sizes[-1] + 0.01 < 1.15 * 0.2
    assert sizes == sorted(sizes, reverse=first == 60)


def test_it_stays_at_the_autoscalers_maximum():
    assert Loop(0.02, maximum=6).run(lambda n: 2 / n) == [2, 4, 6]


@pytest.mark.parametrize("seed", range(5))
def test_workers_that_share_the_same_cores_are_given_back_and_tried_ever_more_rarely(seed):
    loop = Loop(0.02, seed=seed)
    sizes = loop.run(lambda n: 2 / min(n, 4), seconds=3600)
    assert sizes[:4] == [2, 4, 8, 4]
    assert max(sizes) <= 16
    assert len(sizes) < 24
    assert max(loop.seconds_on.values()) > 1800


def test_it_stops_where_the_calls_cost_what_the_workers_save():
    loop = Loop(0.02)
    assert max(loop.run(lambda n: 1 / n, rest=lambda n: 0.01 * n)) == 16
    assert loop.seconds_on[8] > 240


def test_it_does_not_keep_giving_back_a_worker_that_is_needed():
    """As when the rows fit the caches of four workers, and not of three."""
    loop = Loop(0.2, workers=4)
    assert set(loop.run(lambda n: 0.3 / n if n >= 4 else 1.5 / n, seconds=3600)) == {2, 4}
    assert loop.seconds_on[4] > 3400


def test_time_that_is_not_computing_asks_for_nobody():
    assert Loop(0.05).run(lambda n: 0.02 / n, rest=lambda n: 0.3) == [2]


def test_heavier_work_is_judged_anew():
    loop = Loop(0.02)
    assert loop.run(lambda n: 0.2 / min(n, 2))[-1] == 2
    assert loop.run(lambda n: 2 / n)[-1] > 16


def test_it_has_no_say_once_the_loop_has_ended_or_without_a_target():
    loop = Loop(0.2)
    size = loop.run(lambda n: 2 / n)[-1]
    assert loop.demand.workers(loop.now + 14, size, is_changing=False) == size
    assert loop.demand.workers(loop.now + 16, size, is_changing=False) is None
    assert Loop(None).run(lambda n: 2 / n) == [2]


def test_a_lucky_moment_before_workers_come_does_not_cap_them():
    loop = Loop(0.02, maximum=4)
    assert loop.run(lambda n: 2 / n / (2 if n == 2 and loop.now < 6 else 1)) == [2, 4, 2, 4]


@pytest.mark.parametrize("noisy_until", [15, 40, 100])
def test_a_noisy_moment_after_workers_come_does_not_cap_them(noisy_until):
    loop = Loop(0.02, maximum=16)
    sizes = loop.run(lambda n: 2 / n * (2 if n > 2 and loop.now < noisy_until else 1))
    assert sizes[:3] == [2, 4, 2]
    assert sizes[-3:] == [4, 8, 16]
