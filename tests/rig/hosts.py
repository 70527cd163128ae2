"""Hosts on one machine: a network namespace each, on a bridge, with links of limited rate.

There is no route out. It takes Linux, root and iproute2; `why_not` says what is missing.
"""

import ctypes
import json
import shutil
import subprocess
import uuid
from contextlib import contextmanager
from functools import cache, partial

from .cluster import Rig

_CLONE_NEWNET = 0x40000000


def _run(command):
    done = subprocess.run(command.split(), capture_output=True, text=True, check=False)
    if done.returncode:
        raise OSError(f"`{command}` failed: {done.stderr.strip()}")
    return done.stdout


def _enter(path):
    """Move this thread, and those that it starts from now on, into a namespace."""
    with open(path) as file:
        if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), f"Cannot enter {path}")


@cache
def why_not():
    if not (shutil.which("ip") and shutil.which("tc")):
        return "network namespaces need iproute2's ip and tc"
    try:
        with Network() as network, network.inside(network.add("trial")):
            return None
    except OSError as error:
        return f"network namespaces cannot be made here: {error}"


class Network:
    def __init__(self, rate="1gbit"):
        self.addresses, self._rate = {}, rate
        self._switch = f"cec-{uuid.uuid4().hex[:8]}"
        _run(f"ip netns add {self._switch}")
        self._made = [self._switch]

    def add(self, host):
        switch, own = self._switch, f"{self._switch}-{host}"
        if not self.addresses:
            _run(f"ip -n {switch} link add name br0 up type bridge")
        address = self.addresses[host] = f"10.77.0.{len(self.addresses) + 1}"
        _run(f"ip netns add {own}")
        self._made.append(own)
        _run(f"ip -n {switch} link add name to-{host} type veth peer name eth0 netns {own}")
        _run(f"ip -n {switch} link set to-{host} master br0 up")
        _run(f"ip -n {own} address add {address}/24 dev eth0")
        for device in "lo", "eth0":
            _run(f"ip -n {own} link set {device} up")
        for namespace, device in (switch, f"to-{host}"), (own, "eth0"):
            shape = f"rate {self._rate} burst 1mb latency 100ms"
            _run(f"tc -n {namespace} qdisc add dev {device} root tbf {shape}")
        return host

    def path(self, host):
        return f"/run/netns/{self._switch}-{host}"

    @contextmanager
    def inside(self, host):
        with open("/proc/thread-self/ns/net") as home:
            _enter(self.path(host))
            try:
                yield self.addresses[host]
            finally:
                _enter(f"/proc/self/fd/{home.fileno()}")

    def set_link(self, host, *, up):
        """A link that is down is a silent loss: nobody's connection is closed."""
        _run(f"ip -n {self._switch} link set to-{host} {'up' if up else 'down'}")

    def set_route(self, host, to, *, up):
        """Silently drop what ``host`` sends to one other host, or stop doing so."""
        entry = f"ip -n {self._switch}-{host} neighbour %s {self.addresses[to]} dev eth0"
        _run(entry % "replace" + " lladdr 02:00:00:00:00:00 nud permanent")
        if up:
            _run(entry % "delete")

    def traffic(self):
        """Return the bytes that have crossed each host's link, both ways together."""
        links = json.loads(_run(f"ip -n {self._switch} -statistics -json link"))
        return {
            link["ifname"][3:]: link["stats64"]["rx"]["bytes"] + link["stats64"]["tx"]["bytes"]
            for link in links
            if link["ifname"].startswith("to-")
        }

    def close(self):
        while self._made:
            _run(f"ip netns delete {self._made.pop()}")

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()


def _arrive(path, before):
    _enter(path)
    if before is not None:
        before()


class HostRig(Rig):
    """The client and the scheduler have a host each. Workers' hosts are h0, h1 and so on."""

    def __init__(self, hosts, workers_each=1, *, rate="1gbit", **options):
        self.network, self.host_of = Network(rate), {}
        try:
            for host in "client", "scheduler":
                self.network.add(host)
            self.hosts = [self.network.add(f"h{number}") for number in range(hosts)]
            super().__init__(hosts * workers_each, **options)
        except BaseException:
            self.network.close()
            raise

    def _on(self, role):
        return self.network.inside(role)

    def start(self, name=None, before=None, on=None, **options):
        """By default a worker goes to the host with the fewest."""
        on = on or min(self.hosts, key=lambda host: len(self.workers_on(host)))
        arrive = partial(_arrive, self.network.path(on), before)
        name = super().start(name, arrive, host=self.network.addresses[on], **options)
        self.host_of[name] = on
        return name

    def workers_on(self, host):
        return [name for name in list(self.processes) if self.host_of.get(name) == host]

    def close(self):
        try:
            super().close()
        finally:
            self.network.close()
