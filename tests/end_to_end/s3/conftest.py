"""An s3:// store, on moto's server on loopback."""

import uuid

import dask
import pytest
import s3fs

from s3_support import s3_server, with_policies


@pytest.fixture(scope="session")
def options():
    with s3_server(with_policies) as options:
        yield options


@pytest.fixture(autouse=True)
def _two_stripes():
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
