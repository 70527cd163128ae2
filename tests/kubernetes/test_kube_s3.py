"""Stores on MinIO. The pods have their credentials from the Secret, and the scheduler has none."""

import signal
import subprocess
import sys
from urllib.request import urlopen

import dask
import pytest
from click.testing import CliRunner
from kube.cluster import MANIFESTS, SCHEDULER, worker_name
from kube.fits import Fits, Table

import dask_cec as cec
from dask_cec._display.cli import cec as command
from support import assert_all_products, ours

SCHEMES = pytest.mark.parametrize("scheme", ["coded", "replicated"])

# It overwrites a store, with a matrix whose last rows wait for a file to exist.
STUCK_CLIENT = """
import os, signal, sys, time
import dask, dask.array as da, distributed
import dask_cec as cec

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
scheduler, url, gate = sys.argv[1:]

def stall(block, block_id=None):
    while block_id[0] == 9 and not os.path.exists(gate):
        time.sleep(0.2)
    return block

with distributed.Client(scheduler), dask.config.set({"cec.stripe-size": "50 kB"}):
    A = da.ones((6000, 12), chunks=(600, 12))
    cec.encode(A.map_blocks(stall, meta=A._meta), url, overwrite=True)
"""


def generations(files, url):
    return [name for name in files.ls(url) if "/g-" in name]


def verify(url):
    return CliRunner().invoke(command, ["verify", url])


def test_the_example_client_encodes_and_then_reopens(cluster, files, url):
    with urlopen("http://cec-scheduler.default:8787/cec") as page:
        assert b"No coded matrix" in page.read()
    script = [sys.executable, MANIFESTS / "client.py", SCHEDULER, url, "--size=2000"]
    found = []
    for _ in range(2):
        output = subprocess.check_output(script, text=True, timeout=300)
        assert "8 shards live, 4 needed; can lose 2 more workers" in output
        assert float(output.split()[-1]) == pytest.approx(1000, rel=0.01)
        found.append(generations(files, url))
    assert found[0] == found[1]


@SCHEMES
def test_encode_and_overwrite(client, files, url, table, scheme):
    other = Table.random(1)
    old = cec.encode(other.A, url, scheme=scheme)
    with pytest.raises(FileExistsError):
        cec.encode(table.A, url, scheme=scheme)
    # What is in memory outlives its store.
    with Fits(old, other.check):
        cec.encode(table.A, url, scheme=scheme, overwrite=True).release()
    assert len(generations(files, url)) == 1
    assert verify(url).exit_code == 0
    table.check(cec.open_coded(url))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "killed"])
def test_an_interrupted_overwrite(cluster, client, files, url, table, tmp_path, number):
    X = cec.encode(table.A, url)
    (kept,) = generations(files, url)

    def new_chunks():
        return [key for key in files.glob(f"{url}/g-*/shards/*/c.*") if not key.startswith(kept)]

    gate = tmp_path / "gate"
    script = [sys.executable, "-c", STUCK_CLIENT, SCHEDULER, url, gate]
    with Fits(X, table.check), subprocess.Popen(script) as writer:
        try:
            cluster.until(lambda: new_chunks() or writer.poll() is not None)
        finally:
            writer.send_signal(number)
            gate.touch()
    assert writer.returncode == -number
    X.release()
    assert bool(new_chunks()) == (number == signal.SIGKILL)
    assert verify(url).exit_code == 0
    with cec.open_coded(url) as X:
        table.check(X)
    cec.encode(table.A, url, overwrite=True).release()
    assert len(generations(files, url)) == 1


def test_a_new_pod_adds_parity_to_the_store(cluster, client, files, url, table):
    with dask.config.set({"cec.borrow": False}):  # or it might borrow rows in place of parity
        X = cec.encode(table.A, url)
    with Fits(X, table.check):
        cluster.scale(5)
        cluster.until(lambda: X.status().live_shards == 9)
    assert verify(url).output == f"{url} is intact: 9 shards, of which any 6 decode.\n"


def test_a_new_pod_repairs_what_it_reads(cluster, client, files, url, table, recwarn):
    X = cec.encode(table.A, url)
    (pod,) = [p for p in cluster.pods() if 0 in X.status().workers[worker_name(p)].shards]
    (missing,) = files.glob(f"{url}/g-*/shards/0/c.0.0")
    files.rm_file(missing)
    (altered,) = files.glob(f"{url}/g-*/shards/1/c.0.0")
    files.pipe_file(altered, files.cat_file(altered)[::-1])
    assert verify(url).exit_code == 1

    with Fits(X, table.check):
        cluster.kubectl("delete", "pod", pod["metadata"]["name"])
        cluster.until(lambda: X.status().live_shards == 8)
    assert any("shard 0" in message for message in ours(recwarn))
    assert_all_products(X, table.A)
