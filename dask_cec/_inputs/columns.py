"""One column of a pandas frame, as numbers or as the codes of its levels.

Only whoever has a frame calls this, so pandas is imported within the functions.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from dask_cec._inputs import frames
from dask_cec._inputs.gaps import gaps_in
from dask_cec._store.schema import Level
from dask_cec._types import Array

# The most levels that one category may have.
MOST_LEVELS = 1 << 24
# Text is nearly all distinct if it has this many levels, and this many for each row.
_MANY_LEVELS = 20
_NEARLY_ALL = 0.9
# Digits, with whatever signs, separators and units of money people type around them.
_NUMBER = re.compile(r"[-+−(]?[$€£¥]?\s?[-+]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s?[%$€£¥]?\)?")
_WORDS_FOR_GAPS = {"", "-", "?", ".", "na", "n/a", "nan", "none", "null", "missing", "unknown"}
_LEVELS_LOOKED_AT = 1000


class Column(NamedTuple):
    """Numbers, with NaN for NA. Or else codes, which are places in ``levels``, and -1 for a gap."""

    values: Array
    # The type that the numbers would have with no gaps. None for codes.
    dtype: np.dtype[Any] | None = None
    # A pandas index of those that are used.
    levels: Any = None
    # All the categories of a pandas categorical, in their order.
    declared: Any = None

    @property
    def is_text(self) -> bool:
        return self.levels is not None and len(self.levels) > 0 and isinstance(self.levels[0], str)

    def is_gap(self, missing: str | float | None) -> Array:
        return gaps_in(self.values, missing) if self.levels is None else self.values < 0

    def as_numbers(self) -> Array:
        """Return the numbers. A column of nothing but gaps may have passed for text."""
        return self.values if self.levels is None else np.full(len(self.values), np.nan, np.float32)

    def level_list(self) -> list[Level]:
        """Return the levels. A column of nothing but gaps may have passed for numbers."""
        return [] if self.levels is None else plain_levels(self.levels)

    def recoded(self, codes: Array) -> Array:
        """Return each row's entry in ``codes``, which has one for each level, and one for a gap."""
        if self.levels is None:
            return np.full(len(self.values), codes[-1])
        return codes.take(self.values)


def plain_levels(levels: Any) -> list[Level]:
    """Return an index's levels as Python's own types. Whole numbers are integers."""
    values: list[Any] = levels.tolist()
    if not values or type(values[0]) is str:
        return values
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]


def may_be_text(dtype: Any) -> bool:
    """Whether a column of this type is anything but numbers for sure."""
    return frames.numpy_dtype(dtype).kind not in "biufc"


def read_column(
    column: Any, name: str, missing: str | float | None, *, is_category: bool
) -> Column:
    """Read a pandas series. Text always gives codes, and with ``is_category`` numbers do too."""
    import pandas

    dtype = column.dtype
    is_declared = isinstance(dtype, pandas.CategoricalDtype)
    if is_declared and isinstance(dtype.categories, pandas.IntervalIndex):  # as `cut` gives
        column = column.cat.rename_categories(str)
    kind = _kind_of(column.cat.categories if is_declared else column, name)
    if kind == "numbers" and not is_category:
        return _numbers(column)
    if is_declared:
        codes = column.cat.codes.to_numpy()
        levels = column.cat.categories
        is_kept = np.zeros(len(levels) + 1, bool)
        is_kept[codes] = True
        is_kept = is_kept[:-1]
    else:
        codes, levels = pandas.factorize(column)
        is_kept = np.ones(len(levels), bool)
    require_few_levels(name, int(is_kept.sum()))
    declared = levels if is_declared else None
    if kind == "numbers":
        numbers = _numbers(levels.to_series()).values
        # By their shortest digits, so that 0.1 is one level in either precision.
        levels = pandas.Index(
            numbers.astype(str).astype(float) if numbers.dtype == "f4" else numbers
        )
        declared = levels if is_declared else None
        is_kept &= ~gaps_in(levels.to_numpy(), missing)
    elif isinstance(missing, str):
        is_kept &= np.asarray(levels != missing, bool)
    new_codes = np.append(np.where(is_kept, is_kept.cumsum() - 1, -1), -1)
    narrow = np.min_scalar_type(-len(new_codes))
    return Column(new_codes.astype(narrow).take(codes), None, levels[is_kept], declared)


def _kind_of(values: Any, name: str) -> str:
    """Return "numbers" or "text" for a series or an index, or refuse it."""
    import pandas

    infer_dtype = pandas.api.types.infer_dtype
    if not may_be_text(values.dtype):
        return "numbers"
    refuse_dates(name, values.dtype)
    if infer_dtype(values, skipna=True) in ("string", "empty"):
        return "text"
    present = values.astype(object).dropna()
    kinds = set(map(type, present))
    if all(issubclass(kind, str) for kind in kinds):
        return "text"
    if frames.holds_numbers(present):
        return "numbers"
    names = ", ".join(sorted(kind.__name__ for kind in kinds))
    if infer_dtype(present) in ("date", "datetime", "time", "timedelta", "period"):
        raise _dates_error(name, names)
    raise TypeError(
        f"Column {name!r} holds {names}, and must be all numbers or all text. Drop it, or convert "
        "it, as with .astype(float) or .astype(str)."
    )


def refuse_dates(name: str, dtype: Any) -> None:
    if dtype.kind in "mM":
        raise _dates_error(name, f"dtype {dtype}")


def _dates_error(name: str, what: str) -> TypeError:
    return TypeError(
        f"Column {name!r} holds dates or times ({what}), which are not numeric. Drop it, or turn "
        "it into a number, such as days since a start, or into text, such as the month's name."
    )


def _numbers(column: Any) -> Column:
    dtype = frames.numpy_dtype(column.dtype)
    dtype = dtype if dtype.kind in "biufc" else np.dtype(float)
    if column.dtype == dtype or not column.isna().any():
        return Column(column.to_numpy(dtype), dtype)
    floats = np.result_type(dtype, np.float32)
    if hasattr(column, "cat"):
        return Column(column.astype(floats).to_numpy(), dtype)
    return Column(column.to_numpy(floats, na_value=np.nan), dtype)


def require_few_levels(name: str, count: int) -> None:
    if count > MOST_LEVELS:
        raise ValueError(
            f"Column {name!r} has more than {MOST_LEVELS:,} levels, which is the limit. Drop it, "
            "or merge its rare levels."
        )


def require_a_category(name: str, levels: Any, rows: int) -> None:
    """Refuse text that is unlikely to be meant as a category. ``rows`` leaves out the gaps."""
    remedy = f"To take it as a category, pass categorical=[{name!r}] to encode."
    texts = [text.strip() for text in levels[:_LEVELS_LOOKED_AT].tolist()]
    texts = [text for text in texts if text.lower() not in _WORDS_FOR_GAPS]
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    if numbers and len(numbers) >= _NEARLY_ALL * len(texts):
        raise ValueError(
            f"Column {name!r} has numbers typed as text, such as {numbers[0]!r}. Convert it, as "
            f"with pandas.to_numeric, or with decimal=',' when you read it. {remedy}"
        )
    if len(levels) >= max(_MANY_LEVELS, _NEARLY_ALL * rows):
        raise ValueError(
            f"Column {name!r} is text that is nearly all distinct, with {len(levels):,} levels in "
            f"{rows:,} rows, as names and identifiers are. Drop it. {remedy}"
        )
