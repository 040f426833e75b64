"""The subsampled Hadamard transform, one cache-sized block of rows at a time.

Entry (r, i) is (-1)^popcount(r & i). For i in the block that starts at `base`, that is entry
r mod size of the block's own transform, times (-1)^popcount(r & base).
"""

import functools
from typing import Any

import torch
from torch import Tensor

from .. import generator
from ..portable.sketches import Span
from .generator import children, parity, with_sign
from .jit.compiler import kernel, pointers, routine
from .jit.memory import Buffer, allocate, buffer, scratch
from .jit.simd import lanes, load, load_first, prefetch, store, store_first, zeros
from .jit.threads import parallel
from .jit.tracing import Pointer, Vector, traced
from .tiling import add_parts, by_rows, partial_sums, row_parts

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


def _butterflies(v: list[Vector], p: Pointer, stride: Any) -> None:
    span = 1
    while span < len(v):
        v = [v[i ^ span] - v[i] if i & span else v[i] + v[i ^ span] for i in range(len(v))]
        span *= 2
    for i, value in enumerate(v):
        store(p, stride * i, value)


def _radix(count: int) -> Any:
    return traced(lambda p, at: _butterflies([load(p, at * i) for i in range(count)], p, at))


_radix_2, _radix_4, _radix_8, _radix_16 = map(_radix, (2, 4, 8, 16))


@traced
def _first_levels(
    x: Pointer, pitch: int, width: int, signs: Pointer, p: Pointer, stride: int
) -> None:
    """Eight rows of the input, signed and transformed on their way into the block."""
    for i in range(8):
        prefetch(x + pitch * (i + 32))
    _butterflies([load_first(x + pitch * i, width) * signs[i] for i in range(8)], p, stride)


@routine
def _levels(p: Pointer, count: int, stride: int, span: int) -> None:
    """The transform across `count` runs of `span` numbers, `stride` apart; four levels a pass."""
    step, done = lanes(p), 1
    while done < count:
        radix = 8 if count == 32 * done else min(16, count // done)
        # Where the runs touch, those already combined make one longer run.
        runs, length = (1, done * span) if stride == span else (done, span)
        for group in range(0, count, radix * done):
            for run in range(group, group + runs):
                for i in range(run * stride, run * stride + length, step):
                    if radix == 16:
                        _radix_16(p + i, done * stride)
                    elif radix == 8:
                        _radix_8(p + i, done * stride)
                    elif radix == 4:
                        _radix_4(p + i, done * stride)
                    else:
                        _radix_2(p + i, done * stride)
        done *= radix


@routine
def _signs(out: Pointer, count: int, key: int, base: int, factor: float, random: bool) -> None:
    for i in range(0, count, lanes(out)):
        value = zeros(out) + factor
        store(out, i, with_sign(children(key, base + i, out), value) if random else value)


@kernel
def _across(buffers: Any, shape: Any, strides: Any, setup: Any, start: int, stop: int) -> None:
    """Vectors run across a slab of columns. Tasks are (part of the blocks, member, slab)."""
    x, out, rows, work, signs = pointers(buffers)
    batch, n, d, parts, size, slab = shape
    key, offset, m, factor, transpose, random = setup
    step, pitch, slabs = lanes(x), strides[1], -(-d // slab)
    origin = offset - offset % size
    blocks = -(-(offset + n - origin) // size)
    # The block is in chunks of `near` rows. A spare vector after each spreads them over the cache.
    bits = 4 if size == 16 else 5 if size == 32 else 6 if size == 64 else 7
    near, chunk = 1 << bits, (slab << bits) + step
    for task in range(start, stop):
        part, member, column = task // (batch * slabs), task // slabs % batch, task % slabs * slab
        width = min(slab, d - column)
        short = out + (((0 if transpose else part) * batch + member) * m * d + column)
        for block in range(blocks * part // parts, blocks * (part + 1) // parts):
            base = origin + block * size
            low, high = max(offset - base, 0), min(offset + n - base, size)
            tall = x + (member * strides[0] + (base - offset) * pitch + column)
            _signs(signs, size, key, base, factor, random)
            if transpose or high - low < size:
                for i in range(0, (size >> bits) * chunk, step):
                    store(work, i, zeros(work))
            for i0 in range(0, 0 if transpose else high, near):
                inside = work + (i0 >> bits) * chunk
                if low <= i0 and i0 + near <= high:
                    for i in range(0, near, 8):
                        for c in range(0, slab, step):
                            source, target = tall + ((i0 + i) * pitch + c), inside + (i * slab + c)
                            _first_levels(source, pitch, width - c, signs + (i0 + i), target, slab)
                    _levels(inside, near // 8, 8 * slab, 8 * slab)
                else:
                    for i in range(max(low, i0), min(high, i0 + near)):
                        for c in range(0, width, step):
                            value = load_first(tall + (i * pitch + c), width - c)
                            store(inside, (i - i0) * slab + c, value * signs[i])
                    _levels(inside, near, slab, slab)
            if not transpose:
                _levels(work, size >> bits, chunk, slab << bits)
            for r in range(m):
                row, flip = rows[r] & (size - 1), with_sign(parity(rows[r] & base), 1.0)
                line = work + (row * slab + (row >> bits) * step)
                for c in range(0, width, step):
                    given = load_first(short + (r * d + c), width - c)
                    if transpose:
                        store(line, c, load(line, c) + given * flip)
                    else:
                        store_first(short + (r * d + c), width - c, given + load(line, c) * flip)
            if transpose:
                _levels(work, size >> bits, chunk, slab << bits)
                for i0 in range(0, high, near):
                    inside = work + (i0 >> bits) * chunk
                    _levels(inside, near, slab, slab)
                    for i in range(max(low, i0), min(high, i0 + near)):
                        for c in range(0, width, step):
                            value = load(inside, (i - i0) * slab + c) * signs[i]
                            store_first(tall + (i * pitch + c), width - c, value)


@kernel
def _down(buffers: Any, shape: Any, strides: Any, setup: Any, start: int, stop: int) -> None:
    """Vectors run down one column. Tasks are (part of the blocks, group of columns)."""
    x, out, rows, work, signs = pointers(buffers)
    batch, n, d, parts, size, group = shape
    key, offset, m, factor, transpose, random = setup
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
                    _levels(work + i, near // step, step, step)
                _levels(work, size // near, near, near)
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


def srht(x: Tensor, key: int | None, factor: float, m: int, span: Span) -> Tensor:
    """As `portable.srht`, times `factor`. With no `key`: the first m rows, and no signs."""
    (batch, _, d), (n, offset, transpose, _) = x.shape, span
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
    signs = 0 if key is None else generator.subkey(key, 0)
    setup = signs, offset, m, factor, transpose, key is not None
    run = _across if across else _down

    def task(start: int, stop: int) -> None:
        work = scratch(size * (share + 1 if across else 1), x.dtype), scratch(size, x.dtype)
        run(buffers + work, shape, tall.stride(), setup, start, stop)

    parallel(task, tasks * parts, batch * d * (n + m))
    return tall if transpose else add_parts(short)
