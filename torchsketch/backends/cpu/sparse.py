"""Sparse sketches: each input row is added, with a sign, to `nnz` output rows."""

from typing import Any

import torch
from torch import Tensor

from ..portable.sketches import Span
from .generator import below, child, with_sign
from .jit.compiler import pointers, routine, vectorised_kernel
from .jit.memory import allocate, buffer, scratch
from .jit.simd import lanes, load, load_first, prefetch, store, store_first
from .jit.threads import parallel
from .jit.tracing import Pointer
from .tiling import add_parts, by_rows, partial_sums, row_parts

CHUNK = 256
"""Columns of the sketch that are hashed at a time."""


@routine
def place(
    key: int, first: int, count: int, m: int, nnz: int, size: float, rows: Pointer, values: Pointer
) -> None:
    """Rows and values (+-`size`) of `count` columns; entry j of column i goes to j CHUNK + i."""
    for i in range(count):
        bits = child(key, first + i)
        rows[i] = below(bits, m // nnz)
        values[i] = with_sign(bits, size)
    for j in range(1, nnz):
        low = j * m // nnz
        span = (j + 1) * m // nnz - low
        for i in range(count):
            bits = child(child(key, first + i), j)
            rows[j * CHUNK + i] = low + below(bits, span)
            values[j * CHUNK + i] = with_sign(bits, size)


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
def _gather_rows(x: Pointer, pitch: int, out: Pointer, d: int, width: int, chunk: Any) -> None:
    rows, values, count, nnz = chunk
    for i in range(count):
        for c in range(0, width, lanes(x)):
            sums = load_first(out + (rows[i] * d + c), width - c) * values[i]
            for j in range(CHUNK + i, nnz * CHUNK, CHUNK):
                sums = sums + load_first(out + (rows[j] * d + c), width - c) * values[j]
            store_first(x + (i * pitch + c), width - c, sums)


@vectorised_kernel
def _apply(buffers: Any, shape: Any, strides: Any, given: Any, start: int, stop: int) -> None:
    """Tasks are (part of the rows, group of members, slab of columns). `x` has the n rows."""
    x, out, scale, rows, values = pointers(buffers)
    batch, n, d, parts, group, slab = shape
    key, offset, m, nnz, size, transpose, scaled, across = given
    groups, slabs = -(-batch // group), -(-d // slab)
    for task in range(start, stop):
        part, first, column = task // (groups * slabs), task // slabs % groups, task % slabs * slab
        width, end = min(slab, d - column), n * (part + 1) // parts
        for i0 in range(n * part // parts, end, CHUNK):
            count = min(CHUNK, end - i0)
            place(key, offset + i0, count, m, nnz, size, rows, values)
            if scaled:
                for j in range(nnz):
                    for i in range(count):
                        values[j * CHUNK + i] *= scale[i0 + i]
            for member in range(first * group, min(batch, (first + 1) * group)):
                tall = x + (member * strides[0] + i0 * strides[1] + column * strides[2])
                short = out + (((0 if transpose else part) * batch + member) * m * d + column)
                if transpose:
                    _gather_rows(tall, strides[1], short, d, width, (rows, values, count, nnz))
                elif across:
                    _scatter_rows(tall, strides[1], short, d, width, (rows, values, count, nnz))
                else:
                    for c in range(width):
                        line, target = tall + c * strides[2], short + c
                        for j in range(0, nnz * CHUNK, CHUNK):
                            for i in range(count):
                                target[rows[j + i] * d] += values[j + i] * line[i * strides[1]]


def sparse(x: Tensor, key: int, size: float, m: int, nnz: int, span: Span) -> Tensor:
    """As `portable.sparse`, times `size`."""
    (batch, _, d), (n, offset, transpose, scale) = x.shape, span
    slab = min(d, 256 if transpose or by_rows(x) else 16)
    group = max(1, min(16 // slab, batch // 8))
    tasks = -(-batch // group) * -(-d // slab)
    if transpose:
        parts = row_parts(tasks, n, 1)
        tall, short = allocate((batch, n, d), x.dtype), x.contiguous()
    else:
        parts = row_parts(tasks, n, m)
        tall, short = x, partial_sums(x, parts, m)
    buffers = buffer(tall), buffer(short), buffer(x if scale is None else scale.contiguous())
    shape = batch, n, d, parts, group, slab
    given = key, offset, m, nnz, size, transpose, scale is not None, by_rows(tall)

    def task(start: int, stop: int) -> None:
        work = scratch(nnz * CHUNK, torch.int64), scratch(nnz * CHUNK, x.dtype)
        _apply(buffers + work, shape, tall.stride(), given, start, stop)

    parallel(task, tasks * parts, batch * n * (d + 4) * nnz // 2)
    return tall if transpose else add_parts(short)
