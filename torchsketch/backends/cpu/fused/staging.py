"""Handing a member to a solver: its rows in the basis, as a `basis.Frame`, and the way back.

The coordinates z give x = -BASIS^T z. A table with more rows than a frame holds is first solved on
a sample. For a linear loss it is then solved on the band of rows near that fit, with the rest
folded into one linear term, as in `reductions/tall/linear.py`.
"""

import math
from typing import Any

from ..basis import carve
from ..interior_point import split
from ..jit.compiler import routine
from ..jit.simd import any_lane, load, sqrt, store, where, zeros
from ..linalg import add, clear, fill, multiply, peak, pull, subtract
from ..newton import newton, rescaled
from ..rowwise import Curve
from . import job as at
from . import space as the
from .checker import STEPS, land
from .job import get
from .simplex import crossing, direction, simplex
from .space import TILE, Space, columns, load_tile, matrix, numbers, over_rows, rest, short

ORIGIN = 7
"""The frame's vector that has each row's place in the table."""


@routine
def _frame(s: Space, n: int) -> Any:
    pitch = (s[0][at.CAPACITY] + 7) // 8 * 8 + s[4] | 8
    frame, vectors, H, shorts = carve(rest(s), pitch, n, s[4], s[5])
    return frame, (vectors, H, shorts)


@routine
def _whiten(s: Space, n: int, weight: float) -> None:
    """Scale the n rows that were copied into the frame, and put them and the ridge in the basis."""
    (Q, _, P, _, _, scale, pitch, _, width, d), (b, _, spare) = _frame(s, n)
    rows, u, nothing, basis = (n + 7) // 8 * 8, b + 4 * pitch, b + 3 * pitch, matrix(s, the.BASIS)
    fill(scale + n, 8, 0.0)
    for i in range(0, rows, 8):
        wi = load(scale, i) * weight
        store(scale, i, wi if s[0][at.FAMILY] == at.LINEAR else sqrt(wi))
    multiply(b, scale, 1.0, rows, b)
    for j in range(d - 1, -1, -1):
        subtract((Q, pitch, rows, j + 1), basis[0] + j * width, nothing, u)
        multiply(u, scale, 1.0, rows, Q + j * pitch)
    for j in range(d * s[0][at.RIDGED]):
        multiply(basis[0] + j * width, short(s, the.PENALTY), 1.0, d, spare)
        pull(basis, spare, P + j * width)


@routine
def _stage(s: Space, member: Any) -> int:
    """Every STEP-th row, weighted to stand for them all, and its least-squares z."""
    step, d = s[0][at.STEP], s[5]
    n = (s[0][at.ROWS] + step - 1) // step
    (Q, _, _, _, _, scale, pitch, _, _, _), (b, _, z) = _frame(s, n)
    for first in range(0, n, TILE):
        count = min(TILE, n - first)
        load_tile(s, member[0], member[1], (first * step, step, count))
        for j in range(d + 2):
            source = over_rows(s, j + 8 if j < d else j - d)
            target = Q + j * pitch if j < d else b if j == d else scale
            add(source, over_rows(s, the.BLANK), 0.0, count, target + first)
    _whiten(s, n, float(step))
    clear(z, 10 * s[4])
    pull((Q, pitch, (n + 7) // 8 * 8, d), b, z)
    if s[0][at.FAMILY] == at.LINEAR:
        add(z + s[4], z, 1 / step, d, z)
    return int(n)


@routine
def _pivot(s: Space, curve: Curve, n: int, banded: bool) -> int:
    """Run the simplex method on the frame, and bring its x, directions and held rows back."""
    job, basis, nothing, slots = (
        s[0],
        matrix(s, the.BASIS),
        short(s, the.NOTHING),
        short(s, the.SLOTS),
    )
    frame, work = _frame(s, n)
    _, C, _, _, _, scale, pitch, _, width, d = frame
    ridge, spare = short(s, the.PENALTY)[0], short(s, the.SPARE)
    clear(C, d * width)
    for i in range(d):
        if ridge > 0:  # The coefficients' own axes, of unit curvature: BASIS GRAM inverts BASIS^T.
            subtract(matrix(s, the.GRAM), basis[0] + i * width, nothing, spare)
            add(nothing, spare, 1 / math.sqrt(ridge), d, C + i * width)
        else:
            C[i * width + i] = 1.0
    flat, high = d - 1 if ridge > 0 and job[at.INTERCEPT] else -1, curve[1] * curve[2]
    steps = simplex(frame, work, (high - curve[1], high), ridge > 0, flat, slots)
    if steps >= 0:
        subtract(basis, work[2], nothing, short(s, the.X))
        for j in range(d):
            row = int(slots[j])
            direction((C, width, width - 8, d), j, scale[row] if row >= 0 else 1.0, spare)
            subtract(basis, spare, nothing, matrix(s, the.DIRECTIONS)[0] + j * width)
            if row >= 0 and banded:
                slots[j] = work[0][ORIGIN * pitch + row]
    return steps


@routine
def _distances(s: Space, member: Any, rows: Any, out: Any) -> None:
    """A tile's squared residuals over its rows' squared lengths; infinite without weight."""
    load_tile(s, member[0], member[1], rows)
    Q, pitch, _, d = table = columns(s, rows[2])
    r, gram = over_rows(s, the.RESIDUAL), matrix(s, the.GRAM)[0]
    subtract(table, short(s, the.X), over_rows(s, the.TARGET), r)
    fill(over_rows(s, the.ONE), TILE, 1e-300)
    for j in range(d):
        scale = 1 / gram[j * (s[4] + 1)]
        for i in range(0, rows[2], 8):
            entry = load(Q, j * pitch + i)
            store(over_rows(s, the.ONE), i, load(over_rows(s, the.ONE), i) + entry * entry * scale)
    for i in range(0, rows[2], 8):
        distance = load(r, i) * load(r, i) / load(over_rows(s, the.ONE), i)
        store(out, i, where(load(over_rows(s, the.WEIGHT), i) > 0.0, sqrt(distance), math.inf))


@routine
def _band(s: Space, curve: Curve, member: Any, size: float) -> int:
    """Stage about `size` rows that lie near X, with X for z and the other rows for a tilt."""
    job, n, d, width = s[0], s[0][at.ROWS], s[5], s[4]
    (Q, _, _, _, _, scale, pitch, _, _, _), (b, _, z) = _frame(s, 0)
    _, t, h, origin = split(b + 4 * pitch, pitch)
    step = max(int(size / 200), job[at.STEP]) | 1
    sampled = (n + step - 1) // step
    for first in range(0, sampled, TILE):
        _distances(s, member, (first * step, step, min(TILE, sampled - first)), t + first)
    fill(h, sampled + 8, 1.0)
    limit = min(crossing(t, h, (sampled + 7) // 8 * 8, size / step, 0.0, 0.0)[0], 1e300)
    near, y, tilt, kept = over_rows(s, the.BEND), over_rows(s, the.SCORE), short(s, the.GRADIENT), 0
    high, w, room = curve[1] * curve[2], over_rows(s, the.WEIGHT), job[at.CAPACITY]
    fill(tilt, d, 0.0)
    for first in range(0, n, TILE):
        count = min(TILE, n - first)
        _distances(s, member, (first, 1, count), near)
        for block in range(0, count, 8):
            negative = load(over_rows(s, the.RESIDUAL), block) < 0.0
            store(y, block, where(negative, zeros(y) + (high - curve[1]), high) * load(w, block))
            for i in range(block, block + 8 * any_lane(load(near, block) <= limit)):
                if near[i] <= limit and kept < room:
                    for j in range(d):
                        Q[j * pitch + kept] = over_rows(s, 8 + j)[i]
                    b[kept], scale[kept] = over_rows(s, the.TARGET)[i], w[i]
                    origin[kept], y[i] = first + i, 0.0
                    kept += 1
        pull(columns(s, count), y, short(s, the.SPARE))
        add(tilt, short(s, the.SPARE), -1.0, d, tilt)
    _whiten(s, kept, 1.0)
    fill(z, 10 * width, 0.0)
    pull(matrix(s, the.BASIS), tilt, z + width)
    subtract(matrix(s, the.GRAM), short(s, the.X), short(s, the.NOTHING), tilt)
    pull(matrix(s, the.BASIS), tilt, z)
    return kept


@routine
def _from_band(s: Space, curve: Curve, member: Any, size: float) -> Any:
    steps = 0
    for _attempt in range(3):
        more = _pivot(s, curve, _band(s, curve, member, size), True)
        steps, size = steps + max(more, 0), min(2 * size, 0.9 * s[0][at.CAPACITY])
        gap = land(s, curve, member, 4) if more >= 0 else math.inf
        if gap < math.inf:
            return gap, steps
    return math.inf, steps


@routine
def linear(s: Space, curve: Curve, member: Any, before: float) -> Any:
    """The gap and the steps taken. If `before` is positive, X is the same b's fit at that theta."""
    job, n = s[0], s[0][at.ROWS]
    if job[at.STEP] > 1:
        # The rows between the two quantiles, and the noise in their number, on both sides.
        between = abs(curve[2] - before) * n
        size = 2 * between + 8 * math.sqrt(between * s[5]) + 10 * s[5]
        if before > 0 and size < job[at.CAPACITY]:
            gap, steps = _from_band(s, curve, member, size)
            if gap < math.inf:
                return gap, steps
    steps = _pivot(s, curve, _stage(s, member), False)
    if steps < 0:
        return math.inf, 0
    if job[at.STEP] == 1:
        return land(s, curve, member, 4), steps
    gap, more = _from_band(s, curve, member, 0.6 * job[at.CAPACITY])
    return gap, steps + more


@routine
def smooth(s: Space, curve: Curve, member: Any, _before: float) -> Any:
    """Near enough, plain Newton steps finish the safeguarded ones. Else those go all the way."""
    job, n, steps, gap = s[0], _stage(s, member), 0, math.inf
    frame, work = _frame(s, n)
    loss, pitch, rows = short(s, the.FORCES), frame[6], (n + 7) // 8 * 8
    fill(short(s, the.SLOTS), s[5], -1.0)
    for attempt in range(2):
        loss[1] = get(job, at.UNIT, member[0], member[1])
        loss[2] = get(job, at.LIMIT, member[0], member[1])
        stop = 1e-9 if attempt else 1e-3, 100, attempt > 0, job[at.RIDGED] > 0, 0.0, 30
        steps += newton(frame, s[5], work, curve, loss, stop)[1]
        subtract(matrix(s, the.BASIS), work[2], short(s, the.NOTHING), short(s, the.X))
        if job[at.FAMILY] == at.NORM:
            r, w, u = work[0] + 2 * pitch, work[0] + 4 * pitch, work[0] + 8 * pitch
            numbers(s)[the.SIGMA] = rescaled(curve, (r, u, w), rows, peak(r, rows), 0.0, 1e-6)
        gap = land(s, curve, member, STEPS)
        if gap < math.inf:
            break
    return gap, steps


@routine
def squares(s: Space, curve: Curve, member: Any, before: float) -> Any:
    """The first step from zero solves the normal equations, and any others refine that."""
    x, basis = short(s, the.X), matrix(s, the.BASIS)
    clear(x, s[5])
    if before < 0:  # `prepare` has just made that step's pass.
        pull(basis, short(s, the.GRADIENT), short(s, the.MOVE))
        subtract(basis, short(s, the.MOVE), short(s, the.NOTHING), short(s, the.SPARE))
        add(x, short(s, the.SPARE), -1.0, s[5], x)
    fill(short(s, the.SLOTS), s[5], -1.0)
    return land(s, curve, member, 6), 0
