"""`optimality/derivative.py` inside a kernel, from the directions that the forward pass kept."""

import math
from typing import Any

from ..jit.compiler import routine
from ..jit.launch import claim, enter, launched
from ..jit.simd import load, load_doubles, store, store_first, where
from ..jit.tracing import Pointer
from ..linalg import add, dot, pull, subtract
from ..rowwise import Curve, evaluate
from . import job as at
from . import space as the
from .curves import curve_of
from .forward import exchange
from .job import doubles, get, put, read, singles, write
from .space import TILE, Space, columns, load_tile, matrix, numbers, open_space, over_rows, short
from .team import rows_of


@routine
def _add_outer(out: Pointer, count: int, d: int, vectors: Any, fresh: bool) -> None:
    y, v, force, x = vectors
    for i in range(0, count if d == 1 else 0, 8):
        value = load(y, i) * v[0] - load(force, i) * x[0]
        store_first(
            out + i, count - i, value if fresh else value + load_doubles(out + i, count - i)
        )
    for i in range(0 if d == 1 else count):
        for j in range(0, d, 8):
            place, value = out + (i * d + j), load(v, j) * y[i] - load(x, j) * force[i]
            store_first(place, d - j, value if fresh else value + load_doubles(place, d - j))


@routine
def _solve(s: Space, table: int, target: int) -> None:
    """Put -v in MOVE, and the force on each held row in LEFT."""
    job, d, C = s[0], s[0][at.COLUMNS], matrix(s, the.DIRECTIONS)
    g, move, along, slots = (
        short(s, the.GRADIENT),
        short(s, the.MOVE),
        short(s, the.LEFT),
        short(s, the.SLOTS),
    )
    read(job, at.COEF, table, target, (0, 1, d), g)
    if job[at.INTERCEPT]:
        offset = get(job, at.OFFSET, table, target)
        add(g, short(s, the.SHIFT), -offset, d, g)
        g[d] = offset
    pull(C, g, along)
    for j in range(0, s[5], 8):
        store(along, j, where(load(slots, j) < 0.0, load(along, j), 0.0))
    subtract(C, along, short(s, the.NOTHING), move)
    if job[at.FAMILY] == at.LINEAR:
        for j in range(0, s[5], 8):
            store(g, j, load(g, j) + load(short(s, the.PENALTY), j) * load(move, j))
        pull(C, g, along)


@routine
def _pull_back(s: Space, curve: Curve, table: int, target: int, part: int) -> float:
    """Write one target's gradients, adding to the earlier ones'. Returns the ridge's."""
    job, n, d, family, known = s[0], s[0][at.ROWS], s[0][at.COLUMNS], s[0][at.FAMILY], numbers(s)
    x, v, slots = short(s, the.X), short(s, the.GRADIENT), short(s, the.SLOTS)
    r, w, u = over_rows(s, the.RESIDUAL), over_rows(s, the.WEIGHT), over_rows(s, the.ONE)
    y, force, heavier = over_rows(s, the.SCORE), over_rows(s, the.BEND), over_rows(s, the.TARGET)
    _solve(s, table, target)
    add(short(s, the.NOTHING), short(s, the.MOVE), -1.0, s[5], v)
    if job[at.MOVES]:
        write(job, at.MOVES, table, target, (0, d), v)
    upstream, sigma = get(job, at.OBJECTIVE, table, target), known[the.SIGMA]
    upstream /= math.sqrt(2 * known[the.VALUE]) if family == at.SQUARES else 1.0
    # A norm has y = gain w f', and sigma moves with r: see `Norm.expand`.
    gain, along, across, tilt = 1.0, 0.0, 0.0, 0.0
    if family == at.NORM:
        pace = known[the.PACE]
        gain = get(job, at.UNIT, table, target) / pace
        along = dot(short(s, the.ALONG), v, s[5]) / pace
        across = dot(short(s, the.ACROSS), v, s[5]) / pace - known[the.CURVING] * along / pace
        tilt = along - across
    start, stop = rows_of(job, part)
    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        load_tile(s, table, target, (first, 1, count))
        subtract(columns(s, count), x, over_rows(s, the.TARGET), r)
        subtract(columns(s, count), short(s, the.MOVE), over_rows(s, the.BLANK), u)
        for i in range(0, count, 8):
            z, wi = load(r, i) * (1 / sigma), load(w, i) * gain
            f, slope, curvature = evaluate(curve, z)
            moved = load(u, i) - z * along
            store(y, i, slope * wi)
            store(
                force,
                i,
                ((curvature * moved - slope * across) * (1 / sigma) + slope * upstream) * wi,
            )
            if job[at.KEEP]:
                change = (slope * moved + f * (tilt + upstream * sigma)) * gain
                store(heavier, i, where(load(over_rows(s, the.TWO), i) > 0.0, change, 0.0))
        for j in range(s[5] if family == at.LINEAR else 0):
            i = int(slots[j]) - first
            if 0 <= i < count:
                y[i], heavier[i] = -short(s, the.FORCES)[j], 0.0
                force[i] = short(s, the.LEFT)[j] + upstream * y[i]
        if job[at.TO_B]:
            write(job, at.TO_B, table, target, (first, count), force)
        if job[at.KEEP]:
            write(job, at.TO_W, table, target, (first, count), heavier)
        place, vectors = (table * n + first) * d, (y, v, force, x)
        if job[at.TO_A] and job[at.TO_A + 1]:
            _add_outer(singles(job[at.TO_A]) + place, count, d, vectors, target == 0)
        elif job[at.TO_A]:
            _add_outer(doubles(job[at.TO_A]) + place, count, d, vectors, target == 0)
    return (upstream * dot(x, x, d) / 2 - dot(x, v, d)) * (1.0 if family == at.SQUARES else 2.0)


@launched
def pull_back(address: int, source: Any) -> None:
    job, work = enter(address)
    s, k, parts = open_space(job, work), job[at.TARGETS], max(job[at.PARTS], 1)
    while True:
        start, stop = claim(job)
        if start >= stop:
            return
        for item in range(start, stop):
            table, part, ridge, loaded = item // parts, item % parts, 0.0, 0.0
            the.set_penalty(s, table)
            for target in range(k):
                exchange(s, table * k + target, the.DIRECTIONS, False)
                numbers(s)[the.LOADED] = loaded
                ridge += _pull_back(s, curve_of(job, source, table, target), table, target, part)
                loaded = numbers(s)[the.LOADED]
            if job[at.TO_RIDGE]:
                put(job, at.TO_RIDGE, table, 0, ridge)
