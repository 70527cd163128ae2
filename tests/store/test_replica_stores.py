"""Format 2."""

import json

import numpy as np
import pytest
import scipy.sparse
import zarr
from click.testing import CliRunner

from dask_cec import CorruptShardError
from dask_cec._display.cli import cec as command
from dask_cec._planning.replicated.blocks import Profile
from dask_cec._store.replicated.layout import ReplicatedLayout, ReplicatedManifest
from replica_support import dense, open_replicas, skewed, write_replicas
from support import ROOT, flip_a_bit


def read_with_zarr(store):
    root = zarr.open_group(store, mode="r")
    record, stripes = root.attrs["dask_cec"], {}
    for _, shard in root[record["generation"]]["shards"].groups():
        stripes |= {int(name): stripe for name, stripe in shard.members()}
    parts = [stripes[n] for n in range(len(record["entries"]))]
    if record["index_dtype"] is None:
        return np.vstack([part[:] for part in parts])
    arrays = [tuple(part[name][:] for name in ("data", "indices", "indptr")) for part in parts]
    width = record["shape"][1]
    return np.vstack([scipy.sparse.csr_array(a, (len(a[2]) - 1, width)).toarray() for a in arrays])


def verify(store):
    return CliRunner().invoke(command, ["verify", str(store)])


@pytest.mark.parametrize(
    ("form", "dtype"), [(dense, "?"), (dense, "u2"), (scipy.sparse.csr_array, "i1")]
)
def test_a_store_is_plain_zarr_with_each_row_once_at_its_own_width(rng, store, form, dtype):
    A = form(skewed(rng, dtype=dtype))
    layout = write_replicas(A, store, 2, 10_000).layout
    np.testing.assert_array_equal(read_with_zarr(store), dense(A), strict=True)
    size = A.nbytes if form is dense else A.nnz * 5 + 4 * (1009 + layout.stripes)
    assert sum(path.stat().st_size for path in store.rglob("c.*")) == size
    assert layout.stripes > 2
    assert verify(store).output.endswith("is intact: 2 shards, each stored once.\n")


def test_a_format_2_store_still_opens():
    """The fixture was written when format 2 was released. It must never be regenerated."""
    store = ROOT / "tests" / "stores" / "format-2"
    A = np.triu(np.arange(40).reshape(8, 5), -1).astype(np.int16)
    reader = open_replicas(store).open()
    found = scipy.sparse.vstack([reader.rows(n) for n in range(reader.layout.stripes)])
    np.testing.assert_array_equal(found.toarray(), A, strict=True)
    np.testing.assert_array_equal(read_with_zarr(store), A)
    assert verify(store).exit_code == 0


@pytest.mark.parametrize(
    ("name", "hurt", "problem"),
    [
        ("data", flip_a_bit, "fails its checksum"),
        ("indices", lambda path: path.unlink(), "is missing"),
        ("indptr", lambda path: path.write_bytes(b"1234"), "has 4 bytes"),
    ],
)
def test_damage_is_named(rng, store, name, hurt, problem):
    layout = write_replicas(skewed(rng), store, stripe_bytes=1 << 20).layout
    hurt(*store.glob(f"g-*/shards/2/2/{name}/c.0"))
    message = f"shard 2 is damaged: the {name} array of stripe 2 {problem}"
    start, stop = layout.blocks.bounds[2:4]
    with pytest.raises(CorruptShardError, match=f"rows {start} to {stop} .*{message}"):
        open_replicas(store)
    result = verify(store)
    assert result.exit_code == 1
    assert message in result.output
    assert f"{stop - start} rows are lost" in result.output


def test_altered_metadata_is_named(rng, store):
    write_replicas(dense(skewed(rng)), store, stripe_bytes=1 << 20)
    (path,) = store.glob("g-*/shards/1/1/zarr.json")
    path.write_text(path.read_text().replace("float64", "int64"))
    assert "stripe 1 has lost or altered metadata" in verify(store).output
    assert "can still be read" in verify(store).output
    root = store / "zarr.json"
    root.write_text(root.read_text().replace('"tolerate": 1', '"tolerate": 2'))
    with pytest.raises(CorruptShardError, match="was altered"):
        open_replicas(store)


@pytest.mark.parametrize(("width", "indices"), [(10**6, "int32"), (2**33, "int64")])
def test_more_than_two_billion_entries_are_counted_and_no_stripe_has_so_many(width, indices):
    profile = Profile.joined([Profile.sparse(np.arange(1001, dtype=np.int32) * 10**6)] * 9)
    form = "g", (9000, width), np.dtype("i1"), profile, 2, 1 << 60
    layout = ReplicatedLayout.new(*form, is_sparse=True)
    assert (layout.blocks.entries, layout.index_dtype) == ([4_500_000_000] * 2, indices)
    assert layout.shard_bytes > 5 * 4_500_000_000
    assert np.diff(layout.stripe_bounds).max() * 10**6 < 2**31
    manifest = ReplicatedManifest(layout, 1, 1, (), ())
    assert ReplicatedManifest.from_json(json.loads(json.dumps(manifest.to_json()))) == manifest
