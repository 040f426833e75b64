"""The last step onto the optimum, and `optimality/certify.py` for one member, inside a kernel.

All that it takes from a solver is x and, for a linear loss, the rows held. It reads the caller's
table again, and takes the dual from the residuals: y = w f'(r), with multipliers on the held rows.
The conjugate then cancels, and the gap is what A^T y - 2 ridge x can hide.
"""

import math
from typing import Any

from ..jit.compiler import routine
from ..jit.simd import lane_numbers, load, store, total, where, zeros
from ..jit.tracing import F32, traced
from ..linalg import add, add_gram, dot, multiply, pull, subtract
from ..rowwise import Curve
from . import job as at
from . import space as the
from .curves import expand
from .job import doubles, get, put, write
from .space import (
    TILE,
    Space,
    accumulate,
    columns,
    factor,
    load_tile,
    matrix,
    numbers,
    over_rows,
    short,
    sum_parts,
)
from .team import rows_of

EPS = 2.0**-52
ZERO = 1024 * EPS
"""As in `optimality/certify.py`."""
MARGIN = 1e-9
"""A multiplier this near the end of its range may mean another optimum, as good as this one."""
STEPS = 12
single: Any = traced(lambda value: value.to(F32).to(value.element))


@routine
def _hold(s: Space, first: int, count: int) -> None:
    """Take the tile's held rows out of its score. Keep them, their residuals and their weights."""
    Q, pitch, _, d = columns(s, count)
    slots, held, width = short(s, the.SLOTS), matrix(s, the.HELD)[0], s[4]
    for j in range(d):
        i = int(slots[j]) - first
        if 0 <= i < count:
            for k in range(d):
                held[j * width + k] = Q[k * pitch + i]
            short(s, the.LEFT)[j] = over_rows(s, the.RESIDUAL)[i]
            short(s, the.ALONG)[j] = over_rows(s, the.WEIGHT)[i]
            over_rows(s, the.SCORE)[i] = 0.0


@routine
def _visit_tile(s: Space, curve: Curve, first: int, count: int, whole: bool) -> None:
    family, sigma, totals = s[0][at.FAMILY], numbers(s)[the.SIGMA], short(s, the.TOTALS)
    r, w, one = over_rows(s, the.RESIDUAL), over_rows(s, the.WEIGHT), over_rows(s, the.ONE)
    vectors = r, w, over_rows(s, the.SCORE), over_rows(s, the.BEND)
    subtract(columns(s, count), short(s, the.X), over_rows(s, the.TARGET), r)
    sums = expand(curve, vectors, count, sigma)
    for j in range(3):
        totals[j] += sums[j]
    if not whole:
        return
    if family != at.SQUARES:
        multiply(r, w, 1.0, count, one)
        totals[3] += dot(one, one if family == at.LINEAR else r, count)
    if family == at.LINEAR:
        _hold(s, first, count)
    elif s[0][at.WEIGHTED]:
        forces, mass = zeros(r), zeros(r)
        for i in range(0, count, 8):
            forces, mass = forces + abs(load(vectors[2], i)), mass + load(w, i)
        totals[4], totals[5] = totals[4] + total(forces), totals[5] + total(mass)
    accumulate(s, count, the.SCORE, the.GRADIENT)
    if family >= at.SMOOTH:
        add_gram(columns(s, count), vectors[3], matrix(s, the.HELD)[0], s[4])
    if family == at.NORM:
        multiply(vectors[3], r, 1 / sigma, count, one)
        accumulate(s, count, the.ONE, the.ACROSS)


@routine
def _visit(s: Space, curve: Curve, member: Any, whole: bool) -> Any:
    """One pass at X: `expand`'s sums, and that of the squared, scaled residuals.

    If `whole`, it also leaves A^T y in GRADIENT, and what the family needs for a step.
    """
    part, totals = sum_parts(s, -1, the.HELD), short(s, the.TOTALS)
    while part >= 0:
        start, stop = rows_of(s[0], part)
        for first in range(start, stop, TILE):
            count = min(TILE, stop - first)
            load_tile(s, member[0], member[1], (first, 1, count))
            _visit_tile(s, curve, first, count, whole)
        part = sum_parts(s, part, the.HELD)
    return totals[0], totals[1], totals[2], totals[3]


@routine
def _norm_terms(s: Space, unit: float, level: float, pace: float, curving: float) -> None:
    """From the sums at sigma to the norm's gradient and Hessian, as in `Norm.expand`.

    The norm is `error` above unit sigma, and the gradient allows for that to first order.
    """
    g, p, across = short(s, the.GRADIENT), short(s, the.ALONG), short(s, the.ACROSS)
    H, width, d, error = matrix(s, the.HELD)[0], s[4], s[5], (level - 1) / pace
    add(g, g, 0.0, d, p)
    scale = unit / (pace - error * (curving + pace))
    for j in range(0, d, 8):
        store(g, j, (load(p, j) - load(across, j) * error) * scale)
    scale = unit / (numbers(s)[the.SIGMA] * pace)
    for i in range(d):
        first, second = p[i] / pace, (across[i] - curving * p[i] / pace) / pace
        for j in range(0, i + 1, 8):
            rest = load(H, i * width + j) - load(across, j) * first - load(p, j) * second
            store(H, i * width + j, rest * scale)


@routine
def _multipliers(s: Space, curve: Curve) -> Any:
    """Balance GRADIENT with the held rows, and ask MOVE to close their residuals.

    Returns the slack that those residuals leave, the part of it that is more than rounding, and
    whether each multiplier is well inside its range.
    """
    move, forces, x, held = (
        short(s, the.MOVE),
        short(s, the.FORCES),
        short(s, the.X),
        matrix(s, the.HELD),
    )
    high, slack, real, inside = curve[1] * curve[2], 0.0, 0.0, True
    for j in range(s[5]):
        forces[j] = 0.0
        if short(s, the.SLOTS)[j] >= 0:
            r, w, sizes = short(s, the.LEFT)[j], short(s, the.ALONG)[j], zeros(x)
            forces[j], move[j] = move[j], r
            above = w * high + forces[j]
            inside = inside and min(above, w * curve[1] - above) > MARGIN * w * curve[1]
            for k in range(0, s[5], 8):
                sizes = sizes + abs(load(held[0], j * s[4] + k) * load(x, k))
            cost = max(r * above, r * (above - w * curve[1]))
            slack, real = slack + cost, real + (cost if abs(r) > ZERO * total(sizes) else 0.0)
    subtract(held, forces, short(s, the.GRADIENT), short(s, the.GRADIENT))
    return slack, real, inside


@routine
def _directions_hold(s: Space) -> bool:
    """Try a solver's directions on one mixture of them, since the derivative relies on them.

    Each held row must move by its own direction's share, and the free ones must be orthonormal
    under the ridge.
    """
    C, slots, nothing = matrix(s, the.DIRECTIONS), short(s, the.SLOTS), short(s, the.NOTHING)
    shares, u, moved, errors = (
        short(s, the.MOVE),
        short(s, the.LEFT),
        short(s, the.SPARE),
        zeros(slots),
    )
    for free in range(1 + s[0][at.RIDGED]):
        for j in range(0, s[5], 8):
            place = lane_numbers(u) + j
            share = where(place < s[5], 1.0 + 1.0 / (place + 1.0), 0.0)
            store(shares, j, where(load(slots, j) < 0.0, share * free, share * (1 - free)))
        subtract(C, shares, nothing, u)
        if free:
            multiply(u, short(s, the.PENALTY), 1.0, s[5], u)
        pull(C if free else matrix(s, the.HELD), u, moved)
        for j in range(0, s[5], 8):
            error = where(load(shares, j) > 0.0, load(moved, j) + load(shares, j), 0.0)
            errors = errors + abs(error)
    return bool(total(errors) < (1e-6 if s[0][at.NARROW] else 1e-9))


@routine
def _dual_holds(s: Space, gain: float) -> bool:
    """Whether y has the digits that a gradient needs. A heavy row magnifies its own rounding."""
    totals, e, gram, miss = (
        short(s, the.TOTALS),
        short(s, the.GRADIENT),
        matrix(s, the.GRAM)[0],
        0.0,
    )
    for j in range(s[5] * s[0][at.WEIGHTED]):
        miss += e[j] * e[j] * totals[5] / gram[j * (s[4] + 1)]
    return bool(math.sqrt(miss) <= (1e-7 if s[0][at.NARROW] else 1e-10) * gain * totals[4])


@routine
def _gap(s: Space, value: float, squares: float, slack: float) -> float:
    job, miss = s[0], short(s, the.SPARE)
    pull(matrix(s, the.BASIS), short(s, the.GRADIENT), miss)
    size = dot(miss, miss, s[5])
    if job[at.FAMILY] == at.SQUARES:
        share = size / (2 * value)
        return share / (2 - 2 * share) if share < 1 else math.inf
    reach = 2 * math.sqrt(job[at.ROWS] * squares) + 3 * math.sqrt(value) * job[at.RIDGED]
    excess = slack + math.sqrt(size) * reach
    return excess / (value - excess) if excess < value else math.inf


@routine
def _length(s: Space, u: Any, v: Any) -> float:
    """u . v, with a weight for each short entry."""
    sums = zeros(u)
    for j in range(0, s[5], 8):
        sums = sums + load(u, j) * load(v, j) * load(u, j)
    return float(total(sums))


@routine
def land(s: Space, curve: Curve, member: Any, most: int) -> float:
    """At most `most` Newton steps on the face, until X settles. Returns its gap, or infinity.

    DIRECTIONS then holds what the derivative needs: H^+ is the sum of c c^T over its free rows.
    """
    job, d, family, known = s[0], s[5], s[0][at.FAMILY], numbers(s)
    x, g, move, step = (
        short(s, the.X),
        short(s, the.GRADIENT),
        short(s, the.MOVE),
        short(s, the.LEFT),
    )
    C = matrix(s, the.BASIS if family == at.SQUARES else the.DIRECTIONS)
    unit, tol = get(job, at.UNIT, member[0], member[1]), doubles(job[at.NUMBERS])[at.TOL]
    # A float32 result needs x only as far as its gradients do, and those divide by the residuals.
    settled, previous, before = 1e-11 if job[at.NARROW] else 8 * EPS, math.inf, math.inf
    sizes = short(s, the.SIZES)
    for _step in range(most):
        level, pace, curving, squares = _visit(s, curve, member, True)
        known[the.PACE], known[the.CURVING], error, value = pace, curving, 0.0, level
        gain = unit / pace if family == at.NORM else 1.0
        if family == at.NORM:
            _norm_terms(s, unit, level, pace, curving)
            error = (level - 1) / pace
            value = unit * known[the.SIGMA] * (1 + error)
        value += _length(s, x, short(s, the.PENALTY)) / 2
        if not (value < before * (1 + 1e-9 + abs(error)) and known[the.SIGMA] > 0):
            return math.inf
        if family == at.SQUARES and not job[at.NARROW] and value < 1e-6 * _length(s, x, sizes):
            return math.inf  # Most of b cancels, and only the pipeline's compensated sums will do.
        known[the.VALUE], before = value, value * (1 + abs(error))
        for j in range(0, d, 8):
            store(g, j, load(g, j) - load(short(s, the.PENALTY), j) * load(x, j))
        if family >= at.SMOOTH and not factor(s, the.HELD, the.DIRECTIONS, 0.0):
            return math.inf
        pull(C, g, move)
        slack = real = abs(error) * value
        if family == at.LINEAR:
            slack, real, inside = _multipliers(s, curve)
            if not inside:
                return math.inf
        subtract(C, move, short(s, the.NOTHING), step)
        size = math.sqrt(_length(s, step, sizes) / _length(s, x, sizes))
        if (size <= settled or previous < 4 * size < 1e-10) and abs(error) < 1e-11:
            gap = _gap(s, value, squares, slack)
            gap = gap if gap <= min(tol, 1e-9) else _gap(s, value, squares, real)
            if gap <= min(tol, 1e-9):
                sound = _directions_hold(s) if family == at.LINEAR else _dual_holds(s, gain)
                return gap if sound else math.inf
            if previous < 4 * size:
                return math.inf
        add(x, step, -1.0, d, x)
        previous = size
        if family == at.NORM:
            known[the.SIGMA] *= 1 + error
            known[the.SIGMA] += dot(short(s, the.ALONG), step, d) / pace
    return math.inf


@routine
def _value_at(s: Space, curve: Curve, member: Any, change: Any) -> float:
    """The objective once X has had a small `change`, after `land`."""
    job, x, d, known = s[0], short(s, the.X), s[5], numbers(s)
    add(x, change, 1.0, d, x)
    if job[at.FAMILY] == at.SQUARES:
        pull(matrix(s, the.GRAM), change, short(s, the.SPARE))
        rise = dot(change, short(s, the.SPARE), d) / 2 - dot(change, short(s, the.GRADIENT), d)
        return float(known[the.VALUE] + rise)
    penalty = _length(s, x, short(s, the.PENALTY)) / 2
    for _step in range(STEPS):
        level, pace, _, _ = _visit(s, curve, member, False)
        if job[at.FAMILY] != at.NORM:
            return float(level + penalty)
        known[the.SIGMA] *= 1 + (level - 1) / pace
        if abs(level - 1) < 1e-5 and known[the.SIGMA] > 0:
            return get(job, at.UNIT, member[0], member[1]) * float(known[the.SIGMA]) + penalty
    return math.nan


@routine
def report(s: Space, curve: Curve, member: Any, gap: float) -> bool:
    """Write the fit, with the objective of its rounded coefficients. False if that overflows."""
    job, (table, target), d = s[0], member, s[0][at.COLUMNS]
    x, change, value = short(s, the.X), short(s, the.MOVE), numbers(s)[the.VALUE]
    narrow, offset = job[at.COEF + 1], 0.0
    write(job, at.COEF, table, target, (0, d), x)
    for j in range(0, s[5], 8):
        store(change, j, (single(load(x, j)) - load(x, j)) if narrow else zeros(x))
    if job[at.INTERCEPT]:  # It takes up the rounding of the coefficients at the table's centre.
        shift = short(s, the.SHIFT)
        offset = x[d] + (numbers(s)[the.LEVEL] - dot(shift, x, d) - dot(shift, change, d))
        change[d] = single(offset) - offset if narrow else 0.0
    if narrow:
        value = _value_at(s, curve, member, change)
    value = math.sqrt(2 * value) if job[at.FAMILY] == at.SQUARES else value
    put(job, at.OFFSET, table, target, offset)
    put(job, at.OBJECTIVE, table, target, value)
    put(job, at.GAP, table, target, gap)
    return bool(value < math.inf)
