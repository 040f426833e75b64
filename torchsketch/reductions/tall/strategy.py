"""Chooses, by shape, between the direct solve and the tall strategies."""

from collections.abc import Sequence
from typing import Any

import torch

from ...backends import backend_for
from ...problem.passes import passes_over
from ...problem.problem import Solution, Stopping
from ...regression.task import Task
from ...sampling.conditioning import sketched_basis
from ...solvers import direct
from . import linear, smooth, squares
from .common import Survey, not_finite, roots

_DIRECT_ENTRIES = 2**27
"""A tall fit that stalls falls back on the direct solve if the table is no larger than this."""


def is_tall(task: Task) -> bool:
    """Whether passes over the rows beat a direct solve. See `benchmarks.shapes`."""
    design, kind = task.design, task.form.kind
    n, d = design.all_rows, design.width
    count, k = task.b.shape[:2]
    if design.pattern is not None or design.shards.group is not None:
        return n > 16 * d + 512  # A direct solve would densify or gather the rows.
    if not backend_for(task.b).on_host:  # Only batched operations keep a device busy.
        shared = count if kind == "squares" else count * k
        return n >= (4 if kind == "squares" else 200) * d and n * d >= 2**18 * min(shared, 16)
    if kind == "squares":  # In nanoseconds. A batch of direct solves has a thread for each.
        whole = n * (40 + 15 * d + 0.45 * d * d) / min(count, 2)
        return n >= 4 * d and whole > 6e6 + n * (15 + 5 * d + 0.03 * d * d)
    work = n * (d * d / 8 + d + 16) / min(count * k, 2)
    if kind in ("linear", "max"):
        return n >= 4 * linear.sample_size(n, d) and work >= 1.2e6
    return n >= 200 * d and work >= 1e7


def _joined(solutions: Sequence[Solution], dim: int) -> Solution:
    """Join the solutions of several tables (dim 0), or of one table's targets (dim 1)."""
    fields: list[Any] = [
        parts[0]
        if parts[0] is None or (dim and name in ("basis", "rank"))
        else torch.cat(parts, dim)
        for name, *parts in zip(Solution._fields, *solutions, strict=True)
    ]
    return Solution(*fields)


def _solve_table(task: Task, stopping: Stopping) -> Solution:
    design, passes, linear_loss = task.design, passes_over(task.design), task.form.kind == "linear"
    if task.form.kind == "squares":
        return squares.solve(task, passes, stopping)
    rows = task.w[0] if linear_loss else roots(task.w[0])
    basis = sketched_basis(passes, rows, None if task.ridge is None else 2 * task.ridge, stopping)
    if basis is None:
        return not_finite(task)
    if basis.rank == 0:
        return solve_directly(task, stopping)
    survey, found = Survey(task, passes, basis, rows), []
    for index, finite in enumerate(design.shards.sum(task.b[0]).isfinite().flatten().tolist()):
        b, theta = task.b[:, index : index + 1], task.theta[:, index : index + 1]
        if finite:
            found.append(
                (linear if linear_loss else smooth).solve(survey, b[0, 0], theta, stopping)
            )
        else:
            found.append(not_finite(task._replace(b=b))._replace(basis=basis.T, rank=basis.rank))
    return _joined(found, 1)


def _solve_tall(task: Task, stopping: Stopping) -> Solution:
    found = _solve_table(task, stopping)
    affordable = task.design.all_rows * task.design.width <= _DIRECT_ENTRIES
    if stopping.rescue and affordable and (found.gap > stopping.tol).any():
        again = solve_directly(task, stopping)
        return again if again.gap.nan_to_num(0).max() < found.gap.nan_to_num(0).max() else found
    return found


def solve_directly(task: Task, stopping: Stopping) -> Solution:
    solution = direct.solve(task.form, task.problem(), stopping)
    if task.ridge is None or solution.dual is None:
        return solution._replace(dual=None)
    first = task.design.shards.offset
    return solution._replace(dual=solution.dual[..., first : first + task.design.n])


def solve(task: Task, stopping: Stopping) -> Solution:
    """The optimum of a task that holds constants. Its `dual` covers the local rows."""
    if not is_tall(task):
        return solve_directly(task, stopping)
    return _joined([_solve_tall(task.table(index), stopping) for index in range(len(task.b))], 0)
