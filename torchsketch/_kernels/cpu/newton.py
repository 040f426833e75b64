"""`solvers/newton.py` for one problem, inside a kernel. See there for the method."""

import math
from typing import Any

from .basis import Frame
from .compiler import routine
from .curves import HUBER, Curve, conjugate, evaluate, huber
from .interior_point import relative_gap, split, typical
from .linalg import (
    EPS,
    add_gram,
    cholesky,
    cholesky_solve,
    dot,
    fill,
    peak,
    product,
    pull,
    subtract,
)
from .simd import Pointer, absolute, load, maximum, minimum, sqrt, store, total, where, zeros

POLISH_ITERATIONS = 30
TRIALS = 6


@routine
def along(
    curve: Curve, vectors: tuple[Pointer, ...], rows: int, t: float, sigma: float, mu: float
) -> tuple[float, float, float]:
    """At x = r / sigma - t u, smoothed: sum w f(x), sum w f'(x) x, and sum w f'(x) u."""
    r, u, w = vectors
    level, pace, fall = zeros(r), zeros(r), zeros(r)
    inverse, floor = 1 / sigma, (mu / sigma) ** 2 + 1e-300
    for i in range(0, rows, 8):
        x = load(r, i) * inverse - load(u, i) * t
        size = sqrt(x * x + floor)
        f, slope, _bend = huber(size, curve[2]) if curve[0] == HUBER else evaluate(curve, size)
        slope = slope * load(w, i)
        level, pace = level + f * load(w, i), pace + slope * size
        if t != 0:
            fall = fall + slope * x / size * load(u, i)
    return total(level), total(pace), total(fall)


@routine
def _rescaled(
    curve: Curve, vectors: tuple[Pointer, ...], rows: int, sigma: float, mu: float, tol: float
) -> float:
    """The root of sum w f(r / sigma) = 1, by Newton's method in logarithms inside a bracket."""
    if curve[2] == math.inf:  # One step is exact, and from the largest residual nothing overflows.
        sigma, tol = peak(vectors[0], rows) + mu + 1e-300, math.inf
    low, high = 0.0, math.inf
    for _step in range(60):
        level, pace, _ = along(curve, vectors, rows, 0.0, sigma, mu)
        if not level > 1e-200:
            break
        low, high = (sigma, high) if level > 1 else (low, sigma)
        step = math.log(level) * level / pace
        sigma *= math.exp(step)
        if abs(step) < tol:
            break
        if not low < sigma < high:
            sigma = math.sqrt(low * high)
    return sigma


@routine
def newton(
    frame: Frame, rank: int, work: Any, curve: Curve, loss: tuple[float, ...], stop: Any
) -> tuple[float, float, int]:
    """Improve z in place; return the value, gap and iterations. `unit` is 0 unless it is a norm."""
    Q, _, P, _, _, root, pitch, n, width, _d = frame
    vectors, H, short = work
    unit, limit = loss
    tol, max_iter, polish, ridged, _gain = stop
    b, y, r, nothing = split(vectors, pitch)
    w, inverse_root, slope, bend = split(vectors + 4 * pitch, pitch)
    u, scaled = vectors + 8 * pitch, vectors + 9 * pitch
    z, dz, Pz, g = split(short, width)
    spare, Pdz = short + 4 * width, short + 5 * width
    rows, d = (n + 7) // 8 * 8, rank
    table, line = (Q, pitch, rows, d), (r, u, w)
    for i in range(0, rows, 8):
        ri = load(root, i)
        store(w, i, ri * ri)
        store(inverse_root, i, where(ri > 0.0, 1.0 / ri, 0.0))
        store(y, i, zeros(r))
        store(u, i, zeros(r))
        store(nothing, i, zeros(r))
    mass = dot(root, root, rows) + 1e-300
    mu, sigma, damping, length, bound, gap = -1.0, 1.0, 1.0, 1.0, 0.0, 0.0
    extra, iteration, penalty = 0, 0, 0.0
    while True:
        subtract(table, z, b, r)  # b and Q carry the root of the weights; r does not.
        for i in range(0, rows, 8):
            store(r, i, load(r, i) * load(inverse_root, i))
        if iteration == 0:
            mu = 0.3 * typical(r, w, rows)
            if mu == 0:
                return 0.0, 0.0, 0
            sigma = peak(r, rows) if unit else 1.0
        if unit:
            sigma = _rescaled(curve, line, rows, sigma, mu, 1e-6 if gap < 1e-3 else 1e-2)
        levels, paces, roundings, forces, spreads = zeros(r), zeros(r), zeros(r), zeros(r), zeros(r)
        floor = (mu / sigma) ** 2 + 1e-300
        for i in range(0, rows, 8):
            x, wi = load(r, i) * (1 / sigma), load(w, i)
            size = sqrt(x * x + floor)
            f, force, curvature = (
                huber(size, curve[2]) if curve[0] == HUBER else evaluate(curve, size)
            )
            inverse = 1.0 / size
            clipped = maximum(minimum(load(y, i), force), force * -1.0)
            doubt = 1.0 - clipped * x * inverse * (1 - damping) / force
            store(bend, i, curvature + doubt * maximum(force * inverse - curvature, 0.0))
            store(slope, i, force * x * inverse)
            store(scaled, i, load(slope, i) * load(root, i))
            bi = load(b, i) * load(inverse_root, i)
            levels, paces = levels + f * wi, paces + force * size * wi
            roundings = roundings + force * wi * (absolute(bi) + absolute(bi - load(r, i)))
            forces, spreads = forces + force * force * wi, spreads + size * size * wi
        level, pace, strength = total(levels), total(paces), math.sqrt(total(forces))
        beta = unit * sigma / pace if unit else 1.0
        pull(table, scaled, g)
        for j in range(d * width):
            H[j] = P[j] * (sigma * sigma / beta) if ridged else 0.0
        if ridged:
            product(P, width, d, z, Pz)
            penalty = dot(z, Pz, d) / 2
            for j in range(d):
                g[j] -= sigma / beta * Pz[j]
        add_gram(table, bend, H, width)
        cholesky(H, width, d)
        cholesky_solve(H, width, d, g, dz)
        decrement, gradient = dot(g, dz, d), math.sqrt(dot(g, g, d))
        subtract(table, dz, nothing, u)
        for i in range(0, rows, 8):
            store(u, i, load(u, i) * load(inverse_root, i) * -1.0)
            store(y, i, load(slope, i) - load(bend, i) * load(u, i))
            store(scaled, i, load(y, i) * load(root, i))
        for j in range(d):
            dz[j] *= sigma
        if ridged:
            product(P, width, d, dz, Pdz)

        shrink = min(limit / peak(y, rows), 1.0)
        conjugates, products = zeros(r), zeros(r)
        for i in range(0, rows, 8):
            conjugates = conjugates + conjugate(curve, absolute(load(y, i)) * shrink) * load(w, i)
            products = products + load(y, i) * load(r, i) * load(w, i)
        if unit:
            value, factor = unit * sigma * max(level, 1.0), pace / (1 + total(conjugates))
            shrink *= min(factor, 1.0) if ridged else factor
            found = shrink * beta * total(products) / sigma
        else:
            value, found = level, shrink * total(products) - total(conjugates)
        pull(table, scaled, spare)
        for j in range(d):
            spare[j] -= sigma / beta * (Pz[j] + Pdz[j])
            found += shrink * (Pz[j] + Pdz[j]) * (z[j] - shrink * (z[j] + dz[j]) / 2)
        miss = max(math.sqrt(dot(spare, spare, d)) - 4 * EPS * strength, 0.0)
        found -= 2 * beta * miss * math.sqrt(total(spreads))
        value, bound = value + penalty, found if found > bound else bound
        noise = EPS * (2 * beta * total(roundings) / sigma + 8 * value)
        gap = relative_gap(value - bound, value, noise)
        size_z = math.sqrt(dot(z, z, d))
        done = gap <= tol
        extra += done
        if done and polish and extra <= POLISH_ITERATIONS and value > noise:
            done = math.sqrt(dot(dz, dz, d)) <= EPS**0.7 * size_z or gradient <= 16 * EPS * strength
        if done or iteration >= max_iter or not value + decrement < math.inf:
            break
        iteration += 1
        damping = min(max(0.1 * gradient / strength, EPS**0.6), 1.0)

        tilt, curving = dot(dz, Pz, d) / beta, dot(dz, Pdz, d) / beta
        t, low, low_slope, high, high_slope = length, 0.0, -decrement, math.inf, 0.0
        accepted = False
        for _trial in range(TRIALS):
            trial, _pace, fall = along(curve, line, rows, t, sigma, mu)
            rise = tilt + t * curving - fall
            lower = rise <= 0 or trial + t * (tilt + t * curving / 2) <= level * (1 + 8 * EPS)
            accepted = lower and abs(rise) <= 0.3 * decrement
            if accepted:
                break
            if rise <= 0:
                low, low_slope = t, rise
            else:
                high, high_slope = t, rise
            share = low_slope / (low_slope - high_slope)
            share = min(share, 0.9) if share > 0.1 else 0.1
            t = 3 * t if high == math.inf else low + share * (high - low)
        length, t = t / 4 if low == 0 and not accepted else 1.0, t if accepted else low
        for j in range(d):
            z[j] += t * dz[j]
        scale = sigma * decrement * n / (max(d, 1) * math.sqrt(mass) * strength)
        if t > 0.5 or scale < 0.01 * mu:
            mu = max(min(0.2 * mu, scale), 1e-3 * EPS * size_z / math.sqrt(mass), EPS * mu, 1e-300)

    fill(u, rows, 0.0)
    if peak(r, rows) == 0:
        return penalty, gap, iteration
    if unit:
        return unit * _rescaled(curve, line, rows, sigma, 0.0, 1e-8) + penalty, gap, iteration
    return along(curve, line, rows, 0.0, 1.0, 0.0)[0] + penalty, gap, iteration
