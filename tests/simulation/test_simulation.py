"""Runs of the simulation. Their checks are in callers.py, watch.py, borrowers.py and run.py."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from dask_cec._scheduler.loans import SchedulerLoans
from dask_cec._worker.matrix import WorkerMatrix
from dask_cec._worker.memory import WorkerMemory
from simulation import callers, fits
from simulation.__main__ import show
from simulation.callers import KINDS
from simulation.faults import WEIGHTS
from simulation.run import Run, simulate
from simulation.scenario import Scenario

_USUAL_FAULTS, _MOST_SEEDS = 3600, 100
_PARTS, _FAULTS_IN_ALL = 50, 1_000_000

_PATHS = [
    "loaded", "saved", "lost", "hand-over", "swap", "left-out", "frozen", "thawed", "relayed",
    "several rounds", "late by a learnt deadline", "rows answered twice", "part of the rows",
    "range driven by a worker", "ranges cancelled", "loss isolated", "interrupted",
    "sums added on the way", "a late delegate named", "gone around a leader",
    "on loans", "parity traded for loans", "loans recalled", "returned",
    "warning: so products are slow", "warning: the product waits", "warning: lose digits",
    "the store before parity",
    "teardown amid a job", "teardown amid a load", "teardown amid a loan",
    "a borrower was frozen", "loans made way for a job",
    "an order to hold came after its replacement", "an order to lend came after its replacement",
    "NotEnoughShardsError", "CorruptShardError",
]  # fmt: skip


def faults_in(seen):
    return sum(seen[f"fault: {name}"] for name in WEIGHTS)


def usual_run():
    """Run seeds until all that can happen has."""
    schemes = "coded", "dense", "sparse", "table"
    kinds = [*KINDS, *fits.VIEW_KINDS]
    on_each_scheme = [*KINDS[:3], *fits.REAL_KINDS]
    expected = [
        *(f"fault: {name}" for name in WEIGHTS),
        *kinds,
        *(f"{kind}, {scheme}" for kind in on_each_scheme for scheme in schemes),
        *fits.FEATURES,
        *_PATHS,
    ]
    seen = Counter()
    # Any change to the package changes what a seed meets, so rare paths may take a few more.
    for seed in range(_MOST_SEEDS):
        seen += simulate(seed).seen
        missing = [what for what in expected if not seen[what]]
        if not missing and faults_in(seen) >= _USUAL_FAULTS:
            break
    assert not missing
    print(f"{faults_in(seen)} faults in {seed + 1} runs")


def test_thousands_of_faults_of_every_kind_break_no_promise():
    usual_run()


def list_frozen_workers_loans(monkeypatch):
    live = SchedulerLoans.live

    def with_the_frozen(loans):
        frozen = [state.address for state in loans._roster.frozen]
        lent = {a: loans.lender.borrowers[a].spans for a in frozen if a in loans.lender.borrowers}
        return live(loans) | {address: spans for address, spans in lent.items() if spans}

    monkeypatch.setattr(SchedulerLoans, "live", with_the_frozen)


def make_no_room(monkeypatch):
    monkeypatch.setattr(WorkerMemory, "make_room", lambda memory, size: None)


def lend_in_any_order(monkeypatch):
    require_latest = WorkerMatrix.require_latest

    def unless_lending(matrix, kind, number):
        if kind != "lend":
            require_latest(matrix, kind, number)

    monkeypatch.setattr(WorkerMatrix, "require_latest", unless_lending)


@pytest.mark.parametrize(
    ("plant", "complaint"),
    [
        (list_frozen_workers_loans, "is frozen, and is still listed"),
        (make_no_room, "loans did not make way"),
        (lend_in_any_order, "against its latest order to lend"),
    ],
)
def test_the_usual_run_catches_a_planted_bug(plant, complaint, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=complaint):
        usual_run()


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
