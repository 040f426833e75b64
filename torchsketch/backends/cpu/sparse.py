"""Sparse sketches: each input row is added, with a sign, to `nnz` output rows.

Along a contiguous axis, eight lines are turned on their side first, so that they too share each
hash and each addition.
"""

from typing import Any

import torch
from torch import Tensor

from ..._inputs import at_least_single
from ..portable.sketches import Span
from .generator import below, child, children, with_sign
from .jit import simd
from .jit.compiler import kernel, pointers, routine
from .jit.memory import allocate, buffer, scratch
from .jit.simd import lanes, load, load_first, load_octet, load_one, prefetch, store, store_first
from .jit.threads import parallel
from .jit.tracing import Pointer, Vector, traced
from .tiling import add_parts, by_rows, partial_sums, row_parts

CHUNK = 256
"""Columns of the sketch that are hashed at a time."""


@traced
def _place(bits: Vector, low: int, span: int, size: Vector, rows: Pointer, values: Pointer) -> None:
    store(rows, 0, below(bits, span) + low)
    store(values, 0, with_sign(bits, size))


@routine
def _entries(given: Any, scale: Pointer, n: int, first: int, chunk: Any) -> None:
    """Rows and values for the columns from `first`. Entry j of the i-th goes to j CHUNK + i."""
    rows, values, count, nnz = chunk
    key, offset, m, factor, scaled = given[0], given[1], given[2], given[4], given[6]
    for j in range(nnz):
        low = j * m // nnz
        span = (j + 1) * m // nnz - low
        for i in range(0, count, 8):
            bits, size = children(key, offset + first + i, rows), simd.octet_of(factor, values)
            if j:
                bits = child(bits, j)
            if scaled:
                size = size * simd.load_some(scale + (first + i), count - i)
            _place(bits, low, span, size, rows + (j * CHUNK + i), values + (j * CHUNK + i))


@routine
def _scatter_rows(x: Pointer, pitch: int, out: Pointer, d: int, width: int, chunk: Any) -> None:
    rows, values, count, nnz = chunk
    step = lanes(x)
    whole = width - width % step
    ahead = (1 + 32 * step // width) * pitch
    for i in range(count):
        source = x + i * pitch
        for c in range(0, width, step):
            prefetch(source + (ahead + c))
        for j in range(i, nnz * CHUNK, CHUNK):
            target, value = out + rows[j] * d, values[j]
            for c in range(0, whole, step):
                store(target, c, load(target, c) + load(source, c) * value)
            if whole < width:
                rest = width - whole
                tail = load_first(target + whole, rest) + load_first(source + whole, rest) * value
                store_first(target + whole, rest, tail)


@routine
def _gather_rows(out: Pointer, d: int, y: Pointer, width: int, chunk: Any) -> None:
    rows, values, count, nnz = chunk
    for i in range(count):
        for c in range(0, width, lanes(y)):
            sums = load_first(y + (rows[i] * d + c), width - c) * values[i]
            for j in range(CHUNK + i, nnz * CHUNK, CHUNK):
                sums = sums + load_first(y + (rows[j] * d + c), width - c) * values[j]
            store_first(out + (i * d + c), width - c, sums)


@kernel
def _across(buffers: Any, shape: Any, strides: Any, given: Any, start: int, stop: int) -> None:
    """Tasks are (part of the rows, group of members, slab of columns)."""
    x, out, scale, rows, values = pointers(buffers)
    batch, n, d, parts, group, slab, across = shape
    m, nnz, transpose = given[2], given[3], given[5]
    groups, slabs = -(-batch // group), -(-d // slab)
    for task in range(start, stop):
        part, first, column = task // (groups * slabs), task // slabs % groups, task % slabs * slab
        width, end = min(slab, d - column), n * (part + 1) // parts
        for i0 in range(n * part // parts, end, CHUNK):
            count = min(CHUNK, end - i0)
            _entries(given, scale, n, i0, (rows, values, count, nnz))
            for member in range(first * group, min(batch, (first + 1) * group)):
                tall = member * strides[0] + i0 * strides[1] + column * strides[2]
                short = ((0 if transpose else part) * batch + member) * m * d + column
                if transpose:
                    _gather_rows(out + tall, d, x + short, width, (rows, values, count, nnz))
                elif across:
                    chunk = rows, values, count, nnz
                    _scatter_rows(x + tall, strides[1], out + short, d, width, chunk)
                else:
                    for c in range(width):
                        line, chunk = x + (tall + c * strides[2]), (rows, values, count, nnz)
                        _scatter_line(line, strides[1], out + (short + c), d, chunk)


@traced
def _turn_in(x: Pointer, starts: Any, i: Any, tile: Pointer) -> None:
    """Eight entries of each of eight lines, as eight rows of a tile."""
    for k, row in enumerate(simd.transposed([load_octet(x + starts[k], i) for k in range(8)])):
        store(tile, 8 * k, row)


@traced
def _fetch(x: Pointer, starts: Pointer) -> None:
    for k in range(4):
        prefetch(x + starts[k])


@traced
def _turn_out(tile: Pointer, out: Pointer, starts: Pointer, i: Any) -> None:
    for k, line in enumerate(simd.transposed([load_octet(tile, 8 * k) for k in range(8)])):
        store(out + starts[k], i, line)


@traced
def _add_octets(tile: Pointer, rows: Pointer, values: Pointer, sums: Pointer) -> None:
    """Eight additions. Their addresses are read first, so that none waits for another's store."""
    terms = [(sums + rows[k] * 8, load_octet(tile, 8 * k), values[k]) for k in range(8)]
    for target, row, value in terms:
        store(target, 0, load_octet(target, 0) + row * value)


@traced
def _add_entries(
    line: Pointer, pitch: int, rows: Pointer, values: Pointer, out: Pointer, d: int
) -> None:
    """As `_add_octets`, for one line."""
    entries = enumerate(simd.walk(line, pitch, 8))
    for target, term in [(out + rows[k] * d, load_one(at, 0) * values[k]) for k, at in entries]:
        target[0] = target[0] + term


@routine
def _scatter_line(line: Pointer, pitch: int, out: Pointer, d: int, chunk: Any) -> None:
    rows, values, count, nnz = chunk
    for j in range(0, nnz * CHUNK, CHUNK):
        for i in range(0, count - 7, 8):
            _add_entries(line + i * pitch, pitch, rows + (j + i), values + (j + i), out, d)
        for i in range(count - count % 8, count):
            out[rows[j + i] * d] += values[j + i] * load_one(line, i * pitch)


@routine
def _scatter_lines(x: Pointer, starts: Pointer, tile: Pointer, sums: Pointer, chunk: Any) -> None:
    rows, values, count, nnz = chunk
    for i in range(0, count - 7, 8):
        _fetch(x + (i + 2 * CHUNK), starts + (i >> 1 & 4))
        _turn_in(x, starts, i, tile + 8 * i)
    for i in range(count - count % 8, count):
        for k in range(8):
            tile[8 * i + k] = load_one(x, starts[k] + i)
    for j in range(0, nnz * CHUNK, CHUNK):
        for i in range(0, count - 7, 8):
            _add_octets(tile + 8 * i, rows + (j + i), values + (j + i), sums)
        for i in range(count - count % 8, count):
            target = sums + 8 * rows[j + i]
            store(target, 0, load_octet(target, 0) + load_octet(tile, 8 * i) * values[j + i])


@routine
def _gather_lines(out: Pointer, starts: Pointer, tile: Pointer, sums: Pointer, chunk: Any) -> None:
    rows, values, count, nnz = chunk
    for i in range(count):
        row = load_octet(sums, 8 * rows[i]) * values[i]
        for j in range(CHUNK + i, nnz * CHUNK, CHUNK):
            row = row + load_octet(sums, 8 * rows[j]) * values[j]
        store(tile, 8 * i, row)
    for i in range(0, count - 7, 8):
        _turn_out(tile + 8 * i, out, starts, i)
    for i in range(count - count % 8, count):
        for k in range(8):
            out[starts[k] + i] = tile[8 * i + k]


@kernel
def _along(buffers: Any, shape: Any, strides: Any, given: Any, start: int, stop: int) -> None:
    """Tasks are (part of the rows, group of octets of lines). The last line fills a short octet."""
    x, out, scale, rows, values, tile, sums, starts = pointers(buffers)
    batch, n, d, parts, group = shape
    m, nnz, transpose = given[2], given[3], given[5]
    groups = -(-batch * d // group)
    for task in range(start, stop):
        part, first, end = task // groups, task % groups * group, n * (task // groups + 1) // parts
        lines = min(group, batch * d - first)
        for k in range(0, lines + -lines % 8):
            line, own = first + min(k, lines - 1), sums + ((k >> 3) * 8 * m + (k & 7))
            starts[k] = line // d * strides[0] + line % d * strides[2]
            for r in range(m if transpose else 0):
                own[8 * r] = load_one(x, line * m + r)
        for r in range(0 if transpose else (lines + -lines % 8) * m):
            sums[r] = 0
        for i0 in range(n * part // parts, end, CHUNK):
            chunk = rows, values, min(CHUNK, end - i0), nnz
            _entries(given, scale, n, i0, chunk)
            for k in range(0, lines, 8):
                if transpose:
                    _gather_lines(out + i0, starts + k, tile, sums + k * m, chunk)
                else:
                    _scatter_lines(x + i0, starts + k, tile, sums + k * m, chunk)
        for k in range(0 if transpose else lines):
            own, member = sums + ((k >> 3) * 8 * m + (k & 7)), (first + k) // d
            short = out + ((part * batch + member) * m * d + (first + k) % d)
            for r in range(m):
                short[r * d] = own[8 * r]


def sparse(x: Tensor, key: int, size: float, m: int, nnz: int, span: Span) -> Tensor:
    """As `portable.sparse`, times `size`."""
    (batch, _, d), (n, offset, transpose, scale) = x.shape, span
    dtype, contiguous = at_least_single(x.dtype), d == 1 if transpose else x.stride(1) == 1
    sizes: list[tuple[int, torch.dtype]] = [(nnz * CHUNK, torch.int64), (nnz * CHUNK, dtype)]
    if along := contiguous and batch * d >= 3 and n >= 8 and m <= min(4 * n * nnz, 2**20):
        # As many lines as keep their sums in the second-level cache.
        group = 8 * max(1, min(8, 2**14 // m, batch * d // 64))
        tasks, cut = -(-batch * d // group), [group]
        sizes += [(8 * CHUNK, dtype), (group * m, dtype), (group, torch.int64)]
    else:
        slab = min(d, 256 if transpose or by_rows(x) else 16)
        group = max(1, min(16 // slab, batch // 8))
        tasks, cut = -(-batch // group) * -(-d // slab), [group, slab, by_rows(x)]
    parts = row_parts(tasks, n, 1 if transpose else m)
    x = x.contiguous() if transpose else x
    out = allocate((batch, n, d), dtype) if transpose else partial_sums(x, parts, m)
    buffers = buffer(x), buffer(out), buffer(out if scale is None else scale.contiguous())
    shape, strides = (batch, n, d, parts, *cut), (out if transpose else x).stride()
    given = key, offset, m, nnz, size, transpose, scale is not None

    def task(start: int, stop: int) -> None:
        work = tuple(scratch(*size) for size in sizes)
        (_along if along else _across)(buffers + work, shape, strides, given, start, stop)

    parallel(task, tasks * parts, batch * n * (d + 4) * nnz // 2)
    return out if transpose else add_parts(out)
