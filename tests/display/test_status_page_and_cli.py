"""The table, the picture, the page, the command line, the metrics and the events."""

import re
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import dask
import pytest
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

import dask_cec as cec
from dask_cec._display.cli import cec as command
from rig import until
from support import KILL, chunk, events, flip_a_bit, trap, until_holders


def fetch(rig, path):
    with urlopen(f"http://127.0.0.1:{rig.scheduler.http_server.port}{path}") as reply:
        return reply.read().decode()


def dask_cec_command(*arguments):
    program = Path(sys.executable).with_name("dask")
    return subprocess.run([program, "cec", *arguments], capture_output=True, text=True, check=False)


def test_the_table_and_the_command_line(new_rig, A, store):
    rig = new_rig(3)
    before = CliRunner().invoke(command, ["status", rig.scheduler.address])
    assert (before.exit_code, before.output) == (0, "No coded matrix is on this cluster.\n")
    X, Y = cec.encode(A, store), cec.encode(A.T, sigma=2)
    lines = str(X.status()).splitlines()
    assert lines[:2] == [
        f"{store}: 1,009 x 23 float64",
        "3 shards live, 2 needed; can lose 1 more worker",
    ]
    assert lines[2].split() == ["worker", "state", "shards", "shards/s", "load", "share", "memory"]
    assert re.fullmatch(r"w2 +live +2 +[\d,]+ +0.67 +33% +90.74 kiB of 4.00 GiB", lines[5])
    assert (
        dask_cec_command("status", rig.scheduler.address).stdout
        == f"{X.status()}\n\n{Y.status()}\n"
    )

    assert CliRunner().invoke(command, ["verify", str(store)]).exit_code == 0
    flip_a_bit(chunk(store, 2))
    damaged = CliRunner().invoke(command, ["verify", str(store)])
    assert damaged.exit_code == 1
    assert "shard 2 is damaged: chunk 0 fails its checksum" in damaged.stdout


def test_status_of_a_scheduler_that_is_not_there(new_port):
    with dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        result = CliRunner().invoke(command, ["status", f"tcp://127.0.0.1:{new_port()}"])
    assert result.exit_code == 2
    assert "Cannot reach a scheduler" in result.output


@pytest.mark.parametrize("scheme", ["", "http://"])
def test_status_of_the_dashboards_address(new_rig, scheme):
    address = f"{scheme}127.0.0.1:{new_rig().scheduler.http_server.port}"
    with dask.config.set({"distributed.comm.timeouts.connect": "500ms"}):
        result = CliRunner().invoke(command, ["status", address])
    assert result.exit_code == 2
    assert "not its dashboard's" in result.output


@pytest.mark.parametrize("prefix", ["", "/under/here"])
def test_the_page_is_the_notebooks_picture(new_rig, A, prefix):
    rig = new_rig(3, scheduler={"http_prefix": prefix or "/"})
    rig.add(name="<script>alert(1)</script>\x1b[2J")
    X = cec.encode(A, sigma=1)

    def without_ids(html):
        return re.sub(r"cec-[0-9a-f]{32}", "", html)

    page = fetch(rig, f"{prefix}/cec")
    assert without_ids(X._repr_html_()) in without_ids(page)
    assert "&lt;script&gt;alert(1)" in page
    assert "<script>alert" not in page
    assert "\x1b" not in page + str(X.status())
    assert "can lose 1 more worker" in page
    assert page.count("<stop ") == 2 * len(cec.assign([1] * 4, 1, 3, rows=337).row_sets)
    heights = re.findall(r'height="([\d.]+)" fill="url', page)
    assert sum(map(float, heights)) == pytest.approx(3 * 150, abs=0.1)

    rig.kill("w0")
    assert "can lose 0 more workers" in fetch(rig, f"{prefix}/cec")
    rig.kill("w1")
    assert "products must read the store" in fetch(rig, f"{prefix}/cec")
    X.release()
    assert X._repr_html_() is None
    assert "No coded matrix" in fetch(rig, f"{prefix}/cec")


def test_metrics_and_events(new_rig, patient, A, w, store):
    rig = new_rig(3)
    X = cec.encode(A, store, sigma=1)

    def metrics():
        X.status()
        return {
            (sample.name.removeprefix("dask_cec_"), sample.labels.get("worker")): sample.value
            for family in text_string_to_metric_families(fetch(rig, "/metrics"))
            for sample in family.samples
            if sample.labels.get("store") == str(store)
        }

    X.matvec(w)
    rig.run("w1", trap, "rows begin", KILL)
    (X @ w).compute()
    found = metrics()
    assert found.pop(("worker_speed", "w0")) > 0
    assert found.pop(("worker_speed", "w2")) > 0
    assert found == {
        ("live_shards", None): 2,
        ("data_shards", None): 2,
        ("margin", None): 0,
        ("products_total", None): 2,
        ("recoveries_total", None): 1,
        ("loaded_bytes_total", None): 3 * 505 * 23 * 8,
        ("worker_load", "w0"): 1,
        ("worker_load", "w2"): 1,
        ("worker_borrowed", "w0"): 0,
        ("worker_borrowed", "w2"): 0,
    }
    until_holders(X, ["w0", "w2", *rig.add()])
    assert [(e["name"], e["shards"]) for e in events(rig, "lost")] == [("w1", (1,))]
    assert (events(rig, "loaded")[-1]["name"], events(rig, "loaded")[-1]["shards"]) == ("w3", (1,))
    assert len(events(rig, "recovered")) == 1
    X.release()
    until(lambda: str(store) not in fetch(rig, "/metrics"))
