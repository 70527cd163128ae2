import numpy as np
import pytest

from dask_cec._planning.lateness import Timings, beside_peers


def is_late(timings, answers):
    *others, last = sorted(answers)
    timeout = timings.timeout("kind")
    return timeout is not None and last > beside_peers(timeout, max(others, default=0))


def settled(seconds, workers=6):
    timings = Timings()
    for first in 9, 1, 1, 1, 1, 1:
        timings.record("kind", [seconds * first] * workers)
    return timings


def test_nothing_is_late_until_its_own_kind_has_been_timed():
    timings = Timings()
    for _ in range(4):
        assert timings.timeout("kind") is None
        timings.record("kind", [0.1])
    assert timings.timeout("kind") == pytest.approx(0.153)
    assert timings.timeout("another") is None


@pytest.mark.parametrize("seconds", [0.004, 0.1, 5])
@pytest.mark.parametrize("spread", [0.05, 0.3, 0.6])
def test_noise_makes_few_rounds_late(rng, seconds, spread):
    """Each costs at most one product more. The noise of a long product is a sum of short ones."""
    timings, late = Timings(), 0
    for _ in range(1000):
        answers = seconds * rng.lognormal(0, spread * min(1, (0.05 / seconds) ** 0.5), 6)
        late += is_late(timings, answers)
        timings.record("kind", answers)
    assert late < 50
    assert is_late(timings, [seconds] * 5 + [10 * seconds])


@pytest.mark.parametrize("workers", [1, 6])
def test_pauses_do_not_teach_patience(workers):
    timings = settled(0.1, workers)
    for number in range(200):
        answers = [0.1] * (workers - 1) + [0.1 if number % 4 else 0.4]
        assert is_late(timings, answers) == (number % 4 == 0)
        timings.record("kind", answers)
    assert timings.timeout("kind") < 0.16


def test_nobody_is_late_when_everyone_slows_down():
    timings = settled(0.1)
    answers = np.linspace(0.9, 1, 6)
    assert not is_late(timings, answers)
    timings.record("kind", answers)
    assert timings.timeout("kind") > 1


def test_a_lone_workers_lasting_slowdown_is_learnt():
    timings = settled(0.1, workers=1)
    for _ in range(200):
        timings.record("kind", [0.6])
    assert not is_late(timings, [0.6])


def test_old_kinds_are_forgotten():
    timings = settled(0.1)
    for kind in range(100):
        timings.record(kind, [1])
    assert timings.timeout("kind") is None
