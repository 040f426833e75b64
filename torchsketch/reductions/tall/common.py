"""What the tall strategies share: a basis, row scores, and a first fit on a coreset."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...problem.basis import Basis
from ...problem.passes import Passes, draws
from ...problem.problem import Problem, Solution, Stopping
from ...regression.task import Task
from ...sampling.conditioning import estimated_norms
from ...solvers import direct


def not_finite(task: Task) -> Solution:
    """The solution for one table whose data has a NaN or an infinity."""
    k, width = task.b.shape[1], task.design.width
    x = task.b.new_full((1, k, width), math.nan)
    rank = torch.full((1,), width, device=x.device)
    linear = task.form.kind == "linear"
    active = rank.new_full(x.shape, -1) if linear and task.ridge is None else None
    dual = torch.zeros_like(task.b) if linear and task.ridge is not None else None
    T = x.new_zeros(1, width, width)
    return Solution(x, x[..., 0], x[..., 0], rank.new_zeros(1, k), T, rank, active, dual)


def roots(w: Tensor) -> Tensor:
    """sqrt(w), which takes no memory if w is one number repeated."""
    return w[:1].sqrt().expand_as(w) if w.stride(0) == 0 else w.sqrt()


class Survey:
    """One table's rows as seen in its basis. The seed is fixed, so exact fits are repeatable."""

    def __init__(self, task: Task, passes: Passes, basis: Basis, rows: Tensor) -> None:
        self.task, self.passes, self.basis, self.shards = task, passes, basis, passes.shards
        self.rank = int(basis.rank)
        self.columns = basis.V[0, :, : self.rank].abs().argmax(0).sort().values
        """The independent columns. The others keep a coefficient of zero."""
        self.T = basis.T[0, :, : self.rank]
        # Scaled so that float32 holds them, whatever the units of the weights.
        top = self.shards.max(rows[:1] if rows.stride(0) == 0 else rows)
        self.norms = estimated_norms(passes, self.T * top)
        share = self.norms.clone() if rows.stride(0) == 0 else self.norms * (rows / top).float()
        sums = self.shards.total(torch.stack([share.sum(), share @ share])).clamp_min(1e-30)
        self.shares = share.mul_(share.mul(0.5 / sums[1]).add_(0.5 / sums[0]))
        """Half by leverage, which keeps rare rows, and half by its root, as L1 wants."""
        n, offset = passes.design.n, self.shards.offset
        self.uniform = draws("exponential", share, 1, n, offset, 0, 2)[:, 0].neg_().exp_()
        self._largest = -1, self.columns

    def core(self, m: int) -> Tensor:
        """The local rows of a coreset of about m rows. Smaller ones lie inside larger ones."""
        if m > self._largest[0]:
            self._largest = m, (self.uniform < m * self.shares).nonzero()[:, 0]
        index = self._largest[1]
        return index[self.uniform[index] < m * self.shares[index]]

    def gather(self, index: Tensor, b: Tensor, *extras: Tensor) -> list[Tensor]:
        """Local rows `index` from every rank: independent columns, b, w, then each of `extras`."""
        A = self.passes.design.take(index[None])[0]
        A = A if self.rank == A.shape[1] else A[:, self.columns]
        vectors = [v.to(A.dtype) for v in (b[index], self.task.w[0, index], *extras)]
        return [self.shards.gather(A, 0), *self.shards.gather(torch.stack(vectors), 1)]

    def solve(
        self,
        A: Tensor,
        b: Tensor,
        w: Tensor,
        theta: Tensor,
        start: Tensor | None,
        stopping: Stopping,
    ) -> Solution:
        """Solve on gathered rows. The result's x has all the columns."""
        task, columns = self.task, self.columns
        ridge = None if task.ridge is None else task.ridge[:, columns]
        start = None if start is None else start[None, None, columns]
        problem = Problem(A[None], b[None, None], w[None], theta.view(1, 1, 1), ridge, None, start)
        inner = replace(stopping, progress=None, max_iter=100, data_eps=torch.finfo(b.dtype).eps)
        found = direct.solve(task.form, problem, inner, duals=True)
        x = b.new_zeros(task.design.width).index_copy_(0, columns, found.x[0, 0])
        return found._replace(x=self.shards.same(x))

    def first_fit(self, b: Tensor, theta: Tensor, m: int, stopping: Stopping) -> Tensor:
        """The fit on a coreset of about m rows."""
        index = self.core(m)
        A, b, w, chance = self.gather(index, b, (m * self.shares[index]).clamp_max(1))
        if len(b) == 0:
            return b.new_zeros(self.task.design.width)
        rough = replace(stopping, tol=1e-3, rescue=False, polish=False)
        found = self.solve(A, b, w / chance, theta, None, rough)
        r = (b - A @ found.x[self.columns]).abs()
        if r.mean() > 10 * r.median():  # Outliers swell the objective, and so the rough tolerance.
            found = self.solve(A, b, w / chance, theta, found.x, replace(rough, polish=True))
        return found.x.nan_to_num(0, 0, 0)
