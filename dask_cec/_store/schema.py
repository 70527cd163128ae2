"""What a matrix's columns stand for: their names, the categories' levels and the gaps' fills."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

from dask_cec._types import Array

# None is the level of a category's gaps.
Level = str | int | float | None


class Category(NamedTuple):
    """A column of the source that has become a column of 0 and 1 for each of its levels."""

    name: str
    levels: tuple[Level, ...]
    # Whether the first level has no column.
    drops_first: bool = False

    @property
    def width(self) -> int:
        return len(self.levels) - self.drops_first

    @property
    def is_text(self) -> bool:
        return isinstance(self.levels[0], str)

    def column_names(self) -> list[str]:
        gap = "(missing)"
        while self.levels[-1] is None and gap in self.levels:
            gap = f"({gap})"
        levels = self.levels[self.drops_first :]
        return [f"{self.name}[{gap if level is None else level}]" for level in levels]


@dataclass(frozen=True, eq=False)
class Schema:
    """The numbers are the matrix's first columns, and the categories' levels follow in turn."""

    # Their names, or None if the source had none.
    numbers: tuple[str, ...] | None = None
    categories: tuple[Category, ...] = ()
    # What stands in for a gap in each of the numbers. None if gaps were refused.
    fills: Array | None = None
    # What marked a gap, besides NaN and NA.
    missing: float | str | None = None
    # By name: the texts that some row data's codes stand for.
    texts: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Schema, (self.numbers, self.categories, self.fills, self.missing, self.texts)

    @cached_property
    def names(self) -> tuple[str, ...] | None:
        """The name of each of the matrix's columns."""
        if self.numbers is None:
            return None
        return tuple(chain(self.numbers, *(c.column_names() for c in self.categories)))

    @cached_property
    def ranges(self) -> list[range]:
        """Each category's columns."""
        widths = (category.width for category in self.categories)
        starts = accumulate(widths, initial=len(self.numbers or ()))
        return [range(start, stop) for start, stop in pairwise(starts)]

    @cached_property
    def columns_of_levels(self) -> list[dict[Level, int]]:
        """For each category, its levels' columns. One that is dropped has the matrix's width."""
        places = []
        for category, columns in zip(self.categories, self.ranges, strict=True):
            dropped = [self.ranges[-1].stop] * category.drops_first
            places.append(dict(zip(category.levels, chain(dropped, columns), strict=True)))
        return places

    def to_json(self) -> dict[str, Any]:
        """Return all but the fills, which workers read too."""
        return {
            "numbers": self.numbers,
            "categories": [category._asdict() for category in self.categories],
            "missing": self.missing,
            "texts": self.texts,
        }

    @classmethod
    def from_json(cls, record: Mapping[str, Any], fills: Array | None) -> "Schema":
        numbers = record["numbers"]
        return cls(
            None if numbers is None else tuple(numbers),
            tuple(
                Category(c["name"], tuple(c["levels"]), c["drops_first"])
                for c in record["categories"]
            ),
            fills,
            record["missing"],
            {name: tuple(texts) for name, texts in record["texts"].items()},
        )
