"""The start and end of every small solve: into an orthonormal basis, and back.

A `Frame` is (Q, R, P, scale, order, rows, pitch, n, width, d). Q has the table's n rows, padded to
a multiple of eight, then one row for each ridge term. As in `problem/basis.py`, dependent columns
come last and R has the rows of the identity there. P is the Gram matrix of Q's ridge rows.
"""

import math
from typing import Any

from .jit.compiler import routine
from .jit.tracing import Pointer, traced
from .linalg import dot, fill, peak, pull, remove, subtract

Frame = tuple[Pointer, Pointer, Pointer, Pointer, Pointer, Pointer, int, int, int, int]

VECTORS = 13
"""Row-length vectors that a solver may use."""
SHORT_VECTORS = 10


def sizes(n: int, d: int) -> tuple[int, int, int]:
    """The pitch of Q's columns, the width of d x d matrices, and the scratch space needed."""
    width = -(-d // 8) * 8 + 8
    pitch = (-(-n // 8) * 8 + width) | 8  # An odd number of cache lines spreads over the sets.
    return pitch, width, (width + 1 + VECTORS) * pitch + (4 * width + 2 + SHORT_VECTORS) * width


@traced
def carve(work: Pointer, pitch: int, n: int, width: int, d: int) -> tuple[Any, ...]:
    """Lay out scratch space: a frame, then the solver's vectors, two matrices and short vectors."""
    rows = work + width * pitch
    R = rows + (1 + VECTORS) * pitch
    scale = R + 4 * width * width
    frame = work, R, R + width * width, scale, scale + width, rows, pitch, n, width, d
    return frame, rows + pitch, R + 2 * width * width, scale + 2 * width


@routine
def _equilibrate(frame: Frame, shift: Pointer, norms: Pointer) -> bool:
    """Scale columns to unit norm, counting what was subtracted from them. False if not finite."""
    Q, _R, _P, scale, order, rows, pitch, n, _width, d = frame
    mass = math.sqrt(dot(rows, rows, n))
    for j in range(d):
        column, floor = Q + j * pitch, abs(shift[j]) * mass
        top = peak(column, pitch) + floor
        if not top < math.inf:
            return False
        top = top if top > 1e-300 else 1.0
        top = 2.0 ** math.floor(math.log2(top))  # A power of two scales exactly.
        norm = remove(column, column, 0.0, 1 / top, pitch)
        size = math.sqrt(norm * norm + (floor / top) ** 2) + 1e-300
        scale[j], order[j], norms[j], norms[d + j] = top, j, norm / size, size
    return True


@routine
def _swap(a: Pointer, b: Pointer, count: int, step: int) -> None:
    for i in range(0, count * step, step):
        a[i], b[i] = b[i], a[i]


@routine
def _orthonormalise(frame: Frame, tol: float, norms: Pointer, spare: Pointer) -> int:
    """Modified Gram-Schmidt that takes the first column near the largest. Returns the rank."""
    Q, R, _P, scale, _order, _rows, pitch, _n, width, d = frame
    sizes, rank = norms + d, 0
    fill(R, d * width, 0.0)
    while rank < d:
        top, pivot = 0.0, rank
        for j in range(rank, d):
            top = max(top, norms[j])
        if top <= tol:
            break
        while norms[pivot] < top / 2 or norms[pivot] <= tol:
            pivot += 1
        q = Q + rank * pitch
        if pivot != rank:
            _swap(q, Q + pivot * pitch, pitch, 1)
            _swap(R + rank, R + pivot, rank, width)
            _swap(norms + rank, norms + pivot, 2, d)
            _swap(scale + rank, scale + pivot, 2, width)  # `order` follows `scale`.
        norm = norms[rank] * sizes[rank]
        if norms[rank] < 0.5:  # Enough has cancelled that orthogonality needs a second pass.
            pull((Q, pitch, pitch, rank), q, spare)
            fill(spare + rank, 4, 0.0)
            subtract((Q, pitch, pitch, rank), spare, q, q)
            for j in range(rank):
                R[j * width + rank] += spare[j]
            norm = math.sqrt(dot(q, q, pitch))
            norms[rank] = norm / sizes[rank]
            if norms[rank] <= tol:
                continue
        remove(q, q, 0.0, 1 / norm, pitch)
        R[rank * width + rank] = norm
        pull((q + pitch, pitch, pitch, d - rank - 1), q, spare)
        for j in range(rank + 1, d):
            R[rank * width + j] = spare[j - rank - 1]
            norms[j] = remove(Q + j * pitch, q, spare[j - rank - 1], 1.0, pitch) / sizes[j]
        rank += 1
    fill(Q + rank * pitch, (d - rank) * pitch, 0.0)
    for j in range(rank, d):
        R[j * width + j] = 1.0
    return rank


@routine
def coefficients(frame: Frame, z: Pointer, count: int, out: Pointer, step: int) -> None:
    """Write the coefficients for the first `count` coordinates z, which this overwrites."""
    _Q, R, _P, scale, order, _rows, _pitch, _n, width, d = frame
    fill(z + count, d - count, 0.0)
    for j in range(d - 1, -1, -1):
        if j < count:
            row = R + (j * width + j)
            z[j] = (z[j] - dot(row + 1, z + (j + 1), count - j - 1)) / row[0]
        out[int(order[j]) * step] = z[j] / scale[j]


@routine
def coordinates(frame: Frame, rank: int, x: Pointer, z: Pointer) -> None:
    _Q, R, _P, scale, order, _rows, _pitch, _n, width, d = frame
    for j in range(d):
        z[j] = x[int(order[j])] * scale[j]
    for j in range(d):
        z[j] = dot(R + (j * width + j), z + j, d - j) if j < rank else 0.0


@routine
def factor(frame: Frame, table: Any, tol: float, spare: Pointer, T: Pointer) -> int:
    """Load A times `rows`, over the diagonal `roots`; orthonormalise; write the basis T.

    Returns the rank, or -1 if A is not finite.
    """
    Q, _R, P, _scale, order, rows, pitch, n, width, d = frame
    (A, strides, roots, shift), tail = table, (n + 7) // 8 * 8
    for first in range(0, n, 64):
        for j in range(d):
            for i in range(first, min(n, first + 64)):
                Q[j * pitch + i] = A[i * strides[0] + j * strides[1]] * rows[i]
    for j in range(d):
        fill(Q + (j * pitch + n), pitch - n, 0.0)
        Q[j * pitch + tail + j] = roots[j]
    fill(Q + d * pitch, 4 * pitch, 0.0)
    norms, z = spare, spare + 2 * width
    if not _equilibrate(frame, shift, norms):
        fill(T, d * d, 0.0)
        return -1
    rank = _orthonormalise(frame, tol, norms, z)
    for j in range(d):
        pull((Q + tail, pitch, width, d), Q + (j * pitch + tail), P + j * width)
        fill(z, j, 0.0)
        z[j] = 1.0
        coefficients(frame, z, j + 1, T + j, d)
        for i in range(rank if j >= rank else 0):
            # Noise in a null vector would be magnified by a column of a much smaller scale.
            if abs(z[i]) * norms[d + i] <= tol * norms[d + j]:
                T[int(order[i]) * d + j] = 0.0
    return rank
