"""`losses/curves.py` for vectors of positive numbers, inside kernels."""

from typing import Any

from .jit.compiler import routine
from .jit.simd import Vector, absolute, exp, log, maximum, minimum, sqrt, where
from .jit.tracing import traced

HUBER, POWER, HYPERBOLA, FAIR = range(4)
Curve = tuple[int, float, float]
"""The kind, p and theta. An uncapped power has an infinite theta."""


@traced
def _above_log(x: Vector) -> Vector:
    s = x / (2 + x)
    u = s * s
    series = s * (x - u * (2 / 3 + u * (2 / 5 + u * (2 / 7 + u * (2 / 9 + u * (2 / 11))))))
    return where(absolute(x) < 0.1, series, x - log(1 + x))


@traced
def huber(t: Vector, theta: Any) -> tuple[Vector, Vector, Vector]:
    inner = minimum(t, theta)
    return inner * (t - inner * 0.5), inner, where(t > theta, t * 0.0, 1.0)


@routine
def evaluate(curve: Curve, t: Vector) -> tuple[Vector, Vector, Vector]:
    """f, f' and f''."""
    kind, p, theta = curve
    if kind == POWER:
        inner = minimum(t, theta)
        slope = exp(log(inner) * (p - 1))
        return slope * (t - inner * (1 - 1 / p)), slope, where(t > theta, 0.0, slope * (p - 1) / t)
    if kind == HYPERBOLA:
        root = sqrt(1.0 + t * t * 0.5)
        inverse = 1.0 / root
        return t * t / (1.0 + root), t * inverse, inverse * inverse * inverse
    if kind == FAIR:
        inverse = theta / (theta + t)
        return _above_log(t * (1 / theta)) * (theta * theta), t * inverse, inverse * inverse
    return huber(t, theta)


@routine
def conjugate(curve: Curve, y: Vector) -> Vector:
    kind, p, theta = curve
    if kind == POWER:
        return exp(log(y + 1e-300) * (p / (p - 1))) * (1 - 1 / p)
    if kind == HYPERBOLA:
        return y * y / (1.0 + sqrt(maximum(1.0 - y * y * 0.5, 0.0)))
    if kind == FAIR:
        return _above_log(minimum(y * (1 / theta), 1 - 2.0**-52) * -1.0) * (theta * theta)
    return y * y * 0.5
