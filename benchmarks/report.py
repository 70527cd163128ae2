"""Printing results with their ratios, and drawing the plots."""

from itertools import groupby
from operator import itemgetter

import numpy as np

WAYS = "lazy", "eager"


def _best(times, kind):
    return min((seconds for name, seconds in times.items() if name.startswith(kind)), default=None)


def _ratios(case, found):
    if case in ("steady", "small"):
        peers = [name for name in found if name not in WAYS]
        return {f"{p} / {way}": found[p] / found[way] for p in peers for way in WAYS}
    if case == "one_round":
        return {f"{name} / a bare round": t / found["a bare round"] for name, t in found.items()}
    if case == "noisy_neighbour":
        ratios = {}
        for way in WAYS:
            for peer in "dask.array, even split", f"equal shares, {way}":
                ratios[f"{peer} / {way}"] = found[peer] / found[way]
            ratios[f"{way} / optimum"] = found[way] / found["optimum for the measured speeds"]
        return ratios
    if case == "after_a_kill":
        hit = {name: t["after a kill"] for name, t in found.items() if isinstance(t, dict)}
        ratios = {f"{way}, after / steady": hit[way] / found[way]["steady"] for way in WAYS}
        peers = [name for name in hit if name not in WAYS]
        return ratios | {f"{p} / {way}": hit[p] / hit[way] for p in peers for way in WAYS}
    if case == "solver":
        ours, replicas = found["dask-cec"], found["dask.array, two replicas"]
        ratios = {f"{n} / dask-cec": run["seconds"] / ours["seconds"] for n, run in found.items()}
        return ratios | {"memory, dask-cec / two replicas": ours["memory"] / replicas["memory"]}
    if case == "encoding":
        return {
            f"{columns} columns, encode / {name}": runs["encode"]["seconds"] / run["seconds"]
            for columns, runs in found.items()
            for name, run in runs.items()
        }
    if case in ("sparse", "sparse_neighbour", "small_integers"):
        return {
            f"{kind}, {name} / dask-cec": seconds / times["dask-cec"]
            for kind, times in found.items()
            if isinstance(times, dict) and "dask-cec" in times
            for name, seconds in times.items()
            if name != "dask-cec"
        }
    if case in ("models", "sparse_models"):
        return {
            f"{model}, {name} / {ours}": run["seconds"] / runs[ours]["seconds"]
            for model, runs in found.items()
            for name, run in runs.items()
            for ours in runs
            if ours.startswith("dask-cec") and not name.startswith("dask-cec")
        }
    if case == "fit_through_a_kill":
        return {f"{name}, killed / calm": t["killed"] / t["calm"] for name, t in found.items()}
    if case == "logistic_search":
        ours = found["dask-cec"]["seconds"]
        return {f"dask-cec / {name}": ours / run["seconds"] for name, run in found.items()}
    if case == "squares_search":
        return {
            f"{model}, dask-cec / {name}": runs["dask-cec"]["seconds"] / run["seconds"]
            for model, runs in found.items()
            for name, run in runs.items()
        }
    if case == "tall":
        ratios = {}
        for columns, steps in found.items():
            for step, times in steps.items():
                for name in (name for name in times if name.startswith("dask-cec")):
                    label, ours = f"{columns} columns, {step}, {name}", times[name]
                    ratios[f"{label}, over the limit"] = ours / _best(times, "limit")
                    if peer := _best(times, "dask.array"):
                        ratios[f"{label}, times the peer's speed"] = peer / ours
        return ratios
    return {}


def _lines(found, indent):
    for name, value in found.items():
        if isinstance(value, dict):
            yield f"{indent}{name}"
            yield from _lines(value, indent + "  ")
        elif name == "steps":
            middle, high, longest = np.percentile(value, [50, 99, 100])
            yield f"{indent}step: median {middle:.4g}, 99th {high:.4g}, longest {longest:.4g}"
        elif name == "points":
            for workers, points in groupby(value, itemgetter(2)):
                at, seconds, _ = zip(*points, strict=True)
                last = np.median(seconds[-5:])
                yield f"{indent}from {at[0]:.1f} s, {workers} worker(s): last steps {last:.4g}"
        elif name == "events":
            losses = sum(is_loss for _, is_loss in value)
            yield f"{indent}pauses: {len(value) - losses}, hosts lost: {losses}"
        else:
            yield f"{indent}{name}: {', '.join(f'{number:.4g}' for number in np.ravel(value))}"


def text(case, found):
    ratios = [f"  {name} = {ratio:.2f}" for name, ratio in _ratios(case, found).items()]
    return "\n".join([f"{case} (times in seconds, memory in bytes)", *_lines(found, "  "), *ratios])


def plot(results, folder):
    from matplotlib.figure import Figure

    if "solver" in results:
        figure = Figure(figsize=(8, 5), layout="constrained")
        runs = results["solver"]
        for axes, (name, run) in zip(
            figure.subplots(len(runs), sharex=True, sharey=True), runs.items(), strict=True
        ):
            for at, is_loss in run["events"]:
                axes.axvline(at, color="#d55e00" if is_loss else "0.85", linewidth=0.8)
            axes.plot(np.cumsum(run["steps"]), run["steps"], linewidth=1)
            axes.set_title(
                f"{name}: {len(run['steps'])} steps in {run['seconds']:.0f} s", loc="left"
            )
        axes.set_ylim(bottom=0)
        figure.supxlabel(
            "Time in seconds. At a grey line a worker pauses; at a red one a host is lost."
        )
        figure.supylabel("Step time in seconds")
        figure.savefig(folder / "faults.png", dpi=100)
    if "tall" in results:
        figure = Figure(figsize=(8, 3.6), layout="constrained")
        titles = {"gradient": "Logistic loss and gradient", "gram": "X.T @ (X @ w)"}
        for axes, (step, title) in zip(
            figure.subplots(1, 2, sharey=True), titles.items(), strict=True
        ):
            columns = list(map(int, results["tall"]))
            for kind, line in ("dask-cec", "o-"), ("dask.array", "s-"), ("limit", "k:"):
                times = [_best(steps[step], kind) for steps in results["tall"].values()]
                axes.plot(columns, times, line, label=kind)
            axes.set_title(title, loc="left")
            axes.set(
                xscale="log", xlabel="Columns, at a fixed size", xticks=columns, xticklabels=columns
            )
        axes.set_ylim(bottom=0)
        axes.legend()
        figure.supylabel("Step time in seconds")
        figure.savefig(folder / "columns.png", dpi=100)
    if "autoscaling" in results:
        figure = Figure(figsize=(8, 4.5), layout="constrained")
        times, counts = figure.subplots(2, sharex=True, height_ratios=[3, 1])
        for (name, run), line in zip(results["autoscaling"].items(), ("-", ":"), strict=True):
            at, seconds, workers = zip(*run["points"], strict=True)
            times.plot(at, seconds, linewidth=1, label=name)
            counts.step(at, workers, line, where="post")
        times.set(ylabel="Step time in seconds", ylim=(0, None))
        counts.set(ylabel="Workers", xlabel="Time in seconds", ylim=(0, None))
        times.legend()
        figure.savefig(folder / "autoscaling.png", dpi=100)
    if "simulation" in results:
        figure = Figure(figsize=(7, 4), layout="constrained")
        axes, by_spread = figure.subplots(), results["simulation"]["by spread, 100 workers"]
        for scheme in next(iter(by_spread.values())):
            times = [found[scheme] for found in by_spread.values()]
            axes.plot([float(spread) for spread in by_spread], times, marker="o", label=scheme)
        axes.set_title("Simulation: 100 workers, none preempted", loc="left")
        axes.set(xlabel="Fastest speed over slowest", ylabel="Mean step time (1 = perfect sharing)")
        axes.set_ylim(bottom=0)
        axes.legend()
        figure.savefig(folder / "spread.png", dpi=100)
