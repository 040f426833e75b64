"""A table with fewer rows than columns, as the square one of coordinates in its row space.

With no constraint or L1 penalty, the optimum of least norm is x = Q z for an orthonormal basis Q of
that space. Q is A^T M made orthonormal, for a constant M, so it follows A to every order of
derivative. It is formed only a block of columns at a time, and no d x d array ever is.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from .._reads import never, usually
from .._transforms import deferred, opaque, pullback, some, tracked
from ..losses.smooth import Squares
from ..problem.basis import identity
from ..problem.problem import Problem
from ..problem.solution import EPS, Solution, Solver, Stopping
from ..problem.table import Table

BLOCK_ENTRIES = 2**17
SQUARE_COLUMNS = 32, 2048
"""Up to the first, d x d arrays cost nothing. Up to the second, they are a last resort."""


def is_wide(problem: Problem) -> bool:
    return problem.counted > max(problem.table.all_rows, SQUARE_COLUMNS[0])


class _Columns:
    """The coefficients' columns in blocks, less their fit by any free column F."""

    def __init__(self, problem: Problem) -> None:
        table, d = problem.table, problem.counted
        self.gaps, self.live = table.gaps, (problem.w > 0).to(table.dtype)[..., None]
        step = max(4 * table.n, BLOCK_ENTRIES // table.values.shape[:2].numel())
        values = table.values if table.d == d else table.values[..., :d]
        self.blocks = values.split(step, 2) if d > step else (values,)
        shift = problem.b.new_zeros(len(values), d) if table.shift is None else table.shift[:, :d]
        self.shifts, self.applied = shift[:, None].split(step, 2), not table.intercept
        self.free = torch.ones_like(self.live) if table.intercept else table.values[..., d:]
        self.free = self.free.to(table.dtype)

    def centred(self, block: Tensor, shift: Tensor, free: Tensor, live: Tensor) -> Any:
        """The block in float64, and the multiple of F that was taken from each column."""
        A = (block.nan_to_num(0, 0, 0) if self.gaps else block).to(free.dtype)
        if free.shape[2] == 0:
            return A, A[:, :0]
        A, F = A if self.applied else A - shift, free * live
        mean = (F / (F * F).sum(1, keepdim=True).clamp_min(1e-300)).mT @ A
        return A - free * mean, mean

    def each(self, function: Callable[..., Tensor], *tensors: Tensor) -> list[Tensor]:
        """`function(A, mean, *tensors)` for each block. A backward pass forms the block again."""

        def one(*given: Tensor) -> Tensor:
            return function(*self.centred(*given[:4]), *given[4:])

        found = []
        for pair in zip(self.blocks, self.shifts, strict=True):
            given = *pair, self.free, self.live, *tensors
            found.append(deferred(opaque(lambda *t: [one(*t)], *given)[0], one, *given))
        return found

    def constants(self) -> Any:
        """Each block, finite and zero without weight; and the size of each column's shift."""
        for block, shift in zip(self.blocks, self.shifts, strict=True):
            A = self.centred(block, shift, self.free, self.live)[0] * self.live
            yield A.nan_to_num(0, 0, 0), shift.abs() * self.live.sum(1, keepdim=True).sqrt()


def _triangle(blocks: Any) -> Tensor:
    """R, where R^T R is the sum of B B^T over the blocks."""
    R: Tensor | None = None
    for B in blocks:
        R = torch.linalg.qr(B.mT if R is None else torch.cat([R, B.mT], 1), mode="r").R
    assert R is not None
    return R


def _mixing(problem: Problem, stopping: Stopping) -> list[Any]:
    """M, the rows' norms, and whether any rows with weight depend on the others."""
    columns, (n, d) = _Columns(problem), (problem.table.n, problem.counted)
    K: Any = 0
    floor: Any = 0
    for A, taken in columns.constants():
        K, floor = K + A @ A.mT, floor + taken.square().sum(2)
    kept, squares = columns.live[..., 0].clone(), K.diagonal(dim1=1, dim2=2)
    if columns.free.shape[2]:  # Centring makes one row depend on the others.
        kept.scatter_(1, (columns.free * columns.live).abs().argmax(1), 0)
    K = K * kept[:, None] * kept[..., None] + torch.diag_embed(1 - kept)
    L, failed = torch.linalg.cholesky_ex(K)
    M = solve_triangular(L.mT, identity(L), upper=True) * kept[:, None]
    condition = (M.square().sum(2) * (squares + floor / n)).sum(1)
    worst = 1 / (n * stopping.noise**2) if stopping.noise else 1e8
    if usually((failed == 0) & (condition < worst)):
        return [M, squares.sqrt(), False]
    # Rank is decided as for any table, on columns of unit length.
    blocks = columns.constants()
    units = (A / torch.hypot(A.norm(dim=1, keepdim=True), v).clamp_min(1e-300) for A, v in blocks)
    _, S, V = torch.linalg.svd(_triangle(units))
    tol = stopping.rank_tol(d, d, K.dtype, problem.ridge) + 16 * EPS * S[:, 0]
    noise = stopping.noise / 2 * (1 + (d / columns.live.sum(1)).sqrt())
    real = torch.maximum(tol[:, None], noise) < S
    rank = max(1, int(real.sum(1).max()))
    U, absent = (V.mT * real[:, None])[..., :rank], torch.diag_embed(~real[:, :rank]).to(K.dtype)
    R = _triangle([absent, _triangle(U.mT @ A for A, _ in columns.constants()).mT])
    M = solve_triangular(R, U, upper=True, left=False)
    return [M, squares.sqrt(), bool((real.sum(1) < kept.sum(1)).any())]


def _dual(problem: Problem, stopping: Stopping, fit: Solver) -> Tensor:
    """y / (2 ridge), where y is the least objective's gradient in b; or 0 without a ridge."""

    def least(b: Tensor) -> Tensor:
        value = (one := problem._replace(b=b)).objective(fit(one, stopping).x)
        return value * value if isinstance(problem.form, Squares) else value

    assert problem.ridge is not None
    ridge, link = problem.ridge[:, None, :1], [t[:0] for t in problem.tensors if t is not None]
    b = sum((t.sum() for t in link), problem.b)  # So that y follows every input.
    y = pullback(least, b, torch.ones_like(b[..., 0]))
    return y * (ridge > 0) / (2 * ridge.masked_fill(ridge == 0, 1))


def solve(given: Problem, stopping: Stopping, fit: Solver, second_order: bool) -> Solution | None:
    """The differentiable optimum by `fit`. None if only d x d arrays can give all its digits."""
    problem = (
        given if given.table.pattern is None and not given.table.shards.group else given.dense()
    )
    M, norms, dependent = opaque(
        lambda *t: _mixing(problem.holding(*t), stopping), *problem.tensors
    )
    columns, r, ridge = _Columns(problem), M.shape[2], problem.ridge
    live, free = columns.live, columns.free

    def products(A: Tensor, _: Tensor, M: Tensor) -> Tensor:
        return torch.cat([(Q := M.mT @ A), A], 1) @ Q.mT

    gram, table = sum(columns.each(products, M), M.new_zeros(())).tensor_split([r], 1)
    L = torch.linalg.cholesky_ex(gram + torch.diag_embed((M == 0).all(1)).to(M.dtype)).L
    table = solve_triangular(L.mT, table, upper=True, left=False)
    ridge = ridge if ridge is None else pad(ridge[:, :1].expand(-1, r), (0, free.shape[2]))
    whole = Table(torch.cat([table, free], 2), M.dtype)
    small = problem._replace(table=whole, ridge=ridge, counted=r)
    inner, extra = replace(stopping, data_eps=EPS, noise=0.0), None

    def lifted(A: Tensor, mean: Tensor, z: Tensor, M: Tensor) -> Tensor:
        """A block of x, and after it that block's part of what centring took from the intercept."""
        return torch.cat([x := z @ (M.mT @ A), x @ mean.mT], 2)

    # Under a ridge, x = A^T y / (2 ridge) for the dual y. If rows are dependent or have no weight,
    # a change can give that a part outside Q. It is zero here, and each round below makes it right
    # to one more order; for dependent rows, to two.
    rounds = int(dependent and not stopping.noise and tracked(problem.table.values))
    rounds = 2 if tracked(problem.w) and some(live == 0) else rounds
    for _ in range(0 if ridge is None else rounds):
        y = _dual(small, inner, fit)
        y = y if second_order else y.detach()
        outside = y - solve_triangular(L, y @ table, upper=False, left=False) @ M.mT
        extra = columns.each(lifted, outside, identity(y).expand(len(M), -1, -1))
        moved = sum(columns.each(lambda A, _, y: y @ A @ A.mT, outside), M.new_zeros(()))
        small = small._replace(b=problem.b - (moved - moved.detach()))
    found = fit(small, inner)
    z, rest = found.x.tensor_split([r], 2)
    z = solve_triangular(L, z, upper=False, left=False)
    parts = columns.each(lifted, z, M)
    if extra is not None:
        parts = [part + (more - more.detach()) for part, more in zip(parts, extra, strict=True)]
    blocks, taken = zip(
        *(p.tensor_split([p.shape[2] - rest.shape[2]], 2) for p in parts), strict=True
    )
    x = torch.cat([*blocks, sum(taken, -rest).neg()], 2)
    # Q misses A's rows by the rounding of A^T M. That moves x, and the objective by its square.
    size = x.detach()[..., : problem.counted].norm(dim=2).clamp_min(1e-300)
    error = EPS * (z.detach() @ M.mT * norms[:, None]).norm(dim=2) / size
    if problem.counted <= SQUARE_COLUMNS[1] and not never(error > 1e-9):
        return None
    rank = found.rank if ridge is None else torch.full_like(found.rank, problem.table.width)
    assert found.gap is not None
    return Solution(x, None, found.iterations, found.basis, rank, gap=found.gap + error * error)
