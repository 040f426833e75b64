"""Chooses, by shape, between the direct solve and the tall strategies."""

import torch

from .._kernels import use_kernels
from ..sampling.conditioning import sketched_basis
from ..sampling.passes import passes_over
from ..solvers import direct
from ..solvers.problem import Solution, Stopping
from .tall import linear, smooth, squares
from .tall.common import Survey, not_finite
from .task import Task


def is_tall(task: Task) -> bool:
    """Whether passes over the rows beat a direct solve. The constants are from `benchmarks`."""
    design, kind = task.design, task.form.kind
    n, d = design.all_rows, design.width
    count, k = task.b.shape[:2]
    if design.pattern is not None or design.shards.group is not None:
        return n > 16 * d + 512  # A direct solve would densify or gather the rows.
    if kind == "squares":
        size = 2**17 if use_kernels(task.b) else 2**20 * min(count, 16)
        return n >= 4 * d and n * d * (1 + d / 16) >= size * min(count, 2)
    if not use_kernels(task.b):
        return n >= 200 * d and n * d >= 2**18 * min(count * k, 16)
    work = n * (d * d / 8 + d + 16) / min(count * k, 2)
    if kind in ("linear", "max"):
        return n >= 4 * linear.sample_size(n, d) and work >= 1.2e6
    return n >= 200 * d and work >= 1e7


def _solve_table(task: Task, stopping: Stopping) -> Solution:
    passes, w = passes_over(task.design), task.w[0]
    if task.form.kind == "squares":
        return squares.solve(task, passes, stopping)
    rows = w
    if task.form.kind != "linear":
        rows = w[:1].sqrt().expand_as(w) if w.stride(0) == 0 else w.sqrt()
    basis = sketched_basis(passes, rows, None if task.ridge is None else 2 * task.ridge, stopping)
    if basis is None:
        return not_finite(task)
    if basis.rank == 0:
        return solve_directly(task, stopping)
    survey, strategy = (
        Survey(task, passes, basis, rows),
        linear if task.form.kind == "linear" else smooth,
    )
    finite = task.design.shards.sum(task.b[0]).isfinite()[:, 0].tolist()
    failed = (
        None
        if all(finite)
        else Solution(*(t if t is None else t[0, 0] if t.ndim > 1 else t for t in not_finite(task)))
    )
    found = [
        strategy.solve(survey, b, theta, stopping) if good or failed is None else failed
        for b, theta, good in zip(task.b[0], task.theta[0, :, 0], finite, strict=True)
    ]
    stacked = {
        name: None
        if getattr(found[0], name) is None
        else torch.stack([getattr(s, name) for s in found])[None]
        for name in ("x", "value", "gap", "iterations", "active", "dual")
    }
    return Solution(basis=basis.T, rank=basis.rank, **stacked)  # type: ignore[arg-type]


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
    tables = [_solve_table(task.table(index), stopping) for index in range(len(task.b))]
    fields = zip(*tables, strict=True)
    return Solution(*(None if parts[0] is None else torch.cat(parts) for parts in fields))  # type: ignore[arg-type]
