"""Clusters, clients and plugins come and go; memory is budgeted and returned."""

import os
import threading

import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client

import dask_cec as cec
from dask_cec._errors import CECWarning
from rig import until
from support import (
    assert_all_products,
    assert_product,
    chunk,
    coordinator,
    flip_a_bit,
    holdings,
    ours,
    resident_bytes,
)

LOCAL = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}


def test_no_client(A, store):
    with pytest.raises(ValueError, match="No Dask client"):
        cec.encode(A, store)
    assert not store.exists()


def test_a_store_opens_on_another_cluster(new_rig, A, store):
    with new_rig(4):
        X = cec.encode(A, store)
    with pytest.raises(RuntimeError, match="has closed"):
        X.matvec(A[0])
    X.release()

    new_rig(2)
    with pytest.raises(ValueError, match="hold 2 shards, fewer than data_shards=3"):
        cec.open_coded(store, sigma=1)
    X = cec.open_coded(store)
    assert X.status().tolerates == 1
    assert_all_products(X, A)
    assert np.array_equal(X.to_dask_array().compute(), A)


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_a_handle_works_again_after_a_restart(forking, A, w):
    with Client(n_workers=2, **LOCAL) as client, cec.encode(A) as X:
        before, pids = X @ w, set(client.run(os.getpid).values())
        client.restart()
        assert not pids & set(client.run(os.getpid).values())
        assert_all_products(X, A)
        assert_product(before.compute(), A, w)


def test_a_cluster_of_threads(rng):
    A = rng.standard_normal((20_000, 23))
    with (
        Client(n_workers=3, processes=False, protocol="inproc://", dashboard_address="127.0.0.1:0"),
        cec.encode(A) as X,
    ):
        assert_all_products(X, A)


def test_registering_the_plugin_again_loses_nothing(new_rig, A):
    rig = new_rig(3)
    rig.client.register_plugin(cec.CECPlugin())
    X = cec.encode(A, sigma=1)
    before = holdings(X)
    forced = cec.CECPlugin()
    forced.idempotent = False
    rig.client.register_plugin(cec.CECPlugin())
    rig.client.register_plugin(cec.CECPlugin(), name="another name")
    with pytest.warns(UserWarning, match="overwriting"):
        rig.client.register_plugin(forced)
    assert holdings(X) == before
    assert_all_products(X, A)
    assert X.status()._snapshot.products == 4
    rig.kill("w0")
    assert X.status().live_shards == 2


def open_and_wait(address, store):
    with Client(address):
        cec.open_coded(store)
        threading.Event().wait(120)


def test_a_client_that_vanishes_frees_its_memory(rig, A, store):
    cec.encode(A, store).release()
    process = rig.spawn(open_and_wait, rig.scheduler.address, store)
    until(lambda: all(rig.client.run(resident_bytes).values()))
    process.kill()
    until(lambda: not any(rig.client.run(resident_bytes).values()))
    until(lambda: not coordinator(rig).matrices and not coordinator(rig).reservations)


def test_memory_is_budgeted_across_matrices_and_returned(new_rig, store):
    rig = new_rig(3, memory_limit="600 MB")
    workers = [psutil.Process(process.pid) for process in rig.processes.values()]

    def ones(shard_bytes):
        return da.ones((2 * shard_bytes // 4000, 1000), dtype=np.float32, chunks=(2000, -1))

    sent = rig.scheduler.n_tasks
    with pytest.raises(MemoryError, match=r"needs 500\d{6} bytes .* \d{9} bytes .* available"):
        cec.encode(ones(500_000_000), store)
    assert (rig.scheduler.n_tasks, store.exists()) == (sent, False)

    X = cec.encode(ones(170_000_000))
    X.matvec(np.ones(1000))
    assert set(rig.client.run(resident_bytes).values()) == {170_000_000}
    with pytest.raises(ValueError, match="do not fit"):
        cec.encode(ones(170_000_000))
    held = [worker.memory_info().rss for worker in workers]
    X.release()
    for worker, before in zip(workers, held, strict=True):
        assert before - worker.memory_info().rss > 160e6


@pytest.mark.parametrize("shard", [0, 3])
def test_a_damaged_shard_is_rebuilt_and_named(rig, A, store, shard):
    cec.encode(A, store).release()
    flip_a_bit(chunk(store, shard))
    with pytest.warns(CECWarning, match=f"shard {shard} is damaged") as caught:
        X = cec.open_coded(store)
    assert len(ours(caught)) == 1
    assert X.status().live_shards == 4
    assert_all_products(X, A)
    if shard == 0:
        with pytest.warns(CECWarning, match="shard 0 is damaged"):
            assert_product(X.to_dask_array().compute(), A, np.eye(23))


@pytest.mark.filterwarnings("ignore::dask_cec._errors.CECWarning")
def test_a_store_beyond_repair(rig, A, w, store):
    X = cec.encode(A, store)
    chunk(store, 0).unlink()
    flip_a_bit(chunk(store, 1))
    assert_all_products(X, A)
    with pytest.raises(cec.CorruptShardError, match="2 intact shards and needs 3"):
        X.to_dask_array().compute()

    rig.kill("w0", "w1")
    for product in lambda: X.matvec(w), (X @ w).compute:
        with pytest.raises(cec.CorruptShardError, match="beyond repair"):
            product()
    X.release()
    with pytest.raises(cec.CorruptShardError, match="beyond repair"):
        cec.open_coded(store)
    assert not coordinator(rig).matrices
