"""A simplex method for one small linear loss, whose steps pass any number of kinks.

It minimises sum max(low r, high r) - tilt . z + z^T P z / 2 with r = b - Q z, after Barrodale and
Roberts. Each of d slots has a direction, a column of C. A slot either holds a row at its kink, and
its direction moves that row alone by 1; or it is free, and its direction moves no held row. Free
directions are orthonormal, under P if there is one, so their gradients give the Newton step. A
step costs a few passes over Q, against an interior point's Gram matrix.
"""

import math
from typing import Any

from ..basis import Frame
from ..interior_point import split, typical
from ..jit.compiler import routine
from ..jit.simd import lane_numbers, largest, load, store, total, where, zeros
from ..jit.tracing import Pointer
from ..linalg import Table, add, dot, fill, pull, subtract

FREE, UNUSED = -1.0, -2.0


@routine
def crossing(t: Pointer, h: Pointer, rows: int, need: float, curving: float, probe: float) -> Any:
    """The least time at which the h with t up to it, plus `curving` times it, add up to `need`.

    Also returns whether that is one of the t, and whether any is before it.
    """
    passed, early, late, reached = 0.0, 0.0, math.inf, 0.0
    for count in range(200):
        sums, below, above = zeros(t), zeros(t) - 1.0, zeros(t) - math.inf
        for i in range(0, rows, 8):
            ti = load(t, i)
            sums = sums + where(ti <= probe, load(h, i), 0.0)
            below = max(below, where(ti <= probe, ti, -1.0))
            above = max(above, where(ti <= probe, -math.inf, ti * -1.0))
        found, last = total(sums), largest(below)
        if last >= 0 and found + curving * last >= need:
            late, reached = last, found
        else:
            early, passed = -largest(above), found
        if curving > 0 and passed + curving * early >= need:
            return (need - passed) / curving, False, passed > 0
        if not early < late:
            break
        if late == math.inf:
            probe = early * min(1.1 * need / (passed + curving * early + 1e-300), 8.0)
        else:
            share = (need - passed - curving * early) / (
                reached - passed + curving * (late - early)
            )
            probe = early + (late - early) * min(share, 0.9 if count < 4 else 0.5)
        probe = probe if early < probe < late else early
    return late, True, True


@routine
def _eliminate(C: Table, amounts: Pointer, q: Pointer, lengths: Pointer) -> None:
    """Take `amounts` of q from the directions, and find their squared lengths."""
    start, width, padded, d = C
    for j in range(0, padded, 8):
        amount, squares = load(amounts, j), zeros(q) + 1e-300
        for i in range(d):
            entry = load(start, i * width + j) - amount * q[i]
            store(start, i * width + j, entry)
            squares = squares + entry * entry
        store(lengths, j, squares)


@routine
def direction(C: Table, slot: int, factor: float, out: Pointer) -> None:
    for i in range(C[3]):
        out[i] = C[0][i * C[1] + slot] * factor


@routine
def _best(scores: Pointer, count: int) -> int:
    """The place of the largest score, or -1 if none is positive."""
    top, place = zeros(scores), zeros(scores) - 1.0
    for j in range(0, count, 8):
        place = where(load(scores, j) > top, lane_numbers(scores) + j, place)
        top = max(top, load(scores, j))
    return int(largest(where(top == largest(top), place, -1.0)))


@routine
def _among_free(slots: Pointer, values: Pointer, factor: float, d: int, out: Pointer) -> float:
    """`factor` times the values of the free slots, and the sum of their squares."""
    squares = zeros(out)
    for j in range(0, d, 8):
        value = where(load(slots, j) == FREE, load(values, j) * factor, 0.0)
        store(out, j, value)
        squares = squares + value * value
    return float(total(squares))


@routine
def _enter(C: Table, slots: Pointer, slot: int, vectors: Any) -> int:
    """Hold the row q in a slot: the given one, or with -1 the free one that it moves most."""
    q, alpha, turn, lengths, nothing = vectors
    d = C[3]
    subtract(C, q, nothing, alpha)  # Minus each direction's effect on the row.
    if slot < 0:  # A reflection leaves the other free directions with none.
        size = math.sqrt(_among_free(slots, alpha, 1.0, d, turn))
        for j in range(0, d, 8):
            store(q, j, abs(load(turn, j)))
            store(alpha, j, load(alpha, j) - load(turn, j))
        slot = max(_best(q, d), 0)
        size = size if turn[slot] > 0 else -size
        turn[slot] += size
        pull(C, turn, q)
        add(nothing, turn, 1 / (size * turn[slot]), d, turn)
        _eliminate(C, turn, q, lengths)
        alpha[slot] = -size
    direction(C, slot, 1 / alpha[slot], q)
    for i in range(d):  # The update below then makes this direction -q, with no cancellation.
        C[0][i * C[1] + slot] = 0.0
    alpha[slot] = 1.0
    _eliminate(C, alpha, q, lengths)
    return slot


@routine
def _search(
    vectors: Any, rows: int, steep: float, need: float, curving: float, spread: float
) -> Any:
    """Move r along u to the least loss. Returns how far, the row reached or -1, and any flip."""
    r, u, y, t, h = vectors
    density = zeros(r)
    for i in range(0, rows, 8):
        ui = load(u, i)
        toward = load(y, i) * ui < 0.0
        store(t, i, where(toward, max(load(r, i) / ui * -1.0, 0.0), math.inf))
        store(h, i, abs(ui) * steep)
        density = density + where(toward, ui * ui, 0.0)
    return crossing(t, h, rows, need, curving, need / (total(density) * steep / spread + curving))


@routine
def simplex(frame: Frame, work: Any, slopes: Any, ridged: bool, flat: int, slots: Pointer) -> int:
    """Improve z, from a C of free directions. Returns the steps taken, or -1 for a failure.

    With a ridge, slot `flat` (if not -1) has the one direction that the ridge leaves alone.
    """
    Q, directions, penalty, _, _, scale, pitch, n, width, d = frame
    vectors, _H, short = work
    b, y, r, nothing = split(vectors, pitch)
    u, t, h, _origin = split(vectors + 4 * pitch, pitch)
    z, tilt, g, m = split(short, width)
    p, q, alpha, lengths = split(short + 4 * width, width)
    (low, high), rows, turn = slopes, (n + 7) // 8 * 8, short + 8 * width
    table, C, P = (
        (Q, pitch, rows, d),
        (directions, width, width - 8, d),
        (penalty, width, width - 8, d),
    )
    subtract(table, z, b, r)
    for i in range(0, rows, 8):
        store(y, i, where(load(r, i) < 0.0, zeros(r) + low, high))
    fill(slots, width, UNUSED)
    fill(slots, d if flat < 0 else d - 1, FREE)
    free, level, spread = d if flat < 0 else d - 1, False, 1.5 * typical(r, scale, rows) + 1e-300
    for iteration in range(20 * d + 60):
        pull(table, y, g)
        add(g, tilt, 1.0, d, g)
        if ridged:
            subtract(P, z, g, g)
        subtract(C, g, nothing, m)  # The multipliers, and minus the free gradients.
        slot, need, sign = -1, 0.0, 1.0
        if iteration == 0 and flat >= 0:
            slot, need, sign = flat, abs(m[flat]), -1.0 if m[flat] > 0 else 1.0
        elif free > 0 and not level:
            need = _among_free(slots, m, -1.0, d, alpha)
            pull(C, alpha, p)
        if slot < 0 and not need > 0:
            if free > 0 and not ridged:
                return -1
            for j in range(0, d, 8):
                beyond = max(load(m, j) - high, low - load(m, j))
                beyond = where(load(slots, j) < 0.0, 0.0, where(beyond > 1e-11, beyond, 0.0))
                store(alpha, j, beyond * beyond / load(lengths, j))
            slot = _best(alpha, d)
            if slot < 0:
                return iteration
            sign, side = (-1.0, high) if m[slot] > high else (1.0, low)
            y[int(slots[slot])], need = side, abs(m[slot] - side)
        curving = 0.0
        if slot >= 0:
            direction(C, slot, sign, p)
        if ridged and slot >= 0:  # It must be conjugate to the free directions.
            subtract(P, p, nothing, q)
            subtract(C, q, nothing, alpha)
            _among_free(slots, alpha, 1.0, d, alpha)
            pull(C, alpha, q)
            add(p, q, -1.0, d, p)
        if ridged and (slot < 0 or flat < 0 or free < d - 1):  # Else p is the flat direction.
            subtract(P, p, nothing, q)
            curving = -dot(p, q, d)
        if ridged and slot >= 0:
            for i in range(d):
                directions[i * width + slot] = p[i] / (math.sqrt(curving) if curving else 1.0)
            if curving:
                slots[slot], free, slot = FREE, free + 1, -1
        subtract(table, p, nothing, u)
        length, kink, flipped = _search((r, u, y, t, h), rows, high - low, need, curving, spread)
        if not length < math.inf:
            return -1
        found = zeros(r) - 1.0
        for i in range(0, rows, 8):
            ti = load(t, i)
            store(r, i, load(r, i) + load(u, i) * length)
            store(
                y, i, where(ti < length, where(load(y, i) < 0.0, zeros(r) + high, low), load(y, i))
            )
            found = where(ti == length, lane_numbers(r) + i, found)
        add(z, p, length, d, z)
        level = not flipped
        if kink:
            row = int(largest(found))
            for j in range(d):
                q[j] = Q[j * pitch + row]
            free -= slot < 0
            slot = _enter(C, slots, slot, (q, alpha, turn, lengths, nothing))
            slots[slot], y[row], r[row] = row, 0.0, 0.0
    return -1
