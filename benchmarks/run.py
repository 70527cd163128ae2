"""Measure everything in docs/performance.md: python -m benchmarks.run [--toy] [CASE ...]"""

import argparse
import json
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks import report
from benchmarks.common import Scale
from tests.rig import why_not

CASES = {
    "steady": "steady",
    "small": "steady",
    "one_round": "steady",
    "noisy_neighbour": "steady",
    "after_a_kill": "faults",
    "tall": "tall",
    "traffic": "tall",
    "large_result": "tall",
    "growth": "borrowing",
    "newcomer": "borrowing",
    "six_equal": "borrowing",
    "slow_worker": "borrowing",
    "lost_holder": "borrowing",
    "autoscaling": "borrowing",
    "late_workers": "late",
    "pause_at_the_start": "late",
    "extra_work": "late",
    "lost_host": "late",
    "past_the_margin": "late",
    "solver": "faults",
    "sparse": "replicas",
    "sparse_neighbour": "replicas",
    "small_integers": "replicas",
    "wide_step": "wide",
    "pagerank": "wide",
    "models": "models",
    "sparse_models": "models",
    "many_rows": "models",
    "fit_through_a_kill": "models",
    "logistic_search": "searches",
    "squares_search": "searches",
    "tweedie_passes": "searches",
    "many_classes": "columns",
    "few_columns_many_classes": "columns",
    "flat_spectrum": "columns",
    "pricing": "tables",
    "pricing_search": "tables",
    "table_steps": "tables",
    "many_levels": "tables",
    "stored_labels": "tables",
    "encoding": "storing",
    "peak_memory": "storing",
    "new_plan": "planning",
    "step_plan": "planning",
    "scheduler_loop": "planning",
    "simulation": "simulation",
}
ON_HOSTS = {"traffic", "lost_host", "solver", "encoding"}
ON_HOSTS |= {"growth", "six_equal", "slow_worker", "lost_holder", "wide_step", "pagerank"}
ON_HOSTS |= {"many_rows"}
FULL = {
    "rows": 100_000,
    "columns": 2500,
    "repeats": 15,
    "warm_up": 6,
    "kills": 5,
    "steps": 100,
    "fault_every": 1.5,
    "crowd": 500,
}
TOY = {
    "rows": 1200,
    "columns": 60,
    "repeats": 1,
    "warm_up": 4,
    "kills": 1,
    "steps": 6,
    "fault_every": 0.05,
    "crowd": 8,
}


def measure(case, toy=False):
    with tempfile.TemporaryDirectory(prefix="cec-benchmark-") as folder:
        scale = Scale(**(TOY if toy else FULL), folder=Path(folder))
        return getattr(import_module(f"benchmarks.{CASES[case]}"), case)(scale)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--toy", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--out", type=Path, help="a folder for results.json and the plots")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}; choose from {', '.join(CASES)}")

    results = {}
    for case in arguments.cases or CASES:
        if case in ON_HOSTS and why_not():
            print(f"{case} is skipped: {why_not()}")
            continue
        results[case] = measure(case, arguments.toy)
        print(report.text(case, results[case]), flush=True)
        if arguments.out:
            arguments.out.mkdir(parents=True, exist_ok=True)
            (arguments.out / "results.json").write_text(json.dumps(results, indent=1))
    if arguments.out:
        report.plot(results, arguments.out)


if __name__ == "__main__":
    main()
