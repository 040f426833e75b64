"""Whole small solves as kernels, one problem a thread.

Each kernel takes the same arguments. Member i is target i % k of table i // k, and a run of members
with one table factors it once. A solver leaves its dual in the second of its vectors.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from .basis import carve, coefficients, coordinates, factor, sizes
from .interior_point import interior_point
from .jit.compiler import kernel, pointers, routine
from .jit.memory import buffer, scratch
from .jit.threads import parallel
from .jit.tracing import traced
from .linalg import dot, fill, peak, pull, subtract
from .newton import newton
from .rowwise import describe


@traced
def _open(given: Any, shape: Any) -> tuple[Any, ...]:
    _, n, d, pitch, width = shape
    frame, *work = carve(given[-1], pitch, n, width, d)
    return frame, work


@routine
def _begin(given: Any, shape: Any, options: Any, member: int, rank: int) -> Any:
    """Load a member, with its table unless `rank` is its. Returns that, and if all is finite."""
    A, b, scales, roots, shift, start, _, tol, x, _, _, T, ranks, _, _, _ = given
    (k, n, d, pitch, width), (started, strides, _, _) = shape, options
    frame, (target, _, z) = _open(given, shape)
    table, rows = member // k, frame[5]
    if rank == -2 or member % k == 0:
        for i in range(n):
            rows[i] = scales[table * strides[6] + i * strides[7]]
        fill(rows + n, pitch - n, 0.0)
        # Another thread may be writing the same basis, so only a table's first member keeps it.
        basis = T + table * d * d if member % k == 0 else frame[2] + width * width
        source = A + table * strides[0], strides[1:3], roots + table * d, shift + table * d
        rank = factor(frame, source, tol[table], z, basis)
        ranks[table] = rank if rank >= 0 else d
    column = b + (table * strides[3] + member % k * strides[4])
    for i in range(n):
        target[i] = column[i * strides[5]] * rows[i]
    fill(target + n, pitch - n, 0.0)
    fill(z, 10 * width, 0.0)
    if rank < 0 or not peak(target, pitch) < math.inf:
        fill(x + member * d, d, math.nan)
        return rank, False
    if started:
        coordinates(frame, rank, start + member * d, z)
    else:
        pull((frame[0], pitch, pitch, rank), target, z)
    return rank, True


@routine
def _end(given: Any, shape: Any, member: int, rank: int, result: tuple[float, int]) -> None:
    frame, work = _open(given, shape)
    coefficients(frame, work[2], rank, given[8] + member * shape[2], 1)
    given[14][member], given[10][member] = result
    for i in range(shape[1]):
        given[9][member * shape[1] + i] = work[0][shape[3] + i]


@kernel
def least_squares(
    buffers: Any, shape: Any, options: Any, source: Any, start: int, stop: int
) -> None:
    given = pointers(buffers)
    (frame, (r, change, z)), (k, n, d, pitch, _), strides = _open(given, shape), shape, options[1]
    rank, rows = -2, frame[5]
    for member in range(start, stop):
        rank, finite = _begin(given, shape, options, member, rank)
        if finite:
            table, x, size = (frame[0], pitch, pitch, rank), given[8] + member * d, dot(r, r, n)
            subtract(table, z, r, r)
            coefficients(frame, z, rank, x, 1)
            # One refinement. Where most of b cancels, only A itself gives the residual's digits.
            for i in range(n if dot(r, r, n) < 1e-4 * size else 0):
                row = given[0] + (member // k * strides[0] + i * strides[1])
                left = given[1][member // k * strides[3] + member % k * strides[4] + i * strides[5]]
                lost = 0.0
                for j in range(d):  # A compensated sum.
                    rest = left - row[j * strides[2]] * x[j]
                    left, lost = rest, lost + (left - rest - row[j * strides[2]] * x[j])
                r[i] = (left + lost) * rows[i]
            pull(table, r, z)
            coefficients(frame, z, rank, change, 1)
            for j in range(d):
                x[j] += change[j]


@kernel
def linear(buffers: Any, shape: Any, options: Any, source: Any, start: int, stop: int) -> None:
    given = pointers(buffers)
    (frame, work), rank = _open(given, shape), -2
    for member in range(start, stop):
        rank, finite = _begin(given, shape, options, member, rank)
        if finite:
            loss, held = given[6] + 2 * member, given[13] + member * shape[2]
            result = interior_point(frame, rank, work, loss, options[2], held)
            _end(given, shape, member, rank, result)


@kernel
def smooth(buffers: Any, shape: Any, options: Any, source: Any, start: int, stop: int) -> None:
    given = pointers(buffers)
    (frame, work), rank = _open(given, shape), -2
    for member in range(start, stop):
        rank, finite = _begin(given, shape, options, member, rank)
        if finite:
            loss = given[6] + 3 * member
            result = newton(frame, rank, work, (source, options[3], loss[0]), loss, options[2])
            _end(given, shape, member, rank, result)


def solve(method: str, curve: Any, tensors: Sequence[Any], stop: tuple[Any, ...]) -> list[Any]:
    A, b, rows, roots, shift, start, *small = tensors
    (count, k, n), d = b.shape, A.shape[-1]
    run = {"least_squares": least_squares, "interior_point": linear, "newton": smooth}[method]
    source, p = describe(curve) if run is smooth else (0, 0.0)
    shapes = (count, k, d), (count, k, n * (run is not least_squares)), (count, k), (count, d, d)
    x, dual, gap, T = (np.zeros(shape) for shape in shapes)
    iterations, rank = np.zeros((count, k), np.int64), np.zeros(count, np.int64)
    results = x, dual, iterations, T, rank, np.full((count, k, d), -1), gap
    small = [t.contiguous() for t in (roots, shift, shift if start is None else start, *small)]
    buffers = *map(buffer, (A, b, rows, *small)), *(result.ravel() for result in results)
    pitch, width, space = sizes(n, d)
    options = start is not None, (*A.stride(), *b.stride(), *rows.stride()), stop, p

    def task(first: int, last: int) -> None:
        work = scratch(space, zero=True)
        run((*buffers, work), (k, n, d, pitch, width), options, source, first, last)

    each = n * d * (4 + d / (4 * k)) if run is least_squares else 4 * n * (d * d / 8 + d + 16)
    parallel(task, count * k, count * k * each)
    found: list[Any] = [torch.from_numpy(result) for result in results]
    found[1] = None if run is least_squares else found[1]
    found[5] = found[5] if run is linear and not (stop[3] or stop[4]) else None
    return found
