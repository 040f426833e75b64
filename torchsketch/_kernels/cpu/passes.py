"""Single passes over a tall table [A - shift, 1], whatever its type and memory order.

Each pass copies a few rows at a time into a float64 tile whose rows are padded to whole vectors.
The rows are cut into parts by shape alone, and each part sums into an output of its own.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .compiler import kernel, routine
from .generator import below, child, with_sign
from .memory import Buffer, allocate, buffer, pointers, scratch
from .simd import Pointer, Vector, lanes, load, load_doubles, prefetch, store, total, where, zeros
from .threads import parallel
from .tiling import add_parts
from .tracing import traced

PREDICT, SQUARES, SIGNS, PULL = range(4)
DIRECTIONS = 16


@routine
def _load(A: Pointer, shift: Pointer, shape: Any, first: int, count: int, tile: Pointer) -> None:
    _n, d, width, height, _parts, down, across = shape
    A = A + first * down
    if across == 1:
        ahead = max(1, 2048 // (d + 1)) * down
        for i in range(count):
            row, out = A + i * down, tile + i * width
            for j in range(0, width, 8):
                prefetch(row + (ahead + j))
                store(out, j, load_doubles(row + j, d - j) - load(shift, j))
        return
    for j in range(d):
        column, value = A + j * across, shift[j]
        for i in range(0, count, lanes(A)):
            prefetch(column + (i + 2 * height) * down)
        for i in range(count):
            tile[i * width + j] = column[i * down] - value
    if d < width:
        for i in range(count):
            tile[i * width + d] = -shift[d]


@kernel
def _sweep(
    buffers: tuple[Buffer, ...], shape: Any, mode: int, given: Any, start: int, stop: int
) -> None:
    A, shift, x, b, w, inverse, out, scores, sums, tile = pointers(buffers)
    n, _d, width, height, parts, _down, _across = shape
    b_step, w_step, low, high = given
    y = tile + height * width
    for part in range(start, stop):
        g, end, value, size = sums + part * (width + 8), n * (part + 1) // parts, 0.0, 0.0
        for first in range(n * part // parts, end, height):
            count = min(height, end - first)
            _load(A, shift, shape, first, count, tile)
            for i in range(count if mode != PULL else 0):
                products = load(tile, i * width) * load(x, 0)
                for j in range(8, width, 8):
                    products = products + load(tile, i * width + j) * load(x, j)
                y[i] = total(products)
            if mode == PREDICT:
                for i in range(count):
                    out[first + i] = y[i]
                continue
            near, far = 0.0, 0.0
            for i in range(count):
                target, weight = b[(first + i) * b_step], w[(first + i) * w_step]
                r = target if mode == PULL else target - y[i]
                far += weight * (abs(target) + abs(y[i]))
                if mode == SIGNS:
                    scores[first + i] = r * inverse[first + i]
                    y[i] = weight * where(scores[first + i] < 0, low, high)
                else:
                    y[i] = weight * r
                near += y[i] * r
            value, size = value + near, size + far
            for j in range(0, width, 8):
                even, odd = zeros(g), zeros(g)
                for i in range(0, count - 1, 2):
                    even = even + load(tile, i * width + j) * y[i]
                    odd = odd + load(tile, (i + 1) * width + j) * y[i + 1]
                if count % 2:
                    even = even + load(tile, (count - 1) * width + j) * y[count - 1]
                store(g, j, load(g, j) + (even + odd))
        g[width], g[width + 1] = value, size


@traced
def _blank(p: Pointer) -> list[Vector]:
    return [zeros(p)] * 8


@traced
def _project(sums: Any, rows: Pointer, width: int, T: Pointer) -> list[Vector]:
    halves = load(T, 0), load(T, 8)
    return [sums[k] + halves[k % 2] * rows[width * (k // 2)] for k in range(8)]


@traced
def _put_norms(out: Pointer, sums: Any) -> None:
    for i in range(4):
        out[i] = total(sums[2 * i] * sums[2 * i] + sums[2 * i + 1] * sums[2 * i + 1])


@kernel
def _norms(buffers: tuple[Buffer, ...], shape: Any, columns: int, start: int, stop: int) -> None:
    A, shift, T, out, tile = pointers(buffers)
    n, _d, width, height, parts, _down, _across = shape
    squares = tile + height * width
    for part in range(start, stop):
        end = n * (part + 1) // parts
        for first in range(n * part // parts, end, height):
            count = min(height, end - first)
            _load(A, shift, shape, first, count, tile)
            for i in range(0, count, 4):
                sums = _blank(T)
                for j in range(columns):
                    sums = _project(sums, tile + (i * width + j), width, T + j * DIRECTIONS)
                _put_norms(squares + i, sums)
            for i in range(count):
                out[first + i] = math.sqrt(squares[i])


@kernel
def _sketch(buffers: tuple[Buffer, ...], shape: Any, given: Any, start: int, stop: int) -> None:
    A, shift, scale, sums, tile = pointers(buffers)
    n, _d, width, height, parts, _down, _across = shape
    key, offset, m, nnz, scale_step = given
    band = m // nnz
    for part in range(start, stop):
        out, end = sums + part * m * width, n * (part + 1) // parts
        for first in range(n * part // parts, end, height):
            count = min(height, end - first)
            _load(A, shift, shape, first, count, tile)
            for i in range(count):
                column, row = child(key, offset + first + i), tile + i * width
                for k in range(nnz):
                    bits = child(column, k) if k else column
                    target = out + (k * band + below(bits, band)) * width
                    value = with_sign(bits, scale[(first + i) * scale_step])
                    for j in range(0, width, 8):
                        store(target, j, load(target, j) + load(row, j) * value)


class Table:
    """One dense table (n, d) on the CPU. Vectors given to it are float64."""

    def __init__(self, A: Tensor, shift: Tensor | None, intercept: bool) -> None:
        self.A, (self.n, self.d) = A, A.shape
        self.columns = self.d + intercept
        self.width = -(-self.columns // 8) * 8
        self.height = max(4, min(64, 2048 // self.width // 4 * 4))
        self.shift = self._padded(A.new_zeros(0) if shift is None else shift)
        if intercept:
            self.shift[self.d] = -1.0

    def _padded(self, x: Tensor) -> Tensor:
        out = self.A.new_zeros(self.width, dtype=torch.float64)
        out[: len(x)] = x
        return out

    def _run(self, run: Any, parts: int, tensors: tuple[Tensor, ...], *args: Any) -> None:
        buffers = tuple(map(buffer, (self.A, self.shift, *tensors)))
        shape = self.n, self.d, self.width, self.height, parts, *self.A.stride()

        def task(start: int, stop: int) -> None:
            tile = scratch(self.height * (self.width + 1), zero=True)
            run((*buffers, tile), shape, *args, start, stop)

        parallel(task, parts, self.n * self.width / 2)

    @property
    def _parts(self) -> int:
        return max(1, min(64, self.n * self.width // 2**17))

    def sweep(
        self,
        mode: int,
        x: Tensor,
        b: Tensor,
        w: Tensor,
        slopes: tuple[float, float] = (0.0, 0.0),
        inverse: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """A vector over the rows, and [A^T y, y . r, sum w (abs(b) + abs(A x))] for r = b - A x.

        PREDICT gives the vector A x. SQUARES has y = w r, and PULL y = w b. SIGNS has y = w times
        r's slope, and gives the vector r * `inverse` in float32.
        """
        out = allocate((self.n if mode == PREDICT else 0,), torch.float64)
        scores = allocate((self.n if mode == SIGNS else 0,), torch.float32)
        sums = out.new_zeros(self._parts, self.width + 8)
        tensors = self._padded(x), b, w, scores if inverse is None else inverse, out, scores, sums
        self._run(_sweep, self._parts, tensors, mode, (b.stride(0), w.stride(0), *slopes))
        sums = sums.sum(0)
        totals = torch.cat([sums[: self.columns], sums[self.width : self.width + 2]])
        return scores if mode == SIGNS else out, totals

    def norms(self, T: Tensor) -> Tensor:
        """The float32 norm of each row times T, which has at most `DIRECTIONS` columns."""
        out = allocate((self.n,), torch.float32)
        T = torch.nn.functional.pad(T, (0, DIRECTIONS - T.shape[1])).contiguous()
        self._run(_norms, self._parts, (T, out), self.columns)
        return out

    def sketch(self, key: int, offset: int, m: int, nnz: int, scale: Tensor) -> Tensor:
        """`portable.sparse` of the table, for m a multiple of nnz."""
        parts = max(1, min(8, self.n // (8 * m)))
        sums = allocate((parts, m, self.width), torch.float64, zero=True)
        self._run(_sketch, parts, (scale, sums), (key, offset, m, nnz, scale.stride(0)))
        return add_parts(sums)[:, : self.columns]
