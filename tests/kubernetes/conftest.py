"""The example manifests under the real operator. `tox -e kubernetes` runs these tests."""

import uuid
from contextlib import closing

import dask
import pytest
import s3fs
from distributed import Client
from kube.cluster import SCHEDULER, Cluster
from kube.fits import Table
from kube.network import Network
from kube.nodes import Nodes
from kube.servers import S3_CREDENTIALS, Servers, why_not


@pytest.fixture(scope="session")
def kubernetes(tmp_path_factory):
    if reason := why_not():
        pytest.skip(reason)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {**S3_CREDENTIALS, "AWS_EC2_METADATA_DISABLED": "true"}.items():
            patch.setenv(name, value)
        for name in "AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3":
            patch.delenv(name, raising=False)
        network = Network()
        with closing(Servers(tmp_path_factory.mktemp("kubernetes"))) as servers:
            servers.start()
            literals = [f"--from-literal={name}={value}" for name, value in S3_CREDENTIALS.items()]
            servers.kubectl("create", "secret", "generic", "cec-store", *literals)
            with closing(Nodes(servers, network)) as nodes:
                yield Cluster(servers, nodes)


@pytest.fixture
def cluster(kubernetes, request):
    """The manifests' four workers and two spot workers. Tests share them, until one fails."""
    failures = request.session.testsfailed
    kubernetes.start()
    # Pods that start together can keep two cores busy for longer than the shipped grace.
    with dask.config.set({"cec.grace": "15s"}):
        yield kubernetes
    if request.session.testsfailed > failures:
        kubernetes.delete()


@pytest.fixture
def client(cluster, request):
    """If the test fails, its report has the scheduler's last events."""
    failures = request.session.testsfailed
    with Client(SCHEDULER, timeout=60) as client:
        yield client
        if request.session.testsfailed > failures and client.status == "running":
            print(*client.get_events("cec")[-100:], sep="\n")


@pytest.fixture
def files(kubernetes):
    return s3fs.S3FileSystem(use_listings_cache=False)


@pytest.fixture
def url(files):
    bucket = uuid.uuid4().hex
    files.mkdir(bucket)
    return f"s3://{bucket}/a.zarr"


@pytest.fixture
def table():
    return Table.random(0)
