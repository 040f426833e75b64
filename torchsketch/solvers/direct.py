"""The direct solve: a kernel or the portable path, then a sturdier method for any that stall."""

from dataclasses import replace

import torch
from torch import Tensor

from .._inputs import widest
from ..backends import use_kernels
from ..losses.curves import UserCurve
from ..losses.form import Form
from ..problem.problem import Problem, Solution, Stopping
from . import portable, smoothing


def _fits_kernel(form: Form, problem: Problem) -> bool:
    """A kernel runs a problem on one thread; past this size LAPACK and BLAS on all are faster."""
    n, d = problem.A.shape[1:]
    if not use_kernels(problem.b) or isinstance(form.curve, UserCurve):
        return False
    if form.kind == "squares":
        return d <= 128 and n * d * d <= 2**27 and problem.b.shape[1] <= 4 * d + 16
    return d <= 256 and n * d * d <= 2**29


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
    if _fits_kernel(form, problem):
        from . import compiled

        solution = compiled.solve(form, problem, stopping, duals or problem.ridge is not None)
    else:
        solution = portable.solve(form, problem, stopping)
    if stopping.rescue and (solution.gap > stopping.tol).any():
        return _rescue(form, problem, solution, stopping)
    return solution
