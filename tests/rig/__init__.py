"""Real clusters for tests and benchmarks: on loopback, or on hosts in network namespaces."""

from .cluster import Rig, until
from .hosts import HostRig, why_not
from .shared import SharedRig

__all__ = ["HostRig", "Rig", "SharedRig", "until", "why_not"]
