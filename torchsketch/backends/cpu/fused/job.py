"""A job is a block of 64-bit fields, which Python fills and every thread of a kernel reads.

An array takes five fields: its address, whether it is float32, and its strides from table to table,
row to row and column to column. So one compiled kernel serves every type and layout.
"""

from typing import Any

from ..jit.compiler import routine
from ..jit.launch import HEADER, at_address
from ..jit.simd import (
    lane_numbers,
    load,
    load_doubles,
    load_octet,
    prefetch,
    store,
    store_first,
    where,
    zeros,
)
from ..jit.tracing import F32, I64, Pointer, traced

TARGETS, ROWS, COLUMNS, INTERCEPT, FAMILY, RIDGED, WEIGHTED, KEEP = range(HEADER, HEADER + 8)
"""With KEEP, a row without weight is read unless it is not finite, for its weight's gradient."""
NARROW, COARSE, CAPACITY, STEP, SHARED, RECORDS, ITERATIONS = range(KEEP + 1, KEEP + 8)
"""A NARROW fit is returned in float32, and a COARSE table came in it. A solver holds CAPACITY rows,
and starts on every STEP-th. SHARED members have one table."""
PARTS, BOARD, MEMBER, NUMBERS = range(ITERATIONS + 1, ITERATIONS + 5)
"""With PARTS, the threads share each table's rows. A forward job is then for one MEMBER."""
A, B, W, THETA, RIDGE, UNIT, LIMIT, COEF, OFFSET, OBJECTIVE = range(NUMBERS + 1, NUMBERS + 51, 5)
"""In a backward pass, the last three hold the gradients that reach them."""
GAP, TO_A, TO_B, TO_W, TO_RIDGE, MOVES = range(OBJECTIVE + 5, OBJECTIVE + 35, 5)
SQUARES, LINEAR, SMOOTH, NORM = range(4)
TOL, POWER = range(2)
"""Places among the float64 NUMBERS."""

doubles: Any = traced(lambda address: at_address(address))
integers: Any = traced(lambda address: at_address(address, I64))
singles: Any = traced(lambda address: at_address(address, F32))


@traced
def _place(job: Pointer, array: int, table: int, row: int, column: int) -> Any:
    return job[array + 2] * table + job[array + 3] * row + job[array + 4] * column


@routine
def _read(source: Pointer, step: int, count: int, out: Pointer) -> None:
    if step == 1:
        for i in range(0, count - 7, 8):
            prefetch(source + (i + 2 * count))
            store(out, i, load_octet(source, i))
        for i in range(count // 8 * 8, count, 8):
            store(out, i, load_doubles(source + i, count - i))
    elif step == 0:
        for i in range(0, count, 8):
            store(out, i, where(lane_numbers(out) < count - i, source[0], zeros(out)))
    else:
        store(out, (count - 1) // 8 * 8, zeros(out))
        for i in range(count):
            out[i] = source[i * step]


@routine
def read(job: Pointer, array: int, table: int, column: int, rows: Any, out: Pointer) -> None:
    """`rows` (first, step, count) of a column, in float64, and zeros up to a multiple of eight."""
    place, step = _place(job, array, table, rows[0], column), rows[1] * job[array + 3]
    if job[array + 1]:
        _read(singles(job[array]) + place, step, rows[2], out)
    else:
        _read(doubles(job[array]) + place, step, rows[2], out)


@routine
def get(job: Pointer, array: int, table: int, column: int) -> float:
    place = _place(job, array, table, 0, column)
    return (
        float(singles(job[array])[place]) if job[array + 1] else float(doubles(job[array])[place])
    )


@routine
def _write(target: Pointer, step: int, count: int, values: Pointer) -> None:
    if step == 1:
        for i in range(0, count, 8):
            store_first(target + i, count - i, load(values, i))
    else:
        for i in range(count):
            target[i * step] = values[i]


@routine
def write(job: Pointer, array: int, table: int, column: int, rows: Any, values: Pointer) -> None:
    """To `rows` (first, count) of a column."""
    place = _place(job, array, table, rows[0], column)
    if job[array + 1]:
        _write(singles(job[array]) + place, job[array + 3], rows[1], values)
    else:
        _write(doubles(job[array]) + place, job[array + 3], rows[1], values)


@routine
def put(job: Pointer, array: int, table: int, column: int, value: float) -> None:
    place = _place(job, array, table, 0, column)
    if job[array + 1]:
        singles(job[array])[place] = value
    else:
        doubles(job[array])[place] = value
