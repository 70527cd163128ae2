"""Products of some rows with several columns, a group at a time. Rows are as in `vector`.

For dense rows the operand and the total are transposed, so that each column is consecutive. For
sparse rows they are not, so that an entry finds its whole group in one cache line. Either way the
columns come in whole groups.
"""

from typing import Any

from dask_cec._kernels.loops.arithmetic import in_order, power_of_two, summing, unsigned
from dask_cec._kernels.loops.kinds import DENSE_GROUP, SPARSE_GROUP

Array = Any

# Dense rows are taken this many entries at a time, so that the operand's part stays in cache.
_RUN = 1024


@summing
def _size(exponents: Array, row: int) -> Any:
    return power_of_two(exponents[unsigned(row)]) if len(exponents) else 1.0


@summing
def _four_rows(row: int, rows: int) -> tuple[Any, Any, Any, Any]:
    """Return the numbers of four rows. Those past the end are ``row`` again."""
    second = row + 1 if row + 1 < rows else row
    third = row + 2 if row + 2 < rows else row
    fourth = row + 3 if row + 3 < rows else row
    return unsigned(row), unsigned(second), unsigned(third), unsigned(fourth)


@summing
def _dense_forward(values: Array, width: int, rows: int, operand: Array, out: Array) -> None:
    for left in range(0, width, _RUN):
        length = unsigned(min(_RUN, width - left))
        for row in range(0, rows, 4):
            numbers = _four_rows(row, rows)
            a = values[numbers[0] * unsigned(width) + unsigned(left) :]
            b = values[numbers[1] * unsigned(width) + unsigned(left) :]
            c = values[numbers[2] * unsigned(width) + unsigned(left) :]
            d = values[numbers[3] * unsigned(width) + unsigned(left) :]
            for column in range(0, len(operand), DENSE_GROUP):
                u = operand[column, left:]
                v = operand[column + 1, left:]
                au = av = bu = bv = cu = cv = du = dv = 0.0
                for j in range(length):
                    au += a[j] * u[j]
                    av += a[j] * v[j]
                    bu += b[j] * u[j]
                    bv += b[j] * v[j]
                    cu += c[j] * u[j]
                    cv += c[j] * v[j]
                    du += d[j] * u[j]
                    dv += d[j] * v[j]
                with_u = au, bu, cu, du
                with_v = av, bv, cv, dv
                for n in range(4):
                    if row + n < rows:
                        out[unsigned(row + n), unsigned(column)] += with_u[n]
                        out[unsigned(row + n), unsigned(column + 1)] += with_v[n]


@in_order
def _sparse_forward(
    values: Array, indices: Any, ends: Any, rows: int, operand: Array, out: Array
) -> None:
    """In order, so that a group's four sums make one vector, and not four of a row's entries."""
    for row in range(unsigned(rows)):
        for first in range(0, operand.shape[1], SPARSE_GROUP):
            at = unsigned(first)
            a = b = c = d = 0.0
            for entry in range(unsigned(ends[row]), unsigned(ends[row + unsigned(1)])):
                value = values[entry]
                column = indices[entry]
                a += value * operand[column, at]
                b += value * operand[column, at + unsigned(1)]
                c += value * operand[column, at + unsigned(2)]
                d += value * operand[column, at + unsigned(3)]
            out[row, at] = a
            out[row, at + unsigned(1)] = b
            out[row, at + unsigned(2)] = c
            out[row, at + unsigned(3)] = d


@summing
def forward(
    values: Array,
    indices: Any,
    ends: Any,
    width: int,
    rows: int,
    known: tuple[bool, ...],
    exponents: Array,
    operand: Array,
    out: Array,
) -> None:
    """Write the rows' products with ``operand`` to ``out``, which is zeros."""
    if indices is None:
        _dense_forward(values, len(known) or width, rows, operand, out)
    if indices is not None:
        _sparse_forward(values, indices, ends, rows, operand, out)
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
    values: Array, width: int, rows: int, exponents: Array, weights: Array, total: Array
) -> None:
    for left in range(0, width, _RUN):
        length = unsigned(min(_RUN, width - left))
        for row in range(0, rows, 4):
            numbers = _four_rows(row, rows)
            a = values[numbers[0] * unsigned(width) + unsigned(left) :]
            b = values[numbers[1] * unsigned(width) + unsigned(left) :]
            c = values[numbers[2] * unsigned(width) + unsigned(left) :]
            d = values[numbers[3] * unsigned(width) + unsigned(left) :]
            for column in range(0, len(total), DENSE_GROUP):
                u = total[column, left:]
                v = total[column + 1, left:]
                au, bu, cu, du = _four_weights(weights, exponents, row, column)
                av, bv, cv, dv = _four_weights(weights, exponents, row, column + 1)
                for j in range(length):
                    to_u = au * a[j] + bu * b[j] + cu * c[j] + du * d[j]
                    to_v = av * a[j] + bv * b[j] + cv * c[j] + dv * d[j]
                    u[j] += to_u
                    v[j] += to_v


@in_order
def _sparse_transposed(
    values: Array,
    indices: Any,
    ends: Any,
    rows: int,
    exponents: Array,
    weights: Array,
    total: Array,
) -> None:
    for row in range(rows):
        size = _size(exponents, row)
        for first in range(0, total.shape[1], SPARSE_GROUP):
            at = unsigned(first)
            a = weights[unsigned(row), at] * size
            b = weights[unsigned(row), at + unsigned(1)] * size
            c = weights[unsigned(row), at + unsigned(2)] * size
            d = weights[unsigned(row), at + unsigned(3)] * size
            for entry in range(unsigned(ends[row]), unsigned(ends[row + 1])):
                value = values[entry]
                column = indices[entry]
                # All are read before any is written, so that one instruction can do each.
                new_a = total[column, at] + a * value
                new_b = total[column, at + unsigned(1)] + b * value
                new_c = total[column, at + unsigned(2)] + c * value
                new_d = total[column, at + unsigned(3)] + d * value
                total[column, at] = new_a
                total[column, at + unsigned(1)] = new_b
                total[column, at + unsigned(2)] = new_c
                total[column, at + unsigned(3)] = new_d


@summing
def add_transposed(
    values: Array,
    indices: Any,
    ends: Any,
    width: int,
    rows: int,
    known: tuple[bool, ...],
    exponents: Array,
    weights: Array,
    total: Array,
) -> None:
    """Add the rows to ``total``, times each column of ``weights``."""
    if indices is None:
        _dense_transposed(values, len(known) or width, rows, exponents, weights, total)
    if indices is not None:
        _sparse_transposed(values, indices, ends, rows, exponents, weights, total)
