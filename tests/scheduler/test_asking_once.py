"""Scale-downs that are asked for once, on a real scheduler, by the operator's own code."""

import asyncio
import json
import logging
from http.client import HTTPConnection
from urllib.error import HTTPError

import pytest
from dask_kubernetes.operator.controller import controller

import dask_cec as cec
from rig import until
from scaling_support import API, http
from support import assert_all_products, coordinator, events, hide


def operator_retires(rig, number, monkeypatch):
    """Return the names of the pods that the operator would delete."""

    async def look_up(service, namespace, port_name="tcp-comm", **options):
        site = f"http://127.0.0.1:{rig.scheduler.http_server.port}"
        return site if port_name == "http-dashboard" else rig.scheduler.address

    monkeypatch.setattr(controller, "get_scheduler_address", look_up)
    monkeypatch.setattr(controller, "kr8s", None)  # its last resort is to ask Kubernetes
    group = "cec-scheduler", "cec-default", "default"
    return asyncio.run(controller.retire_workers(number, *group, logging.getLogger("operator")))


@pytest.mark.parametrize("route", ["http", "rpc"])
def test_the_operator_gets_its_workers_or_the_reason(new_rig, A, monkeypatch, caplog, route):
    rig = new_rig(5, config=API if route == "http" else {})
    caplog.set_level(logging.DEBUG, "operator")
    X = cec.encode(A)
    Y = cec.encode(-A, scheme="replicated")

    names = operator_retires(rig, 2, monkeypatch)
    assert len(names) == 2
    assert set(rig.scheduler.aliases) == set(rig.processes) - set(names)
    assert (X.status().tolerates, Y.status().tolerates) == (1, 1)
    assert not events(rig, "scale-down-refused")

    assert len(operator_retires(rig, 2, monkeypatch)) == 1
    assert (X.status().tolerates, Y.status().tolerates) == (1, 1)
    (event,) = events(rig, "scale-down-refused")
    assert (event["asked"], event["offered"]) == (2, 1)
    assert "no room" in event["reason"]
    for shown in repr(X.status()), X._repr_html_(), caplog.text:
        assert event["reason"] in shown
    assert ("falling back to the Dask RPC" in caplog.text) == (route == "rpc")
    assert_all_products(X, A)
    assert_all_products(Y, -A)


def test_the_autoscaler_is_made_to_ask_again_for_a_pod_that_joined_too_late(new_rig, monkeypatch):
    monkeypatch.setattr("dask_cec._scheduler.scale_down._EXPECTED_SECONDS", 0)
    rig = new_rig(config=API)
    rig.client.register_plugin(cec.CECPlugin())

    def poll():
        return http(rig, "adaptive_target")["workers"]

    assert operator_retires(rig, 1, monkeypatch) == []
    assert poll() == 0
    rig.add()
    assert [poll(), poll()] == [1, 0]
    assert operator_retires(rig, 1, monkeypatch) == ["w0"]
    rig.add()
    assert poll() == 0


def test_a_client_retires_by_number_or_target(new_rig, A):
    rig = new_rig(4)
    X = cec.encode(A, scheme="replicated")
    assert len(rig.client.retire_workers(n=1)) == 1
    assert len(rig.client.retire_workers(target=2)) == 1
    assert X.status().tolerates == 1


def test_nobody_is_retired_for_a_caller_that_has_hung_up(new_rig, A, store):
    rig = new_rig(3, config=API)
    X = cec.encode(A, store)
    (matrix,) = coordinator(rig).matrices.values()
    server = rig.scheduler.http_server
    rig.client.sync(matrix._growing.acquire)  # no load begins without it
    caller = HTTPConnection("127.0.0.1", server.port)
    caller.request("POST", "/api/v1/retire_workers", json.dumps({"n": 1}))
    until(lambda: coordinator(rig).scaling.departures)
    caller.close()
    until(lambda: not server._connections)
    rig.client.loop.add_callback(matrix._growing.release)
    until(lambda: not coordinator(rig).scale_down._one_at_a_time.locked())
    assert len(X.status().workers) == 3

    # Its next try finds the shards in place.
    hide(store)
    assert len(http(rig, "retire_workers", {"n": 1})) == 1
    assert X.status().tolerates == 1

    with pytest.raises(HTTPError, match="500"):
        http(rig, "retire_workers", ["not", "a", "request"])
