"""One pod, run as a kubelet would: its command, environment, probe, restarts and termination."""

import math
import re
import subprocess
import time
from base64 import b64decode
from contextlib import suppress

import psutil

from .servers import answers, base_environment

PODS = "/api/v1/namespaces/default/pods"
_SECRETS = "/api/v1/namespaces/default/secrets"
_TICK_SECONDS = 0.1
# The command is process 1 of its own namespace, as in a container. All else there ends with it.
_CONTAINER = "unshare", "--pid", "--fork", "--kill-child", "--mount-proc"


class Pod:
    """Whoever watches the API keeps `manifest` current, and calls `kill` when it has gone."""

    def __init__(self, manifest, servers, network):
        self.manifest = manifest
        self.name = manifest["metadata"]["name"]
        self.node = manifest["spec"]["nodeName"]
        self.address = network.add_pod()
        self.restarts = 0
        (self._container,) = manifest["spec"]["containers"]
        self._servers = servers
        self._network = network
        self._kill_at = math.inf
        self._is_terminating = False
        self._is_ready = None
        self._home = servers.folder / "pods" / self.name
        self._home.mkdir(parents=True)

    def kill(self):
        self._kill_at = -math.inf

    def log(self):
        return (self._home / "log").read_text()

    def run(self):
        """Keep the container running until the pod is deleted or killed."""
        try:
            backoff = 0
            while self._is_wanted():
                self._run_container()
                self._report(ready=False)
                restart_at = time.monotonic() + backoff
                while self._is_wanted() and time.monotonic() < restart_at:
                    time.sleep(_TICK_SECONDS)
                backoff = min(max(10, 2 * backoff), 300)
                if self._is_wanted():
                    self.restarts += 1
            if "deletionTimestamp" in self.manifest["metadata"]:
                self._servers.call("DELETE", f"{PODS}/{self.name}?gracePeriodSeconds=0")
        finally:
            self._network.remove_pod(self.address)

    def _is_wanted(self):
        return self._kill_at == math.inf and "deletionTimestamp" not in self.manifest["metadata"]

    def _run_container(self):
        environment = self._environment()
        command = [
            re.sub(r"\$\((\w+)\)", lambda match: environment[match[1]], argument)
            for argument in self._container["args"]
        ]
        enter = "nsenter", f"--net={self._network.namespace(self.address)}"
        with (self._home / "log").open("a") as log:
            process = psutil.Popen(
                [*enter, *_CONTAINER, *command],
                env=environment,
                cwd=self._home,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            self._supervise(process)
        finally:
            with suppress(psutil.NoSuchProcess):
                psutil.wait_procs(_signal_children(process, "kill"), timeout=1)
                process.kill()
            process.wait()

    def _environment(self):
        environment = base_environment() | {"HOME": str(self._home), "TMPDIR": str(self._home)}
        for source in self._container.get("envFrom", []):
            secret = self._servers.call("GET", f"{_SECRETS}/{source['secretRef']['name']}")
            environment |= {name: b64decode(data).decode() for name, data in secret["data"].items()}
        for variable in self._container.get("env", []):
            if "value" in variable:
                environment[variable["name"]] = variable["value"]
            else:
                part, field = variable["valueFrom"]["fieldRef"]["fieldPath"].split(".")
                environment[variable["name"]] = self.manifest[part][field]
        return environment

    def _supervise(self, process):
        probe = self._container.get("readinessProbe")
        self._report(ready=probe is None)
        probe_at = time.monotonic()
        failures = 0
        while process.poll() is None and time.monotonic() < self._kill_at:
            grace = self.manifest["metadata"].get("deletionGracePeriodSeconds")
            if grace is not None and not self._is_terminating:
                self._is_terminating = True
                self._kill_at = min(self._kill_at, time.monotonic() + grace)
                _signal_children(process, "terminate")
            if probe and time.monotonic() >= probe_at:
                probe_at = time.monotonic() + probe["periodSeconds"]
                failures = 0 if self._passes(probe) else failures + 1
                if failures == 0 or failures >= probe["failureThreshold"]:
                    self._report(ready=failures == 0)
            time.sleep(_TICK_SECONDS)

    def _passes(self, probe):
        ports = {port["name"]: port["containerPort"] for port in self._container.get("ports", [])}
        port = ports.get(probe["httpGet"]["port"], probe["httpGet"]["port"])
        url = f"http://{self.address}:{port}{probe['httpGet']['path']}"
        return answers(url, probe["timeoutSeconds"])

    def _report(self, ready):
        if ready != self._is_ready:
            self._is_ready = ready
            status = {
                "phase": "Running",
                "podIP": self.address,
                "podIPs": [{"ip": self.address}],
                "conditions": [
                    {"type": kind, "status": str(ready)} for kind in ("Ready", "ContainersReady")
                ],
            }
            self._servers.call("PATCH", f"{PODS}/{self.name}/status", {"status": status})


def _signal_children(process, method):
    """Terminate or kill the container's process 1, which is the child of ``unshare``."""
    children = []
    with suppress(psutil.NoSuchProcess):
        children = process.children()
        for child in children:
            getattr(child, method)()
    return children
