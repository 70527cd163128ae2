"""The cluster's network: a namespace and an address for each pod, on one bridge, and Services."""

import subprocess
import threading
from itertools import count
from pathlib import Path

# The address of the control plane, the S3 server and the tests.
HUB = "10.77.0.1"
SERVICE_RANGE = "10.77.255.0/24"


def _ip(command):
    subprocess.run(["ip", *command.split()], check=True)


class Network:
    def __init__(self):
        self._numbers = count(256)
        self._lock = threading.Lock()
        # Each pod's address, and the name of its namespace and of its link to the bridge.
        self._links = {}
        # Each Service's address, and that of the pod that answers for it, or `HUB`.
        self._backends = {}
        _ip("link add name br0 address 02:00:00:00:00:01 up type bridge")
        _ip(f"address add {HUB}/16 dev br0")

    def add_pod(self):
        """Return a new pod's address."""
        with self._lock:
            number = next(self._numbers)
            address = f"10.77.{number // 256}.{number % 256}"
            link = f"pod{number}"
            _ip(f"netns add {link}")
            _ip(f"link add name {link} type veth peer name eth0 netns {link}")
            _ip(f"link set {link} master br0 up")
            _ip(f"-n {link} address add {address}/16 dev eth0")
            _ip(f"-n {link} link set lo up")
            _ip(f"-n {link} link set eth0 up")
            # Dask finds its own address by the default route. The hub has no way out.
            _ip(f"-n {link} route add default via {HUB}")
            self._links[address] = link
            return address

    def namespace(self, address):
        return f"/run/netns/{self._links[address]}"

    def unplug(self, address):
        """Lose all that the pod sends or is sent. Nobody's connection is closed."""
        _ip(f"link set {self._links[address]} down")

    def remove_pod(self, address):
        with self._lock:
            for service, backend in list(self._backends.items()):
                if backend == address:
                    self._move(service, HUB)
            link = self._links.pop(address)
            _ip(f"link delete {link}")
            _ip(f"netns delete {link}")

    def serve(self, name, namespace, service, ready):
        """Lead a Service's names and address to one of the ``ready`` pods.

        The last pod keeps the address until it ends or another is ready, so that its connections
        last. With no pod the hub has it, and refuses calls.
        """
        with self._lock:
            if service not in self._backends:
                self._name(service, f"{name}.{namespace}")
                self._move(service, HUB)
            ready = [address for address in ready if address in self._links]
            if ready and self._backends[service] not in ready:
                self._move(service, ready[0])

    def _name(self, address, name):
        hosts = Path("/etc/hosts")
        lines = [line for line in hosts.read_text().splitlines() if name not in line.split()]
        lines.append(f"{address} {name} {name}.svc.cluster.local")
        hosts.write_text("\n".join(lines) + "\n")

    def _move(self, service, backend):
        if service in self._backends:
            self._change_address("delete", service, self._backends[service])
        self._change_address("add", service, backend)
        self._backends[service] = backend
        _ip(f"neighbour flush to {service}")
        for link in self._links.values():
            _ip(f"-n {link} neighbour flush to {service}")

    def _change_address(self, verb, service, backend):
        if backend == HUB:
            _ip(f"address {verb} {service}/32 dev br0")
        else:
            _ip(f"-n {self._links[backend]} address {verb} {service}/32 dev eth0")
