"""The exact, differentiable fit of a task."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._transforms import deferred, opaque, tracked
from ..optimality import derivative as implicit
from ..optimality.least_norm import least_norm
from ..problem.problem import Solution, Stopping
from ..problem.table import Table
from ..reductions.maximum import deciding_rows
from ..reductions.tall import strategy
from ..solvers.maximum import HINGE, as_hinges
from ..solvers.vertex import vertex
from .task import Outcome, Task


def _fit_maximum(task: Task, stopping: Stopping, small: bool = False) -> Outcome:
    if not small and strategy.is_tall(task):
        inner = replace(stopping, progress=None)

        def find(*tensors: Tensor | None) -> list[Tensor]:
            whole = task.holding(*tensors)
            return [deciding_rows(whole, lambda part: _fit_maximum(part, inner, True), stopping)]

        index = opaque(find, *task.tensors)[0]
        found = _fit_maximum(task.rows(index), stopping, True).regrouped(index.shape[1])
        # The rows' optimum bounds the table's from below.
        value = opaque(
            lambda x, *tensors: [task.holding(*tensors).objective(x)], found.x, *task.tensors
        )[0]
        noise = (
            16
            * torch.finfo(value.dtype).eps
            * task.design.shards.max(task.b.detach().abs())[..., 0]
        )
        excess = (value - found.value - noise).clamp_min(0)
        gap = found.gap + (1 + found.gap) * torch.where(excess == 0, 0, excess / found.value)
        return found._replace(x=found.x + 0 * value[..., None], value=value, gap=gap)
    design = task.design
    if design.shards.group is not None:
        every = torch.arange(design.all_rows, device=task.b.device).expand(*task.b.shape[:2], -1)
        return _fit_maximum(task.rows(every), stopping, True).regrouped(every.shape[1])
    A, b, w, theta = as_hinges(design.block(), task.b, task.w)
    ridge, shift = (t if t is None else pad(t, (0, 1)) for t in (task.ridge, design.shift))
    hinges = Task(HINGE, Table(A, design.dtype, shift=shift), b, w, theta, ridge, task.counted)
    found = fit_exactly(hinges, stopping, direct=True)
    return found._replace(x=found.x[..., :-1], basis=None, rank=found.rank - 1)


def fit_exactly(task: Task, stopping: Stopping, direct: bool = False) -> Outcome:
    """The optimum with the least norm among those with its predictions."""
    if task.form.kind == "max":
        return _fit_maximum(task, stopping)
    if task.form.p == 2 and task.ridge is None:
        task = task._replace(form=replace(task.form, kind="squares"))

    def solve(*tensors: Tensor | None) -> list[Any]:
        method = strategy.solve_directly if direct else strategy.solve
        solution = method(task.holding(*tensors), stopping)
        return [*solution, bool((solution.rank < task.design.width).any())]

    *fields, deficient = opaque(solve, *task.tensors)
    found = Solution(*fields)
    form, design, b, w, theta, ridge, counted = task
    x, differentiable = found.x, tracked(*task.tensors)
    if differentiable and found.active is not None:
        x = vertex(x, found.basis, design, b, found.active)
    elif differentiable:
        hint = found.value[..., None] if form.kind == "norm" and ridge is None else found.dual
        term = implicit.Term(form, design, b, w, theta, hint)
        x = implicit.stationary(x, found.basis, found.rank, ridge, [term])
    if deficient:
        tables = [(design, w)] if tracked(design.values) else []
        x = least_norm(x, found.basis, found.rank, counted, tables)
    return Outcome(x, found.value, found.gap, found.iterations, found.basis, found.rank)


def with_objective(task: Task, found: Outcome) -> Tensor:
    """The solver's objective, made differentiable."""

    def objective(x: Tensor, *tensors: Tensor | None) -> Tensor:
        return task.holding(*tensors).objective(x, known)

    known = found.value
    return deferred(known, objective, [found.x, *task.tensors])
