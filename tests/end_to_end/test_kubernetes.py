"""The manifests, and the operator's own scaling code against a cluster started from them."""

import asyncio
import json
import logging
import os
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from urllib.request import urlopen

import jsonschema
import numpy as np
import pytest
import yaml
from dask_kubernetes.operator.controller import controller
from distributed import Client

import dask_cec as cec
from rig import Rig, until
from rig.cluster import PROCESSES
from scaling_support import dask_command
from support import ROOT, WAYS, assert_product, counts, in_thread

FOLDER = ROOT / "examples" / "kubernetes"
MANIFESTS = {m["kind"]: m for m in map(yaml.safe_load, map(Path.read_text, FOLDER.glob("*.yaml")))}
ROUTES = "DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES"


def closed(schema):
    """Kubernetes drops or refuses unknown fields, which JSON Schema allows unless told not to."""
    if isinstance(schema, dict):
        schema = {key: closed(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
    return schema


@pytest.mark.parametrize("kind", ["DaskCluster", "DaskWorkerGroup", "DaskAutoscaler"])
def test_manifests_match_the_operators_schemas(kind):
    crds = files("dask_kubernetes") / "operator/deployment/helm/dask-kubernetes-operator/crds"
    crd = yaml.load((crds / f"{kind.lower()}.yaml").read_text(), yaml.CSafeLoader)["spec"]
    (version,) = crd["versions"]
    manifest = MANIFESTS[kind]
    assert manifest["apiVersion"] == f"{crd['group']}/{version['name']}"
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    validate = jsonschema.Draft202012Validator(schema).validate
    validate(manifest["spec"])
    with pytest.raises(jsonschema.ValidationError):
        validate({**manifest["spec"], "misspelt": 1})


def test_the_dockerfile_copies_what_exists():
    copies = re.findall(r"^COPY (.+) \S+$", (FOLDER / "Dockerfile").read_text(), re.MULTILINE)
    assert copies
    assert all((ROOT / name).exists() for line in copies for name in line.split())


class Pods:
    """Runs containers' own arguments and environment as processes, bound to loopback."""

    def __init__(self, folder, new_port):
        self.folder, self.processes = folder, {}
        self.address = f"tcp://127.0.0.1:{new_port()}"
        self.dashboard = f"127.0.0.1:{new_port()}"

    def run(self, name, container, *arguments, without=None):
        fields = {"spec.nodeName": f"node-of-{name}"}
        env = {
            e["name"]: e["value"]
            if "value" in e
            else fields[e["valueFrom"]["fieldRef"]["fieldPath"]]
            for e in container.get("env", [])
            if e["name"] != without
        }
        if "DASK_SCHEDULER_ADDRESS" in env:
            env["DASK_SCHEDULER_ADDRESS"] = self.address
        program, *own = [re.sub(r"\$\((\w+)\)", lambda m: env[m[1]], a) for a in container["args"]]
        self._launch(name, env, program, *own, "--host", "127.0.0.1", *arguments)

    def _launch(self, name, env, program, *arguments):
        command = [Path(sys.executable).with_name(program), *arguments]
        with (self.folder / f"{name}.log").open("w") as log:
            self.processes[name] = subprocess.Popen(
                command, env=os.environ | env, stderr=log, cwd=self.folder, start_new_session=True
            )

    def start_scheduler(self, without):
        (container,) = MANIFESTS["DaskCluster"]["spec"]["scheduler"]["spec"]["containers"]
        ports = "--port", self.address.rpartition(":")[2], "--dashboard-address", self.dashboard
        self.run("scheduler", container, *ports, without=without)

    def start_workers(self, group, kind):
        worker = MANIFESTS[kind]["spec"]["worker"]
        for number in range(worker["replicas"]):
            deployment = controller.build_worker_deployment_spec(
                group, "default", "cec", str(number), worker["spec"], {}, {}
            )
            (container,) = deployment["spec"]["template"]["spec"]["containers"]
            self.run(
                deployment["metadata"]["name"], container, "--dashboard-address", "127.0.0.1:0"
            )

    def delete(self, name):
        """As when a pod goes: the nanny and its worker together."""
        process = self.processes.pop(name)
        try:
            os.killpg(process.pid, 9)
        except ProcessLookupError:
            assert process.poll() is not None
        process.wait()


class ForkedPods(Pods):
    """The same commands with no nannies, in processes that have imported Dask already."""

    def _launch(self, name, env, program, command, *arguments):
        assert program == "dask"
        Rig.start_fork_server()
        arguments += ("--no-nanny",) * (command == "worker")
        self.processes[name] = PROCESSES.Process(
            target=dask_command, args=(env, command, *arguments), daemon=True
        )
        self.processes[name].start()

    def delete(self, name):
        process = self.processes.pop(name)
        process.kill()
        process.join()


@contextmanager
def products_running(X, A):
    stop, rng = threading.Event(), np.random.default_rng(0)
    done = []

    def loop():
        while not stop.is_set():
            for way in WAYS.values():
                w = rng.standard_normal(A.shape[1])
                assert_product(way(X, w), A, w)
            done.append(1)

    def some_more():
        goal = len(done) + 2
        until(lambda: running.done() or len(done) >= goal)

    running = in_thread(loop)
    try:
        some_more()
        yield
        some_more()
    finally:
        stop.set()
    running.result()


@pytest.mark.parametrize(
    ("path", "kind"),
    [("http", ForkedPods), ("rpc", ForkedPods), pytest.param("http", Pods, marks=pytest.mark.slow)],
)
def test_the_operator_scales_a_cluster_made_from_the_manifests(
    A, tmp_path, new_port, monkeypatch, caplog, path, kind
):
    pods, logger = kind(tmp_path, new_port), logging.getLogger("operator")
    caplog.set_level(logging.DEBUG, "operator")

    async def look_up(service, namespace, port_name="tcp-comm", **options):
        return f"http://{pods.dashboard}" if port_name == "http-dashboard" else pods.address

    async def no_kubernetes(*arguments, **options):
        raise AssertionError("the operator fell through to the Kubernetes API")
        yield

    monkeypatch.setattr(controller, "get_scheduler_address", look_up)
    monkeypatch.setattr(controller.kr8s.asyncio, "get", no_kubernetes)

    def desired():
        return asyncio.run(controller.get_desired_workers("cec-scheduler", "default"))

    def scale_down(count):
        retiring = controller.retire_workers(
            count, "cec-scheduler", "cec-default", "default", logger
        )
        names = asyncio.run(retiring)
        for name in names:
            pods.delete(name)
        return names

    try:
        pods.start_scheduler(without=ROUTES if path == "rpc" else None)
        pods.start_workers("cec-default", "DaskCluster")
        pods.start_workers("cec-spot", "DaskWorkerGroup")
        with Client(pods.address, timeout=60) as client:
            client.wait_for_workers(6, timeout=120)
            with urlopen(f"http://{pods.dashboard}/cec") as page:
                assert b"No coded matrix" in page.read()

            X = cec.encode(A, tmp_path / "a.zarr", data_shards=3, tolerate=1, timeout=60)
            assert list(counts(X).values()) == [1, 1, 1, 1, 2, 2]
            assert all(w.domain == f"node-of-{name}" for name, w in X.status().workers.items())
            with products_running(X, A):
                assert desired() == 4
                assert len(scale_down(1)) == 1
                assert len(scale_down(5)) == 2
                assert scale_down(5) == []
                assert (X.status().live_shards, X.status().tolerates) == (5, 1)
                assert desired() == 1

                pods.delete("cec-spot-worker-0")
                until(lambda: X.status().live_shards == 3)
                assert desired() > 1
            assert ("falling back to the Dask RPC" in caplog.text) == (path == "rpc")
            X.release()
            until(lambda: desired() == 0)

            if path == "http":
                script = [sys.executable, FOLDER / "client.py", pods.address, tmp_path / "b.zarr"]
                pods.start_workers("cec-more", "DaskWorkerGroup")
                client.wait_for_workers(4, timeout=120)
                output = subprocess.check_output([*script, "--size=200"], text=True, timeout=120)
                assert float(output.split()[-1]) == pytest.approx(100, rel=0.02)
    finally:
        for name in list(pods.processes):
            pods.delete(name)


def test_the_manifest_keeps_dasks_default_routes():
    defaults = yaml.safe_load((files("distributed") / "distributed.yaml").read_text())
    (container,) = MANIFESTS["DaskCluster"]["spec"]["scheduler"]["spec"]["containers"]
    (routes,) = [json.loads(e["value"]) for e in container["env"] if e["name"] == ROUTES]
    assert routes[:-1] == defaults["distributed"]["scheduler"]["http"]["routes"]
