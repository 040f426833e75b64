"""The formulas of `backends/generator.py`, for scalars and vectors inside kernels."""

from typing import Any

from ..generator import GOLDEN, MIX_1, MIX_2
from .jit.simd import exp, log, minimum, quarter_sine, sqrt, zeros
from .jit.tracing import F32, I32, I64, Pointer, Vector, traced


@traced
def child(key: Any, index: Any) -> Any:
    bits = (index + 1) * GOLDEN + key
    bits = (bits ^ (bits >> 30)) * MIX_1
    bits = (bits ^ (bits >> 27)) * MIX_2
    return bits ^ (bits >> 31)


@traced
def children(key: Any, first: Any, like: Pointer) -> Vector:
    """`child` for as many consecutive indices as `like` has lanes."""
    return child(key, key.constant(I64, list(range(like.lanes))) + first)


@traced
def below(bits: Any, bound: Any) -> Any:
    return ((bits & 0xFFFFFFFF) * bound) >> 32


@traced
def with_sign(bits: Any, value: Any) -> Any:
    """`value`, negated where the top bit is set. A branch here would be wrong half the time."""
    integer = I32 if value.element == F32 else I64
    top = (bits >> (bits.element.width - 1)).to(integer) << (integer.width - 1)
    return (top ^ value.view(integer)).view(value.element)


@traced
def parity(bits: Any) -> Any:
    """An integer whose top bit is the parity of `bits`."""
    return bits.unary("ctpop") << 63


def _uniform(bits: Vector, element: Any) -> Vector:
    return ((bits.to(I32) & (2**23 - 1)).to(element) + 0.5) * 2.0**-23


def _angle(half: Vector, element: Any) -> tuple[Vector, Vector]:
    count = half & (2**30 - 1)
    return (count.to(element) + 0.5) * 2.0**-30, ((2**30 - 1 - count).to(element) + 0.5) * 2.0**-30


@traced
def gaussian(bits: Vector, like: Pointer) -> tuple[Vector, Vector]:
    high = (bits >> 32).to(I32)
    radius = sqrt(-2 * log(_uniform(bits, like.element)))
    t, rest = _angle(high, like.element)
    first, second = radius * quarter_sine(t), radius * quarter_sine(rest)
    return with_sign(high, first), with_sign(high << 1, second)


@traced
def cauchy(bits: Vector, like: Pointer) -> list[Vector]:
    values = []
    for half in (bits.to(I32), (bits >> 32).to(I32)):
        t, rest = _angle(half, like.element)
        values.append(with_sign(half, quarter_sine(t) / quarter_sine(rest)))
    return values


@traced
def exponential(bits: Vector, like: Pointer) -> Vector:
    return log(_uniform(bits, like.element)) * -1


@traced
def stable(bits: Vector, like: Pointer, p: Any) -> Vector:
    high = (bits >> 32).to(I32)
    t, rest = _angle(high, like.element)
    lead = quarter_sine(minimum(p * t, (2 - p) + p * rest))
    ratio = exponential(bits, like) / quarter_sine((2 - p) + (p - 1) * rest)
    power = ((p - 1) * log(ratio) - log(quarter_sine(rest))) * (zeros(like) + 1 / p)
    return with_sign(high, lead * exp(power))
