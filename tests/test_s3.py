"""An s3:// store, on moto's server on loopback."""

import json
import logging
import pickle
import uuid
from urllib.request import urlopen

import dask
import dask.array as da
import numpy as np
import pytest
import s3fs
from click.testing import CliRunner
from distributed import Client
from moto.server import ThreadedMotoServer

import dask_cec as cec
from dask_cec._user.cli import cec as command
from rig import until
from support import KILL, assert_all_products, coordinator, signal_self, until_holders

KEY, SECRET = "dummy-key-id", "dummy-secret-value"


@pytest.fixture(scope="module")
def options():
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    yield {
        "key": KEY,
        "secret": SECRET,
        "endpoint_url": endpoint,
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    server.stop()


@pytest.fixture(autouse=True)
def _quiet_and_small():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with dask.config.set({"cec.stripe-size": "100 kB"}):
        yield


@pytest.fixture
def files(options):
    return s3fs.S3FileSystem(**options, use_listings_cache=False)


@pytest.fixture
def url(files):
    bucket = uuid.uuid4().hex
    files.mkdir(bucket)
    return f"s3://{bucket}/a.zarr"


def test_encode_reopen_and_grow_with_no_credential_shown(new_rig, A, options, files, url, caplog):
    caplog.set_level(logging.DEBUG, "distributed.core")
    caplog.set_level(logging.DEBUG, "dask_cec")
    rig = new_rig(2)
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
        caplog.text,
        rig.client.get_events(),
        rig.client.get_worker_logs(),
        list(rig.scheduler.transition_log),
        [dict(matrix.dask), dict((X @ A[0]).dask), X, X.status(), X._repr_html_()],
    ]
    assert url in repr(shown[-1])
    assert KEY not in repr(shown)
    assert SECRET not in repr(shown)


def test_errors_show_no_credential(new_rig, A, options):
    new_rig(2)
    with pytest.raises(OSError, match="s3://no-such-bucket") as caught:
        cec.encode(A, "s3://no-such-bucket/a.zarr", storage_options=options)
    assert SECRET.encode() not in pickle.dumps(caught.value)
    with pytest.raises(OSError, match="s3://no-such-bucket") as caught:
        cec.open_coded("s3://no-such-bucket/a", storage_options={**options, "endpoint_url": SECRET})
    assert SECRET not in str(caught.value)


def encode_and_die(address, A, url, options):
    """The client is killed after the stripes are written, just before they would be committed."""
    from dask_cec._store.writing import Draft

    Draft.commit = lambda *arguments: signal_self(KILL)
    with Client(address):
        cec.encode(A, url, storage_options=options, overwrite=True)


def test_an_interrupted_write(new_rig, A, options, files, url):
    rig = new_rig(2)

    def interrupt(matrix):
        process = rig.spawn(encode_and_die, rig.scheduler.address, matrix, url, options)
        process.join()
        assert process.exitcode == -KILL
        until(lambda: not coordinator(rig).reservations)

    interrupt(A)
    with pytest.raises(ValueError, match="incomplete"):
        cec.open_coded(url, storage_options=options)
    cec.encode(A, url, storage_options=options, overwrite=True).release()
    interrupt(-A)
    assert_all_products(cec.open_coded(url, storage_options=options), A)

    with pytest.raises(ValueError, match="nan at row"):
        cec.encode(da.from_array(A) * np.nan, f"{url}2", storage_options=options)
    assert not files.find(f"{url}2")
