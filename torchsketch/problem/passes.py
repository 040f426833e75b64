"""Passes over the rows of one tall table, as fused kernels or in plain PyTorch.

Vectors have one axis. Sums are over all ranks; vectors over rows are local. Nothing here is
differentiable, and nothing needs more memory than a block of rows and the vector it returns.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._transforms import tracked
from ..backends import Matrix, multiply
from ..backends.interface import TablePasses
from ..backends.portable import sketches as portable
from .table import BLOCK_ENTRIES, Table


def draws(kind: str, like: Tensor, m: int, n: int, offset: int, seed: int, stream: int) -> Tensor:
    """(n, m) independent variables that depend on their row's index alone."""
    eye = torch.eye(m, dtype=like.dtype, device=like.device)[None]
    bits = torch.tensor(seed, device=like.device)
    return multiply(Matrix(kind, m, 1.0, stream=stream), eye, bits, None, n, offset, True)[0]


class Passes:
    """The portable passes."""

    def __init__(self, table: Table) -> None:
        self.table, self.shards = table, table.shards

    def _each(self, function: Callable[[Tensor], Tensor], dtype: torch.dtype) -> Tensor:
        out = self.table.values.new_empty(self.table.n, dtype=dtype)
        for rows, block in self.table.blocks():
            out[rows] = function(block[0])
        return out

    def times(self, x: Tensor) -> Tensor:
        table = self.table
        if table.pattern is not None or (not table.intercept and table.values.dtype == x.dtype):
            return table.times(x[None, None])[0, 0]
        return self._each(lambda block: block @ x, x.dtype)

    def pull(self, y: Tensor, w: Tensor) -> Tensor:
        """A^T (w y)."""
        return self.shards.total(self.table.pull((w * y)[None, None])[0, 0])

    def signs(
        self, x: Tensor, b: Tensor, w: Tensor, slopes: tuple[float, float], inverse: Tensor
    ) -> tuple[Tensor, Tensor]:
        """r * `inverse` in float32, and [A^T y, y . r, sum w (abs(b) + abs(A x))].

        y is w times the slope on r's side of zero.
        """
        fitted = self.times(x)
        size = w @ (b.abs() + fitted.abs())
        r = fitted.neg_().add_(b)
        scores = (r * inverse).float()
        y = w * torch.where(scores < 0, r.new_full((), slopes[0]), slopes[1])
        sums = torch.cat([self.table.pull(y[None, None])[0, 0], torch.stack([y @ r, size])])
        return scores, self.shards.total(sums)

    def norms(self, T: Tensor) -> Tensor:
        """The float32 norm of each row times T."""
        if self.table.pattern is None:
            return self._each(lambda block: (block @ T).norm(dim=1), torch.float32)
        squares = T.new_zeros(self.table.n)
        for column in T.T:
            squares += self.times(column) ** 2
        return squares.sqrt().float()

    def sketch(self, key: int, m: int, nnz: int, scale: Tensor) -> Tensor:
        """A sparse sign sketch of the rows times `scale`, for m a multiple of nnz."""
        table, offset = self.table, self.shards.offset
        out = scale.new_zeros(m, table.width)
        if table.pattern is None:
            for rows, block in table.blocks():
                index = torch.arange(rows.start, rows.stop, device=out.device) + offset
                for target, sign in portable.placements(key, index, m, nnz, out.dtype):
                    out.index_add_(0, target, block[0] * (sign * scale[rows])[:, None])
            return self.shards.total(out)
        index = torch.arange(table.n, device=out.device) + offset
        for target, sign in portable.placements(key, index, m, nnz, out.dtype):
            out[:, : table.d] = table.sparse.add_to(out[:, : table.d], target, sign * scale)
            if table.intercept:
                out[:, -1].index_add_(0, target, sign * scale)
        return self.shards.total(out)


class _Fused(Passes):
    def __init__(self, table: Table, loops: TablePasses) -> None:
        super().__init__(table)
        self.loops = loops

    def times(self, x: Tensor) -> Tensor:
        return self.loops.times(x)

    def pull(self, y: Tensor, w: Tensor) -> Tensor:
        return self.shards.total(self.loops.pull(y, w))

    def signs(
        self, x: Tensor, b: Tensor, w: Tensor, slopes: tuple[float, float], inverse: Tensor
    ) -> tuple[Tensor, Tensor]:
        scores, sums = self.loops.signs(x, b, w, slopes, inverse)
        return scores, self.shards.total(sums)

    def norms(self, T: Tensor) -> Tensor:
        return self.loops.norms(T)

    def sketch(self, key: int, m: int, nnz: int, scale: Tensor) -> Tensor:
        return self.shards.total(self.loops.sketch(key, self.shards.offset, m, nnz, scale))


def passes_over(table: Table) -> Passes:
    """The fastest passes for a table that holds one table."""
    if table.pattern is None and table.dtype == torch.float64:
        shift = table.shift[0] if table.intercept and table.shift is not None else None
        if loops := table.backend.passes(table.values[0], shift, table.intercept):
            return _Fused(table, loops)
    return Passes(table)


def _fused(table: Table, k: int) -> TablePasses | None:
    """The back end's passes, where they beat products with blocks: one large fit."""
    if len(table.values) * k > 1 or table.n * table.width <= BLOCK_ENTRIES // 4:
        return None
    return getattr(passes_over(table), "loops", None)


def predictions(table: Table, x: Tensor) -> Tensor:
    """A x (G, k, n), differentiable where that is due."""
    if not tracked(x, table.values) and (loops := _fused(table, x.shape[1])):
        return loops.times(x[0, 0])[None, None]
    return table.times(x)


def residuals_and_pull(table: Table, x: Tensor, b: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """b - A x, and A^T y over the local rows."""
    if loops := _fused(table, x.shape[1]):
        r, pulled = loops.residuals(x[0, 0], b[0, 0], y[0, 0])
        return r[None, None], pulled[None, None]
    return table.times(x).neg_().add_(b), table.pull(y)


def normal_sums(table: Table, x: Tensor, b: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """For r = b - A x: A^T (w r) and sum w r^2 over all ranks, (G, k, width) and (G, k, 1)."""
    if loops := _fused(table, x.shape[1]):
        sums = loops.normal(x[0, 0], b[0, 0], w[0])[None, None]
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
