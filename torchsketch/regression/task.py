"""A regression in the one shape that all strategies take, and what they return."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._transforms import tracked
from ..losses.form import Form
from ..problem.passes import passes_over
from ..problem.problem import Problem
from ..problem.table import BLOCK_ENTRIES, Table


class Task(NamedTuple):
    """G designs with k targets each. The shapes are those of `Problem`."""

    form: Form
    design: Table
    b: Tensor
    w: Tensor
    theta: Tensor
    ridge: Tensor | None
    counted: int
    """How many leading columns are coefficients: the rest, such as an intercept, are free."""

    @property
    def tensors(self) -> tuple[Tensor | None, ...]:
        return self.design.values, self.design.shift, self.b, self.w, self.theta, self.ridge

    def holding(self, *tensors: Tensor | None) -> "Task":
        values, shift, b, w, theta, ridge = tensors
        assert values is not None and b is not None and w is not None and theta is not None
        return Task(self.form, self.design.holding(values, shift), b, w, theta, ridge, self.counted)

    def table(self, index: int) -> "Task":
        return self.holding(*(t if t is None else t[index : index + 1] for t in self.tensors))

    def problem(self) -> Problem:
        """All the rows of all ranks, dense."""
        design, gather = self.design, self.design.shards.gather
        A = design.values if design.pattern is None and not design.intercept else design.block()
        b, w = gather(self.b, -1), gather(self.w, -1)
        return Problem(gather(A, 1), b, w, self.theta, self.ridge, design.shift)

    def rows(self, index: Tensor, factor: Tensor | None = None) -> "Task":
        """The task on rows `index` (G, k, m) of the whole table, as G k designs with one target.

        `factor` multiplies their weights. A negative index gives a row with no weight.
        """
        design, (_, k, m) = self.design, index.shape
        A = design.pick(index.flatten(1)).reshape(-1, m, design.width)
        b, w = design.pick_from(self.b, index), design.pick_from(self.w[:, None], index)
        w = w if factor is None else w * factor
        ridge, shift = (
            t if t is None else t.repeat_interleave(k, 0) for t in (self.ridge, design.shift)
        )
        small = Table(A, design.dtype, shift=shift)
        theta = self.theta.reshape(-1, 1, 1)
        return Task(
            self.form, small, b.reshape(-1, 1, m), w.flatten(0, 1), theta, ridge, self.counted
        )

    def predictions(self, x: Tensor) -> Tensor:
        """A x over the local rows. Where no derivative is due, no offset in A costs precision."""
        design = self.design
        if design.pattern is not None or tracked(x, design.values):
            return design.times(x)
        if x.shape[:2] == (1, 1) and design.n * design.width > BLOCK_ENTRIES:
            return passes_over(design).times(x[0, 0])[None, None]
        return torch.cat([x @ block.mT for _, block in design.blocks()], -1)

    def objective(self, x: Tensor, known: Tensor | None = None) -> Tensor:
        """The objective (G, k) at x, on all the rows."""
        shards = self.design.shards
        r = self.b - self.predictions(shards.share(x))
        hint = None if known is None or self.ridge is not None else known[..., None]
        loss = self.form.value(r, self.w[:, None], self.theta, shards, hint)
        return self.form.with_ridge(loss, x, self.ridge)


class Outcome(NamedTuple):
    """Coefficients (G, k, width) and statistics (G, k), differentiable where they should be."""

    x: Tensor
    value: Tensor
    """The objective that was minimised, as a constant."""
    gap: Tensor
    iterations: Tensor
    basis: Tensor | None
    """As in `Solution`; None for a fit that was solved in other coordinates."""
    rank: Tensor

    def regrouped(self, k: int) -> "Outcome":
        """Undo `Task.rows`."""
        x, value, gap, iterations = (t.reshape(-1, k, *t.shape[2:]) for t in self[:4])
        return Outcome(x, value, gap, iterations, self.basis, self.rank)
