"""Real clusters for tests and benchmarks: on loopback, or on hosts in network namespaces."""

from .cluster import Rig, until
from .hosts import HostRig, why_not

__all__ = ["HostRig", "Rig", "until", "why_not"]
