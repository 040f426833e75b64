"""One thread's scratch space, and reading the caller's table into it a tile of rows at a time.

A `Space` is (job, tile, pitch, short, width, d), with any intercept counted in d. The tile has
vectors over its rows, and then the columns of [A - shift, 1]. A matrix is a `linalg.Table` whose
columns are its rows.
"""

import math
from typing import Any

from ..jit.compiler import routine
from ..jit.simd import (
    lanes,
    largest,
    load,
    load_doubles,
    prefetch,
    store,
    total,
    transposed,
    where,
    zeros,
)
from ..jit.tracing import Pointer, traced
from ..linalg import add, add_gram, clear, fill, inverse_factor, multiply, pull
from . import job as at
from .job import doubles, get, read, singles
from .team import next_part, rows_of

Space = tuple[Pointer, Pointer, int, Pointer, int, int]
TILE = 256

TARGET, WEIGHT, RESIDUAL, SCORE, BEND, ONE, TWO, BLANK = range(8)
"""The tile's vectors. BLANK stays zero."""
X, SHIFT, SLOTS, FORCES, ALONG, ACROSS, GRADIENT, TOTALS = range(8)
PENALTY, SIZES, MOVE, LEFT, SPARE, NOTHING = range(8, 14)
"""Short vectors. SLOTS has the row that each of DIRECTIONS releases, or -1 if it holds none."""
LOADED, LEVEL, SIGMA, PACE, CURVING, VALUE, PASSES = range(7)
"""Numbers. LOADED says which tile is there, and LEVEL what was taken from b."""
GRAM, BASIS, DIRECTIONS, HELD = range(4)
"""Matrices. BASIS is the inverse of GRAM's Cholesky factor."""


def sizes(n: int, d: int) -> int:
    """The doubles that `open_space` lays out."""
    width = -(-d // 8) * 8 + 8
    return (8 + width) * (min(-(-n // 8) * 8, TILE) | 8) + (15 + 4 * width) * width


@routine
def open_space(job: Pointer, work: Pointer) -> Any:
    d = job[at.COLUMNS] + job[at.INTERCEPT]
    width, pitch = (d + 7) // 8 * 8 + 8, min((job[at.ROWS] + 7) // 8 * 8, TILE) | 8
    return job, work, pitch, work + (8 + width) * pitch, width, d


over_rows: Any = traced(lambda s, i: s[1] + s[2] * i)
columns: Any = traced(lambda s, count: (s[1] + s[2] * 8, s[2], count + 7 & -8, s[5]))
numbers: Any = traced(lambda s: s[3])
short: Any = traced(lambda s, i: s[3] + s[4] * (i + 1))
matrix: Any = traced(lambda s, i: (s[3] + s[4] * (s[4] * i + 15), s[4], s[4] - 8, s[5]))
rest: Any = traced(lambda s: s[3] + s[4] * (s[4] * 4 + 15))


@traced
def _turn(source: Pointer, down: int, last: Any, left: int, out: Pointer, pitch: int) -> None:
    """Eight rows into eight columns. The row `last` stands in for any after it."""
    rows = [load_doubles(source + down * where(last < i, last, i), left) for i in range(8)]
    for j, column in enumerate(transposed(rows)):
        store(out, pitch * j, column)


@routine
def _transpose(source: Pointer, down: int, count: int, d: int, out: Pointer, pitch: int) -> None:
    for i in range(0, count, 8):
        for j in range(0, 8 * d, lanes(source)):  # The next tile, which arrives during this one.
            prefetch(source + ((i + count) * down + j))
        for j in range(0, d, 8):
            _turn(source + (i * down + j), down, count - 1 - i, d - j, out + (j * pitch + i), pitch)


@routine
def load_columns(s: Space, array: int, table: int, rows: Any) -> None:
    """`rows` (first, step, count) of an array as they are. Up to seven more are any finite ones."""
    job, Q, pitch = s[0], over_rows(s, 8), s[2]
    d, down = job[at.COLUMNS], job[array + 3]
    place = table * job[array + 2] + rows[0] * down
    if d == 1 or job[array + 4] != 1:
        for j in range(d):
            read(job, array, table, j, rows, Q + j * pitch)
    elif job[array + 1]:
        _transpose(singles(job[array]) + place, down * rows[1], rows[2], d, Q, pitch)
    else:
        _transpose(doubles(job[array]) + place, down * rows[1], rows[2], d, Q, pitch)


@routine
def _centre(s: Space, count: int) -> None:
    """Shift the columns, add the constant one, and blank the rows that are not to be read."""
    job, pitch, shift, w = s[0], s[2], short(s, SHIFT), over_rows(s, WEIGHT)
    Q, d, keep = over_rows(s, 8), job[at.COLUMNS], job[at.KEEP]
    mass, ones = over_rows(s, TWO) if keep else w, zeros(w) + job[at.INTERCEPT]
    for i in range(0, count * keep, 8):
        poison = zeros(w)
        for j in range(d):
            poison = poison + load(Q, j * pitch + i) * 0.0
        store(mass, i, where(load(w, i) > 0.0, 1.0, poison + 1.0))
    for j in range(d):
        column, centre = Q + j * pitch, shift[j]
        for i in range(0, count, 8):
            store(column, i, where(load(mass, i) > 0.0, load(column, i) - centre, 0.0))
    for i in range(0, count, 8):
        store(Q, d * pitch + i, where(load(mass, i) > 0.0, ones, 0.0))


@routine
def load_table(s: Space, table: int, rows: Any) -> None:
    """The weights and columns. A table of one tile stays until another is asked for."""
    job = s[0]
    key = float((1 if job[at.SHARED] else table + 1) * (rows[2] == job[at.ROWS]))
    if key == 0 or key != numbers(s)[LOADED] or job[at.KEEP]:
        numbers(s)[LOADED] = key
        read(job, at.W, table, 0, rows, over_rows(s, WEIGHT))
        load_columns(s, at.A, table, rows)
        if job[at.INTERCEPT] + job[at.WEIGHTED]:
            _centre(s, rows[2])


@routine
def load_tile(s: Space, table: int, target: int, rows: Any) -> None:
    """`load_table`, and the targets less their level. It overwrites the vector TWO."""
    job, b, w, level = s[0], over_rows(s, TARGET), over_rows(s, WEIGHT), numbers(s)[LEVEL]
    load_table(s, table, rows)
    read(job, at.B, table, target, rows, b)
    if job[at.KEEP]:  # TWO then says which rows count.
        mass = over_rows(s, TWO)
        for i in range(0, rows[2], 8):
            store(mass, i, load(mass, i) + where(load(w, i) > 0.0, 0.0, load(b, i) * 0.0))
        w = mass
    for i in range(0, rows[2] if job[at.INTERCEPT] + job[at.WEIGHTED] else 0, 8):
        store(b, i, where(load(w, i) > 0.0, load(b, i) - level, 0.0))


@routine
def accumulate(s: Space, count: int, vector: int, out: int) -> None:
    """Add A^T times one of the tile's vectors to a short one."""
    pull(columns(s, count), over_rows(s, vector), short(s, SPARE))
    add(short(s, out), short(s, SPARE), 1.0, s[5], short(s, out))


@routine
def sum_parts(s: Space, done: int, out: int) -> int:
    """`team.next_part`, for a pass that sums into ACROSS, GRADIENT, TOTALS and a matrix."""
    sums = short(s, ACROSS), matrix(s, out)[0], s[4]
    return next_part(s[0], done, sums, numbers(s) + PASSES)


@routine
def spread_rows(s: Space) -> Any:
    """One tile's worth of rows from all over the table."""
    n = s[0][at.ROWS]
    step = 1 if n <= TILE else n // 64 | 1
    return 0, step, (n + step - 1) // step


@routine
def set_level(s: Space, table: int, target: int) -> None:
    """As `Table.with_intercept`: the least in size of some targets, or 0 if their signs differ."""
    b, w, rows = over_rows(s, TARGET), over_rows(s, WEIGHT), spread_rows(s)
    numbers(s)[LEVEL] = 0.0
    if s[0][at.INTERCEPT]:
        load_tile(s, table, target, rows)
        low, high = zeros(b) - math.inf, zeros(b) - math.inf
        for i in range(0, rows[2], 8):
            low = where(load(w, i) > 0.0, max(low, load(b, i) * -1.0), low)
            high = where(load(w, i) > 0.0, max(high, load(b, i)), high)
        level = min(largest(high), 0.0) - min(largest(low), 0.0)
        numbers(s)[LEVEL] = level if abs(level) < math.inf else 0.0


@routine
def set_penalty(s: Space, table: int) -> None:
    """The ridge's curvature for each coefficient. Least squares minimises half its square."""
    job = s[0]
    ridge = get(job, at.RIDGE, table, 0) * (1.0 if job[at.FAMILY] == at.SQUARES else 2.0)
    fill(short(s, PENALTY), job[at.COLUMNS], ridge)


@routine
def factor(s: Space, source: int, out: int, floor: float) -> bool:
    """Add the ridge to a matrix and invert its Cholesky factor. False if it is ill conditioned.

    Sums of products lose the condition number's worth of digits. The first limits leave 1e-7 for a
    float32 result and 1e-10 for a float64 one. The second lie well inside `Stopping.rank_tol`, for
    which what centring took from a column, over a weight of `floor`, counts toward its size.
    """
    H, W, (job, _, _, _, width, d) = matrix(s, source)[0], matrix(s, out)[0], s
    sizes, shift = short(s, SIZES), short(s, SHIFT)
    for j in range(d):
        H[j * width + j] += short(s, PENALTY)[j]
        sizes[j] = H[j * width + j]
    inverse_factor(H, width, d, W)
    condition, offsets = zeros(W), zeros(W)
    for j in range(d):
        for i in range(0, j + 1, 8):
            square = load(W, j * width + i) * load(W, j * width + i)
            condition = condition + square * load(sizes, i)
            offsets = offsets + square * load(shift, i) * load(shift, i)
    clear_rank = total(offsets) * floor < (1e9 if job[at.COARSE] else 1e18)
    return bool(clear_rank and total(condition) < (1e9 if job[at.NARROW] else 1e6))


@routine
def prepare(s: Space, table: int, target: int) -> bool:
    """Centre a table, and find its basis under the rows' scales. False if that would be poor.

    It also sets the target's level, and for least squares leaves A^T (w b) in GRADIENT.
    """
    job, _, _, _, width, d = s
    shift, w, G = short(s, SHIFT), over_rows(s, WEIGHT), matrix(s, GRAM)[0]
    set_penalty(s, table)
    if job[at.INTERCEPT]:
        rows, mean = spread_rows(s), short(s, SPARE)
        clear(shift, d)
        numbers(s)[LOADED] = 0.0
        load_table(s, table, rows)
        pull(columns(s, rows[2]), w, mean)
        add(shift, mean, 1 / (mean[d - 1] + 1e-300), d, shift)
        shift[d - 1] = 0.0
        _centre(s, rows[2])
    set_level(s, table, target)
    part = sum_parts(s, -1, GRAM)
    while part >= 0:
        start, stop = rows_of(job, part)
        for first in range(start, stop, TILE):
            count, scales = min(TILE, stop - first), w
            if job[at.FAMILY] == at.SQUARES:
                load_tile(s, table, target, (first, 1, count))
                multiply(w, over_rows(s, TARGET), 1.0, count, over_rows(s, ONE))
                accumulate(s, count, ONE, GRADIENT)
            else:
                load_table(s, table, (first, 1, count))
            if job[at.FAMILY] == at.LINEAR:
                scales = over_rows(s, ONE)
                multiply(w, w, 1.0, count, scales)
            add_gram(columns(s, count), scales, G, width)
        part = sum_parts(s, part, GRAM)
    return factor(s, GRAM, BASIS, G[(d - 1) * (width + 1)] * job[at.INTERCEPT])
