"""`solvers/rowwise.py` inside kernels: on one small problem's padded vectors, and on tall ones."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .curves import HUBER, Curve, conjugate, evaluate, huber
from .jit.compiler import kernel, routine
from .jit.memory import Buffer, allocate, buffer, lanewise, pointers, scratch
from .jit.simd import (
    Pointer,
    absolute,
    load,
    load_first,
    maximum,
    minimum,
    sqrt,
    store,
    store_first,
    total,
    where,
    zeros,
)
from .jit.threads import parallel

ALONG, EXPAND, DUALITY = range(3)
_CHUNK, _PART = 256, 2**15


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
def expand(
    curve: Curve, vectors: tuple[Pointer, ...], rows: int, sigma: float, mu: float, trust: float
) -> tuple[float, float, float, float, float]:
    r, y, b, w, slope, bend = vectors
    levels, paces, roundings, forces, spreads = zeros(r), zeros(r), zeros(r), zeros(r), zeros(r)
    scale, floor = 1 / sigma, (mu / sigma) ** 2 + 1e-300
    for i in range(0, rows, 8):
        x, wi, bi = load(r, i) * scale, load(w, i), load(b, i)
        size = sqrt(x * x + floor)
        f, force, curvature = huber(size, curve[2]) if curve[0] == HUBER else evaluate(curve, size)
        inverse = 1.0 / (size * force + 1e-300)
        cosine = x * force * inverse
        doubt = force - maximum(minimum(load(y, i), force), force * -1.0) * cosine * trust
        store(bend, i, curvature + doubt * maximum((force - curvature * size) * inverse, 0.0))
        store(slope, i, force * cosine)
        levels, paces = levels + f * wi, paces + force * size * wi
        roundings = roundings + force * wi * (absolute(bi) + absolute(bi - load(r, i)))
        forces, spreads = forces + force * force * wi, spreads + size * size * wi
    return total(levels), total(paces), total(roundings), total(forces), total(spreads)


@routine
def duality(
    curve: Curve, vectors: tuple[Pointer, ...], rows: int, shrink: float
) -> tuple[float, float]:
    r, y, w = vectors
    conjugates, products = zeros(r), zeros(r)
    for i in range(0, rows, 8):
        conjugates = conjugates + conjugate(curve, absolute(load(y, i)) * shrink) * load(w, i)
        products = products + load(y, i) * load(r, i) * load(w, i)
    return total(conjugates), total(products)


@kernel
def _tall(
    buffers: tuple[Buffer, ...], shape: Any, curve: Any, numbers: Any, start: int, stop: int
) -> None:
    """Copy a chunk at a time into padded vectors, with zeros where there is no weight."""
    one, two, three, weights, slope, bend, sums, work = pointers(buffers)
    mode, n, two_step, w_step = shape
    r, y, b, w = work, work + _CHUNK, work + 2 * _CHUNK, work + 3 * _CHUNK
    for part in range(start, stop):
        out = sums + 5 * part
        for first in range(part * _PART, min(n, (part + 1) * _PART), _CHUNK):
            rows = min(_CHUNK, n - first)
            for i in range(0, rows, 8):
                wi = load_first(weights + (first + i) * w_step, rows - i)
                store(w, i, wi)
                store(r, i, where(wi > 0.0, load_first(one + (first + i), rows - i), 0.0))
                store(
                    y, i, where(wi > 0.0, load_first(two + (first + i) * two_step, rows - i), 0.0)
                )
                store(b, i, where(wi > 0.0, load_first(three + (first + i), rows - i), 0.0))
            found = 0.0, 0.0, 0.0, 0.0, 0.0
            if mode == ALONG:
                level, pace, fall = along(
                    curve, (r, y, w), rows, numbers[0], numbers[1], numbers[2]
                )
                found = level, pace, fall, 0.0, 0.0
            elif mode == DUALITY:
                level, pace = duality(curve, (r, y, w), rows, numbers[0])
                found = level, pace, 0.0, 0.0, 0.0
            else:
                made = w + _CHUNK
                found = expand(
                    curve,
                    (r, y, b, w, made, made + _CHUNK),
                    rows,
                    numbers[0],
                    numbers[1],
                    numbers[2],
                )
                for i in range(0, rows, 8):
                    store_first(slope + (first + i), rows - i, load(made, i))
                    store_first(bend + (first + i), rows - i, load(made, _CHUNK + i))
            for j in range(5):
                out[j] += found[j]


def over_rows(
    mode: int, curve: Curve, vectors: Sequence[Tensor], w: Tensor, numbers: Sequence[float]
) -> tuple[Tensor, Tensor, Tensor]:
    """The five sums of one of the routines above, and the vectors that `expand` makes."""
    n, parts = len(w), -(-len(w) // _PART)
    slope, bend = (allocate((n if mode == EXPAND else 0,), torch.float64) for _ in range(2))
    sums, (two, two_step), (w, w_step) = w.new_zeros(parts, 5), lanewise(vectors[1]), lanewise(w)
    one, three = vectors[0].contiguous(), vectors[2 if mode == EXPAND else 0].contiguous()
    buffers = tuple(map(buffer, (one, two, three, w, slope, bend, sums)))
    shape, given = (mode, n, two_step, w_step), (*numbers, 0.0, 0.0)[:3]

    def task(start: int, stop: int) -> None:
        _tall((*buffers, scratch(6 * _CHUNK)), shape, curve, given, start, stop)

    parallel(task, parts, 4 * n)
    return sums.sum(0), slope, bend
