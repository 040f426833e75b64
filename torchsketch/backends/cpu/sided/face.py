"""The model's exact optimum on one face, and the revision of that face where it is the wrong one.

A face is the HELD coefficients at their values in POINT, the free ones' SIGN, and the STATE of each
dense row. FORCE holds the dense rows' duals.
"""

import math

from ..jit.compiler import routine
from ..jit.simd import load, store, total, where, zeros
from ..jit.tracing import Pointer
from ..linalg import add, cholesky, cholesky_solve, dot, fill, product
from . import model as the
from .model import Model, descent, gather, matrix, short, take_away, vector

NOISE = 1e-14
INDEPENDENT = 1e-6
"""As a share of a row, and its square of the largest curvature: any less is declined."""


@routine
def from_point(m: Model, z: Pointer) -> None:
    """The face that z is on, with only equalities among the dense rows."""
    point, floor, ceiling = short(m, the.POINT), short(m, the.FLOOR), short(m, the.CEILING)
    for j in range(m[6]):
        point[j] = min(max(z[j], floor[j]), ceiling[j])
        kink = point[j] == 0 and short(m, the.PENALTY)[j] > 0
        short(m, the.HELD)[j] = (
            1.0 if kink or point[j] == floor[j] or point[j] == ceiling[j] else 0.0
        )
        short(m, the.SIGN)[j] = -1.0 if point[j] < 0 else 1.0
    for i in range(m[8], m[9]):
        low, high = vector(m, the.LOW)[i], vector(m, the.HIGH)[i]
        vector(m, the.STATE)[i] = 1.0 if high == 0 else -1.0 if low == 0 else 0.0
        vector(m, the.FORCE)[i] = 0.0


@routine
def from_barrier(m: Model) -> None:
    """The face that the blocks' states show, with each coefficient on its nearest held kink."""
    z, point, state, target = (
        short(m, the.Z),
        short(m, the.POINT),
        vector(m, the.STATE),
        vector(m, the.TARGET),
    )
    floor, ceiling = short(m, the.FLOOR), short(m, the.CEILING)
    for j in range(m[6]):
        point[j], nearest = z[j], math.inf
        for i in range(m[9] + j, m[10], m[5] - 8):
            kinked = vector(m, the.LOW)[i] < vector(m, the.HIGH)[i]
            if kinked and state[i] == 0 and abs(target[i] - z[j]) < nearest:
                point[j], nearest = target[i], abs(target[i] - z[j])
        point[j] = min(max(point[j], floor[j]), ceiling[j])
        held = nearest < math.inf or point[j] == floor[j] or point[j] == ceiling[j]
        short(m, the.HELD)[j], short(m, the.SIGN)[j] = (
            1.0 if held else 0.0,
            -1.0 if point[j] < 0 else 1.0,
        )
    for i in range(m[7], m[9]):
        vector(m, the.FORCE)[i] = vector(m, the.Y)[i] if i < m[8] or state[i] == 0 else 0.0


@routine
def free_list(m: Model) -> int:
    count = 0
    for j in range(m[6]):
        short(m, the.FREE)[count] = j
        count += short(m, the.HELD)[j] == 0
    return count


@routine
def restrict(m: Model, source: Pointer, f: int, out: Pointer) -> None:
    """A matrix's part on the free coefficients."""
    width, free = m[5], short(m, the.FREE)
    for i in range(f):
        store(out, i * width + (f - 1) // 8 * 8, zeros(out))
        for j in range(f):
            out[i * width + j] = source[int(free[i]) * width + int(free[j])]


@routine
def _frame(m: Model, f: int) -> int:
    """Write the held rows as TRIANGLE times the orthonormal FRAME, and count them; -1 for ties."""
    Q, pitch, width, free = m[0], m[4], m[5], short(m, the.FREE)
    state, force, count = vector(m, the.STATE), vector(m, the.FORCE), 0
    for i in range(m[7], m[9]):
        if state[i] != 0 or vector(m, the.LENGTH)[i] == 0:
            slope = vector(m, the.HIGH)[i] if state[i] > 0 else vector(m, the.LOW)[i]
            force[i] = slope if state[i] != 0 and abs(slope) < math.inf else 0.0
            continue
        u, line = matrix(m, the.FRAME) + count * width, matrix(m, the.TRIANGLE) + count * width
        fill(u, width, 0.0)
        fill(line, width, 0.0)
        for j in range(f):
            u[j] = Q[int(free[j]) * pitch + i]
        before = dot(u, u, f)
        for step in range(2 * count):
            other = matrix(m, the.FRAME) + step % count * width
            along = dot(u, other, f)
            add(u, other, -along, f, u)
            line[step % count] += along
        after = dot(u, u, f)
        if count < f and after > INDEPENDENT**2 * before:
            line[count], short(m, the.ROWS)[count] = math.sqrt(after), i
            add(vector(m, the.NOTHING), u, 1 / line[count], f, u)
            count += 1
        elif i < m[8]:
            return -1
        else:
            force[i] = 0.0
    return count


@routine
def _factor(m: Model, f: int, k: int) -> float:
    """Factor H within the held rows' null space into FACE, with H's restriction left in K.

    Returns the largest curvature, or -1 if some is too small beside that.
    """
    width, K, face, w = m[5], matrix(m, the.K), matrix(m, the.FACE), short(m, the.ONE)
    restrict(m, matrix(m, the.H), f, K)
    add(K, K, 0.0, f * width, face)
    top = 0.0
    for j in range(f):
        top = max(top, K[j * width + j])
    if top == 0:
        return 0.0
    for row in range(k if k < f else 0):
        u = matrix(m, the.FRAME) + row * width
        product(face, width, f, u, w)
        along = dot(u, w, f) + top
        for i in range(f):
            add(face + i * width, w, -u[i], f, face + i * width)
            add(face + i * width, u, along * u[i] - w[i], f, face + i * width)
    cholesky(face, width, f if k < f else 0)
    for j in range(f if k < f else 0):
        if not face[j * width + j] ** 2 * top * INDEPENDENT**2 < 1:
            return -1.0
    return top


@routine
def _measure(m: Model) -> None:
    """The dense rows' residuals into LEFT, and the pull on each coefficient into WHOLE."""
    take_away(m, short(m, the.POINT), vector(m, the.TARGET), vector(m, the.LEFT), m[9])
    descent(m, short(m, the.POINT), short(m, the.WHOLE))
    gather(m, vector(m, the.FORCE), short(m, the.WHOLE), short(m, the.WHOLE), m[9])


@routine
def _step(m: Model, f: int, k: int, curved: bool) -> None:
    width, frame, triangle, K = (
        m[5],
        matrix(m, the.FRAME),
        matrix(m, the.TRIANGLE),
        matrix(m, the.K),
    )
    p, g, left, a = short(m, the.ONE), short(m, the.TWO), short(m, the.THREE), short(m, the.FOUR)
    free, rows = short(m, the.FREE), short(m, the.ROWS)
    fill(p, width, 0.0)
    for j in range(f):
        at = int(free[j])
        g[j] = short(m, the.WHOLE)[at] - short(m, the.PENALTY)[at] * short(m, the.SIGN)[at]
    for i in range(k):
        line = triangle + i * width
        a[i] = (vector(m, the.LEFT)[int(rows[i])] - dot(line, a, i)) / line[i]
        add(p, frame + i * width, a[i], f, p)
    if k < f and curved:
        product(K, width, f, p, left)
        add(g, left, -1.0, f, left)
        for i in range(k):
            add(left, frame + i * width, -dot(left, frame + i * width, f), f, left)
        cholesky_solve(matrix(m, the.FACE), width, f, left, a)
        add(p, a, 1.0, f, p)
    for j in range(f):
        short(m, the.POINT)[int(free[j])] += p[j]
    product(K, width, f if k else 0, p, left)
    add(left, g, -1.0, f, left)
    for i in range(k):
        a[i] = dot(frame + i * width, left, f)
    for i in range(k - 1, -1, -1):
        change = a[i] / triangle[i * width + i]
        vector(m, the.FORCE)[int(rows[i])] += change
        for j in range(i):
            a[j] -= triangle[i * width + j] * change


@routine
def _slide(m: Model, f: int, k: int, noise: float) -> bool:
    """On a face with no curvature, go downhill to the nearest kink and hold it; if there is one."""
    g, p, point, free = (
        short(m, the.TWO),
        short(m, the.THREE),
        short(m, the.POINT),
        short(m, the.FREE),
    )
    for j in range(f):
        at = int(free[j])
        g[j] = short(m, the.WHOLE)[at] - short(m, the.PENALTY)[at] * short(m, the.SIGN)[at]
    for i in range(2 * k):
        u = matrix(m, the.FRAME) + i % k * m[5]
        add(g, u, -dot(g, u, f), f, g)
    fill(p, m[5], 0.0)
    length, column, row, end = math.inf, -1, -1, 0.0
    for j in range(f):
        at = int(free[j])
        p[at], kink = g[j], short(m, the.CEILING if g[j] > 0 else the.FLOOR)[at]
        if short(m, the.PENALTY)[at] > 0 and g[j] * short(m, the.SIGN)[at] < 0:
            kink = min(kink, 0.0) if g[j] > 0 else max(kink, 0.0)
        if g[j] != 0 and (kink - point[at]) / g[j] < length:
            length, column, end = (kink - point[at]) / g[j], at, kink
    moves, state = vector(m, the.MOVE), vector(m, the.STATE)
    take_away(m, p, vector(m, the.NOTHING), moves, m[9])
    for i in range(m[7], m[9]):
        if state[i] * moves[i] < 0 and -vector(m, the.LEFT)[i] / moves[i] < length:
            length, row = -vector(m, the.LEFT)[i] / moves[i], i
    if not (length < math.inf and dot(g, g, f) > (64 * noise) ** 2):
        return False
    add(point, p, max(length, 0.0), m[6], point)
    if row >= 0:
        state[row] = 0.0
    else:
        point[column], short(m, the.HELD)[column] = end, 1.0
    return True


@routine
def _revise_coefficients(m: Model, size: float, noise: float) -> int:
    point, held, sign = short(m, the.POINT), short(m, the.HELD), short(m, the.SIGN)
    changes = 0
    for j in range(m[6]):
        floor, ceiling, l1 = (
            short(m, the.FLOOR)[j],
            short(m, the.CEILING)[j],
            short(m, the.PENALTY)[j],
        )
        z, g = point[j], short(m, the.WHOLE)[j]
        if held[j]:
            if z < ceiling and g > (l1 if z >= 0 else -l1) + noise:
                held[j], sign[j], changes = 0.0, 1.0 if z >= 0 else -1.0, changes + 1
            elif z > floor and g < (-l1 if z <= 0 else l1) - noise:
                held[j], sign[j], changes = 0.0, -1.0 if z <= 0 else 1.0, changes + 1
            continue
        if l1 > 0:
            floor, ceiling = (
                (max(floor, 0.0), ceiling) if sign[j] > 0 else (floor, min(ceiling, 0.0))
            )
        if not floor + size < z < ceiling - size:
            point[j], held[j], changes = (
                floor if z - floor < ceiling - z else ceiling,
                1.0,
                changes + 1,
            )
    return changes


@routine
def _revise_rows(m: Model, size: float, noise: float) -> int:
    state, changes = vector(m, the.STATE), zeros(vector(m, the.STATE))
    for i in range(m[7], m[9], 8):
        side, r, y = load(state, i), load(vector(m, the.LEFT), i), load(vector(m, the.FORCE), i)
        blur = size + NOISE * min(abs(load(vector(m, the.TARGET), i)), 1e300)
        high, low = load(vector(m, the.HIGH), i), load(vector(m, the.LOW), i)
        freed = where(y > high + noise, 1.0, where(y < low - noise, zeros(state) - 1.0, 0.0))
        new = where(side == 0.0, freed, where(side * r < blur * -1.0, 0.0, side))
        # A held row that depends on others may have been left off its kink.
        allowed = where(
            abs(where(r > 0.0, high, low)) < math.inf, where(r > 0.0, zeros(state) + 1.0, -1.0), 0.0
        )
        off = where(side == 0.0, where(abs(r) > blur * 64.0, zeros(state) + 1.0, 0.0), 0.0)
        store(state, i, where(off > 0.0, allowed, new))
        changes = changes + abs(new - side) + off
    return int(total(changes))


@routine
def settle(m: Model, rounds: int, noise: float) -> int:
    """The rows held at the optimum, or -1 if it is not found. `noise` is a gradient's rounding."""
    for _round in range(rounds):
        f = free_list(m)
        k = _frame(m, f)
        top = _factor(m, f, k) if k >= 0 else -1.0
        if top < 0 or (top == 0 and k < f and rounds == 1):
            return -1
        _measure(m)
        for _pass in range(2 if k else 1):
            _step(m, f, k, top > 0)
            _measure(m)
        if top == 0 and k < f:
            if m[7] or not _slide(m, f, k, noise):
                return -1
            continue
        point = short(m, the.POINT)
        size = NOISE * math.sqrt(dot(point, point, m[6]))
        if not size < math.inf:
            return -1
        if _revise_coefficients(m, size, noise) + _revise_rows(m, size, noise) == 0:
            return k
    return -1
