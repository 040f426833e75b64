"""The loops of `_kernels/levels.py` as kernels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..levels import REPETITIONS, ROUNDS, Layout
from .compiler import kernel, routine, vectorised_kernel
from .generator import below, child, with_sign
from .memory import Buffer, buffer, pointers, scratch
from .simd import Pointer, load, load_doubles, load_first, prefetch, store, store_first
from .threads import parallel

CHUNK = 256


@routine
def _add(
    state: Pointer,
    width: int,
    rows: Pointer,
    factors: Pointer,
    chosen: Pointer,
    count: int,
    values: Any,
) -> None:
    """Add each chosen row of the tile, or the single entry in it, to its row of the state."""
    tile, pitch, columns, entries = values
    whole = width - width % 8
    for k in range(count):
        target, source, factor = state + rows[k] * width, tile + chosen[k] * pitch, factors[k]
        if entries:
            target[columns[chosen[k]]] += factor * source[0]
            continue
        prefetch(state + rows[k + 8] * width)
        prefetch(state + (rows[k + 8] * width + width - 1))
        for j in range(0, whole, 8):
            store(target, j, load(target, j) + load(source, j) * factor)
        rest = width - whole
        store_first(
            target + whole, rest, load_first(target + whole, rest) + load(source, whole) * factor
        )


@vectorised_kernel
def _ingest(buffers: tuple[Buffer, ...], shape: Any, layout: Any, start: int, stop: int) -> None:
    """Tasks are the repetitions, then the Cauchy sketch with the exact rows. None overlap."""
    state, index, columns, A, b, keys, cutoffs, integers, floats = pointers(buffers)
    count, d, width, down, across, b_step, entries = shape
    low_bits, high_count, rough, buckets, exact, levels = layout
    position, chosen, rows = integers, integers + CHUNK, integers + 2 * CHUNK
    factors, tile, pitch = floats, floats + CHUNK, d // 8 * 8 + 16
    mask = (1 << low_bits) - 1
    for first in range(0, count, CHUNK):
        size = min(CHUNK, count - first)
        for i in range(size):
            source, row = A + (first + i) * down, tile + i * pitch
            if across == 1:
                for j in range(0, d, 8):
                    store(row, j, load_doubles(source + j, d - j))
            else:
                for j in range(d):
                    row[j] = source[j * across]
            row[d] = b[(first + i) * b_step]
        for i in range(size):
            position[i], chosen[i] = index[first + i], i
        for step in range(0, 2 * ROUNDS, 2):
            one, other = keys[step], keys[step + 1]
            for i in range(size):
                high = position[i] >> low_bits
                low = (position[i] ^ child(one, high)) & mask
                high += below(child(other, low), high_count)
                position[i] = (high - high_count if high >= high_count else high) << low_bits | low
        values = tile, pitch, columns + first, entries
        if stop > REPETITIONS:
            key = keys[2 * ROUNDS]
            for i in range(size):
                bits = child(key, position[i])
                rows[i] = below(bits, rough)
                factors[i] = with_sign(bits, 2.0**23 / (((bits >> 32) & (2**23 - 1)) + 0.5))
            _add(state, width, rows, factors, chosen, size, values)
        for level in range(levels + 1):
            kept, cutoff = 0, cutoffs[level] if level < levels else exact
            for i in range(size):
                position[kept], chosen[kept] = position[i], chosen[i]
                kept += position[i] < cutoff
            size = kept
            for repetition in range(start, min(stop, REPETITIONS) if level < levels else 0):
                table = level * REPETITIONS + repetition
                key, origin = keys[2 * ROUNDS + 1 + table], rough + table * buckets
                for i in range(size):
                    bits = child(key, position[i])
                    rows[i], factors[i] = origin + below(bits, buckets), with_sign(bits, 1.0)
                _add(state, width, rows, factors, chosen, size, values)
        if stop > REPETITIONS:
            for i in range(size):
                rows[i], factors[i] = rough + levels * REPETITIONS * buckets + position[i], 1.0
            _add(state, width, rows, factors, chosen, size, values)


def ingest(
    layout: Layout, state: Tensor, index: Tensor, columns: Tensor | None, A: Tensor, b: Tensor
) -> None:
    """Add rows [A b]; or, with `columns` and an A of no columns, the entries b."""
    count, d = A.shape
    index = index.contiguous()
    tensors = state, index, index if columns is None else columns.contiguous(), A, b
    buffers = *map(buffer, tensors), np.array(layout.keys), np.array(layout.cutoffs)
    shape = count, d, state.shape[1], *A.stride(), b.stride(0), columns is not None
    numbers = *layout[:5], len(layout.cutoffs)

    def task(start: int, stop: int) -> None:
        work = scratch(4 * CHUNK, torch.int64, zero=True), scratch(CHUNK * (d + 17), zero=True)
        _ingest((*buffers, *work), shape, numbers, start, stop)

    parallel(task, REPETITIONS + 1, count * (d + 16) * 2, coarse=True)


@kernel
def _scan(buffers: tuple[Buffer, ...], buckets: int, first: int, last: int) -> int:
    heavy, keys, out = pointers(buffers)
    found = 0
    for position in range(first, last):
        repetition = 0
        while (
            repetition < REPETITIONS
            and heavy[repetition * buckets + below(child(keys[repetition], position), buckets)]
        ):
            repetition += 1
        if repetition == REPETITIONS:
            out[found] = position
            found += 1
    return found


def candidates(layout: Layout, level: int, heavy: Tensor) -> Tensor:
    """As `Layout.candidates`."""
    starts, keys = zip(*(layout.table(level, r) for r in range(REPETITIONS)), strict=True)
    buffers = buffer(heavy[starts[0] :].to(torch.uint8)), np.array(keys)
    cutoff, step, found = layout.cutoffs[level], 2**20, {}

    def task(start: int, stop: int) -> None:
        out = scratch(step, torch.int64)
        for part in range(start, stop):
            count = _scan(
                (*buffers, out), layout.buckets, part * step, min(cutoff, (part + 1) * step)
            )
            found[part] = out[:count].copy()

    parallel(task, -(-cutoff // step), 4 * cutoff)
    return torch.from_numpy(np.concatenate([found[part] for part in sorted(found)]))
