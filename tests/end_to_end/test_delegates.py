"""A matrix so wide that workers pass jobs on to each other, and add up the sums."""

import gc
from contextlib import suppress

import numpy as np
import psutil
import pytest
from distributed import Client

import dask_cec as cec
from dask_cec._engine.sender import JobSender
from dask_cec._planning.jobs import Job, Pieces
from dask_cec._planning.tree import TreeBuilder
from dask_cec._protocol import rpc
from rig import until
from support import CONT, KILL, STOP, assert_product, plant, trap

WIDTH = 1 << 17


@pytest.fixture
def wide(rng):
    return rng.standard_normal((13, WIDTH))


@pytest.fixture
def trees(monkeypatch):
    """The trees of each round that this process begins."""
    found, build = [], TreeBuilder.trees
    monkeypatch.setattr(TreeBuilder, "trees", lambda *a: found.append(build(*a)) or found[-1])
    return found


def is_struck(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() in (psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE)
    return True


def test_every_kind_of_product_goes_through_a_tree_and_outlives_its_leaders(rig, wide, trees, rng):
    rig.add(3)
    X, (v, w) = cec.encode(wide, data_shards=6), map(rng.standard_normal, wide.shape)
    V, W = np.c_[v, -v, 2 * v], np.c_[w, -w, 2 * w]
    G, part = X.gram(), X[:, :600].gram()
    for product in (
        lambda: assert_product(X.matmat(W), wide, W),
        lambda: assert_product(X.rmatmat(V), wide.T, V),
        lambda: np.testing.assert_allclose(G @ w, (wide @ w) @ wide, atol=1e-6),
        lambda: np.testing.assert_allclose(
            part.toarray(), wide[:, :600].T @ wide[:, :600], atol=1e-9
        ),
    ):
        trees.clear()
        product()
        assert len(trees[0]) == 4
        assert sum(len([*tree.walk()]) for tree in trees[0]) >= 5

    # A lazy product is one task, which does the same.
    for M, B, operand in (X, wide, W), (X.T, wide.T, V):
        lazy = M @ operand
        assert len(lazy.dask) == 1
        assert_product(lazy.compute(), B, operand)

    link = X._matrix.link()
    for number in STOP, KILL:
        until(lambda: not link.late(link.fresh()))
        trees.clear()
        X.matmat(W)
        leader = next(tree for tree in trees[0] if tree.delegates)
        victim = rig.scheduler.workers[leader.address].name
        rig.run(victim, trap, "rows end", number)
        process = psutil.Process(rig.processes[victim].pid)
        # One that is late by a hiccup gets no job, and its trap would spring in the next round.
        until(lambda p=process: assert_product(X.matmat(W), wide, W) or is_struck(p))
        assert_product(X.rmatmat(V), wide.T, V)
        if number == STOP:
            rig.send(victim, CONT)
    until(lambda: victim not in rig.scheduler.aliases)


def test_the_scheduler_relays_one_operand_and_one_result(
    rig, patient, wide, store, rng, monkeypatch
):
    w, relayed, pass_on = rng.standard_normal((WIDTH, 2)), [], rpc.pass_on
    monkeypatch.setattr(rpc, "pass_on", lambda *a: relayed.append(a[-1]) or pass_on(*a))
    cec.encode(wide, store)
    with Client(rig.scheduler.address, set_as_default=False, direct_to_workers=False) as client:
        G = cec.open_coded(store, client=client).gram()
        for _ in range(3):  # the first sends the fold
            relayed.clear()
            np.testing.assert_allclose(G @ w, wide.T @ (wide @ w), atol=1e-6)
    ((_, operand),) = relayed
    assert sum(map(len, operand.frames)) == pytest.approx(w.nbytes, rel=0.01)


def close_on_passing_on(dask_worker):
    """Do what `Worker.close` does first, between taking a job and passing it on."""
    run = JobSender.run

    async def closing(*arguments):
        dask_worker.plugins["dask-cec"].teardown(dask_worker)
        await dask_worker.rpc.close()
        await run(*arguments)

    plant(JobSender, "run", closing)


def test_a_leader_that_closes_fails_no_product_and_no_garbage_is_left(rig, wide, trees, rng):
    rig.add(2)
    X, W = cec.encode(wide), rng.standard_normal((WIDTH, 3))

    def leftovers():
        return [each for each in gc.get_objects() if isinstance(each, Job | Pieces)]

    gc.collect()
    gc.disable()
    try:
        before = len(leftovers())
        X.matmat(W)
        leader = next(tree.address for tree in trees[0] if tree.delegates)
        trees.clear()
        until(lambda: len(leftovers()) <= before, 10)
    finally:
        gc.enable()

    victim = rig.scheduler.workers[leader].name
    rig.run(victim, close_on_passing_on)
    assert_product(X.matmat(W), wide, W)
    assert len(trees) > 1
    with suppress(ProcessLookupError):  # it ends by itself at its next heartbeat
        rig.send(victim, KILL)
    until(lambda: victim not in rig.scheduler.aliases)
