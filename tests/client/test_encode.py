"""`encode` and `open_coded` on a cluster."""

import asyncio
import io
import os
import pickle
import shutil
import sys
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, SchedulerPlugin, wait
from zarr.storage import LocalStore

import dask_cec as cec
from dask_cec._display import progress
from dask_cec._errors import CECWarning
from dask_cec._opening import stripes
from rig import until
from store_support import read
from support import (
    assert_all_products,
    assert_product,
    coordinator,
    counts,
    holdings,
    resident_bytes,
    stored_shards,
)


@pytest.fixture(autouse=True)
def _several_stripes():
    with dask.config.set({"cec.stripe-size": "40 kB"}):
        yield


def test_the_main_job(rig, A, w, store):
    X = cec.encode(A, store)
    y = cec.coded_matvec(X, w)
    assert type(y) is da.Array
    assert_product(y.compute(), A, w)
    assert (X.shape, X.dtype, X.data_shards) == (A.shape, A.dtype, 3)
    status = X.status()
    assert (status.live_shards, status.tolerates) == (4, 1)
    assert holdings(X) == {"w0": (0,), "w1": (1,), "w2": (2,), "w3": (3,)}
    assert [worker.load for worker in status.workers.values()] == [0.75] * 4
    assert stored_shards(store) == [0, 1, 2, 3]


SOURCES = {
    "numpy": lambda A, folder: A,
    "dask, by rows": lambda A, folder: da.from_array(A, (300, -1)),
    "dask, by columns": lambda A, folder: da.from_array(A, (-1, 5)),
    "dask, ragged": lambda A, folder: da.from_array(A, ((1, 0, 700, 308), (20, 3))),
    "dask, unknown chunks": lambda A, folder: (D := da.from_array(A, 300))[D[:, 0] < 1e9],
    "zarr": lambda A, folder: zarr.create_array(folder / "source", data=A, chunks=(277, 12)),
    "zarr, in memory": lambda A, folder: zarr.create_array({}, data=A, chunks=(277, 12)),
}


@pytest.mark.parametrize("source", SOURCES)
def test_any_source_comes_back_bit_for_bit(rig, A, w, tmp_path, source):
    A[5], A[6, :3] = 0, (-0.0, 5e-324, 1e300)
    X = cec.encode(SOURCES[source](A, tmp_path))
    assert X.to_dask_array().numblocks[0] > 3
    assert X.to_dask_array().compute().tobytes() == A.tobytes()
    assert_product(X.matvec(w), A, w)


class Sizes(SchedulerPlugin):
    name = "sizes"

    def start(self, scheduler):
        self.scheduler, self.task, self.result = scheduler, 0, 0

    def transition(self, key, start, finish, *args, **kwargs):
        task = self.scheduler.tasks[key]
        self.task = max(self.task, len(pickle.dumps(task.run_spec)))
        self.result = max(self.result, task.nbytes)


@pytest.mark.parametrize("source", ["numpy", "zarr"])
def test_the_source_is_neither_embedded_nor_gathered(rig, rng, tmp_path, source):
    A = rng.standard_normal((2000, 1000))
    given = (
        A if source == "numpy" else zarr.create_array(tmp_path / "s", data=A, chunks=(125, 1000))
    )
    rig.client.register_plugin(Sizes())
    with dask.config.set({"cec.stripe-size": "1 MB"}):
        cec.encode(given)
    sizes = rig.scheduler.plugins.pop("sizes")
    assert 0 < sizes.task < 20_000
    assert 0 < sizes.result < A.nbytes / 10


@pytest.mark.parametrize(
    ("source", "bad"),
    [
        ("numpy", np.nan),
        ("numpy", -np.inf),
        ("dask, by rows", np.nan),
        ("zarr", -np.inf),
        ("zarr, in memory", np.nan),
    ],
)
def test_non_finite_values_are_named_and_leave_no_store(rig, A, tmp_path, source, bad):
    A[777, 11] = bad
    with pytest.raises(ValueError, match=f"{bad} at row 777, column 11"):
        cec.encode(SOURCES[source](A, tmp_path), tmp_path / "new" / "a.zarr")
    until(lambda: not rig.scheduler.tasks)
    assert not (tmp_path / "new").exists()


def test_a_failed_overwrite_keeps_the_old_matrix(rig, A, store):
    cec.encode(A, store).release()
    before = sorted(store.rglob("*"))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        cec.encode(A, store)
    with pytest.raises(ValueError, match="row 1008"):
        cec.encode(da.concatenate([A[:-1], np.full((1, 23), np.nan)]), store, overwrite=True)
    assert sorted(store.rglob("*")) == before
    assert_all_products(cec.open_coded(store), A)


def test_a_store_can_be_replaced_by_a_function_of_itself(rig, A, store):
    old = cec.encode(A, store)
    new = cec.encode(2 * old.to_dask_array(), store, overwrite=True, data_shards=2)
    assert_all_products(new, 2 * A)
    assert_all_products(old, A)
    with pytest.raises(OSError, match="has been overwritten"):
        old.to_dask_array().compute()


def test_rerunning_an_overwrite_does_not_pile_up_matrices(rig, A, store):
    for factor in 1, 2, 3:
        X = cec.encode(factor * A, store, overwrite=True)
    until(lambda: len(coordinator(rig).matrices) == 1)
    assert_all_products(X, 3 * A)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sigma": 0}, ValueError, "sigma .* got 0"),
        ({"sigma": 1.5}, ValueError, "sigma .* got 1.5"),
        ({"sigma": [1, 1]}, TypeError, "mapping from worker name"),
        ({"sigma": {"w0": -1}}, ValueError, r"sigma\['w0'\] .* got -1"),
        ({"sigma": {"nobody": 1}}, ValueError, r"names \['nobody'\].*'w0'"),
        ({"sigma": 1, "data_shards": 5}, ValueError, "hold 4 shards, fewer than data_shards=5"),
        ({"data_shards": 0}, ValueError, "data_shards .* got 0"),
        ({"tolerate": -1}, ValueError, "tolerate .* got -1"),
        ({"timeout": -1}, ValueError, "timeout .* got -1"),
        ({"timeout": "soon"}, ValueError, "timeout .* got 'soon'"),
        ({"client": "here"}, TypeError, "client must be"),
    ],
)
def test_bad_options_fail_before_any_task(rig, A, store, options, error, message):
    sent = rig.scheduler.n_tasks
    with pytest.raises(error, match=message):
        cec.encode(A, store, **options)
    assert rig.scheduler.n_tasks == sent
    assert not store.exists()


@pytest.mark.parametrize("setting", ["grace", "memory-fraction", "stripe-size", "balance"])
def test_bad_settings_are_named(A, setting):
    with dask.config.set({f"cec.{setting}": 0}), pytest.raises(ValueError, match=f"cec.{setting}"):
        cec.encode(A)


def test_sigma(rig, A):
    assert cec.encode(A, sigma=2).data_shards == 6
    X = cec.encode(A, sigma={"w0": 3, "w1": 2, "w2": 0})
    assert (counts(X), X.data_shards) == ({"w0": 3, "w1": 2, "w3": 1}, 3)
    assert_all_products(X, A)
    assert counts(cec.encode(A, data_shards=6)) == dict.fromkeys(rig.processes, 2)
    with pytest.warns(CECWarning, match=r"sigma names \['later'\]"):
        cec.encode(A, sigma={"w0": 1, "later": 2})


def test_a_small_cluster_works_with_a_warning(rig, A):
    with pytest.warns(CECWarning, match="too small for tolerate=6") as caught:
        X = cec.encode(A, tolerate=6)
    assert caught.pop(CECWarning).filename == __file__
    assert X.status().tolerates == 3
    assert_all_products(X, A)


def test_matrices_and_clients_share_a_cluster(rig, A, store):
    def resident():
        return sum(rig.client.run(resident_bytes).values())

    until(lambda: not resident())
    first, other = cec.encode(A, store), cec.encode(A.T)
    both = resident()
    with Client(rig.scheduler.address, set_as_default=False) as client:
        second = cec.open_coded(store, client=client)
        assert resident() == both
        first.release()
        assert_product(second.matvec(A[0]), A, A[0])
        assert_product(client.compute(second @ A[0]).result(), A, A[0])
        second.release()
    assert 0 < resident() < both
    assert_all_products(other, A.T)
    other.release()
    assert resident() == 0


def test_release(rig, A, w):
    with cec.encode(A) as X:
        folder, y = Path(str(X._matrix.spec.location)), X @ w
        assert folder.exists()
    assert not folder.exists()
    assert "released" in repr(X)
    X.release()
    for use in lambda: X @ w, lambda: X.matvec(w), X.status, X.to_dask_array, y.compute:
        with pytest.raises(RuntimeError, match="released"):
            use()
    until(lambda: not rig.scheduler.unrunnable)


def test_a_relative_path_is_the_clients(rig, A, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_all_products(cec.encode(A, "a.zarr"), A)
    assert os.listdir(tmp_path) == ["a.zarr"]


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(rig, A, monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    cec.encode(A)
    assert ("Encoding stripes [" + "#" * 30 + "] 5/5" in screen.getvalue()) == terminal
    assert ("Loading shards" in screen.getvalue()) == terminal


def test_a_failed_encode_says_what_it_could_not_remove(rig, A, store, monkeypatch):
    def refuse(*arguments):
        raise PermissionError("not yours")

    monkeypatch.setattr(LocalStore, "delete_dir", refuse)
    with pytest.raises(ValueError, match=r"(?s)nan at row.*files may remain.*not yours"):
        cec.encode(da.from_array(A) * np.nan, store)


def test_only_its_maker_removes_a_temporary_store_and_says_if_it_stays(rig, A, monkeypatch):
    first, second = cec.encode(A), cec.encode(A)
    folders = [X._matrix.spec.location.folder for X in (first, second)]
    with monkeypatch.context() as patch:
        patch.setattr("os.getpid", lambda: -1)  # as in a forked child
        first._matrix._on_release()
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "rmtree", lambda *arguments, **options: None)
        with pytest.warns(CECWarning, match="could not be removed"):
            second.release()
    for folder in folders:
        assert np.array_equal(read(folder)[0], A)
        shutil.rmtree(folder)


def test_stripes_are_encoded_on_the_workers_that_hold_their_rows(rig, rng):
    def received():
        return sum(
            rig.client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
        )

    A = rng.standard_normal((4003, 100))
    source = da.from_array(A, (1001, -1)).map_blocks(np.copy).persist()
    wait(source)
    before = received()
    with dask.config.set({"cec.stripe-size": "100 kB"}):
        X = cec.encode(source)
    # A few rows at each border, and the checksums.
    assert received() - before < A.nbytes / 40
    assert np.array_equal(X.to_dask_array().compute(), A)


def test_a_chunk_that_is_taller_than_it_declares_is_refused(rig, A):
    with pytest.raises(ValueError, match="Correct the chunks"):
        cec.encode(da.from_array(A, (500, -1)).map_blocks(lambda block: np.vstack([block, block])))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_an_encode_outlasts_slow_fetches_of_its_results(rig, patient, A, monkeypatch, wrap):
    """Each takes longer than the encode's poll, as when the client's event loop stalls."""
    gather = rig.scheduler.handlers["gather"]
    asked = []

    async def slow(keys, **options):
        asked.extend(keys)
        if asked.count(keys[0]) == 1:
            await asyncio.sleep(5 * stripes.POLL_SECONDS)
        return await gather(keys=keys, **options)

    monkeypatch.setattr(stripes, "POLL_SECONDS", 0.02)
    monkeypatch.setitem(rig.scheduler.handlers, "gather", slow)
    X = cec.encode(wrap(A))
    assert len(asked) == len(set(asked)) >= 5  # no request was given up and made again
    assert_all_products(X, A)


def test_an_encode_outlasts_stalls_of_the_clients_event_loop(rig, patient, A, monkeypatch):
    loop = rig.client.loop.asyncio_loop
    encoding = []

    def stall():
        time.sleep(2 * stripes.POLL_SECONDS)
        if not encoding:
            loop.call_soon(stall)

    monkeypatch.setattr(stripes, "POLL_SECONDS", 0.005)
    loop.call_soon_threadsafe(stall)
    try:
        X = cec.encode(A)
    finally:
        encoding.append("ended")
    assert_all_products(X, A)


def test_a_stripe_for_a_worker_that_has_just_left_goes_to_another(rig, A, monkeypatch):
    scatter = rig.scheduler.handlers["scatter"]
    gone = ["tcp://127.0.0.1:1"]  # the scheduler looks it up, and never dials it

    async def to_one_that_left(data, workers, **options):
        return await scatter(data=data, workers=[gone.pop()] if gone else workers, **options)

    monkeypatch.setattr(rig.client, "direct_to_workers", False)
    monkeypatch.setitem(rig.scheduler.handlers, "scatter", to_one_that_left)
    assert_all_products(cec.encode(A), A)
    assert not gone
