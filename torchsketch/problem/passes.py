"""Passes over the rows of one tall table, as fused kernels or in plain PyTorch.

Vectors have one axis. Sums are over all ranks; vectors over rows are local. Nothing here is
differentiable, and nothing needs more memory than a block of rows and the vector it returns.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..backends import Matrix, multiply
from ..backends.interface import TablePasses
from ..backends.portable import sketches as portable
from .table import Table


def draws(kind: str, like: Tensor, m: int, n: int, offset: int, seed: int, stream: int) -> Tensor:
    """(n, m) independent variables that depend on their row's index alone."""
    eye = torch.eye(m, dtype=like.dtype, device=like.device)[None]
    bits = torch.tensor(seed, device=like.device)
    return multiply(Matrix(kind, m, 1.0, stream=stream), eye, bits, None, n, offset, True)[0]


class Passes:
    """The portable passes."""

    def __init__(self, design: Table) -> None:
        self.design, self.shards = design, design.shards

    def _each(self, function: Callable[[Tensor], Tensor], dtype: torch.dtype) -> Tensor:
        out = self.design.values.new_empty(self.design.n, dtype=dtype)
        for rows, block in self.design.blocks():
            out[rows] = function(block[0])
        return out

    def times(self, x: Tensor) -> Tensor:
        design = self.design
        if design.pattern is not None or (not design.intercept and design.values.dtype == x.dtype):
            return design.times(x[None, None])[0, 0]
        return self._each(lambda block: block @ x, x.dtype)

    def pull(self, y: Tensor, w: Tensor) -> Tensor:
        """A^T (w y)."""
        return self.shards.total(self.design.pull((w * y)[None, None])[0, 0])

    def normal(self, x: Tensor, b: Tensor, w: Tensor) -> Tensor:
        """For k fits x (k, d) and r = b - A x: [A^T (w r), sum w r^2], (k, d + 1)."""
        design = self.design
        if design.pattern is not None:
            r = b - design.times(x[None])[0]
            return self.shards.total(
                torch.cat([design.pull((w * r)[None])[0], (r * r) @ w[:, None]], 1)
            )
        sums = x.new_zeros(len(x), design.width + 1)
        for rows, block in design.blocks():
            r = torch.addmm(b[:, rows], x, block[0].T, alpha=-1)
            y = w[rows] * r
            sums += torch.cat([y @ block[0], (y * r).sum(1, keepdim=True)], 1)
        return self.shards.total(sums)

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
        sums = torch.cat([self.design.pull(y[None, None])[0, 0], torch.stack([y @ r, size])])
        return scores, self.shards.total(sums)

    def norms(self, T: Tensor) -> Tensor:
        """The float32 norm of each row times T."""
        if self.design.pattern is None:
            return self._each(lambda block: (block @ T).norm(dim=1), torch.float32)
        squares = T.new_zeros(self.design.n)
        for column in T.T:
            squares += self.times(column) ** 2
        return squares.sqrt().float()

    def sketch(self, key: int, m: int, nnz: int, scale: Tensor) -> Tensor:
        """A sparse sign sketch of the rows times `scale`, for m a multiple of nnz."""
        design, offset = self.design, self.shards.offset
        out = scale.new_zeros(m, design.width)
        if design.pattern is None:
            for rows, block in design.blocks():
                index = torch.arange(rows.start, rows.stop, device=out.device) + offset
                for target, sign in portable.placements(key, index, m, nnz, out.dtype):
                    out.index_add_(0, target, block[0] * (sign * scale[rows])[:, None])
            return self.shards.total(out)
        index = torch.arange(design.n, device=out.device) + offset
        for target, sign in portable.placements(key, index, m, nnz, out.dtype):
            out[:, : design.d] = design.sparse.add_to(out[:, : design.d], target, sign * scale)
            if design.intercept:
                out[:, -1].index_add_(0, target, sign * scale)
        return self.shards.total(out)


class _Fused(Passes):
    def __init__(self, design: Table, loops: TablePasses) -> None:
        super().__init__(design)
        self.loops = loops

    def times(self, x: Tensor) -> Tensor:
        return self.loops.times(x)

    def pull(self, y: Tensor, w: Tensor) -> Tensor:
        return self.shards.total(self.loops.pull(y, w))

    def normal(self, x: Tensor, b: Tensor, w: Tensor) -> Tensor:
        if len(x) > 1:
            return super().normal(x, b, w)
        return self.shards.total(self.loops.normal(x[0], b[0], w)[None])

    def signs(
        self, x: Tensor, b: Tensor, w: Tensor, slopes: tuple[float, float], inverse: Tensor
    ) -> tuple[Tensor, Tensor]:
        scores, sums = self.loops.signs(x, b, w, slopes, inverse)
        return scores, self.shards.total(sums)

    def norms(self, T: Tensor) -> Tensor:
        return self.loops.norms(T)

    def sketch(self, key: int, m: int, nnz: int, scale: Tensor) -> Tensor:
        return self.shards.total(self.loops.sketch(key, self.shards.offset, m, nnz, scale))


def passes_over(design: Table) -> Passes:
    """The fastest passes for a design that holds one table."""
    if design.pattern is None and design.dtype == torch.float64:
        shift = design.shift[0] if design.intercept and design.shift is not None else None
        if loops := design.backend.passes(design.values[0], shift, design.intercept):
            return _Fused(design, loops)
    return Passes(design)
