"""Products of some rows with several columns, a group at a time. Rows are as in `entries`.

For dense rows the operand and the total are transposed, so that each column is consecutive. For
sparse rows and tables they are not, so that an entry finds its whole group in one cache line.
Either way the columns come in whole groups.
"""

from typing import Any

from dask_cec._kernels.loops.arithmetic import in_order, power_of_two, summing, unsigned
from dask_cec._kernels.loops.entries import Shape, level, number
from dask_cec._kernels.loops.kinds import DENSE_GROUP, SPARSE_GROUP

Array = Any
Group = tuple[float, float, float, float]

# Dense rows are taken this many entries at a time, so that the operand's part stays in cache.
_RUN = 1024


@summing
def _size(exponents: Array, row: int) -> Any:
    return power_of_two(exponents[unsigned(row)]) if len(exponents) else 1.0


@summing
def _four_starts(row: int, rows: int, width: int) -> tuple[Any, Any, Any, Any]:
    """Return where four dense rows begin. Those past the end are ``row`` again."""
    first = row * width
    second = first + width if row + 1 < rows else first
    third = first + 2 * width if row + 2 < rows else first
    fourth = first + 3 * width if row + 3 < rows else first
    return unsigned(first), unsigned(second), unsigned(third), unsigned(fourth)


@summing
def _four_numbers(
    values: Array, starts: tuple[Any, ...], column: Any, fills: Any, marker: float
) -> tuple[Any, Any, Any, Any]:
    return (
        number(values, starts[0], column, fills, marker),
        number(values, starts[1], column, fills, marker),
        number(values, starts[2], column, fills, marker),
        number(values, starts[3], column, fills, marker),
    )


@summing
def _dense_forward(
    values: Array, fills: Any, shape: Shape, rows: int, operand: Array, out: Array
) -> None:
    width, _, marker = shape
    for left in range(0, width, _RUN):
        right = unsigned(min(left + _RUN, width))
        for row in range(0, rows, 4):
            starts = _four_starts(row, rows, width)
            for column in range(0, len(operand), DENSE_GROUP):
                u = operand[column]
                v = operand[column + 1]
                au = av = bu = bv = cu = cv = du = dv = 0.0
                for j in range(unsigned(left), right):
                    a, b, c, d = _four_numbers(values, starts, j, fills, marker)
                    au += a * u[j]
                    av += a * v[j]
                    bu += b * u[j]
                    bv += b * v[j]
                    cu += c * u[j]
                    cv += c * v[j]
                    du += d * u[j]
                    dv += d * v[j]
                with_u = au, bu, cu, du
                with_v = av, bv, cv, dv
                for n in range(4):
                    if row + n < rows:
                        out[unsigned(row + n), unsigned(column)] += with_u[n]
                        out[unsigned(row + n), unsigned(column + 1)] += with_v[n]


@in_order
def _plus_group(sums: Group, value: Any, operand: Array, column: Any, at: Any) -> Group:
    """In order, so that a group's four sums make one vector, and not four of a row's entries."""
    return (
        sums[0] + value * operand[column, at],
        sums[1] + value * operand[column, at + unsigned(1)],
        sums[2] + value * operand[column, at + unsigned(2)],
        sums[3] + value * operand[column, at + unsigned(3)],
    )


@in_order
def _put_group(group: Group, matrix: Array, row: Any, at: Any) -> None:
    matrix[row, at] = group[0]
    matrix[row, at + unsigned(1)] = group[1]
    matrix[row, at + unsigned(2)] = group[2]
    matrix[row, at + unsigned(3)] = group[3]


@in_order
def _indexed_forward(
    values: Array, indices: Any, ends: Any, shape: Shape, rows: int, operand: Array, out: Array
) -> None:
    width = unsigned(shape[0])
    codes = unsigned(shape[1])
    for row in range(unsigned(rows)):
        for first in range(0, operand.shape[1], SPARSE_GROUP):
            at = unsigned(first)
            sums = 0.0, 0.0, 0.0, 0.0
            if ends is None:
                for j in range(width):
                    sums = _plus_group(sums, values[row * width + j], operand, j, at)
                for j in range(codes):
                    column, value = level(indices[row * codes + j], len(operand))
                    sums = _plus_group(sums, value, operand, column, at)
            if ends is not None:
                for entry in range(unsigned(ends[row]), unsigned(ends[row + unsigned(1)])):
                    sums = _plus_group(sums, values[entry], operand, indices[entry], at)
            _put_group(sums, out, row, at)


@summing
def forward(
    values: Array,
    indices: Any,
    ends: Any,
    fills: Any,
    width: int,
    codes: int,
    marker: float,
    rows: int,
    known: tuple[bool, ...],
    exponents: Array,
    operand: Array,
    out: Array,
) -> None:
    """Write the rows' products with ``operand`` to ``out``, which is zeros."""
    shape = len(known) or width, codes, marker
    if indices is None:
        _dense_forward(values, fills, shape, rows, operand, out)
    if indices is not None:
        _indexed_forward(values, indices, ends, shape, rows, operand, out)
    for row in range(len(exponents)):
        size = _size(exponents, row)
        for column in range(unsigned(out.shape[1])):
            out[unsigned(row), column] *= size


@summing
def _weight(weights: Array, exponents: Array, row: int, column: int) -> Any:
    """Return a row's weight, times its size. Past the last row it is zero."""
    if row >= len(weights):
        return 0.0
    return weights[unsigned(row), unsigned(column)] * _size(exponents, row)


@summing
def _four_weights(weights: Array, exponents: Array, row: int, column: int) -> tuple[Any, ...]:
    return (
        _weight(weights, exponents, row, column),
        _weight(weights, exponents, row + 1, column),
        _weight(weights, exponents, row + 2, column),
        _weight(weights, exponents, row + 3, column),
    )


@summing
def _dense_transposed(
    values: Array,
    fills: Any,
    shape: Shape,
    rows: int,
    exponents: Array,
    weights: Array,
    total: Array,
) -> None:
    width, _, marker = shape
    for left in range(0, width, _RUN):
        right = unsigned(min(left + _RUN, width))
        for row in range(0, rows, 4):
            starts = _four_starts(row, rows, width)
            for column in range(0, len(total), DENSE_GROUP):
                u = total[column]
                v = total[column + 1]
                au, bu, cu, du = _four_weights(weights, exponents, row, column)
                av, bv, cv, dv = _four_weights(weights, exponents, row, column + 1)
                for j in range(unsigned(left), right):
                    a, b, c, d = _four_numbers(values, starts, j, fills, marker)
                    to_u = au * a + bu * b + cu * c + du * d
                    to_v = av * a + bv * b + cv * c + dv * d
                    u[j] += to_u
                    v[j] += to_v


@in_order
def _add_group(group: Group, value: Any, total: Array, column: Any, at: Any) -> None:
    """All four are read before any is written, so that one instruction can do each."""
    new = (
        total[column, at] + group[0] * value,
        total[column, at + unsigned(1)] + group[1] * value,
        total[column, at + unsigned(2)] + group[2] * value,
        total[column, at + unsigned(3)] + group[3] * value,
    )
    _put_group(new, total, column, at)


@in_order
def _indexed_transposed(
    values: Array,
    indices: Any,
    ends: Any,
    shape: Shape,
    rows: int,
    exponents: Array,
    weights: Array,
    total: Array,
) -> None:
    width = unsigned(shape[0])
    codes = unsigned(shape[1])
    for row in range(unsigned(rows)):
        size = _size(exponents, row)
        for first in range(0, total.shape[1], SPARSE_GROUP):
            at = unsigned(first)
            group = (
                weights[row, at] * size,
                weights[row, at + unsigned(1)] * size,
                weights[row, at + unsigned(2)] * size,
                weights[row, at + unsigned(3)] * size,
            )
            if ends is None:
                for j in range(width):
                    _add_group(group, values[row * width + j], total, j, at)
                for j in range(codes):
                    column, value = level(indices[row * codes + j], len(total))
                    _add_group(group, value, total, column, at)
            if ends is not None:
                for entry in range(unsigned(ends[row]), unsigned(ends[row + unsigned(1)])):
                    _add_group(group, values[entry], total, indices[entry], at)


@summing
def add_transposed(
    values: Array,
    indices: Any,
    ends: Any,
    fills: Any,
    width: int,
    codes: int,
    marker: float,
    rows: int,
    known: tuple[bool, ...],
    exponents: Array,
    weights: Array,
    total: Array,
) -> None:
    """Add the rows to ``total``, times each column of ``weights``."""
    shape = len(known) or width, codes, marker
    if indices is None:
        _dense_transposed(values, fills, shape, rows, exponents, weights, total)
    if indices is not None:
        _indexed_transposed(values, indices, ends, shape, rows, exponents, weights, total)


@in_order
def add_levels(
    numbers: Array,
    codes: Array,
    weights: Array,
    weighted: Array,
    pairs: Array,
    by_number: Array,
    sums: Array,
) -> None:
    """Add a table's levels to a `LeadingGram`. Write its numbers times their weights too."""
    width = unsigned(numbers.shape[1])
    whole_groups = width - width % unsigned(SPARSE_GROUP)
    leading = unsigned(pairs.shape[1])
    for row in range(unsigned(len(codes))):
        weight = weights[row]
        for first in range(0, whole_groups, SPARSE_GROUP):
            at = unsigned(first)
            group = _plus_group((0.0, 0.0, 0.0, 0.0), weight, numbers, row, at)
            _put_group(group, weighted, row, at)
            for n in range(unsigned(codes.shape[1])):
                _add_group(group, 1.0, by_number, unsigned(codes[row, n]), at)
        for j in range(whole_groups, width):
            value = weighted[row, j] = numbers[row, j] * weight
            for n in range(unsigned(codes.shape[1])):
                by_number[unsigned(codes[row, n]), j] += value
        for n in range(unsigned(codes.shape[1])):
            code = unsigned(codes[row, n])
            sums[code] += weight
            for earlier in range(n):
                other = unsigned(codes[row, earlier])
                if min(code, other) < leading:
                    pairs[max(code, other), min(code, other)] += weight
