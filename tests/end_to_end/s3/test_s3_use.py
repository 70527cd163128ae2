"""Encoding, opening and reading on S3, with no credential shown."""

import json
import pickle
from functools import partial
from urllib.request import urlopen

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from click.testing import CliRunner
from werkzeug import Response

import dask_cec as cec
from dask_cec._display.cli import cec as command
from dask_cec._errors import CECWarning
from dask_cec._store.location import Location
from s3_support import (
    KEY,
    MISCHIEF,
    SECRET,
    as_object,
)
from store_support import load, read, write
from support import (
    assert_all_products,
    assert_product,
    log_everything,
    until_holders,
)


def test_encode_reopen_and_grow_with_no_credential_shown(
    new_rig, A, options, files, url, tmp_path, request
):
    rig, log = new_rig(), tmp_path / "log"
    rig.add(2, before=partial(log_everything, log))
    request.addfinalizer(log_everything(log))
    cec.encode(-A, url, storage_options=options).release()
    cec.encode(A, url, storage_options=options, overwrite=True).release()
    X = cec.open_coded(url, storage_options=options)
    rig.add()
    until_holders(X, rig.processes)
    assert_all_products(X, A)
    matrix = X.to_dask_array()
    assert np.array_equal(matrix.compute(), A)
    assert len(files.glob(f"{url}/g-*/shards/*/zarr.json")) == 3
    verified = CliRunner().invoke(
        command, ["verify", url, "--storage-options", json.dumps(options)]
    )
    assert verified.output == f"{url} is intact: 3 shards, of which any 1 decode.\n"

    site = f"http://127.0.0.1:{rig.scheduler.http_server.port}"
    shown = [
        *map(files.cat_file, files.find(url)),
        *(urlopen(f"{site}/{page}").read() for page in ("cec", "metrics")),
        log.read_text(),
        rig.client.get_events(),
        rig.client.get_worker_logs(),
        list(rig.scheduler.transition_log),
        [dict(matrix.dask), dict((X @ A[0]).dask), X, X.status(), X._repr_html_()],
    ]
    assert url in repr(shown[-1])
    assert all(op in log.read_text() for op in ("attach", "hold"))
    assert KEY not in repr(shown)
    assert SECRET not in repr(shown)


def test_errors_show_no_credential(rig, A, options):
    with pytest.raises(OSError, match="s3://no-such-bucket") as caught:
        cec.encode(A, "s3://no-such-bucket/a.zarr", storage_options=options)
    assert SECRET.encode() not in pickle.dumps(caught.value)
    with pytest.raises(OSError, match="s3://no-such-bucket") as caught:
        cec.open_coded("s3://no-such-bucket/a", storage_options={**options, "endpoint_url": SECRET})
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_chunk_that_cannot_be_read_is_not_called_damaged(rig, A, options, url, form):
    options = {**options, "config_kwargs": {"retries": {"total_max_attempts": 1}}}
    cec.encode(form(A[:9]), url, data_shards=2, storage_options=options).release()

    def refuse(request):
        if "/shards/0/" in request.path and request.path.endswith(("/c.0.0", "data/c.0")):
            return Response("<Error><Code>BadGateway</Code></Error>", 502)
        return None

    MISCHIEF[url.split("/")[2]] = refuse
    found = CliRunner().invoke(command, ["verify", url, "--storage-options", json.dumps(options)])
    assert (found.exit_code, "shard 0 could not be read" in found.output) == (2, True)
    assert "damaged" not in found.output
    if form is np.asarray:
        with pytest.warns(CECWarning, match="shard 0 could not be read.* may well be intact"):
            assert_all_products(cec.open_coded(url, storage_options=options), A[:9])


def test_a_store_object_sees_what_others_wrote_since(A, options, files, url):
    location = Location(as_object(url, options))
    write(A[:6], location)
    assert read(location)[1].stored().keys() == set(range(5))
    assert load(Location(url, options), [5], parity_rows=3).saved == [5]
    assert read(location)[1].stored().keys() == set(range(6))


def test_a_source_may_be_annotated_but_not_deleted(rig, A, options, files, url):
    X, source = cec.encode(A.T), zarr.create_array(url, data=A, storage_options=options)
    early, late = X @ da.from_zarr(source), X @ da.from_zarr(source)
    source.attrs["note"] = 1
    assert_product(early.compute(), A.T, A)

    source.store.fs.dircache[source.store.path] = files.ls(url, detail=True)  # now stale
    files.rm(url, recursive=True)
    for given in source, da.from_zarr(source):
        for use in cec.encode, X.matmat, X.__matmul__, X.T.gram:
            with pytest.raises(FileNotFoundError, match=r"no longer at .*a\.zarr") as caught:
                use(given)
            assert SECRET not in str(caught.value)
    with pytest.raises(FileNotFoundError, match="no longer at"):
        late.compute()
