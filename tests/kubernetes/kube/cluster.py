"""The example's Dask cluster, as its user sees it through kubectl."""

import time

from support import ROOT, holdings

from .pod import PODS

MANIFESTS = ROOT / "examples" / "kubernetes"
SCHEDULER = "tcp://cec-scheduler.default:8786"
_GROUPS = "/apis/kubernetes.dask.org/v1/namespaces/default/daskworkergroups"
_DEPLOYMENTS = "/apis/apps/v1/namespaces/default/deployments"
_POLL_SECONDS = 0.25


def is_ready(pod):
    conditions = {each["type"]: each["status"] for each in pod["status"].get("conditions", [])}
    return conditions.get("Ready") == "True" and "deletionTimestamp" not in pod["metadata"]


def names(pods):
    return {pod["metadata"]["name"] for pod in pods}


def events(client, action):
    return [event for _, event in client.get_events("cec") if event["action"] == action]


def worker_name(pod):
    """A pod's name is that of its Deployment, which is the worker's, and two random parts."""
    return pod["metadata"]["name"].rsplit("-", 2)[0]


class Cluster:
    """A ``group`` is "default" or "spot"."""

    def __init__(self, servers, nodes):
        self.servers = servers
        self.nodes = nodes
        self.kubectl = servers.kubectl

    def until(self, condition, timeout=240):
        """Return the first true value of ``condition()``, asking the API at a leisurely pace."""
        deadline = time.monotonic() + timeout
        while not (value := condition()):
            self.nodes.check()
            if time.monotonic() > deadline:
                pods = self.kubectl("get", "pods", "-o", "wide")
                raise TimeoutError(f"The condition did not hold within {timeout} s.\n{pods}")
            time.sleep(_POLL_SECONDS)
        return value

    def apply(self, *names):
        self.kubectl("apply", *(f"--filename={MANIFESTS / name}" for name in names))

    def pods(self, group=None):
        """Return the workers' pods, with those that are starting or terminating."""
        label = f"workergroup-name=cec-{group}" if group else "component=worker"
        return self.servers.items(f"{PODS}?labelSelector=dask.org/{label}")

    def scheduler_pods(self):
        return self.servers.items(f"{PODS}?labelSelector=dask.org/component=scheduler")

    def scheduler_log(self):
        (pod,) = self.scheduler_pods()
        return self.nodes.pods[pod["metadata"]["name"]].log()

    def replicas(self, group="default"):
        """Return how many workers the group should have, or None if there is no such group."""
        found = self.servers.call("GET", f"{_GROUPS}/cec-{group}")
        return found and found["spec"]["worker"]["replicas"]

    def scale(self, replicas, group="default"):
        self.kubectl("scale", "daskworkergroup", f"cec-{group}", f"--replicas={replicas}")

    def has(self, **sizes):
        """Whether each group has just so many pods, and all are ready."""
        found = {group: self.pods(group) for group in sizes}
        return all(
            len(pods) == sizes[group] and all(map(is_ready, pods)) for group, pods in found.items()
        )

    def until_it_has(self, **sizes):
        self.until(lambda: self.has(**sizes))

    def start(self):
        """Apply the manifests, or undo what a test did to the cluster."""
        self.nodes.restore()
        self.apply("cluster.yaml")
        self.until(lambda: self.replicas() is not None)
        self.apply("spot-workers.yaml", "disruption-budget.yaml")
        self.scale(4)
        self.until(lambda: any(map(is_ready, self.scheduler_pods())))
        self.until_it_has(default=4, spot=2)

    def delete(self):
        self.kubectl("delete", "daskautoscalers,daskworkergroups,daskclusters", "--all")
        self.until(lambda: not self.servers.items(_DEPLOYMENTS))
        self.kubectl("delete", "pods", "--all", "--force")
        self.until(lambda: not self.servers.items(PODS) and not self.nodes.pods)

    def until_all_hold(self, X):
        """Wait until every pod's worker holds shards of a matrix, and no other worker does."""
        self.until(lambda: set(holdings(X)) == set(map(worker_name, self.pods())))
