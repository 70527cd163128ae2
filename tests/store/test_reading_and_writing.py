"""The store by itself, with no cluster."""

import json
import pickle
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import zarr
from click.testing import CliRunner
from zarr.storage import LocalStore, MemoryStore, WrapperStore

from dask_cec import CorruptShardError
from dask_cec._coding import generator
from dask_cec._display.cli import cec as command
from dask_cec._errors import StoreUnreachableError
from dask_cec._store.location import Location
from store_support import load, read, reader_of, write
from support import ROOT, assert_product, chunk, flip_a_bit, stored_shards, within_memory


def verify(store):
    return CliRunner().invoke(command, ["verify", str(store)])


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
def test_plain_zarr_reads_the_documented_layout(A, store, dtype):
    A = (A * 1e3 + (1j * A[::-1] if "c" in dtype else 0)).astype(dtype)
    write(A, store)
    root = zarr.open_group(store, mode="r")
    record = root.attrs["dask_cec"]
    assert (record["format_version"], record["shape"]) == (1, [1009, 23])
    group = root[record["generation"]]
    shards = [group[f"shards/{n}"] for n in range(5)]
    data = np.array([shard[:] for shard in shards[:3]])
    for n in range(3):
        assert np.array_equal(data[n][: len(A[n::3])], A[n::3])
    scaled = data * 2.0 ** -np.maximum(group["exponents"][:], -1000)[..., None]
    for shard in shards[3:]:
        mixed = np.tensordot(shard.attrs["dask_cec"]["coefficients"], scaled, 1)
        np.testing.assert_allclose(shard[:], mixed, atol=1e-6)
    assert len(list(root.members(max_depth=None))) == 8


def test_a_format_1_store_still_opens():
    """The fixture was written when format 1 was released. It must never be regenerated."""
    store = ROOT / "tests" / "stores" / "format-1"
    A = np.arange(1.0, 41).reshape(10, 4) * 10.0 ** np.arange(-5, 5)[:, None]
    A[6] = 0
    found, reader = read(store)
    # The last bit of a power depends on the processor. The checksums vouch for the store's.
    np.testing.assert_allclose(found, A, rtol=5e-16)
    assert reader.verify() == [6, 6]
    assert not reader.problems
    scaled = np.array(list(load(store, [0, 1, 2], 3).shards.values()))
    parity = np.array(list(load(store, [3, 4, 5], 3).shards.values()))
    np.testing.assert_allclose(parity, np.tensordot(reader.code().parity, scaled, 1), atol=1e-15)


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-8]),
    "emptied": lambda path: path.write_bytes(b""),
    "altered": flip_a_bit,
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_to_any_one_file_is_never_a_wrong_matrix(A, tmp_path, damage):
    write(A[:200], tmp_path / "sound", stripe_bytes=20_000)
    files = [p.relative_to(tmp_path / "sound") for p in (tmp_path / "sound").rglob("*.*")]
    assert len(files) == 21
    for number, name in enumerate(files):
        store = shutil.copytree(tmp_path / "sound", tmp_path / str(number))
        DAMAGE[damage](store / name)
        if str(name) == "zarr.json":
            with pytest.raises((CorruptShardError, ValueError)):
                read(store)
            continue
        assert_product(read(store)[0], A[:200], np.eye(23))
        if name.name.startswith("c.") or name.parent.name.isdigit():
            result = verify(store)
            assert result.exit_code == 1
            assert name.parent.name.replace("exponents", "exponents are") in result.output


def test_chunks_in_the_wrong_place_are_caught(A, store):
    write(A, store)
    shutil.copy(chunk(store, 0, 1), chunk(store, 0, 0))
    shutil.rmtree(chunk(store, 1).parent)
    shutil.copytree(chunk(store, 2).parent, chunk(store, 2).parent.with_name("1"))
    found, reader = read(store)
    assert_product(found, A, np.eye(23))
    assert set(reader.problems) == {"shard 0", "shard 1"}


def test_an_altered_generator_is_caught(A, store):
    write(A, store)
    path = chunk(store, 3).with_name("zarr.json")
    document = json.loads(path.read_text())
    document["attributes"]["dask_cec"]["coefficients"][0] += 1e-6
    path.write_text(json.dumps(document))
    chunk(store, 0).unlink()
    found, reader = read(store)
    assert_product(found, A, np.eye(23))
    assert "metadata" in reader.problems["shard 3"]


def test_too_much_damage_is_an_error(A, store):
    write(A, store)
    for shard in 0, 2, 4:
        flip_a_bit(chunk(store, shard, 1))
    with pytest.raises(CorruptShardError, match=r"stripe 1 has 2 intact .* needs 3.*shard 0"):
        read(store)
    assert "Rows are lost" in verify(store).output


def test_zero_chunks_are_written_and_load(store):
    write(np.zeros((90, 7)), store)
    found, reader = read(store)
    assert not found.any()
    assert not reader.problems
    assert verify(store).exit_code == 0
    chunk(store, 0).unlink()
    assert verify(store).exit_code == 1


class Flaky(WrapperStore):
    """Every chunk's first reads fail, or come back with wrong bytes."""

    def __init__(self, store, failures=0, garble=False):
        super().__init__(store)
        self.failures, self.garble, self.tries = failures, garble, {}

    async def get(self, key, prototype, byte_range=None):
        self.tries[key] = self.tries.get(key, 0) + 1
        if "/c." in key and self.tries[key] <= self.failures:
            if self.garble:
                return prototype.buffer.from_bytes(b"noise")
            raise ConnectionResetError("reset by peer")
        return await super().get(key, prototype, byte_range)


@pytest.mark.parametrize("options", [{"failures": 2}, {"failures": 1, "garble": True}])
def test_transient_errors_are_retried(A, store, options):
    write(A, store, stripe_bytes=10**6)
    found, reader = read(Flaky(LocalStore(store), **options))
    assert np.array_equal(found, A)
    assert not reader.problems


def test_an_unreadable_store_is_not_called_corrupt(A, store, monkeypatch):
    monkeypatch.setattr("dask_cec._store.io._BACKOFF", (0,))
    write(A, store)
    with pytest.raises(StoreUnreachableError, match="reset by peer"):
        read(Flaky(LocalStore(store), failures=99))
    reader = reader_of(store)
    shutil.rmtree(store)
    with pytest.raises(StoreUnreachableError, match="Cannot see the store"):
        reader.stripe(0, scaled=True)
    assert not store.exists()


def test_new_parity_is_saved_up_to_a_bound(A, store):
    write(A, store)
    loaded = load(store, [1, 5, 6], parity_rows=4, save_below=6)
    assert loaded.saved == [5]
    assert stored_shards(store) == [0, 1, 2, 3, 4, 5]
    assert all(s.flags.c_contiguous and s.shape == (337, 23) for s in loaded.shards.values())
    for shard in 0, 1, 2:
        shutil.rmtree(chunk(store, shard).parent)
    assert_product(read(store)[0], A, np.eye(23))


def test_a_read_only_store_is_left_alone(A, store):
    write(A, store)
    loaded = load(LocalStore(store, read_only=True), [5], parity_rows=3)
    assert loaded.saved == []
    assert "read-only" in loaded.not_saved_because
    assert stored_shards(store) == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(loaded.shards[5], load(store, [5], parity_rows=3).shards[5])


@pytest.mark.parametrize("shard", [0, 5])
def test_loading_takes_the_shard_and_a_bounded_buffer(rng, store, shard):
    A = rng.standard_normal((30_000, 100))
    write(A, store, stripe_bytes=500_000)
    generator.extend(np.empty((0, 3)), 3)
    loading = partial(load, store, [shard], parity_rows=3)
    within_memory(A.nbytes / 3 + 4 * 500_000, loading)
    with pytest.raises(AssertionError, match="Peaks"):  # the shard itself is traced
        within_memory(A.nbytes / 3, loading)


def test_an_interrupted_encode_never_opens(A, store):
    write(A, store, commit=False)
    with pytest.raises(ValueError, match=r"incomplete.*overwrite=True"):
        read(store)
    with pytest.raises(FileExistsError, match="an unfinished encode"):
        write(A, store)
    write(A, store, overwrite=True)
    assert np.array_equal(read(store)[0], A)
    assert len(list(store.glob("g-*"))) == 1


def test_the_old_matrix_stays_until_the_new_is_whole(A, store):
    write(A, store)
    (store / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(-A, store)
    write(-A, store, overwrite=True, commit=False)
    assert np.array_equal(read(store)[0], A)
    write(2 * A, store, overwrite=True)
    assert np.array_equal(read(store)[0], 2 * A)
    assert len(list(store.glob("g-*"))) == 1
    assert (store / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("kind", ["file", "folder", "zarr"])
def test_only_a_coded_store_is_replaced(A, store, kind):
    if kind == "zarr":
        zarr.create_array(store, data=A)
    elif kind == "folder":
        store.mkdir()
        (store / "thesis.tex").write_text("...")
    else:
        store.write_text("...")
    before = sorted(store.parent.rglob("*"))
    with pytest.raises(FileExistsError, match="not a coded store"):
        write(A, store, overwrite=True)
    with pytest.raises(ValueError, match="not a coded store"):
        read(store)
    assert verify(store).exit_code == 2
    assert sorted(store.parent.rglob("*")) == before


def test_an_unknown_version_is_refused_by_name(A, store):
    write(A, store)
    root = store / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 1', '"format_version": 7'))
    for attempt in lambda: read(store), lambda: write(A, store, overwrite=True):
        with pytest.raises(ValueError, match=r"format version 7.*Upgrade"):
            attempt()


def test_a_missing_store_is_not_created_by_looking(store):
    with pytest.raises(FileNotFoundError, match="no store at"):
        read(store)
    assert not store.exists()


def test_locations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Location("a.zarr").folder == Location(f"file://{tmp_path}/a.zarr").folder
    assert Location("a.zarr").folder == tmp_path / "a.zarr"
    with pytest.raises(ValueError, match="cannot share a MemoryStore"):
        Location(MemoryStore())
    with pytest.raises(ValueError, match="only to a URL"):
        Location("a.zarr", {"anon": True})
    with pytest.raises(TypeError, match="got int"):
        Location(3)


def test_errors_carry_no_credentials():
    url = "ftp://ann:hunter2@127.0.0.1/a.zarr?token=t0ken"
    location = Location(url, {"client_kwargs": {"secret": "s3cret"}})
    with pytest.raises(StoreUnreachableError) as caught, location.guard("read"):
        raise PermissionError(f"{url} refused hunter2 and s3cret")
    assert caught.value.__context__ is None
    assert "ftp://127.0.0.1/a.zarr" in repr(location)
    for secret in b"hunter2", b"s3cret", b"t0ken":
        assert secret not in pickle.dumps(caught.value) + repr(location).encode()


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_text("{")])
def test_a_store_that_has_lost_its_manifest_can_be_encoded_again_as_advised(A, store, spoil):
    write(-A, store)
    spoil(store / "zarr.json")
    with pytest.raises(CorruptShardError, match="with overwrite=True"):
        read(store)
    with pytest.raises(FileExistsError, match="Pass overwrite=True"):
        write(A, store)
    write(A, store, overwrite=True)
    assert np.array_equal(read(store)[0], A)
