"""Who passes a round's jobs on to whom, so that no link or process carries everybody's.

Workers that are given delegates pass the operand on, and add up the sums that come back.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from dask_cec._planning.jobs import Job
from dask_cec._planning.memory import Room
from dask_cec._planning.products import Traffic

# How many others a process talks to in a round, whoever called it included. With fewer, a deeper
# tree would lose what the links gain.
_FEWEST_LINKS = 4
_MOST_LINKS = 32
# Copies that come to less than this cost less than another hop.
_FEW_BYTES = 4 << 20
# Of a sum, beside its delegates': a worker's own working copies, and the total.
_OWN_SUMS = 5


class JobTree(NamedTuple):
    """A worker's job, with those that it passes on."""

    address: str
    job: Job
    delegates: tuple["JobTree", ...] = ()

    def walk(self) -> Iterator["JobTree"]:
        yield self
        for delegate in self.delegates:
            yield from delegate.walk()

    @property
    def height(self) -> int:
        if not self.delegates:
            return 1
        return 1 + max(delegate.height for delegate in self.delegates)


class FanOut(NamedTuple):
    """How many workers the caller calls, and how many each worker may."""

    first: int
    further: int

    @classmethod
    def of(cls, traffic: Traffic, count: int, room: Room, *, is_relayed: bool = False) -> "FanOut":
        """Choose for ``count`` jobs. The calls of one that ``is_relayed`` burden the scheduler."""
        # What is each job's own must cross the caller's link in any case.
        cheap = min((_FEW_BYTES + traffic.own) // max(1, traffic.shared), _MOST_LINKS)
        links = max(cheap, _FEWEST_LINKS)
        if count > cheap and (links + _OWN_SUMS) * traffic.sums <= room.total:
            # A worker holds all that passes through it.
            first = max(1 if is_relayed else links, -(-traffic.own // max(1, room.range)))
            return cls(min(first, count), links - 1)
        return cls(count, links - 1)


@dataclass(frozen=True)
class TreeBuilder:
    """Arranges a round's jobs in trees that follow failure domains and hosts."""

    domains: Mapping[str, str]
    # Workers that nobody should have to depend on.
    unreliable: Collection[str]
    # Any number, which differs between callers so that they do not all choose the same leaders.
    seed: int

    def trees(self, jobs: Mapping[str, Job], fan_out: FanOut) -> list[JobTree]:
        """Return a tree for each worker that the caller is to call."""
        if len(jobs) <= fan_out.first:
            return [JobTree(address, job) for address, job in jobs.items()]
        addresses = sorted(jobs, key=lambda address: (self._host(address), address))
        return list(self._subtrees(jobs, addresses, fan_out.first, fan_out.further))

    # No recursive closure: its cycle would keep the operand until the next collection.
    def _subtrees(
        self, jobs: Mapping[str, Job], addresses: list[str], count: int, further: int
    ) -> Iterator[JobTree]:
        for part in self._parts(addresses, count):
            candidates = [address for address in part if address not in self.unreliable] or part
            leader = candidates[self.seed % len(candidates)]
            part.remove(leader)
            delegates = tuple(self._subtrees(jobs, part, further, further))
            yield JobTree(leader, jobs[leader], delegates)

    def _domain(self, address: str) -> str:
        return self.domains.get(address, "")

    def _host(self, address: str) -> tuple[str, str]:
        return self._domain(address), address.rpartition(":")[0]

    def _parts(self, addresses: list[str], count: int) -> list[list[str]]:
        """Cut into at most ``count`` runs: between domains if there are several, or else hosts."""
        if len(addresses) > count:
            for place in self._domain, self._host:
                groups = [list(group) for _, group in groupby(addresses, place)]
                if len(groups) > 1:
                    return _packed(groups, count)
        return _packed([[address] for address in addresses], count)


def _packed(groups: Sequence[list[str]], count: int) -> list[list[str]]:
    """Join whole groups into at most ``count`` parts of about one size."""
    if len(groups) <= count:
        return list(groups)
    parts: list[list[str]] = [[]]
    left = sum(map(len, groups))
    for group in groups:
        fair_size = left / (count - len(parts) + 1)
        if parts[-1] and len(parts[-1]) + len(group) / 2 > fair_size:
            left -= len(parts[-1])
            parts.append([])
        parts[-1] += group
    # The largest goes first, since it has the most still to do once it has the operand.
    return sorted(parts, key=len, reverse=True)
