"""Dense algebra for one small float64 table, inside a kernel.

A table is (Q, pitch, rows, columns): column j starts at Q + j * pitch. It has zeros up to a
multiple of eight rows and of four columns, so no loop here needs a remainder.
"""

from typing import Any

from .jit.compiler import routine
from .jit.simd import largest, load, load_first, sqrt, store, store_first, total, totals, zeros
from .jit.tracing import Pointer, Vector, traced

Table = tuple[Pointer, int, int, int]
EPS = 2.0**-52


@routine
def fill(p: Pointer, count: int, value: float) -> None:
    for i in range(0, count, 8):
        store_first(p + i, count - i, zeros(p) + value)


@routine
def add(source: Pointer, change: Pointer, factor: float, count: int, out: Pointer) -> None:
    """out = source + factor * change, up to the next multiple of eight."""
    for i in range(0, count, 8):
        store(out, i, load(source, i) + load(change, i) * factor)


@routine
def multiply(a: Pointer, b: Pointer, factor: float, count: int, out: Pointer) -> None:
    for i in range(0, count, 8):
        store(out, i, load(a, i) * load(b, i) * factor)


@routine
def dot(a: Pointer, b: Pointer, count: int) -> float:
    sums = zeros(a)
    for i in range(0, count, 8):
        sums = sums + load_first(a + i, count - i) * load_first(b + i, count - i)
    return float(total(sums))


@routine
def subtract(table: Table, z: Pointer, source: Pointer, out: Pointer) -> None:
    """out = source - Q z."""
    Q, pitch, rows, columns = table
    for j in range(0, max(columns, 1), 4):
        q, z0, z1, z2, z3 = Q + j * pitch, z[j], z[j + 1], z[j + 2], z[j + 3]
        for i in range(0, rows, 8):
            near = load(q, i) * z0 + load(q, pitch + i) * z1
            far = load(q, 2 * pitch + i) * z2 + load(q, 3 * pitch + i) * z3
            store(out, i, load(source, i) - (near + far))
        source = out


_blank_4: Any = traced(lambda p: [zeros(p)] * 4)
_blank_16: Any = traced(lambda p: [zeros(p)] * 16)


@traced
def _add_4(sums: Any, q: Pointer, pitch: int, y: Vector) -> list[Vector]:
    return [sums[j] + load(q, pitch * j) * y for j in range(4)]


@traced
def _add_16(sums: Any, left: Pointer, right: Pointer, pitch: int, weight: Vector) -> list[Vector]:
    a = [load(left, pitch * j) * weight for j in range(4)]
    b = [load(right, pitch * j) for j in range(4)]
    return [sums[j] + a[j // 4] * b[j % 4] for j in range(16)]


@traced
def _put_4(out: Pointer, sums: Any) -> None:
    store(out, 0, totals(sums * 2).shuffle([0, 1, 2, 3]))


@traced
def _add_tile(out: Pointer, pitch: int, sums: Any) -> None:
    for half in range(2):
        both = totals(sums[8 * half : 8 * half + 8])
        for row in range(2):
            place = out + pitch * (2 * half + row)
            values = both.shuffle(list(range(4 * row, 4 * row + 4)))
            store(place, 0, load(place).shuffle([0, 1, 2, 3]) + values)


@routine
def pull(table: Table, y: Pointer, out: Pointer) -> None:
    """out = Q^T y."""
    Q, pitch, rows, columns = table
    for j in range(0, columns, 4):
        sums = _blank_4(Q)
        for i in range(0, rows, 8):
            sums = _add_4(sums, Q + (j * pitch + i), pitch, load(y, i))
        _put_4(out + j, sums)


@routine
def add_gram(table: Table, weights: Pointer, H: Pointer, width: int) -> None:
    """Add Q^T diag(weights) Q to the lower triangle of H, whose rows are `width` apart."""
    Q, pitch, rows, columns = table
    for first in range(0, rows, 512):
        for j in range(0, columns, 4):
            for k in range(0, j + 1, 4):
                sums = _blank_16(Q)
                for i in range(first, min(rows, first + 512), 8):
                    left, right = Q + (j * pitch + i), Q + (k * pitch + i)
                    sums = _add_16(sums, left, right, pitch, load(weights, i))
                _add_tile(H + (j * width + k), width, sums)


@routine
def cholesky(H: Pointer, width: int, d: int) -> None:
    """Factor a semidefinite H in place. The diagonal holds reciprocals."""
    jitter = 0.0
    for j in range(d):
        jitter = max(jitter, 4 * EPS * H[j * width + j])
    for j in range(d):
        row = H + j * width
        for k in range(j):
            row[k] = (row[k] - dot(row, H + k * width, k)) * H[k * width + k]
        row[j] = 1 / sqrt(max(row[j] + jitter - dot(row, row, j), jitter) + 1e-300)


@routine
def cholesky_solve(H: Pointer, width: int, d: int, g: Pointer, out: Pointer) -> None:
    for j in range(d):
        out[j] = (g[j] - dot(H + j * width, out, j)) * H[j * width + j]
    for j in range(d - 1, -1, -1):
        row = H + j * width
        value = out[j] * row[j]
        out[j] = value
        for k in range(0, j, 8):
            store_first(out + k, j - k, load(out, k) - load(row, k) * value)


@routine
def product(P: Pointer, width: int, d: int, z: Pointer, out: Pointer) -> None:
    """out = P z, for a full matrix P."""
    for j in range(d):
        out[j] = dot(P + j * width, z, d)


@routine
def peak(p: Pointer, rows: int) -> float:
    """The largest absolute entry, or NaN if any is not finite."""
    top, poison = zeros(p), zeros(p)
    for i in range(0, rows, 8):
        top, poison = max(top, abs(load(p, i))), poison + load(p, i) * 0.0
    return float(largest(top) + total(poison))


@routine
def remove(target: Pointer, q: Pointer, amount: float, factor: float, rows: int) -> float:
    """target = factor * target - amount * q; returns its norm."""
    sums = zeros(q)
    for i in range(0, rows, 8):
        value = load(target, i) * factor - load(q, i) * amount
        store(target, i, value)
        sums = sums + value * value
    return float(sqrt(total(sums)))
