"""One entry point for every random matrix, which picks the kernel or the portable path."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import generator, use_kernels
from .portable import sketches as portable


class Matrix(NamedTuple):
    """An m x infinity random matrix, apart from its seed."""

    kind: str
    """"sparse", "srht", "hadamard" (not random), or one of `generator.DISTRIBUTIONS`."""
    m: int
    factor: float
    """Multiplies every entry."""
    parameter: float = 0.0
    """The entries a column of "sparse"; p for "stable"."""
    stream: int = 0
    """Matrices that share a seed are independent if their streams differ."""


def _on_cpu(
    matrix: Matrix, x: Tensor, seed: int, scale: Tensor | None, n: int, offset: int, transpose: bool
) -> Tensor:
    kind, m, factor, parameter, stream = matrix
    key = generator.root(seed, stream)
    if kind == "sparse":
        from .cpu.sparse import sparse

        return sparse(x, key, scale, factor, m, int(parameter), n, offset, transpose)
    if kind in ("srht", "hadamard"):
        from .cpu.hadamard import srht

        return srht(x, key if kind == "srht" else None, factor, m, n, offset, transpose)
    from .cpu.dense import dense

    return dense(x * factor if transpose else x, key, kind, m, parameter, n, offset, transpose)


def multiply(
    matrix: Matrix,
    x: Tensor,
    seed: Tensor,
    scale: Tensor | None,
    n: int,
    offset: int,
    transpose: bool,
) -> Tensor:
    """S @ x or S^T @ x for x of shape (batch, rows, d), as a new contiguous tensor.

    S is columns `offset` to `offset + n` of `matrix`. For a sparse matrix, `scale` multiplies them.
    """
    kind, m, factor, parameter, stream = matrix
    if x.numel() == 0 or n == 0 or x.is_meta:
        return x.new_zeros(x.shape[0], n if transpose else m, x.shape[2])
    if torch.is_autocast_enabled(x.device.type):
        with torch.autocast(x.device.type, enabled=False):
            return multiply(matrix, x, seed, scale, n, offset, transpose)
    if use_kernels(x):
        out = _on_cpu(matrix, x.resolve_neg(), int(seed), scale, n, offset, transpose)
        return out.mul_(factor) if kind in generator.DISTRIBUTIONS and not transpose else out
    key = generator.root(seed.to(x.device), stream)
    x = x * factor if transpose or kind == "hadamard" else x
    if kind == "hadamard":
        return portable.butterflies(x).contiguous()
    if kind == "sparse":
        out = portable.sparse(x, key, scale, m, int(parameter), n, offset, transpose)
    elif kind == "srht":
        out = portable.srht(x, key, m, n, offset, transpose)
    else:
        out = portable.dense(x, key, kind, m, parameter, n, offset, transpose)
    return out if transpose else out.mul_(factor)
