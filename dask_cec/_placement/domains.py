"""How many shards each worker should hold, when workers may also go a failure domain at a time."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

from dask_cec._placement.margin import ShardCounts, by_domain, raise_to_margin

# The most memory, in matrices, that shards may take for the sake of domains.
MOST_COPIES = 2


@dataclass(frozen=True)
class Target:
    """Shard counts by worker: with both margins, and with the workers' margin alone."""

    counts: dict[str, int]
    for_workers: dict[str, int]
    # How many domains `counts` can lose, up to those asked for, and why it is not more.
    domains: int = 0
    shortfall: str | None = None


def raise_to_margins(
    counts: Mapping[str, int],
    ceilings: Mapping[str, int],
    domains: Mapping[str, str],
    data_shards: int,
    tolerate: int,
    tolerate_domains: int,
    at_any_cost: int = 0,
) -> Target:
    """Cover the loss of workers, and that of as many domains as is in reach and not too costly.

    So many domains are covered ``at_any_cost``. Ties go by the order of ``counts``.
    """
    for_workers = raise_to_margin(counts, ceilings, data_shards, tolerate)
    if not tolerate or not tolerate_domains:
        return Target(for_workers, for_workers)
    totals = by_domain(counts, domains)
    limits = by_domain(ceilings, domains)
    reach = max(0, min(tolerate_domains, ShardCounts(limits.values()).tolerates(data_shards)))
    budget = max(MOST_COPIES * data_shards, sum(for_workers.values()))

    @cache
    def covering(losses: int) -> dict[str, int]:
        if not losses:
            return for_workers
        # Domains first: their shards may cover the workers too, and seldom the other way round.
        raised = raise_to_margin(totals, limits, data_shards, losses)
        filled = _fill(counts, ceilings, domains, {d: raised[d] - n for d, n in totals.items()})
        return raise_to_margin(filled, ceilings, data_shards, tolerate)

    goal = bisect_left(range(1, reach + 1), True, key=lambda n: sum(covering(n).values()) > budget)
    goal = max(goal, min(at_any_cost, reach))
    spanned = len(by_domain(dict.fromkeys(counts, 1), domains))
    shortfall = None
    # Where even the workers' margin is short, domains are not what people need to hear of.
    if spanned > 1 and ShardCounts(for_workers.values()).left_after(tolerate) >= data_shards:
        limit = "that would take more than twice the matrix's memory" if goal < reach else None
        shortfall = why_short(goal, tolerate_domains, spanned, limit)
    return Target(covering(goal), for_workers, goal, shortfall)


def why_short(covered: int, asked: int, spanned: int, limit: str | None) -> str | None:
    """Say why fewer domains are covered than were asked for. ``limit`` is a scheme's own reason."""
    if covered < min(asked, spanned - 1):
        return limit or "the workers' sigma or memory allows too few shards in the other domains"
    return f"the workers span only {spanned} domains" if covered < asked else None


def _fill(
    counts: Mapping[str, int],
    ceilings: Mapping[str, int],
    domains: Mapping[str, str],
    extra: Mapping[str, int],
) -> dict[str, int]:
    """Give each domain's extra shards to its emptiest workers."""
    filled = dict(counts)
    members = defaultdict(list)
    for worker in counts:
        members[domains.get(worker, worker)].append(worker)
    for domain, workers in members.items():
        left = extra[domain]
        level = 0
        while left:
            level += 1
            workers[:] = [worker for worker in workers if ceilings[worker] >= level]
            for worker in [worker for worker in workers if filled[worker] < level][:left]:
                filled[worker] += 1
                left -= 1
    return filled


def fallback_notice(tolerate_domains: int, target: Target, remedy: str) -> str:
    """Return the warning that fewer domains are covered than were asked for."""
    covered = f"workers and {target.domains} domain(s)" if target.domains else "workers only"
    return (
        f"The margin covers {covered}, not cec.tolerate-domains={tolerate_domains}, because "
        f"{target.shortfall}. Spread the workers evenly over more failure domains, {remedy}; or "
        "lower that setting."
    )
