"""Sources that are Dask graphs: futures, shuffles, annotations and a client's own settings."""

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, get_worker

import dask_cec as cec
from source_support import HERE, assert_holds, lazily, zarr_at
from support import assert_product

pytestmark = pytest.mark.usefixtures("several_stripes", "patient")


def test_a_graph_read_on_the_client_may_use_futures_and_products(files, A):
    X, private = cec.encode(A), lazily(zarr_at({}, A))
    mixed = private + lazily(A).persist() + (X @ np.eye(23)).rechunk(private.chunks)
    np.testing.assert_allclose(cec.encode(mixed).to_dask_array().compute(), 3 * A, atol=1e-12)
    np.testing.assert_allclose((X.T @ mixed).compute(), 3 * A.T @ A, atol=1e-9)


def test_a_dask_source_may_be_persisted_or_shuffled(files, A, monkeypatch):
    on_disk, persisted = lazily(zarr_at("a", A)), lazily(A).persist()
    assert_holds(cec.encode(on_disk + persisted), 2 * A)
    with dask.config.set({"array.rechunk.method": "p2p"}):
        monkeypatch.setattr("dask_cec._opening.stripes._MAX_PIECES", 1)
        for source in on_disk, persisted, zarr_at(f"{HERE}/b", A):
            assert_holds(cec.encode(source), A)


def test_a_shuffle_may_run_for_the_look_and_again_for_the_rest(rig, A):
    shuffled = lazily(A).rechunk((-1, 5), method="p2p")
    assert_holds(cec.encode(shuffled.map_blocks(lambda block: block)), A)


def test_a_shuffle_of_what_only_the_client_can_read_is_refused(files, A):
    with pytest.raises(ValueError, match='method="tasks"'):
        cec.encode(lazily(zarr_at({}, A)).rechunk((-1, 5), method="p2p"))


def test_a_sources_annotations_are_honoured(rig):
    def worker_number(block):
        return block + int(get_worker().name[1:])

    with dask.annotate(workers=["w2"]):
        source = da.zeros((1200, 20), chunks=400).map_blocks(worker_number, meta=np.empty((0, 0)))
    assert_holds(cec.encode(source + 1), np.full(source.shape, 3))


@pytest.mark.parametrize("direct", [True, False])
def test_a_client_that_will_not_unpickle_results(rig, A, direct):
    options = {"serializers": ["dask", "msgpack"], "direct_to_workers": direct}
    with Client(rig.scheduler.address, set_as_default=False, **options) as client:
        for given in A, (D := da.from_array(A, 300))[D[:, 0] != 0]:
            X = cec.encode(given, client=client)
            assert_product(X.matmat(A.T[:, :20]), A, A.T[:, :20])
            assert_product(client.compute(X.T @ A).result(), A.T, A)
        with pytest.raises(ValueError, match="has nan at row"):
            cec.encode(da.from_array(A * np.nan), client=client)
