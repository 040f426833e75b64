"""Passes over the rows of a tall table, as a back end's fused loops or in plain PyTorch.

Sums are over all ranks, and vectors over rows are local. Nothing needs more memory than a block of
rows and the vector it returns.
"""

import torch
from torch import Tensor

from ..backends import Matrix, Span, falling_back, multiply
from ..backends.portable.sketches import placements
from ..backends.portable.sums import add_at
from .table import BLOCK_ENTRIES, Table


def draws(kind: str, like: Tensor, m: int, n: int, offset: int, seed: int, stream: int) -> Tensor:
    """(n, m) independent variables that depend on their row's index alone."""
    eye = torch.eye(m, dtype=like.dtype, device=like.device)[None]
    bits = torch.tensor(seed, device=like.device)
    return multiply(Matrix(kind, m, 1.0, stream=stream), eye, bits, Span(n, offset, True))[0]


def uniforms(like: Tensor, table: Table, seed: int, stream: int) -> Tensor:
    """A variable on (0, 1) for each local row."""
    waits = draws("exponential", like, 1, table.n, table.shards.offset, seed, stream)
    return waits[:, 0].neg_().exp_()


@falling_back
def pull(table: Table, y: Tensor, w: Tensor) -> Tensor:
    """A^T (w y), for one fit's (1, 1, n)."""
    out = table.loops.pull(y[0, 0], w[0, 0])[None, None] if table.loops else table.pull(w * y)
    return table.shards.total(out)


@falling_back
def signs(
    table: Table, x: Tensor, b: Tensor, w: Tensor, slopes: tuple[float, float], inverse: Tensor
) -> tuple[Tensor, Tensor]:
    """r * `inverse` in float32, and [A^T y, y . r, sum w (abs(b) + abs(A x))].

    Vectors have one axis, and y is w times the slope on r's side of zero.
    """
    if table.loops:
        scores, sums = table.loops.signs(x, b, w, slopes, inverse)
        return scores, table.shards.total(sums)
    fitted = table.times(x[None, None])[0, 0]
    size = w @ (b.abs() + fitted.abs())
    scores = ((r := fitted.neg_().add_(b)) * inverse).float()
    y = w * torch.where(scores < 0, r.new_full((), slopes[0]), slopes[1])
    sums = torch.cat([table.pull(y[None, None])[0, 0], torch.stack([y @ r, size])])
    return scores, table.shards.total(sums)


@falling_back
def norms(table: Table, T: Tensor) -> Tensor:
    """The float32 norm of each of one table's rows times T."""
    if table.loops:
        return table.loops.norms(T)
    if table.pattern is None:
        return torch.cat([(block[0] @ T).norm(dim=1).float() for _, block in table.blocks()])
    squares = (table.times(column[None, None])[0, 0] ** 2 for column in T.T)
    return sum(squares, T.new_zeros(table.n)).sqrt().float()


@falling_back
def sketch(table: Table, key: int, m: int, nnz: int, scale: Tensor) -> Tensor:
    """A sparse sign sketch of one table's rows times `scale`, for m a multiple of nnz."""
    offset, out = table.shards.offset, scale.new_zeros(m, table.width)
    if table.loops:
        return table.shards.total(table.loops.sketch(key, offset, m, nnz, scale))
    for rows, block in table.blocks() if table.pattern is None else [(slice(0, table.n), None)]:
        index = torch.arange(rows.start, rows.stop, device=out.device) + offset
        for target, sign in placements(key, index, m, nnz, out.dtype):
            if block is not None:
                add_at(out, 0, target, block[0] * (sign * scale[rows])[:, None])
                continue
            out[:, : table.d] = table.sparse.add_to(out[:, : table.d], target, sign * scale)
            if table.intercept:
                add_at(out[:, -1], 0, target, sign * scale)
    return table.shards.total(out)


@falling_back
def residuals_and_pull(table: Table, x: Tensor, b: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """b - A x, and A^T y over the local rows."""
    if loops := table.fused(x):
        r, pulled = loops.residuals(x[0, 0], b[0, 0], y[0, 0])
        return r[None, None], pulled[None, None]
    return table.times(x).neg_().add_(b), table.pull(y)


@falling_back
def normal_sums(table: Table, x: Tensor, b: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """For r = b - A x: A^T (w r) and sum w r^2 over all ranks, (G, k, width) and (G, k, 1)."""
    if loops := table.fused(x):
        sums = loops.normal(x[0, 0], b[0, 0], w[0])[None, None]
    elif table.plain and table.shards.group is None and b.numel() <= BLOCK_ENTRIES:
        y = w[:, None] * (r := b.baddbmm(x, table.values.mT, alpha=-1))
        return y @ table.values, (y * r).sum(-1, keepdim=True)
    else:
        sums = x.new_zeros(*x.shape[:2], table.width + 1)
        whole = table.pattern is not None
        for rows in [slice(None)] if whole else table.slices():
            part = table if whole else Table(table.block(rows), table.dtype)
            r = b[..., rows] - part.times(x)
            y = w[:, None, rows] * r
            sums += torch.cat([part.pull(y), (y * r).sum(-1, keepdim=True)], -1)
    sums = table.shards.total(sums)
    return sums[..., :-1], sums[..., -1:]
