"""The nodes: what stands in for their kubelets and kube-proxy."""

import threading

from support import in_thread

from .pod import PODS, Pod

_SERVICES = "/api/v1/namespaces/default/services"
_ENDPOINTS = "/apis/discovery.k8s.io/v1/namespaces/default/endpointslices"
_SPOT = "cloud.google.com/gke-spot"
_POLL_SECONDS = 0.25

# Each node's memory in GiB. Pods that did not ask to be spread would crowd onto the largest.
# The small one has no room for a worker, and is the first choice for Dask's scheduler.
NODES = {
    "small": 7,
    "node-0": 1024,
    "node-1": 64,
    "node-2": 64,
    "spot-0": 1024,
    "spot-1": 64,
    "spot-2": 64,
}


class Nodes:
    """Runs every pod that Kubernetes' scheduler binds to a node."""

    def __init__(self, servers, network):
        self.pods = {}
        self._servers = servers
        self._network = network
        self._runs = {}
        self._closing = threading.Event()
        self.restore()
        self._watching = in_thread(self._watch)

    def restore(self):
        """Register the nodes that are absent, and uncordon the rest."""
        for name, memory in NODES.items():
            uncordon = {"spec": {"unschedulable": False}}
            if self._servers.call("PATCH", f"/api/v1/nodes/{name}", uncordon) is None:
                self._servers.call("POST", "/api/v1/nodes", _node(name, memory))

    def cut_power(self, node):
        """End a node's pods with no word to anybody, and delete it and them as a cloud would."""
        pods = [pod for pod in list(self.pods.values()) if pod.node == node]
        for pod in pods:
            self._network.unplug(pod.address)
        self._servers.call("DELETE", f"/api/v1/nodes/{node}")
        for pod in pods:
            pod.kill()
            self._servers.call("DELETE", f"{PODS}/{pod.name}?gracePeriodSeconds=0")

    def check(self):
        """Raise what has gone wrong in the threads."""
        if self._watching.done():
            self._watching.result()

    def _watch(self):
        while not self._closing.wait(_POLL_SECONDS):
            self._follow_pods()
            self._follow_services()

    def _follow_pods(self):
        manifests = {pod["metadata"]["name"]: pod for pod in self._servers.items(PODS)}
        for name, manifest in manifests.items():
            if name in self.pods:
                self.pods[name].manifest = manifest
            elif "nodeName" in manifest["spec"]:
                self.pods[name] = Pod(manifest, self._servers, self._network)
                self._runs[name] = in_thread(self.pods[name].run)
        for name, run in list(self._runs.items()):
            if name not in manifests:
                self.pods[name].kill()
            if run.done():
                run.result()
                if name not in manifests:
                    del self.pods[name], self._runs[name]

    def _follow_services(self):
        slices = self._servers.items(_ENDPOINTS)
        for service in self._servers.items(f"{_SERVICES}?labelSelector=dask.org/component"):
            name = service["metadata"]["name"]
            ready = [
                endpoint["addresses"][0]
                for each in slices
                if each["metadata"]["labels"]["kubernetes.io/service-name"] == name
                for endpoint in each["endpoints"] or []
                if endpoint["conditions"]["ready"]
            ]
            self._network.serve(name, "default", service["spec"]["clusterIP"], ready)

    def close(self):
        self._closing.set()
        try:
            self._watching.result()
        finally:
            for pod in self.pods.values():
                pod.kill()
            for run in self._runs.values():
                run.result()


def _node(name, memory):
    resources = {"cpu": str(memory // 2), "memory": f"{memory}Gi", "pods": "110"}
    labels = {"kubernetes.io/hostname": name}
    taints = []
    if name.startswith("spot"):
        labels[_SPOT] = "true"
        taints.append({"key": _SPOT, "value": "true", "effect": "NoSchedule"})
    elif name != "small":
        taints.append({"key": "workers", "effect": "PreferNoSchedule"})
    return {
        "metadata": {"name": name, "labels": labels},
        "spec": {"taints": taints},
        "status": {
            "capacity": resources,
            "allocatable": resources,
            "conditions": [{"type": "Ready", "status": "True"}],
        },
    }
