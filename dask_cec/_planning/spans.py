"""Spans: a (shard, start, stop) for some rows of a shard. Many travel as an integer array."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from typing import Generic, TypeVar

from dask_cec._types import Array

Span = tuple[int, int, int]
T = TypeVar("T")


def listed(spans: Array) -> list[Span]:
    return [(shard, start, stop) for shard, start, stop in spans.tolist()]


def span_rows(spans: Array) -> int:
    return sum(stop - start for _, start, stop in spans.tolist())


def merged(spans: Iterable[Span]) -> list[Span]:
    """Return the same rows in order, with spans that touch or overlap joined."""
    joined: list[Span] = []
    for shard, start, stop in sorted(spans):
        if joined and joined[-1][0] == shard and start <= joined[-1][2]:
            joined[-1] = shard, joined[-1][1], max(stop, joined[-1][2])
        elif start < stop:
            joined.append((shard, start, stop))
    return joined


def without(spans: Iterable[Span], taken: Iterable[Span]) -> list[Span]:
    """Return the rows of ``spans`` that are not ``taken``."""
    holes = SpanMap(dict.fromkeys(merged(taken)))
    return [gap for span in spans for gap in holes.gaps(span)]


class SpanMap(Generic[T]):
    """A value for each of some spans that do not overlap. It never changes, so needs no lock."""

    def __init__(self, values: Mapping[Span, T] = {}) -> None:
        self.values = dict(values)
        self._spans = sorted(values)

    def parts(self, span: Span) -> Iterator[tuple[int, slice, T]]:
        """Yield what there is of ``span``: a first row, where its rows are in a value, and that."""
        shard, start, stop = span
        for number in range(max(0, bisect_left(self._spans, (shard, start)) - 1), len(self._spans)):
            if (own := self._spans[number]) >= (shard, stop):
                return
            if own[0] == shard and (first := max(start, own[1])) < (last := min(stop, own[2])):
                yield first, slice(first - own[1], last - own[1]), self.values[own]

    def gaps(self, span: Span) -> list[Span]:
        shard = span[0]
        reached = span[1]
        gaps = []
        for first, rows, _ in self.parts(span):
            gaps.append((shard, reached, first))
            reached = first + rows.stop - rows.start
        return [gap for gap in (*gaps, (shard, reached, span[2])) if gap[1] < gap[2]]
