"""Results in several chunks, and products that would not fit a worker."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import get_task_stream

import dask_cec as cec
from support import KILL, assert_product, trap


@pytest.mark.parametrize(
    ("wrap", "columns"),
    [(np.asarray, ()), (lambda w: da.from_array(w, 9), (3,))],
    ids=["numpy", "dask"],
)
@pytest.mark.replicas(columns=[(3,)])
def test_chunks(rig, encode, A, rng, wrap, columns):
    X, W = encode(A), rng.standard_normal((23, *columns))
    for chunks, heights in (
        (400, (400, 400, 209)),
        (1008, (1008, 1)),
        (-1, (1009,)),
        ("auto", (1009,)),
    ):
        y = cec.coded_matvec(X, wrap(W), chunks)
        assert y.chunks[0] == heights
        assert_product(y.compute(), A, W)
        assert_product((y + 0).compute(), A, W)
    v = cec.coded_matvec(X.T, wrap(A @ W), chunks=10)
    assert v.chunks[0] == (10, 10, 3)
    assert_product(v.compute(), A.T, A @ W)
    for bad in 0, 1.5, "big", (5,):
        with pytest.raises((TypeError, ValueError), match="chunks must be a number of rows"):
            cec.coded_matvec(X, W, bad)


def test_chunks_are_decoded_on_several_workers_and_stay_there(rig, patient, rng):
    A, W = rng.standard_normal((100_001, 5)), rng.standard_normal((5, 6))
    X = cec.encode(A, sigma=1)
    y = cec.coded_matvec(X, W, chunks="auto")
    with get_task_stream() as stream:
        assert_product((X.T @ y).compute(), A.T, A @ W)
    places = {
        task["key"][:2]: task["worker"] for task in stream.data if task["key"][0][:4] == "cec-"
    }
    decoders = [places[y.name, n] for n in range(4)]
    assert sorted(decoders) == sorted(rig.scheduler.workers)
    assert [places[key] for key in sorted(places) if key[0].startswith("cec-part")] == decoders
    assert X.status()._snapshot.products == 2

    rig.run("w1", trap, "rows begin", KILL)
    assert_product((X.T @ y).compute(), A.T, A @ W)


def test_a_result_larger_than_any_worker(new_rig, rng):
    rig = new_rig(3, memory_limit="300 MB")
    A, W = rng.standard_normal((20_000, 4)), rng.standard_normal((4, 2000))
    X = cec.encode(A)
    y = X @ W
    assert y.nbytes > 300e6 > 16 * np.prod(y.chunksize) * 8
    with dask.config.set({"array.chunk-size": "1 GB"}):
        sums, back = dask.compute(y.sum(axis=0), X.T @ y)
    np.testing.assert_allclose(sums, A.sum(axis=0) @ W, atol=1e-7)
    np.testing.assert_allclose(back, A.T @ A @ W, atol=1e-6)
    assert_product(X.matmat(W)[::997], A[::997], W)

    wide = np.broadcast_to(1.0, (4, 5_000_000))
    for use, message in [
        (lambda: cec.coded_matvec(X, W, chunks=20_000), "a chunk of the result needs 480000000 b"),
        (lambda: X @ wide, "5,000,000 columns of length 4 needs 320000000 bytes"),
        (lambda: X.T @ y[y[:, 0] < 1e9], "unknown size needs 640000000 bytes"),
        (lambda: X.matmat(wide), "5,000,000 columns"),
        (lambda: X.gram() @ wide, "5,000,000 columns"),
    ]:
        with pytest.raises(MemoryError, match=message):
            use()
    # On a busy machine a worker may be late and gone around, but none may be harmed.
    assert len(rig.scheduler.running) == 3
    logs = [rig.client.get_events(address) for address in rig.scheduler.workers]
    changes = [event for log in logs for _, event in log if "status" in event]
    assert {event["status"] for event in changes} == {"running"}


def test_an_eager_result_larger_than_any_worker_computes_each_row_once(new_sim, rng):
    sim = new_sim(3, memory=30_000_000)
    A, W = rng.standard_normal((20_000, 4)), rng.standard_normal((4, 200))
    X = cec.encode(A)
    Y = X.matmat(W)
    assert Y.nbytes > 30e6
    assert_product(Y[::97], A[::97], W)
    spans = [span for spans in sim.computed_by().values() for span in spans]
    assert sum(stop - start for _, start, stop in spans) == len(A)
    assert max(stop - start for _, start, stop in spans) < len(A) / 6
    assert X.status()._snapshot.recoveries == 0


def test_no_task_carries_a_whole_large_operand(rig, rng):
    A, W = rng.standard_normal((70_000, 40)), rng.standard_normal((40, 300))
    X, V = cec.encode(A), rng.standard_normal((70_000, 8))
    back = X.T @ V
    assert max(len(pickle.dumps(task)) for task in dict(back.dask).values()) < V.nbytes / 3
    assert_product(back.compute(), A.T, V)
    y = cec.coded_matvec(X, W, chunks=1000)
    assert sum(len(pickle.dumps(task)) for task in dict(y.dask).values()) < 2 * W.nbytes
    assert_product(y[-1500:].compute(), A[-1500:], W)
