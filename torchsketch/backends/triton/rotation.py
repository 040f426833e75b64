"""`portable.rotation`, in place. Each launch applies one Kronecker factor of one step."""

import torch
import triton.language as tl
from torch import Tensor

from ..interface import Matrix
from ..portable.rotation import steps, window
from .generator import child, root
from .hadamard import butterflies
from .language import Pointer, Size, Value, double, jit, varying
from .launch import launch, power_of_two, single_or_double


@jit
def _signed(tile: Value, key: Value, index: Value) -> Value:
    bits = child(key, index >> 6) >> (index & 63).to(tl.uint64)
    return tl.where(bits & 1 != 0, -tile, tile)


@varying("stream", "start", "evens", "before", "after")
def rotation_kernel(
    x: Pointer, out: Pointer, seed: Pointer, factor: tl.float64, stream: Size, start: Size,
    evens: Size, before: Size, after: Size, columns: Size, groups: Size, done: Size, n: Size,
    d: Size, SIZE: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """A column is SIZE entries of a window, `done` apart. Where a number is -1, it is left out."""
    TYPE: tl.constexpr = out.dtype.element_ty
    column = tl.program_id(0).to(tl.int64) * COLUMNS + tl.arange(0, COLUMNS)
    run, key, exists = column // d // done, root(seed, stream), (column < columns)[None, :]
    index = (run % groups * SIZE * done + column // d % done)[None, :]
    index += tl.arange(0, SIZE).to(tl.int64)[:, None] * done
    place = index + start
    if evens >= 0:
        place = tl.where(place < evens, 2 * place, 2 * (place - evens) + 1)
    place = (run // groups * n * d + column % d)[None, :] + place * d
    tile = tl.load(x + place, exists, 0.0).to(TYPE)
    if before >= 0:
        tile = _signed(tile, child(key, before), index)
    tile = butterflies(tile, SIZE, SIZE, COLUMNS)
    if after >= 0:
        tile = _signed(tile, child(key, after), index) * double(factor).to(TYPE)
    tl.debug_barrier()
    tl.store(out + place, tile, exists)


def rotate(matrix: Matrix, x: Tensor, seed: Tensor, transpose: bool) -> Tensor:
    (batch, n, d), size = x.shape, window(matrix.m)
    out = torch.empty(x.shape, dtype=single_or_double(x), device=x.device)
    x = x if n == size and x.is_contiguous() else out.copy_(x)
    for start, dealt, before, after in steps(n, transpose):
        done = 1
        while done == 1 or done < size:
            rows = min(256, size // done)
            columns = batch * size // rows * d
            tile = power_of_two(columns, 1, 2048 // rows)
            signs = before if done == 1 else -1, after if done * rows == size else -1
            launch(
                rotation_kernel, -(-columns // tile), x, out, seed, size**-0.5, matrix.stream,
                start, (n + 1) // 2 if dealt else -1, *signs, columns, size // (rows * done), done,
                n, d, SIZE=rows, COLUMNS=tile, num_warps=8,
            )  # fmt: skip
            x, done = out, 256 * done
    return out
