"""Fewer than L shards are live, nobody has room for more, and the store can still be read."""

import tracemalloc

import dask
import numpy as np
import pytest

import dask_cec as cec
from dask_cec._worker.coded import matrix as coded
from rig import until
from support import (
    WAYS,
    assert_all_products,
    assert_product,
    assert_steps,
    chunk,
    counts,
    flip_a_bit,
    hide,
    in_thread,
    ours,
    resident_bytes,
    until_holders,
)


@pytest.fixture(autouse=True)
def _several_stripes():
    with dask.config.set({"cec.stripe-size": "30 kB"}):
        yield


@pytest.mark.parametrize(("kept_as", "first"), [("coded", "eager"), ("sparse", "lazy")])
def test_products_go_on_slowly_with_one_warning_and_then_recover(
    new_rig, encode, A, store, recwarn, first, scheme
):
    rig = new_rig(4)
    X = encode(A, store, sigma=1 if scheme == "coded" else 2)
    before, each = rig.run("w3", resident_bytes), counts(X)["w3"]
    # Two workers' replicas may be all the blocks, but one's are not.
    left = ["w1", "w3"] if scheme == "coded" else ["w3"]
    rig.kill(*sorted(rig.processes.keys() - left), wait=False)
    assert_product(WAYS[first](X, A[0]), A, A[0])
    assert_all_products(X, A)
    assert_steps(X, A)
    (message,) = until(lambda: ours(recwarn))
    assert message.startswith(f"2 shards are live and {X.data_shards} are needed, so products are")
    assert (counts(X), rig.run("w3", resident_bytes)) == (dict.fromkeys(left, each), before)

    until_holders(X, [*left, *rig.add()])
    hide(store)
    assert_all_products(X, A)
    assert len(ours(recwarn)) == 1


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_workers_that_hold_nothing_compute_too(rig, A, store):
    X = cec.encode(A, store, data_shards=2, sigma={"w0": 2, "w1": 2, "w2": 0, "w3": 0})
    rig.kill("w0", "w1")
    assert_all_products(X, A)
    assert set(rig.client.run(resident_bytes).values()) == {0}
    X.release()
    assert not any(
        rig.client.run(lambda dask_worker: len(dask_worker.plugins["dask-cec"].matrices)).values()
    )


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_what_is_read_is_checked_and_the_store_may_come_and_go(rig, A, w, store):
    X = cec.encode(A, store, sigma=1, timeout="300ms")
    rig.kill("w0", "w1")
    flip_a_bit(chunk(store, 0, 1))
    assert_all_products(X, A)

    hidden = hide(store)
    for way in WAYS.values():
        with pytest.raises(cec.NotEnoughShardsError, match="no worker can read the store"):
            way(X, w)
    hidden.rename(store)
    until(lambda: X._matrix.link().fresh().readers)
    assert_product(X.matvec(w), A, w)

    flip_a_bit(chunk(store, 1, 1))
    for way in WAYS.values():
        with pytest.raises(cec.CorruptShardError, match="stripe 1 has 2 intact"):
            way(X, w)


@pytest.mark.filterwarnings("ignore:.*shards are live")
@pytest.mark.replicas("dense")
def test_reading_takes_bounded_memory(new_rig, encode, scheme, rng):
    rig, A = new_rig(3), rng.standard_normal((4000, 1000))
    with dask.config.set({"cec.stripe-size": "1 MB"}):
        X = encode(A, sigma=1 if scheme == "coded" else 2)
    rig.kill("w0", "w1")
    rig.run("w2", tracemalloc.start)
    np.testing.assert_allclose(X.rmatvec(X.matvec(A[0])), A.T @ (A @ A[0]), atol=1e-6)
    assert 500_000 < rig.run("w2", tracemalloc.get_traced_memory)[1] < A.nbytes / 8


def spoil_chunk_reads(folder, hang):

    def read(*arguments):
        until(lambda: not hang or (folder / "open").exists(), timeout=170)
        raise ConnectionResetError

    coded.scaled_chunk = read


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_a_store_that_gives_no_chunks_times_out_and_one_that_hangs_is_left(new_rig, A, w, tmp_path):
    rig = new_rig(4)
    X = cec.encode(A, sigma=1, timeout="300ms")
    rig.kill("w0", "w1")
    rig.client.run(spoil_chunk_reads, tmp_path, False)
    with pytest.raises(cec.NotEnoughShardsError):
        X.matvec(w)

    rig.client.run(spoil_chunk_reads, tmp_path, True)
    product = in_thread(X.matvec, w)
    until(lambda: X._matrix.link().calls._open_calls)
    rig.add()
    assert_product(product.result(), A, w)
