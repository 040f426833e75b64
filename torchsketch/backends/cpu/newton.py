"""`solvers/newton.py` for one problem, inside a kernel. See there for the method."""

import math
from typing import Any

from . import linalg
from .basis import Frame
from .interior_point import split, typical
from .jit.compiler import routine
from .jit.simd import load, store, where, zeros
from .jit.tracing import Pointer
from .linalg import add, add_gram, cholesky, cholesky_solve, dot, fill, peak, pull, subtract
from .rowwise import Curve, along, expand

EPS, TRIALS = linalg.EPS, 6


@routine
def rescaled(curve: Curve, vectors: Any, rows: int, sigma: float, mu: float, tol: float) -> float:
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
def search(curve: Curve, line: Any, rows: int, tried: Any, model: Any) -> Any:
    """A step at which the slope is near zero, or else still negative; and the next first try."""
    (length, sigma, mu, longest), (level, decrement, tilt, curving) = tried, model
    t, low, low_slope, high, high_slope = length, 0.0, -decrement, math.inf, 0.0
    accepted = False
    for _trial in range(TRIALS):
        trial, _pace, fall = along(curve, line, rows, t, sigma, mu)
        rise = tilt + t * curving - fall
        lower = rise <= 0 or trial + t * (tilt + t * curving / 2) <= level * (1 + 8 * EPS)
        accepted = lower and abs(rise) <= 0.3 * decrement
        accepted = accepted or (rise <= 0 and t >= longest)
        if accepted:
            break
        if rise <= 0:
            low, low_slope = t, rise
        else:
            high, high_slope = t, rise
        share = low_slope / (low_slope - high_slope)
        share = min(share, 0.9) if share > 0.1 else 0.1
        t = min(3 * t, longest) if high == math.inf else low + share * (high - low)
    return t if accepted else low, t / 4 if low == 0 and not accepted else 1.0


@routine
def newton(frame: Frame, rank: int, work: Any, curve: Curve, loss: Pointer, stop: Any) -> Any:
    """Improve z in place; estimate the gap, and count iterations. Only a norm has a `unit`."""
    Q, _, P, _, _, root, pitch, n, width, _d = frame
    vectors, H, short = work
    unit, limit = loss[1], loss[2]
    tol, max_iter, polish, ridged, _gain, patience = stop
    target, dual, r, nothing = split(vectors, pitch)
    w, inverse_root, slope, bend = split(vectors + 4 * pitch, pitch)
    u, scaled, b, y = split(vectors + 8 * pitch, pitch)
    z, dz, Pz, g = split(short, width)
    Pdz = short + 4 * width
    rows, d = (n + 7) // 8 * 8, rank
    table, line = (Q, pitch, rows, d), (r, u, w)
    for i in range(0, rows, 8):
        ri = load(root, i)
        store(w, i, ri * ri)
        store(inverse_root, i, where(ri > 0.0, 1.0 / ri, 0.0))
        store(y, i, zeros(r))
        store(u, i, zeros(r))
        store(dual, i, zeros(r))
    fill(nothing, pitch, 0.0)
    linalg.multiply(target, inverse_root, 1.0, rows, b)
    mass = dot(root, root, rows) + 1e-300
    mu, sigma, damping, length, gap = -1.0, 1.0, 1.0, 1.0, 0.0
    extra, iteration, penalty = 0, 0, 0.0
    while True:
        subtract(table, z, target, r)  # These carry the root of the weights; b and r do not.
        linalg.multiply(r, inverse_root, 1.0, rows, r)
        if iteration == 0:
            mu = 0.3 * typical(r, w, rows)
            if mu == 0:
                return 0.0, 0
            sigma = peak(r, rows) if unit else 1.0
        if unit:
            sigma = rescaled(curve, line, rows, sigma, mu, 1e-6 if gap < 1e-3 else 1e-2)
        sums = expand(curve, (r, y, b, w, slope, bend), rows, sigma, mu, 1 - damping)
        level, pace, rounding, strength = sums
        strength = math.sqrt(strength)
        linalg.multiply(slope, root, 1.0, rows, scaled)
        beta = unit * sigma / pace if unit else 1.0
        pull(table, scaled, g)
        fill(H, d * width, 0.0)
        if ridged:
            linalg.product(P, width, d, z, Pz)
            penalty = dot(z, Pz, d) / 2
            add(g, Pz, -sigma / beta, d, g)
            add(H, P, sigma * sigma / beta, d * width, H)
        add_gram(table, bend, H, width)
        cholesky(H, width, d)
        cholesky_solve(H, width, d, g, dz)
        decrement, gradient = dot(g, dz, d), math.sqrt(dot(g, g, d))
        subtract(table, dz, nothing, u)
        linalg.multiply(u, inverse_root, -1.0, rows, u)
        linalg.multiply(bend, u, -1.0, rows, y)
        add(y, slope, 1.0, rows, y)
        add(nothing, dz, sigma, d, dz)
        if ridged:
            linalg.product(P, width, d, dz, Pdz)

        value = (unit * sigma if unit else level) + penalty
        noise = EPS * (2 * beta * rounding / sigma + 8 * value)
        excess = beta * (decrement + mu / sigma * math.sqrt(mass) * strength) - noise
        gap = 0.0 if value <= noise else excess / value + max(1 - limit / peak(y, rows), 0.0)
        size_z = math.sqrt(dot(z, z, d))
        done = gap <= tol
        extra += done
        if done and polish and extra <= patience and value > noise:
            done = math.sqrt(dot(dz, dz, d)) <= EPS**0.7 * size_z or gradient <= 16 * EPS * strength
        if done or iteration >= max_iter or not value + decrement < math.inf:
            break
        iteration += 1
        damping = min(max(0.1 * gradient / strength, EPS**0.6), 1.0)

        tilt, curving = dot(dz, Pz, d) / beta, dot(dz, Pdz, d) / beta
        tried = length, sigma, mu, math.inf
        t, length = search(curve, line, rows, tried, (level, decrement, tilt, curving))
        add(z, dz, t, d, z)
        scale = sigma * decrement * n / (max(d, 1) * math.sqrt(mass) * strength)
        if t > 0.5 or scale < 0.01 * mu:
            mu = max(min(0.2 * mu, scale), 1e-3 * EPS * size_z / math.sqrt(mass), EPS * mu, 1e-300)

    add(nothing, y, beta / sigma, rows, dual)
    return gap, iteration
