"""Replay seeds, and print all that happened: ``PYTHONPATH=tests python -m simulation 7``."""

import sys

from simulation.run import simulate


def show(cluster):
    for now, *details in cluster.history:
        print(f"{now:.6f}", *(detail for detail in details if detail is not None))


if __name__ == "__main__":
    for seed in sys.argv[1:]:
        show(simulate(int(seed), on_failure=show))
