"""The direct solve: a kernel or the portable path, then a sturdier method for any that stall."""

from dataclasses import replace

import torch
from torch import Tensor

from .._inputs import widest
from ..backends import backend_for
from ..losses.form import Form
from ..problem.problem import Problem, Solution, Stopping, reach
from . import interior_point, newton, portable, smoothing


def fused(form: Form, problem: Problem, stopping: Stopping) -> Solution | None:
    """The back end's own solve, if it has one."""
    A, b, w, theta, ridge, shift, start = problem
    (count, n, d), linear = A.shape, form.kind == "linear"
    method, patience, loss = "least_squares", 0, theta
    if linear:
        method, patience = "interior_point", interior_point.POLISH_ITERATIONS
        loss = torch.cat([*form.slopes(theta), reach(form, theta, n)], -1)
    elif form.kind != "squares":
        method, patience = "newton", newton.POLISH_ITERATIONS
        unit = form.unit(theta) if form.kind == "norm" else torch.zeros_like(theta)
        cap = torch.full_like(theta, torch.inf) if form.p else theta
        loss = torch.cat([cap, unit, form.curve.limit(theta)], -1)
    blank = b.new_zeros(count, d)
    roots = blank if ridge is None else (ridge if form.kind == "squares" else 2 * ridge).sqrt()
    shift, rank_tol = blank if shift is None else shift, stopping.rank_tol(n, d, torch.float64)
    stop = stopping.tol, stopping.max_iter, stopping.polish, ridge is not None, stopping.gain
    tensors = A, b, w, roots, shift, start, loss, rank_tol
    if (found := backend_for(b).solve(method, form.curve, tensors, (*stop, patience))) is None:
        return None
    x, stats, T, rank, active, dual = found
    value, gap, iterations = stats.unbind(-1)
    if stopping.progress is not None:
        stopping.report(int(iterations.max()), float(gap.max()))
    vertex = active if linear and ridge is None else None
    return Solution(x, value, gap, iterations.long(), T, rank, vertex, dual if linear else None)


def _members(problem: Problem, table: Tensor, target: Tensor, dtype: torch.dtype) -> Problem:
    A, b, w, theta, ridge, shift, _ = problem
    parts = A[table], b[table, target, None], w[table], theta[table, target, None]
    extras = [None if extra is None else extra[table].to(dtype) for extra in (ridge, shift)]
    return Problem(*(part.to(dtype) for part in parts), *extras)


def _smoothed(form: Form, problem: Problem, stopping: Stopping) -> Solution:
    A, b, w, theta, ridge, shift, _ = problem
    path = smoothing.solve([smoothing.Term(form, A, b, w, theta)], ridge, shift, stopping)
    dual = None
    if form.kind == "linear":
        r = b - path.soft_x @ A.mT
        dual = form.expand_smoothed(r, torch.ones_like(r), theta, path.soft_mu).score
    return Solution(*path[:6], dual=dual)


def _rescue(form: Form, problem: Problem, first: Solution, stopping: Stopping) -> Solution:
    """Solve again, in the widest type, the members whose gap is too large; keep what is better."""
    dtype = widest(problem.b.device)
    methods = [portable.solve] if dtype != problem.b.dtype or form.kind == "linear" else []
    if form.kind != "squares" and (form.kind != "linear" or problem.ridge is not None):
        methods.append(_smoothed)
    for method in methods:
        table, target = (first.gap > stopping.tol).nonzero().unbind(1)
        if len(table) == 0:
            break
        second = method(
            form, _members(problem, table, target, dtype), replace(stopping, max_iter=300)
        )
        better = (second.gap[:, 0] < first.gap[table, target]) & (second.rank == first.rank[table])
        first.iterations[table, target] += second.iterations[:, 0]
        for name in ("x", "value", "gap", "active", "dual"):
            if (field := getattr(first, name)) is not None:
                field[table[better], target[better]] = getattr(second, name)[better, 0].to(
                    field.dtype
                )
    return first


def solve(form: Form, problem: Problem, stopping: Stopping, duals: bool = False) -> Solution:
    """Solve every member on all its rows. A linear loss with a ridge always returns its duals."""
    solution = fused(form, problem, stopping) or portable.solve(form, problem, stopping)
    if stopping.rescue and (solution.gap > stopping.tol).any():
        return _rescue(form, problem, solution, stopping)
    return solution
