"""The benchmarks and the chaos run, from their own command lines, at toy size."""

import json
import subprocess
import sys

import pytest

from rig import why_not
from support import ROOT


def run(module, *arguments):
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


SOME = ["steady", "after_a_kill", "simulation"]


@pytest.mark.timeout(1500)
@pytest.mark.parametrize(
    "cases", [SOME, pytest.param([], marks=pytest.mark.slow)], ids=["some", "all"]
)
def test_benchmarks_at_toy_size(tmp_path, cases):
    """Each case raises if any contender's answer is wrong."""
    plots = {"spread.png"} if cases else {"spread.png", "columns.png", "autoscaling.png"}
    plots |= set() if cases or why_not() else {"faults.png"}
    assert "nan" not in run("run", "--toy", "--out", tmp_path, *cases)
    assert {path.name for path in tmp_path.glob("*.png")} == plots
    found = json.loads((tmp_path / "results.json").read_text())["after_a_kill"]
    assert found["bytes read from the store"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["coded", "replicated"])
def test_a_short_chaos_run(scheme):
    options = "--seed=1", "--products=200", "--faults=14", "--checkpoints=2"
    found = json.loads(run("chaos", *options, "--scheme", scheme))
    assert (found["products"], found["wrong"]) == (200, 0)
    assert found["bytes borrowed"] > 0
    assert found["calls that were passed on"] > 0
    on_a_network = set() if why_not() else {"silent host", "cut link"}
    assert set(found["faults"]) == {"kill", "terminate", "pause", "freeze", "join"} | on_a_network
    for table in found["tables"]:
        assert table["roster"] == table["workers"] >= table["placed"] == table["speeds"]
        assert table["tasks"] == table["owed"] == 0
