"""Jobs that are passed down a tree: the calls, the blame, and what a fault costs."""

from collections import Counter

import numpy as np
import pytest

from dask_cec._engine.engine import Engine
from dask_cec._engine.link import MatrixLink
from dask_cec._planning.tree import TreeBuilder
from simulation.run import Run
from simulation.scenario import Scenario


@pytest.mark.parametrize("scheme", ["coded", "sparse"])
@pytest.mark.parametrize("workers", [80, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.timeout(900)
def test_no_process_makes_many_calls_and_every_worker_is_measured(workers, scheme):
    def steps(run):
        run.open()
        ((client, caller),), network, most = run.callers, run.cluster.network, []
        for kind in "objective", "whole gram", "product", "transpose":
            for _ in range(3):  # the first dials, and sends the row data
                network.calls.clear()
                assert run.on(client, caller.call, kind)
            calls = Counter()
            for (sender, _), count in network.calls.items():
                calls[sender] += count
            most.append(max(calls.values()))
        run.loop.sleep(0.1)
        return most, len(run.cluster.matrix.speeds._measured)

    scenario = Scenario.calm(workers, scheme=scheme, store_seconds=0.0001)
    most, measured = Run(scenario).play(steps)
    assert max(most) <= 36
    assert measured >= workers - 1


def strike(fault, role, kind, links, monkeypatch):
    """Return a struck product's time in steady ones, the victim's tree, and who was blamed."""
    trees, blamed, build = [], set(), TreeBuilder.trees
    monkeypatch.setattr(TreeBuilder, "trees", lambda *a: trees.append(build(*a)) or trees[-1])

    def script(run):
        run.open()
        ((client, caller),), cluster, loop = run.callers, run.cluster, run.loop
        for _ in range(8):
            began = loop.now
            run.on(client, caller.call, kind)
        steady, tree = loop.now - began, trees[-1][0]
        for _ in range(role if links else 0):
            tree = tree.delegates[0]
        assert bool(tree.delegates) == bool(links and role < 2)
        victim, suspect, finish = (
            cluster.network.nodes[tree.address],
            MatrixLink.suspect,
            Engine.run,
        )

        def finished(engine, **options):
            report = finish(engine, **options)
            blamed.update(
                engine._bypassed, engine._backoff_until, engine._link.late(engine._link.lineup)
            )
            return report

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                MatrixLink, "suspect", lambda link, a: blamed.update(a) or suspect(link, a)
            )
            patch.setattr(Engine, "run", finished)
            if fault == "slow":
                victim.slowness = 20
            began, thread = loop.now, run.start(client, caller.call, kind)
            loop.sleep(steady / 3)
            if fault == "kill":
                cluster.lose(victim, 0.01)
            elif fault == "freeze":
                victim.stop()
            assert run.finish([thread]) == [True]
        return (loop.now - began) / steady, tree, blamed

    scenario = Scenario.calm(21, scheme="dense", data_shards=21, links=links, noise=0.05)
    return Run(scenario).play(script)


@pytest.mark.parametrize(
    ("fault", "role", "kind"),
    [
        ("kill", 0, "gram"),
        ("kill", 1, "product"),
        ("freeze", 0, "transpose"),
        ("freeze", 1, "objective"),
        ("freeze", 2, "gram"),
        ("slow", 0, "objective"),
        ("slow", 1, "gram"),
        ("slow", 2, "product"),
    ],
)
def test_a_fault_is_blamed_on_its_own_worker_and_costs_little_more(fault, role, kind, monkeypatch):
    """The caller calls role 0, which calls role 1. Role 2 has no delegates."""
    cost, victim, blamed = strike(fault, role, kind, 3, monkeypatch)
    assert blamed & {tree.address for tree in victim.walk()} == {victim.address}
    # After a kill, a survivor's second job may well be late, behind its first.
    assert len(blamed) == 1 or fault == "kill"
    assert cost < strike(fault, role, kind, None, monkeypatch)[0] + 0.6


@pytest.mark.parametrize("scheme", ["coded", "sparse"])
def test_bits_that_must_repeat_do_not_depend_on_the_tree(scheme):
    def bits(run):
        run.open()
        ((client, X),), rng = run.handles, np.random.default_rng(0)
        v, w = map(rng.standard_normal, X.shape)

        def all_kinds():
            G = X.gram(abs(v))
            return [x.tobytes() for x in (X.matvec(w), X.rmatvec(v), G @ w, G.toarray())]

        found, calls = run.on(client, all_kinds), run.cluster.network.calls
        return found, sum(calls[a, b] for a, b in calls if "//w" in a and "//w" in b)

    def scenario(links):
        settings = Scenario.calm(9).settings | {"balance": "data"}
        return Scenario.calm(9, scheme=scheme, links=links, settings=settings)

    (flat, none), (passed_on, some) = (Run(scenario(links)).play(bits) for links in (None, 3))
    assert flat == passed_on
    assert none == 0 < some
