"""A worker stops for a while. The grace is an hour, so only an early deadline can end a product."""

from functools import partial

import dask
import dask.array as da
import pytest

import dask_cec as cec
from rig import until
from support import (
    CONT,
    STOP,
    WAYS,
    assert_product,
    computed_by,
    coordinator,
    events,
    gate,
    hide,
    in_thread,
    pause,
    start_recording,
    trap,
    trap_fetch,
    trap_first_decode,
    trap_result_fetch,
    until_it_computes,
)


@pytest.fixture
def cluster(rig, encode, scheme, A, store):
    with dask.config.set({"cec.grace": "1h"}):
        X = encode(A, store, sigma=1 if scheme == "coded" else 2)
    hide(store)
    return rig, X


def warm_up(rig, X, multiply, B):
    """Run until products of this kind have deadlines, and nobody is late."""
    for row in B[:8]:
        assert_product(multiply(row), B, row)
    link = X._matrix.link()
    until(lambda: not link.late(link.fresh()) and not coordinator(rig).roster.late)


def until_late(rig, multiply, B, names):
    """Multiply until one of ``names`` has stopped and is late. A hiccup may put off its trap."""

    def is_late():
        assert_product(multiply(B[0]), B, B[0])
        late = {worker.name for worker in list(coordinator(rig).roster.late)}
        return any(map(rig.is_stopped, late.intersection(names)))

    until(is_late)


def calls_to(rig, name):
    return len(rig.client.rpc.occupied.get(rig.address(name), ()))


def is_skipped(rig, name, M, B):
    """It is asked only while a hiccup has made another worker late as well."""
    asked = calls_to(rig, name)
    for way in WAYS.values():
        assert_product(way(M, B[:3].T), B, B[:3].T)
    return calls_to(rig, name) == asked and not rig.scheduler.workers[rig.address(name)].processing


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.replicas(way=["lazy"])
def test_a_stopped_worker_is_gone_around_and_skipped_until_it_answers(cluster, A, way):
    rig, X = cluster
    for victim, M, B in ("w1", X, A), ("w3", X.T, A.T):
        warm_up(rig, X, lambda w, M=M: WAYS[way](M, w), B)
        rig.run(victim, trap, "rows end", STOP)
        until_late(rig, partial(WAYS[way], M), B, [victim])

        # Later products of any kind, in any process, do not so much as ask it.
        until(lambda v=victim: rig.address(v) in X._matrix.link().fresh().late)
        until(partial(is_skipped, rig, victim, M, B))

        # Its late reply arrives amid products with other operands.
        rig.send(victim, CONT)
        warm_up(rig, X, lambda w, M=M: WAYS[way](M, w), B)
        until_it_computes(rig, victim, partial(WAYS[way], M, B[0]))
    assert not events(rig, "frozen")
    assert X.status().tolerates == 1


@pytest.mark.parametrize("holding", ["a finished piece", "the decode", "the result", "a chunk"])
def test_a_lazy_product_goes_around_whatever_the_worker_has(cluster, A, tmp_path, holding):
    rig, X = cluster
    chunks = 300 if holding == "a chunk" else None
    warm_up(rig, X, lambda w: cec.coded_matvec(X, w, chunks).compute(), A)
    if holding == "a finished piece":
        rig.run("w2", trap_fetch, STOP)
    else:
        rig.client.run(
            trap_first_decode if holding == "the decode" else trap_result_fetch, tmp_path, STOP
        )
    until_late(rig, lambda w: cec.coded_matvec(X, w, chunks).compute(), A, rig.processes)


def test_a_decode_goes_around_a_worker_that_only_it_has_asked(new_rig, A, w):
    rig = new_rig(5)
    with dask.config.set({"cec.grace": "1h", "cec.heal-after": "1h"}):
        X = cec.encode(A, tolerate=2, sigma=1)
    warm_up(rig, X, lambda w: (X @ w).compute(), A)
    rig.run("w0", pause, True)
    until(lambda: rig.address("w0") not in X._matrix.link().fresh().addresses)
    stale = X @ w
    rig.run("w0", pause, False)
    until(lambda: X.status().tolerates == 2)
    rig.kill("w1")
    rig.run("w0", trap, "rows begin", STOP)
    assert_product(in_thread(stale.compute).result(60), A, w)


def test_a_matrix_that_cannot_spare_a_late_worker_leaves_its_task_there(cluster, A, w):
    rig, X = cluster
    with dask.config.set({"cec.grace": "1h"}):
        tight = cec.encode(A, tolerate=0)
    warm_up(rig, X, X.matvec, A)
    rig.send("w0", STOP)
    y = rig.client.compute(tight @ w)
    (task,) = until(lambda: list(rig.scheduler.workers[rig.address("w0")].processing))
    until(lambda: task.run_id is not None)
    run = task.run_id
    assert_product(X.matvec(w), A, w)
    until(lambda: X._matrix.link().fresh().late)
    assert_product((X @ w).compute(), A, w)
    assert task.run_id == run
    rig.send("w0", CONT)
    assert_product(y.result(), A, w)


def test_a_late_worker_keeps_everybody_elses_tasks(cluster, A, w):
    rig, X = cluster
    warm_up(rig, X, lambda w: (X @ w).compute(), A)
    rig.send("w0", STOP)
    assert_product((X @ w).compute(), A, w)
    with dask.annotate(workers=[rig.address("w0")], allow_other_workers=True):
        operand = da.from_array(w) + 0
    y = rig.client.compute(X @ operand, optimize_graph=False)
    worker = rig.scheduler.workers[rig.address("w0")]
    (task,) = until(lambda: list(worker.processing))
    assert_product((X @ w).compute(), A, w)
    assert task.processing_on is worker
    rig.send("w0", CONT)
    assert_product(y.result(), A, w)


def test_a_stuck_kernel_owes_its_answer_although_its_worker_answers_pings(cluster, A, tmp_path):
    rig, X = cluster
    warm_up(rig, X, X.matvec, A)
    rig.run("w0", gate, tmp_path)
    link = X._matrix.link()
    for row in A[:5]:
        assert_product(X.matvec(row), A, row)
        # With a second worker late by a hiccup, it could not be spared.
        until(lambda: link.late(link.fresh()) <= {rig.address("w0")})
    assert list(link._owed.values()).count((rig.address("w0"),)) == 1
    (tmp_path / "open").touch()
    until(lambda: not link._owed)


def test_a_late_worker_that_cannot_be_spared_is_waited_for(cluster, A, w):
    rig, X = cluster
    warm_up(rig, X, X.matvec, A)
    for name in "w0", "w1":
        rig.send(name, STOP)
    product = in_thread(X.matvec, w)
    until(lambda: len(coordinator(rig).roster.late) >= 2)
    assert not product.done()
    rig.send("w1", CONT)
    assert_product(product.result(), A, w)


@pytest.mark.parametrize("way", WAYS)
def test_a_first_product_and_an_unusual_one_are_computed_once(cluster, A, way):
    rig, X = cluster
    for columns in 2, 20:
        rig.client.run(start_recording)
        assert_product(WAYS[way](X, A[:columns].T), A, A[:columns].T)
        spans = [span for own in computed_by(rig).values() for span in own]
        assert sum(stop - start for _, start, stop in spans) == 3 * 337
        warm_up(rig, X, lambda w: WAYS[way](X, w), A)
