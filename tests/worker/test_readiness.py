"""The page that a pod's readiness probe reads."""

from urllib.error import HTTPError
from urllib.request import urlopen

import pytest

import dask_cec as cec
from rig import until


def probe(rig, name):
    port = rig.run(name, lambda dask_worker: dask_worker.http_server.port)
    try:
        with urlopen(f"http://127.0.0.1:{port}/cec/ready") as reply:
            return reply.status
    except HTTPError as error:
        return error.code


@pytest.mark.replicas
def test_workers_are_ready_while_every_matrix_has_its_margin(rig, encode, A):
    roomy = cec.encode(A, data_shards=1)
    tight = encode(A, sigma=1)
    assert probe(rig, "w0") == 200

    rig.kill("w3")
    assert roomy.status().tolerates >= 1
    assert probe(rig, "w0") == 503

    (newcomer,) = rig.add()
    until(lambda: probe(rig, newcomer) == 200)
    assert tight.status().tolerates == 1

    rig.kill(newcomer)
    assert probe(rig, "w0") == 503
    tight.release()
    assert probe(rig, "w0") == 200
