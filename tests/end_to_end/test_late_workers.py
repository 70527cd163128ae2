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
    assert_all_products,
    assert_product,
    computed_by,
    coordinator,
    events,
    hide,
    in_thread,
    pause,
    start_recording,
    trap,
    trap_fetch,
    trap_first_decode,
    trap_result_fetch,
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


@pytest.mark.parametrize(("way", "transposed"), [("lazy", False), ("eager", True)])
@pytest.mark.replicas(way=["lazy"])
def test_a_stopped_worker_is_gone_around_and_is_late_until_it_answers(cluster, A, way, transposed):
    rig, X = cluster
    M, B = (X.T, A.T) if transposed else (X, A)
    multiply = partial(WAYS[way], M)
    warm_up(rig, X, multiply, B)
    rig.run("w1", trap, "rows end", STOP)
    until_late(rig, multiply, B, ["w1"])
    until(lambda: rig.address("w1") in X._matrix.link().fresh().late)
    assert_all_products(X, A)

    # Its late reply arrives amid products with other operands.
    rig.send("w1", CONT)
    warm_up(rig, X, multiply, B)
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


def test_a_first_lazy_product_and_an_unusual_one_are_computed_once(cluster, A):
    """Neither has a learnt deadline, so nobody can be late."""
    rig, X = cluster
    for columns in 2, 20:
        rig.client.run(start_recording)
        assert_product((X @ A[:columns].T).compute(), A, A[:columns].T)
        spans = [span for spans in computed_by(rig).values() for span in spans]
        assert sum(stop - start for _, start, stop in spans) == 3 * 337
        warm_up(rig, X, lambda w: (X @ w).compute(), A)
