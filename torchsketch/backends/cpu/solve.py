"""Whole small solves as kernels, one problem a thread.

Each kernel takes the same arguments. Member i is target i % k of table i // k, and a run of members
with one table factors it once. `loss` has three numbers a member, and `stats` gets the value, gap
and iterations.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch

from .basis import carve, coefficients, coordinates, factor, sizes
from .interior_point import interior_point, relative_gap
from .jit.compiler import kernel, routine
from .jit.memory import Buffer, buffer, pointers, scratch
from .jit.threads import parallel
from .jit.tracing import traced
from .linalg import EPS, dot, fill, peak, pull, subtract
from .newton import newton
from .rowwise import describe


@traced
def _open(given: Any, shape: Any) -> tuple[Any, ...]:
    _, n, d, pitch, width = shape
    frame, *work = carve(given[-1], pitch, n, width, d)
    return frame, work


@routine
def _begin(given: Any, shape: Any, options: Any, member: int, rank: int) -> Any:
    """Load a member, with its table if `rank` is -2. Returns the rank, and if all is finite."""
    A, b, w, roots, shift, start, _, x, stats, T, ranks, _, _, _ = given
    k, n, d, pitch, width = shape
    rank_tol, root_weights, started, strides = options[0], options[1], options[2], options[6]
    frame, (target, _, z) = _open(given, shape)
    table, rows = member // k, frame[5]
    if rank == -2:
        for i in range(n):
            weight = w[table * strides[6] + i * strides[7]]
            rows[i] = math.sqrt(weight) if root_weights else weight
        fill(rows + n, pitch - n, 0.0)
        # Another thread may be writing the same basis, so only a table's first member keeps it.
        basis = T + table * d * d if member % k == 0 else frame[2] + width * width
        source, first = A + table * strides[0], table * d
        rank = factor(frame, source, strides[1:3], roots + first, shift + first, rank_tol, z, basis)
        ranks[table] = rank if rank >= 0 else d
    source = b + (table * strides[3] + member % k * strides[4])
    for i in range(n):
        target[i] = source[i * strides[5]] * rows[i]
    fill(target + n, pitch - n, 0.0)
    fill(z, 10 * width, 0.0)
    if rank < 0 or not peak(target, pitch) < math.inf:
        fill(x + member * d, d, math.nan)
        stats[3 * member], stats[3 * member + 1], stats[3 * member + 2] = math.nan, math.nan, 0
        return rank, False
    if started:
        coordinates(frame, rank, start + member * d, z)
    else:
        pull((frame[0], pitch, pitch, rank), target, z)
    return rank, True


@routine
def _end(given: Any, shape: Any, member: int, rank: int, result: tuple[float, float, int]) -> None:
    frame, work = _open(given, shape)
    coefficients(frame, work[2], rank, given[7] + member * shape[2], 1)
    stats = given[8] + 3 * member
    stats[0], stats[1], stats[2] = result


@kernel
def least_squares(
    buffers: tuple[Buffer, ...], shape: Any, options: Any, source: Any, start: int, stop: int
) -> None:
    given = pointers(buffers)
    frame, (r, miss, z) = _open(given, shape)
    pitch, rank = shape[3], -2
    for member in range(start, stop):
        rank, finite = _begin(given, shape, options, member, rank if member % shape[0] else -2)
        if finite:
            table, noise = (frame[0], pitch, pitch, rank), 8 * EPS * math.sqrt(dot(r, r, pitch))
            subtract(table, z, r, r)
            pull(table, r, miss)  # What the residual still has in the span bounds the excess.
            for j in range(rank):
                z[j] += miss[j]
            value = math.sqrt(dot(r, r, pitch))
            gap = relative_gap(dot(miss, miss, rank) / (value + 1e-300), value, noise)
            _end(given, shape, member, rank, (value, gap, 0))


@kernel
def linear(
    buffers: tuple[Buffer, ...], shape: Any, options: Any, source: Any, start: int, stop: int
) -> None:
    given = pointers(buffers)
    frame, work = _open(given, shape)
    k, n, d, pitch, _ = shape
    rank = -2
    for member in range(start, stop):
        rank, finite = _begin(given, shape, options, member, rank if member % k else -2)
        if finite:
            loss, active = given[6] + 3 * member, given[11] + member * d
            result = interior_point(
                frame, rank, work, (loss[0], loss[1], loss[2]), options[3], active
            )
            _end(given, shape, member, rank, result)
            for i in range(n if options[4] else 0):
                given[12][member * n + i] = work[0][pitch + i]


@kernel
def smooth(
    buffers: tuple[Buffer, ...], shape: Any, options: Any, source: Any, start: int, stop: int
) -> None:
    given = pointers(buffers)
    frame, work = _open(given, shape)
    rank = -2
    for member in range(start, stop):
        rank, finite = _begin(given, shape, options, member, rank if member % shape[0] else -2)
        if finite:
            loss = given[6] + 3 * member
            curve = source, options[5], loss[0]
            result = newton(frame, rank, work, curve, (loss[1], loss[2]), options[3])
            _end(given, shape, member, rank, result)


def solve(method: str, curve: Any, tensors: Sequence[Any], stop: tuple[Any, ...]) -> list[Any]:
    A, b, w, roots, shift, start, loss, rank_tol = tensors
    (count, k, n), d = b.shape, A.shape[-1]
    run = {"least_squares": least_squares, "interior_point": linear, "newton": smooth}[method]
    source, p = describe(curve) if run is smooth else (0, 0.0)
    x, stats, T = b.new_empty(count, k, d), b.new_empty(count, k, 3), b.new_empty(count, d, d)
    rank = b.new_empty(count, dtype=torch.int64)
    active = rank.new_full((count, k, d), -1)
    dual = b.new_zeros(count, k, n * (run is linear))
    small = (t.contiguous() for t in (roots, shift, shift if start is None else start, loss))
    buffers = tuple(map(buffer, (A, b, w, *small, x, stats, T, rank, active, dual)))
    pitch, width, space = sizes(n, d)
    shape, strides = (k, n, d, pitch, width), (*A.stride(), *b.stride(), *w.stride())
    options = rank_tol, run is not linear, start is not None, stop, run is linear, p, strides

    def task(first: int, last: int) -> None:
        run((*buffers, scratch(space, zero=True)), shape, options, source, first, last)

    each = n * d * (4 + d / (4 * k)) if run is least_squares else 4 * n * (d * d / 8 + d + 16)
    parallel(task, count * k, count * k * each)
    return [x, stats, T, rank, active, dual]
