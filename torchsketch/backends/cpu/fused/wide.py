"""`reductions/wide.py` inside kernels: into the n x n problem and back, in both passes.

Their table is A^T, so its n columns are the caller's rows. With an intercept, the first row that
has weight is taken from all the rows. That row and those without weight are then zero, and drop out
of A A^T = L L^T. A table's record has L, and then BASIS = L^-1.

The jobs' arrays stand for others here. B has the small problem's coefficients z, and MOVES its v.
"""

import math
from typing import Any

from ..jit.compiler import routine
from ..jit.launch import claim, clear, decline, enter, launched
from ..jit.simd import load, store, store_first, where, zeros
from ..jit.tracing import Pointer
from ..linalg import add, add_gram, dot, fill, pull, subtract
from . import job as at
from . import space as the
from .checker import STEPS, ZERO, single
from .curves import curve_of, expand
from .job import doubles, get, put, read, singles, write
from .space import (
    TILE,
    Space,
    columns,
    factor,
    matrix,
    open_space,
    over_rows,
    rest,
    short,
)

WEIGHTS, LIVE = the.FORCES, the.SLOTS
SHORT, LONG = 4, 2
"""The vectors for each target that follow the space: over the caller's rows, and over a tile."""


@routine
def _open(s: Space, table: int) -> int:
    """Read the weights and flag the rows that stay. Returns the row to take from them, or -1."""
    job, w, live, pivot = s[0], short(s, WEIGHTS), short(s, LIVE), -1
    read(job, at.W, table, 0, (0, 1, s[5]), w)
    for i in range(s[5]):
        live[i] = 1.0 if w[i] > 0 else 0.0
        if w[i] > 0 and pivot < 0 and job[at.STEP]:
            pivot, live[i] = i, 0.0
    return pivot


@routine
def _load(s: Space, table: int, pivot: int, first: int) -> int:
    """A tile, with the row that was taken from the others in TARGET. Returns its length."""
    count, origin = min(TILE, s[0][at.ROWS] - first), over_rows(s, the.TARGET)
    for i in range(s[5]):
        read(s[0], at.A, table, i, (first, 1, count), over_rows(s, 8 + i))
    source = over_rows(s, 8 + pivot if pivot >= 0 else the.BLANK)
    add(source, source, 0.0, count, origin)
    for i in range(s[5]):
        if short(s, LIVE)[i] == 0:
            fill(over_rows(s, 8 + i), s[2], 0.0)
        elif pivot >= 0:
            add(over_rows(s, 8 + i), origin, -1.0, count, over_rows(s, 8 + i))
    return count


@routine
def _record(s: Space, table: int, part: int) -> Any:
    """L or BASIS as a matrix, in place."""
    size = s[4] * s[4]
    return doubles(s[0][at.RECORDS]) + (2 * table + part) * size, s[4], s[4] - 8, s[5]


@routine
def _own(s: Space, target: int, index: int) -> Pointer:
    return rest(s) + (target * (SHORT * s[4] + LONG * s[2]) + index * s[4])


@routine
def _duals(s: Space, table: int, target: int) -> Pointer:
    """Minus the weights alpha on the rows that give x = A^T alpha. z stays in SPARE."""
    read(s[0], at.B, table, target, (0, 1, s[5]), short(s, the.SPARE))
    subtract(_record(s, table, 1), short(s, the.SPARE), short(s, the.NOTHING), _own(s, target, 0))
    return _own(s, target, 0)


@launched
def reduce(address: int, _source: Any) -> None:
    """A table that is ill conditioned gets NaN for L, so that its fit is declined."""
    job, work = enter(address)
    s = open_space(job, work)
    (K, width, _, n), live, basis = matrix(s, the.GRAM), short(s, LIVE), matrix(s, the.BASIS)[0]
    while True:
        start, stop = claim(job)
        if start >= stop:
            return
        for table in range(start, stop):
            pivot, L, size = _open(s, table), _record(s, table, 0)[0], 0.0
            fill(over_rows(s, the.ONE), s[2], 1.0)
            fill(K, n * width, 0.0)
            for first in range(0, job[at.ROWS], TILE):
                count = _load(s, table, pivot, first)
                add_gram(columns(s, count), over_rows(s, the.ONE), K, width)
                size += dot(over_rows(s, the.TARGET), over_rows(s, the.TARGET), count)
            good = True
            for i in range(n):
                K[i * width + i] += 1 - live[i]
                short(s, the.SHIFT)[i] = live[i]
                good = good and not (job[at.KEEP] and short(s, WEIGHTS)[i] == 0)
            good = factor(s, the.GRAM, the.BASIS, size) and good
            fill(L, 2 * width * width, 0.0)
            for i in range(n):
                if live[i] > 0:  # L = K BASIS^T.
                    pull((basis, width, width - 8, i + 1), K + i * width, L + i * width)
                    fill(L + (i * width + i + 1), 4, 0.0)
                    add(basis + i * width, basis, 0.0, n, L + (width + i) * width)
            if not good:
                fill(L, n * width, math.nan)
                clear(job, work)


@routine
def _measure(s: Space, source: Any, table: int, target: int, offset: float, size: float) -> bool:
    """Put the objective of the returned fit, whose squared coefficients add up to `size`."""
    job, n, r, w = s[0], s[5], _own(s, target, 2), short(s, WEIGHTS)
    read(job, at.TO_B, table, target, (0, 1, n), r)
    for i in range(0, n, 8):
        left = load(r, i) - offset - load(_own(s, target, 1), i)
        store(r, i, where(load(w, i) > 0.0, left, 0.0))
    vectors, ridge = (r, w, short(s, the.MOVE), short(s, the.LEFT)), get(job, at.RIDGE, table, 0)
    curve, sigma, value = curve_of(job, source, table, target), 1.0, math.nan
    if job[at.FAMILY] == at.NORM:
        value = get(job, at.UNIT, table, target)
        sigma = (get(job, at.OBJECTIVE, table, target) - ridge * size) / value
    for _step in range(STEPS):
        level, pace, _ = expand(curve, vectors, n, sigma)
        if job[at.FAMILY] != at.NORM:
            squared = job[at.FAMILY] == at.SQUARES
            value = math.sqrt(2 * level + ridge * size) if squared else level + ridge * size
        else:
            sigma *= 1 + (level - 1) / pace
            if not (abs(level - 1) < 1e-8 and sigma > 0):
                continue
            value = value * sigma + ridge * size
        put(job, at.OBJECTIVE, table, target, value)
        return bool(value < math.inf)
    return False


@launched
def lift(address: int, source: Any) -> None:
    """Write x = A^T alpha, and check on the caller's table that A x is the small fit's L z.

    TO_B has the targets, and TO_W the small fit's intercept.
    """
    job, work = enter(address)
    s, k, narrow = open_space(job, work), job[at.TARGETS], job[at.COEF + 1]
    x, n, spare = over_rows(s, the.RESIDUAL), s[5], short(s, the.SPARE)
    while True:
        start, stop = claim(job)
        if start >= stop:
            return
        for table in range(start, stop):
            pivot, good, L = _open(s, table), True, _record(s, table, 0)
            for target in range(k):
                _duals(s, table, target)
                fill(_own(s, target, 1), 3 * s[4], 0.0)
            for first in range(0, job[at.ROWS], TILE):
                count = _load(s, table, pivot, first)
                for target in range(k):
                    subtract(columns(s, count), _own(s, target, 0), over_rows(s, the.BLANK), x)
                    for i in range(0, count * narrow, 8):
                        store(x, i, single(load(x, i)))
                    write(job, at.COEF, table, target, (first, count), x)
                    pull(columns(s, count), x, spare)
                    add(_own(s, target, 1), spare, 1.0, n, _own(s, target, 1))
                    _own(s, target, 3)[0] += dot(x, x, count)
                    _own(s, target, 3)[1] += dot(x, over_rows(s, the.TARGET), count)
            for target in range(k):
                size, moved = _own(s, target, 3)[0], _own(s, target, 3)[1]
                offset = get(job, at.TO_W, table, target) - moved
                offset = single(offset) if narrow else offset
                put(job, at.OFFSET, table, target, offset)
                read(job, at.B, table, target, (0, 1, n), spare)
                for i in range(n):
                    row, fitted = L[0] + i * s[4], _own(s, target, 1)[i]
                    most = (ZERO + narrow * 2.0**-23) * math.sqrt(size * dot(row, row, n))
                    good = good and abs(fitted - dot(row, spare, n)) <= most
                good = _measure(s, source, table, target, offset + moved, size) and good
            if not good:
                put(job, at.GAP, table, 0, math.inf)
                decline(job, work)


@routine
def _upstream(s: Space, table: int, target: int, first: int, count: int) -> Pointer:
    """The gradient that reaches a tile of x, with that through the intercept."""
    g = _own(s, target, SHORT)
    read(s[0], at.COEF, table, target, (first, 1, count), g)
    add(g, over_rows(s, the.TARGET), -get(s[0], at.OFFSET, table, target), count, g)
    return g


@launched
def project(address: int, _source: Any) -> None:
    """Write the gradient that reaches z, BASIS A g, to TO_W."""
    job, work = enter(address)
    s, k = open_space(job, work), job[at.TARGETS]
    spare = short(s, the.SPARE)
    while True:
        start, stop = claim(job)
        if start >= stop:
            return
        for table in range(start, stop):
            pivot = _open(s, table)
            for target in range(k):
                fill(_own(s, target, 0), s[4], 0.0)
            for first in range(0, job[at.ROWS], TILE):
                count = _load(s, table, pivot, first)
                for target in range(k):
                    pull(columns(s, count), _upstream(s, table, target, first, count), spare)
                    add(_own(s, target, 0), spare, 1.0, s[5], _own(s, target, 0))
            for target in range(k):
                pull(_record(s, table, 1), _own(s, target, 0), spare)
                write(job, at.TO_W, table, target, (0, s[5]), spare)


@routine
def _combine(s: Space, row: int, count: int, out: Pointer) -> None:
    """A tile of one row's gradient, four vectors at a time, summed over the targets."""
    for i in range(0, count, 32):
        first, second, third, fourth = zeros(s[1]), zeros(s[1]), zeros(s[1]), zeros(s[1])
        for target in range(2 * s[0][at.TARGETS]):
            amount = _own(s, target >> 1, 2 * (target & 1))[row]
            vector = _own(s, target >> 1, SHORT) + ((target & 1) * s[2] + i)
            first, second = first - load(vector, 0) * amount, second - load(vector, 8) * amount
            third, fourth = third - load(vector, 16) * amount, fourth - load(vector, 24) * amount
        store_first(out + i, count - i, first)
        store_first(out + (i + 8), count - i - 8, second)
        store_first(out + (i + 16), count - i - 16, third)
        store_first(out + (i + 24), count - i - 24, fourth)


@launched
def spread(address: int, _source: Any) -> None:
    """A's gradient is y v^T - force x^T, where y = c alpha for the ridge's curvature c.

    Outside A's rows, v is g / c. So c v = g + A^T beta, with beta = BASIS^T (c v_z - g_z), and no
    small ridge is divided by. TO_B has the force.
    """
    job, work = enter(address)
    s, k = open_space(job, work), job[at.TARGETS]
    n, d, spare, move = s[5], job[at.ROWS], short(s, the.SPARE), short(s, the.MOVE)
    while True:
        start, stop = claim(job)
        if start >= stop:
            return
        for table in range(start, stop):
            pivot, c = _open(s, table), get(job, at.RIDGE, table, 0)
            for target in range(k):
                alpha = _duals(s, table, target)
                if pivot >= 0:  # With an intercept, y sums to zero.
                    alpha[pivot] = -dot(alpha, short(s, LIVE), n)
                read(job, at.MOVES, table, target, (0, 1, n), move)
                read(job, at.TO_W, table, target, (0, 1, n), spare)
                add(spare, move, -c if job[at.FAMILY] == at.SQUARES else -2 * c, n, spare)
                subtract(_record(s, table, 1), spare, short(s, the.NOTHING), move)
                add(short(s, the.NOTHING), move, -1.0, n, _own(s, target, 1))
                read(job, at.TO_B, table, target, (0, 1, n), _own(s, target, 2))
            for first in range(0, d, TILE):
                count = _load(s, table, pivot, first)
                for target in range(k):
                    g = _upstream(s, table, target, first, count)
                    subtract(columns(s, count), _own(s, target, 1), g, g)
                    subtract(
                        columns(s, count), _own(s, target, 0), over_rows(s, the.BLANK), g + s[2]
                    )
                for row in range(n):
                    place = (table * n + row) * d + first
                    if job[at.TO_A + 1]:
                        _combine(s, row, count, singles(job[at.TO_A]) + place)
                    else:
                        _combine(s, row, count, doubles(job[at.TO_A]) + place)
