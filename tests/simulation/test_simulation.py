"""Runs of the simulation. What each run checks is in callers.py, watch.py and run.py."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from simulation import callers
from simulation.__main__ import show
from simulation.callers import KINDS
from simulation.faults import WEIGHTS
from simulation.run import Run, simulate
from simulation.scenario import Scenario

_USUAL_FAULTS, _MOST_SEEDS = 3600, 60
_PARTS, _FAULTS_IN_ALL = 50, 1_000_000

_PATHS = [
    "loaded", "saved", "lost", "hand-over", "swap", "left-out", "frozen", "thawed", "relayed",
    "several rounds", "late by a learnt deadline", "rows answered twice", "part of the rows",
    "range driven by a worker", "ranges cancelled", "loss isolated", "interrupted",
    "sums added on the way", "a late delegate named", "gone around a leader",
    "on loans", "parity traded for loans", "loans recalled", "returned",
    "warning: so products are slow", "warning: the product waits", "warning: lose digits",
    "the store before parity",
    "NotEnoughShardsError", "CorruptShardError",
]  # fmt: skip


def faults_in(seen):
    return sum(seen[f"fault: {name}"] for name in WEIGHTS)


def test_thousands_of_faults_of_every_kind_break_no_promise():
    schemes = "coded", "dense", "sparse"
    products = [*KINDS, *(f"{kind}, {scheme}" for kind in KINDS[:3] for scheme in schemes)]
    expected, seen = [*(f"fault: {name}" for name in WEIGHTS), *products, *_PATHS], Counter()
    # Any change to the package changes what a seed meets, so rare paths may take a few more.
    for seed in range(_MOST_SEEDS):
        seen += simulate(seed).seen
        missing = [what for what in expected if not seen[what]]
        if not missing and faults_in(seen) >= _USUAL_FAULTS:
            break
    assert not missing
    print(f"{faults_in(seen)} faults in {seed + 1} runs")


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("part", range(_PARTS))
def test_a_million_faults_break_no_promise(part):
    seed, struck = 1000 + part, 0
    while struck < _FAULTS_IN_ALL / _PARTS:
        struck += faults_in(simulate(seed).seen)
        seed += _PARTS


def test_a_seed_replays_exactly_in_another_process(capsys):
    def printed(*seeds):
        tests = Path(__file__).parents[1]
        command = [sys.executable, "-m", "simulation", *map(str, seeds)]
        env = os.environ | {"PYTHONPATH": str(tests), "PYTHONHASHSEED": "random"}
        return subprocess.check_output(command, cwd=tests.parent, env=env, text=True).splitlines()

    # Each line has its time to the microsecond, and each answer a checksum of its bits.
    for seed in 1, 2:
        show(simulate(seed))
    here = capsys.readouterr().out.splitlines()
    assert len(here) > 2 * Scenario.draw(1).faults
    assert printed(1, 2) == here


def test_a_failure_says_how_to_replay_it(monkeypatch):
    monkeypatch.setattr(callers.Caller, "_operand", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError, match="python -m simulation 3"):
        simulate(3)


@pytest.mark.parametrize(
    ("scheme", "count"),
    [("coded", 400), *(pytest.param(s, 1100, marks=pytest.mark.slow) for s in ("coded", "sparse"))],
)
def test_steady_speeds_with_noise_cause_no_loads_once_settled(scheme, count):
    def steps(run):
        run.open()
        (client, caller), loaded = run.callers[0], []
        for _ in range(count):
            run.on(client, caller.call, "gram")
            loaded.append(run.cluster.matrix.bytes_loaded + run.cluster.matrix.loans.bytes_loaded)
        return loaded, run.cluster.matrix.loans.live()

    scenario = Scenario.calm(6, scheme=scheme, shape=(3000, 2), noise=0.5)
    loaded, loans = Run(scenario).play(steps)
    assert loaded[100] == loaded[-1]
    assert loans or scheme == "sparse"


def test_a_calm_step_calls_each_holder_of_a_data_shard_once():
    def step(run):
        run.open()
        ((client, caller),), network = run.callers, run.cluster.network
        run.on(client, caller.call, "objective")  # dials, and sends the row data
        network.calls.clear()
        run.on(client, caller.call, "objective")
        return [network.calls[client.address, w.address] for w in run.cluster.workers.values()]

    assert sorted(Run(Scenario.calm(workers=12)).play(step)) == [0] + [1] * 11
