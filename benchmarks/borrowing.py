"""Steps on 2,400,000 x 100 as workers arrive, slow down and go. Both sides use the same kernel."""

import time
from functools import cache
from statistics import median

import dask
import dask.array as da
import numpy as np

import dask_cec as cec
from benchmarks.common import (
    MEMORY,
    compile_ahead,
    logistic,
    pin,
    scattered,
    settle,
    spin,
    timed,
    until_compiled,
)
from benchmarks.tall import problem
from dask_cec._kernels import native
from dask_cec._kernels.compiled import LoopLoss, Loops, RowData
from dask_cec._kernels.dense import Dense
from dask_cec._kernels.loops import kinds
from dask_cec._kernels.loops.signatures import library
from dask_cec._kernels.rows import RowType
from dask_cec._planning.spans import span_rows
from dask_cec._worker import loop_cache, steps
from tests.rig import HostRig, Rig

_rows = []


def _count_rows(run_step=steps.run_step):
    def counting(context, job, data, spans):
        _rows.append(span_rows(spans))
        return run_step(context, job, data, spans)

    steps.run_step = counting


def _take_rows():
    return sum(_rows.pop() for _ in list(_rows))


@cache
def _loops():
    doubles = RowType("float64", None)
    code = loop_cache.compile_loops(doubles, native.usable_processors()[0])
    return Loops(doubles, native.load(code, library(doubles)))


def _with_our_kernel(block, y, w):
    total = np.zeros(len(w))
    _loops().step(Dense(block), None, LoopLoss(kinds.LOGISTIC), [w], [0.0], RowData(y[:, 0]), total)
    return total[None]


def peer_gradient(D, Y, w):
    parts = da.map_blocks(_with_our_kernel, D, Y, w=w, chunks=(1, len(w)), meta=np.empty((0, 0)))
    return parts.compute().sum(axis=0)


class Loop:
    def __init__(self, rig, scale, data, name, borrow=True, **options):
        self.rig, (A, self.w, y) = rig, data
        self.expected, self.rows = logistic(A @ self.w, y)[1] @ A, len(A)
        with dask.config.set({"cec.borrow": borrow}):
            self.X = cec.encode(A, scale.folder / name, overwrite=True, **options)
        self.f = self.X.objective("logistic", y)
        until_compiled(rig)

    def step(self):
        return timed(lambda: self.f(self.w)[1], self.expected)

    def run(self, seconds):
        began, steps = time.monotonic(), []
        while time.monotonic() - began < seconds or len(steps) < 3:
            steps.append(self.step())
        return steps

    def shares(self, steps=5):
        """Return each worker's part of the rows, as counted where they are computed."""
        self.rig.client.run(_count_rows)
        self.rig.client.run(_take_rows)
        for _ in range(steps):
            self.step()
        rows = self.rig.client.run(_take_rows)
        return {
            name: rows[self.rig.address(name)] / steps / self.rows for name in self.rig.processes
        }

    def busiest(self):
        """Return the largest share over an even one, and over what its measured speed is due."""
        shares, rows = self.shares(), self.X.status()._snapshot.workers
        speeds, most = {row.name: row.speed for row in rows}, max(shares, key=shares.get)
        return shares[most] * len(shares), shares[most] * sum(speeds.values()) / speeds[most]

    def loaded(self):
        return self.X.status()._snapshot.bytes_loaded

    def is_one_round(self):
        link = self.X._matrix.link()
        return not link.matrix.share(link.matrix.geometry.spans(), link.fresh().workers).absent


def _grow(scale, data, first, **options):
    with HostRig(8, 0, memory_limit=MEMORY) as rig:
        rig.add(first)
        loop = Loop(rig, scale, data, "grown.zarr", **options)
        before = median(loop.run(scale.fault_every))
        began, reached = time.monotonic(), None
        for _ in range(8 - first):
            rig.start()
        # Some more seconds once it is there, so that the last loans have arrived.
        while len(rig.scheduler.running) < 8 or time.monotonic() - began < min(
            (reached or np.inf) + 3 * scale.fault_every, 20 * scale.fault_every
        ):
            loop.step()
            if reached is None and len(rig.scheduler.running) == 8 and loop.busiest()[0] <= 1.25:
                reached = time.monotonic() - began
        # Newcomers also make parity, which takes both cores for a while.
        (pinned,) = rig.scheduler.extensions["dask-cec"].matrices.values()
        while any(worker.move for worker in list(pinned.placement.workers.values())):
            loop.step()
        settle(rig, loop.step, 2 * scale.fault_every)
        traffic = rig.network.traffic()
        after = loop.step()
        moved = max(count - traffic[host] for host, count in rig.network.traffic().items())
        even, by_speed = loop.busiest()
        return {
            "step before, after": [before, median([after, *loop.run(scale.fault_every)])],
            "seconds until the busiest had 1.25 even shares": reached or -1,
            "the busiest, over an even share and over its share by speed": [even, by_speed],
            "shares": list(loop.shares().values()),
            "bytes on the busiest link in a step": moved,
            "borrowed, in matrices": sum(w.borrowed for w in loop.X.status().workers.values())
            / loop.X.data_shards,
        }


def growth(scale):
    data = problem(scale, 100)
    return {
        "3 to 8": _grow(scale, data, 3),
        "3 to 8, sigma=1": _grow(scale, data, 3, sigma=1),
        "2 to 8, L = 1": _grow(scale, data, 2),
        "3 to 8, replicas": _grow(scale, data, 3, scheme="replicated"),
        "3 to 8, replicas, sigma=1": _grow(scale, data, 3, scheme="replicated", sigma=1),
    }


def newcomer(scale):
    """The seconds from a fourth worker's start until it does four fifths of its share by speed."""
    data, results = problem(scale, 100), {}
    compile_ahead()
    for scheme in "coded", "replicated":
        trials = []
        for _ in range(min(scale.kills, 3)):
            with Rig(3, memory_limit=MEMORY) as rig:
                loop = Loop(rig, scale, data, "joined.zarr", scheme=scheme)
                loop.run(2 * scale.fault_every)
                began = time.monotonic()
                name = rig.start()
                while len(rig.scheduler.running) < 4:
                    loop.step()
                joined = time.monotonic()
                while time.monotonic() - joined < 20 * scale.fault_every:
                    loop.step()
                    speeds = {n: worker.speed for n, worker in loop.X.status().workers.items()}
                    if loop.shares(1)[name] >= 0.8 * speeds.get(name, 1e9) / sum(speeds.values()):
                        break
                trials.append((time.monotonic() - began, time.monotonic() - joined))
        from_start, from_joining = zip(*trials, strict=True)
        results[scheme] = {"from its start": from_start, "from joining": from_joining}
    return results


def six_equal(scale):
    """Then 1,000 steps, in turn with the same matrix that may not borrow."""
    data = problem(scale, 100)
    with HostRig(6, memory_limit=MEMORY) as rig:
        loop, without = (Loop(rig, scale, data, f"{b}.zarr", borrow=b) for b in (True, False))
        loop.run(10 * scale.fault_every)
        shares, loaded, steps = loop.shares(), loop.loaded(), ([], [])
        for number in range(10 * scale.steps):
            steps[0].append(loop.step())
            steps[1].extend([without.step()] if number % 5 == 0 else [])
        return {
            "shares": list(shares.values()),
            "shares without loans": list(without.shares().values()),
            "bytes loaded after settling": loop.loaded() - loaded,
            "step with loans, without": list(map(median, steps)),
        }


def _slow_down(scale, data, **options):
    A, w, y = data
    with HostRig(2, memory_limit=MEMORY) as rig:
        loop = Loop(rig, scale, data, "slow.zarr", tolerate=0, **options)
        D, Y = (scattered(rig, array, -(-len(A) // 2)) for array in (A, y[:, None]))
        peer_gradient(D, Y, w)
        cores = pin(rig)
        calm = median(loop.run(2 * scale.fault_every))
        for _ in range(2):
            rig.spawn(spin, cores[-1])
        steps = loop.run(13.3 * scale.fault_every)
        quick = [n for n in range(len(steps) - 4) if median(steps[n : n + 5]) <= 1.7 * calm]
        peer = [timed(lambda: peer_gradient(D, Y, w), loop.expected) for _ in range(5)]
        return {
            "calm step": calm,
            "first and last steps, in calm steps": [
                median(steps[:2]) / calm,
                median(steps[-9:]) / calm,
            ],
            "dask.array, in our calm steps": median(peer) / calm,
            "seconds until 1.7": sum(steps[: quick[0]]) if quick else -1,
            "shares": list(loop.shares().values()),
        }


def slow_worker(scale):
    """Two workers are pinned to a core each, and two busy processes come to share the second."""
    data = problem(scale, 100)
    return {
        "tolerate=0": _slow_down(scale, data),
        "L = 4, sigma=3": _slow_down(scale, data, data_shards=4, sigma=3),
    }


def lost_holder(scale):
    """The seconds from a SIGKILL until steps are one round again."""
    data, results = problem(scale, 100), {}
    for name, borrow in ("with loans", True), ("without", False):
        with HostRig(6, memory_limit=MEMORY) as rig:
            loop = Loop(rig, scale, data, "lost.zarr", borrow)
            loop.run(2 * scale.fault_every)
            workers = loop.X.status().workers.items()
            rig.kill(next(name for name, worker in workers if 0 in worker.shards))
            began = time.monotonic()
            while loop.step() and not loop.is_one_round():
                pass
            results[name] = time.monotonic() - began
    return results


def autoscaling(scale):
    """A loop asks for quicker steps than two cores can give. A worker comes or goes when asked."""
    A, w, y = data = problem(scale, 100)
    seconds = 20 * scale.fault_every

    def record(rig, step, wanted):
        began, points = time.monotonic(), []
        while (now := time.monotonic() - began) < seconds:
            for _ in range((target := wanted(now)) - len(rig.processes)):
                rig.start()
            if target < len(rig.processes) == len(rig.scheduler.running):
                retired = rig.client.retire_workers(target=target).values()
                for worker in retired:
                    rig.processes.pop(worker["name"])
            points.append((now, step(), len(rig.scheduler.running)))
        return points

    with Rig(1, memory_limit=MEMORY) as rig, dask.config.set({"cec.target-time": "20ms"}):
        loop = Loop(rig, scale, data, "adaptive.zarr", tolerate=0, sigma=1)
        ask = rig.client.scheduler.adaptive_target
        ours = record(rig, loop.step, lambda _: min(8, max(1, rig.client.sync(ask))))
    with Rig(1, memory_limit=MEMORY) as rig:
        # In eight chunks, so that Dask can move some. It is given workers when we were.
        D, Y = (scattered(rig, array, -(-len(A) // 8)) for array in (A, y[:, None]))

        def step():
            return timed(lambda: peer_gradient(D, Y, w), loop.expected)

        step()
        theirs = record(rig, step, lambda now: [1, *(n for at, _, n in ours if at <= now)][-1])
    return {"dask-cec": {"points": ours}, "dask.array": {"points": theirs}}
