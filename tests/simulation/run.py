"""One run: open a matrix, use it through a storm, and see that all comes to rest."""

import gc
import logging
import warnings
from contextlib import contextmanager
from dataclasses import replace

import dask

import dask_cec as cec
from dask_cec._errors import CECWarning, DoesNotFitError
from simulation import seams, store
from simulation.callers import Caller
from simulation.cluster import Client, Cluster
from simulation.faults import Faults
from simulation.scenario import Scenario
from simulation.watch import Watch

# In virtual seconds, once the faults have ended. A load is tried again at most 30 s apart.
_PATIENCE = 60
# The most bytes that a caller keeps for each row: six for good, and four for a fit.
_ROW_DATA = 10
_WARNINGS = "so products are slow", "the product waits", "lose digits"


class Run:
    """Its methods block, so they are for the script that `play` is given."""

    def __init__(self, scenario):
        self.scenario, self.cluster = scenario, Cluster(scenario)
        self.loop, self.A = self.cluster.loop, scenario.matrix()
        self.handles, self.callers, self.stormed = [], [], False

    def play(self, script):
        """Return ``script(self)``, run in a thread outside the cluster."""
        with seams.installed(self.cluster) as patch:
            self.watch = self.cluster.watch = Watch(self.cluster, patch)
            settings = self._settings(store.encode(self.A, self.scenario))
            with self._listening(patch), dask.config.set(settings):
                return self.loop.run_until(self.loop.thread(self.cluster.outside, script, self))

    def _settings(self, layout):
        scenario, settings = self.scenario, dict(self.scenario.settings)
        if scenario.capacity is not None:
            rows, count = scenario.shape[0], scenario.data_shards
            # Sparse blocks differ in height, and the tallest is the one that is counted.
            height = rows if scenario.scheme == "sparse" else rows // count + 1
            row_data = _ROW_DATA * height * sum(threads for _, threads in scenario.clients)
            size = scenario.capacity * (layout.shard_bytes + row_data) + row_data
            size += layout.exponent_bytes + 8
            settings["memory-fraction"] = min(0.7, size / scenario.memory)
        return {f"cec.{name}": value for name, value in settings.items()}

    @contextmanager
    def _listening(self, patch):
        def logged(record):
            if record.levelno >= logging.ERROR:
                self.watch.fail(record.exc_info[1] if record.exc_info else AssertionError(record))

        def warned(message, category, *_):
            for phrase in _WARNINGS:
                if phrase in str(message):
                    self.cluster.note(f"warning: {phrase}")

        patch.setattr(logging.getLogger("dask_cec"), "handle", logged)
        with warnings.catch_warnings():
            warnings.simplefilter("always", CECWarning)
            warnings.showwarning = warned
            yield

    def start(self, process, function, *arguments):
        def check(thread):
            if thread.exception() is not None:
                self.watch.fail(thread.exception())

        thread = self.loop.thread(process, function, *arguments)
        thread.add_done_callback(check)
        return thread

    def finish(self, threads, patience=_PATIENCE):
        def hung():
            doing = [caller.doing for _, caller in self.callers if caller.doing]
            raise AssertionError(f"No end after {patience} s without a fault: {doing}")

        alarm = self.cluster.outside.later(patience, hung)
        results = [self.loop.wait(thread) for thread in threads]
        alarm.cancel()
        return results

    def on(self, process, function, *arguments):
        return self.finish([self.start(process, function, *arguments)])[0]

    def open(self):
        cluster, scenario = self.cluster, self.scenario

        def attach(client, threads):
            X = cec.open_coded(store.PATH, sigma=scenario.sigma, client=client)
            self.handles.append((client, X))
            for _ in range(threads):
                caller = Caller(cluster, self.watch, X, self.A, len(self.callers))
                self.callers.append((client, caller))

        for place in range(scenario.workers):
            cluster.join(place)
        self.loop.sleep(0.1)
        for is_direct, threads in scenario.clients:
            self.on(client := Client(cluster, is_direct=is_direct), attach, client, threads)

    def storm(self):
        self.stormed = True
        faults = Faults(self.cluster, [caller for _, caller in self.callers])
        client, caller = self.callers[0]
        if self.scenario.ambushes:
            self.on(client, caller.repeat_the_usual)  # so that it has learnt a deadline
        for _ in range(self.scenario.ambushes):
            thread = self.start(client, caller.call, caller.usual)
            faults.ambush()
            self.finish([thread])
        count = self.scenario.fits
        threads = [self.start(client, caller.fit_several, count) for client, caller in self.callers]
        faults.shower(threads)
        faults.clear_up()
        self.finish(threads)
        threads = [self.start(client, caller.run) for client, caller in self.callers]
        faults.storm()
        for _, caller in self.callers:
            caller.goes_on = False
        faults.clear_up()
        self.finish(threads)

    def rest(self):
        """Wait until no move is under way, and none has been for longer than any timer."""
        matrix, began = self.cluster.matrix, self.loop.now
        # On an idle cluster, a silent worker has a grace for its heartbeats and one for a ping.
        quiet = self.scenario.settings["heal-after"] + 2 * self.scenario.settings["grace"] + 1.5
        lender = matrix.loans.lender
        while True:
            able = {a: w for a, w in matrix.placement.workers.items() if w.available}
            placed = able.values()
            since = max(began, self.watch.last_move, *(worker.retry_at for worker in placed))
            if any(lender.places(address, self.loop.now) for address in able):
                self.watch.last_move = since = self.loop.now  # loans are yet to go back
            if self.loop.now >= since + quiet and not any(worker.move for worker in placed):
                return
            assert self.loop.now < began + _PATIENCE, "The placement does not come to rest."
            self.loop.sleep(0.5)

    def drop_row_data(self):
        for client, caller in self.callers:
            self.on(client, caller.drop_row_data)
        gc.collect(0)  # all that this run has made, since the collector is off
        self.loop.sleep(0.1)
        self.watch.require_no_row_data()

    def release(self):
        for client, X in self.handles:
            self.on(client, X.release)
        self.loop.sleep(0.1)
        left = [worker.id for worker in self.cluster.workers.values() if worker.matrices]
        assert not left, f"{left} still have the matrix."


def _whole_life(run):
    cluster, watch, scenario = run.cluster, run.watch, run.scenario
    run.open()
    run.storm()
    run.rest()
    watch.require_as_listed()
    client, caller = run.callers[0]
    if watch.may_be_lost:
        # With the last copy in memory gone, the damage must show.
        for worker in list(cluster.workers.values()):
            cluster.lose(worker, 0)
        cluster.join(0)
        assert not run.on(client, caller.call, "product"), "Lost rows were made up."
    else:
        margin = watch.margin(cluster.matrix.placement.live())
        assert margin >= scenario.tolerate, f"At rest, the margin is only {margin}."
        assert run.on(client, caller.call, caller.usual), "It failed at rest."
    run.drop_row_data()
    run.release()
    cluster.seen["relayed"] += not all(is_direct for is_direct, _ in scenario.clients)


def simulate(seed, *, on_failure=lambda cluster: None, **given):
    """Return the cluster as the run left it, with what was ``seen`` and its ``history``."""
    run = Run(Scenario.draw(seed, **given))
    try:
        run.play(_whole_life)
    except BaseException as error:
        if isinstance(error, DoesNotFitError) and run.scenario.capacity and not run.stormed:
            # Shards for the domains' margin have taken what was meant for the row data.
            return simulate(seed, on_failure=on_failure, capacity=None)
        on_failure(run.cluster)
        error.add_note(f"At {run.loop.now:.3f} s of {run.scenario}")
        error.add_note(f"Replay it with: PYTHONPATH=tests python -m simulation {seed}")
        raise
    return run.cluster


def fit_on(A, scheme, fit, *, loses_a_shard=False):
    """Return ``fit(X)`` for a matrix on four calm workers, one of which may die as it begins."""
    scenario = Scenario.calm(4, scheme=scheme, shape=A.shape, clients=((True, 0),))
    # Speeds that never change need no new plans, which would take most of the time.
    scenario = replace(scenario, settings=scenario.settings | {"balance": "equal"})

    def script(run):
        run.open()
        ((client, X),) = run.handles
        if loses_a_shard:
            holder = run.cluster.matrix.publisher.worker_of[0].address
            run.cluster.lose(run.cluster.network.nodes[holder], 0.01)
        return run.finish([run.start(client, fit, X)], patience=1e6)[0]

    run = Run(scenario)
    run.A = A
    return run.play(script)
