"""The loops' arguments, and how they are laid out as 64-bit words for a call."""

from typing import NamedTuple


class RowType(NamedTuple):
    """What a set of loops through rows is built for."""

    values: str
    # Of sparse rows' columns, or of a table's codes. None for dense rows.
    indices: str | None
    # How many numbers a row has, if they are so few that they get loops of their own. Otherwise 0.
    width: int = 0
    # "table", "gapped", or empty for plain dense or sparse rows.
    form: str = ""

    @property
    def is_sparse(self) -> bool:
        return self.indices is not None and not self.form


class ArrayOf(NamedTuple):
    """An array in C order. Its words are its address and its shape."""

    dtype: str
    ndim: int = 1
    is_written: bool = False


class TupleOf(NamedTuple):
    """A tuple whose length is compiled in. It takes no words."""

    length: int


# An int and a float take one word each, and None takes none.
Argument = ArrayOf | TupleOf | type[int] | type[float] | None
# The arguments of each loop, by its module and its name.
Library = dict[tuple[str, str], tuple[Argument, ...]]

_VECTOR = ArrayOf("float64")
_MATRIX = ArrayOf("float64", 2)
_OUT_VECTOR = ArrayOf("float64", is_written=True)
_OUT_MATRIX = ArrayOf("float64", 2, is_written=True)
_EXPONENTS = ArrayOf("int16")
# Its kind, its power, and whether its curvature is the expected one.
_LOSS = int, float, int


def library(row_type: RowType | None) -> Library:
    """Return the loops through a type of rows. For None, return those that read no rows."""
    if row_type is None:
        row_data = _MATRIX, _MATRIX, _VECTOR, ArrayOf("int64"), _MATRIX
        outs = _OUT_MATRIX, _OUT_VECTOR, _OUT_VECTOR, _OUT_MATRIX
        return {("losses", "of_columns"): (*_LOSS, _MATRIX, _VECTOR, int, *row_data, *outs)}
    values = ArrayOf(row_type.values)
    indices = ArrayOf(row_type.indices) if row_type.indices else None
    ends = indices if row_type.is_sparse else None
    fills = _VECTOR if row_type.form == "gapped" else None
    shape = int, int, float
    rows = values, indices, ends, fills, *shape, int, TupleOf(row_type.width), _EXPONENTS
    operands = _VECTOR, _VECTOR, float, float
    results = _OUT_VECTOR, _OUT_VECTOR, ArrayOf("float64", 3, is_written=True)
    loops: Library = {
        ("vector", "sweep"): (*rows, *_LOSS, *operands, _VECTOR, _VECTOR, _VECTOR, *results),
        ("columns", "forward"): (*rows, _MATRIX, _OUT_MATRIX),
        ("columns", "add_transposed"): (*rows, _MATRIX, _OUT_MATRIX),
    }
    if indices is None:
        chosen = ArrayOf("int64")
        loops["vector", "widen"] = values, fills, float, chosen, _EXPONENTS, _VECTOR, _OUT_VECTOR
    elif row_type.is_sparse:
        loops["vector", "sparse_moments"] = _VECTOR, indices, _OUT_MATRIX
    else:
        codes = indices._replace(ndim=2)
        totals = _OUT_MATRIX, _OUT_MATRIX, _OUT_VECTOR
        loops["columns", "add_levels"] = _MATRIX, codes, _VECTOR, _OUT_MATRIX, *totals
    return loops
