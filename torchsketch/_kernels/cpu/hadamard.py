"""The subsampled Hadamard transform, one cache-sized block of rows at a time.

Entry (r, i) is (-1)^popcount(r & i). For i in the block that starts at `base`, that is entry
r mod size of the block's own transform, times (-1)^popcount(r & base).
"""

import functools
from typing import Any

import torch
from torch import Tensor

from .. import generator
from .compiler import kernel, routine
from .generator import children, parity, with_sign
from .memory import Buffer, allocate, buffer, pointers, scratch
from .simd import Pointer, Vector, lanes, load, load_first, prefetch, store, store_first, zeros
from .threads import parallel
from .tiling import add_parts, by_rows, partial_sums, row_parts
from .tracing import traced

_LEVEL_1 = 256
"""Vectors that fit the first-level cache with room to spare."""


@traced
def _within(v: Vector) -> Vector:
    """The transform of one vector's lanes."""
    span = 1
    while span < v.count:
        signs = v.constant(v.element, [-1.0 if i & span else 1.0 for i in range(v.count)])
        v = v * signs + v.shuffle([i ^ span for i in range(v.count)])
        span *= 2
    return v


def _radix(p: Pointer, stride: Any, count: int) -> None:
    v = [load(p, stride * i) for i in range(count)]
    span = 1
    while span < count:
        v = [v[i ^ span] - v[i] if i & span else v[i] + v[i ^ span] for i in range(count)]
        span *= 2
    for i in range(count):
        store(p, stride * i, v[i])


@traced
def _radix_2(p: Pointer, stride: int) -> None:
    _radix(p, stride, 2)


@traced
def _radix_4(p: Pointer, stride: int) -> None:
    _radix(p, stride, 4)


@traced
def _radix_8(p: Pointer, stride: int) -> None:
    _radix(p, stride, 8)


@routine
def _levels(p: Pointer, length: int, stride: int) -> None:
    """The butterflies between numbers `stride` or more apart, three levels a pass."""
    step = lanes(p)
    while stride < length:
        radix = min(8, length // stride)
        for group in range(0, length, radix * stride):
            for i in range(group, group + stride, step):
                if radix == 8:
                    _radix_8(p + i, stride)
                elif radix == 4:
                    _radix_4(p + i, stride)
                else:
                    _radix_2(p + i, stride)
        stride *= radix


@routine
def _signs(out: Pointer, count: int, key: int, base: int, factor: float, random: bool) -> None:
    for i in range(0, count, lanes(out)):
        value = zeros(out) + factor
        store(out, i, with_sign(children(key, base + i, out), value) if random else value)


@kernel
def _across(
    buffers: tuple[Buffer, ...],
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    hashing: tuple[int, ...],
    factor: float,
    flags: tuple[bool, ...],
    start: int,
    stop: int,
) -> None:
    """Vectors run across a slab of columns. Tasks are (part of the blocks, member, slab)."""
    x, out, rows, work, signs = pointers(buffers)
    batch, n, d, parts, size, slab = shape
    key, offset, m = hashing
    transpose, random = flags
    step, pitch, slabs = lanes(x), strides[1], -(-d // slab)
    origin = offset - offset % size
    blocks = -(-(offset + n - origin) // size)
    near = min(size, _LEVEL_1 * step // slab)
    for task in range(start, stop):
        part, member, column = task // (batch * slabs), task // slabs % batch, task % slabs * slab
        width = min(slab, d - column)
        short = out + (((0 if transpose else part) * batch + member) * m * d + column)
        for block in range(blocks * part // parts, blocks * (part + 1) // parts):
            base = origin + block * size
            low, high = max(offset - base, 0), min(offset + n - base, size)
            tall = x + (member * strides[0] + (base - offset) * pitch + column)
            _signs(signs, size, key, base, factor, random)
            if transpose:
                for i in range(0, size * slab, step):
                    store(work, i, zeros(work))
                for r in range(m):
                    line = work + (rows[r] & (size - 1)) * slab
                    flip = with_sign(parity(rows[r] & base), 1.0)
                    for c in range(0, width, step):
                        given = load_first(short + (r * d + c), width - c)
                        store(line, c, load(line, c) + given * flip)
                _levels(work, size * slab, near * slab)
                for i0 in range(0, high, near):
                    _levels(work + i0 * slab, near * slab, slab)
                    for i in range(max(low, i0), min(high, i0 + near)):
                        for c in range(0, width, step):
                            value = load(work, i * slab + c) * signs[i]
                            store_first(tall + (i * pitch + c), width - c, value)
                continue
            for i0 in range(0, size, near):
                for i in range(i0, i0 + near):
                    valid = width if low <= i < high else 0
                    for c in range(0, slab, step):
                        prefetch(tall + ((i + 32) * pitch + c))
                        value = load_first(tall + (i * pitch + c), valid - c)
                        store(work, i * slab + c, value * signs[i])
                _levels(work + i0 * slab, near * slab, slab)
            _levels(work, size * slab, near * slab)
            for r in range(m):
                line = work + (rows[r] & (size - 1)) * slab
                flip = with_sign(parity(rows[r] & base), 1.0)
                for c in range(0, width, step):
                    sums = load_first(short + (r * d + c), width - c) + load(line, c) * flip
                    store_first(short + (r * d + c), width - c, sums)


@kernel
def _down(
    buffers: tuple[Buffer, ...],
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    hashing: tuple[int, ...],
    factor: float,
    flags: tuple[bool, ...],
    start: int,
    stop: int,
) -> None:
    """Vectors run down one column. Tasks are (part of the blocks, group of columns)."""
    x, out, rows, work, signs = pointers(buffers)
    batch, n, d, parts, size, group = shape
    key, offset, m = hashing
    transpose, random = flags
    step, pitch, groups = lanes(x), strides[1], -(-batch * d // group)
    origin = offset - offset % size
    blocks = -(-(offset + n - origin) // size)
    near = min(size, _LEVEL_1 * step)
    for task in range(start, stop):
        part, first = task // groups, task % groups * group
        for block in range(blocks * part // parts, blocks * (part + 1) // parts):
            base = origin + block * size
            low, high = max(offset - base, 0), min(offset + n - base, size)
            _signs(signs, size, key, base, factor, random)
            for line in range(first, min(batch * d, first + group)):
                member, column = line // d, line % d
                tall = x + (member * strides[0] + (base - offset) * pitch + column * strides[2])
                short = out + (((0 if transpose else part) * batch + member) * m * d + column)
                if not transpose and pitch == 1 and high - low == size:
                    for i in range(0, size, step):
                        prefetch(tall + (i + 64 * step))
                        store(work, i, _within(load(tall, i) * load(signs, i)))
                else:
                    for i in range(0, size, step):
                        store(work, i, zeros(work))
                    if transpose:
                        for r in range(m):
                            flip = parity(rows[r] & base)
                            work[rows[r] & (size - 1)] += with_sign(flip, short[r * d])
                    else:
                        for i in range(low, high):
                            work[i] = tall[i * pitch] * signs[i]
                    for i in range(0, size, step):
                        store(work, i, _within(load(work, i)))
                for i in range(0, size, near):
                    _levels(work + i, near, step)
                _levels(work, size, near)
                if transpose:
                    for i in range(low, high):
                        tall[i * pitch] = work[i] * signs[i]
                elif base == 0:
                    for r in range(m):
                        short[r * d] = work[rows[r] & (size - 1)]
                else:
                    for r in range(m):
                        flip = parity(rows[r] & base)
                        short[r * d] += with_sign(flip, work[rows[r] & (size - 1)])


@functools.lru_cache(maxsize=16)
def _rows(key: int, m: int) -> Buffer:
    return buffer(generator.hadamard_rows(key, m, torch.device("cpu")))


def srht(
    x: Tensor, key: int | None, factor: float, m: int, n: int, offset: int, transpose: bool
) -> Tensor:
    """As `portable.srht`, times `factor`. With no `key`: the first m rows, and no signs."""
    batch, _, d = x.shape
    tall = allocate((batch, n, d), x.dtype) if transpose else x
    step, across = 64 // x.element_size(), by_rows(tall)
    size = 1 << (max(16, min(n, max(m, 256 if across else _LEVEL_1 * step))) - 1).bit_length()
    if across:
        # As wide a slab as keeps the block in the second-level cache.
        share = step * max(1, min(8, 1 << ((d - 1) // step).bit_length(), 8192 // size))
        tasks = batch * -(-d // share)
    else:
        share = max(1, min(32, batch * d // 8))
        tasks = -(-batch * d // share)
    parts = min(row_parts(tasks, n, 1 if transpose else m), -(-n // size))
    short = x.contiguous() if transpose else partial_sums(x, parts, m)
    rows = buffer(torch.arange(m, device="cpu")) if key is None else _rows(key, m)
    buffers, shape = (buffer(tall), buffer(short), rows), (batch, n, d, parts, size, share)
    hashing = 0 if key is None else generator.subkey(key, 0), offset, m
    flags = transpose, key is not None
    run = _across if across else _down

    def task(start: int, stop: int) -> None:
        work = scratch(size * (share if across else 1), x.dtype), scratch(size, x.dtype)
        run(buffers + work, shape, tall.stride(), hashing, factor, flags, start, stop)

    parallel(task, tasks * parts, batch * d * (n + m))
    return tall if transpose else add_parts(short)
