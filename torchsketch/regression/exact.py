"""The exact, differentiable fit of a problem: solve, certify, differentiate."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._errors import MAX_CVXPY_ENTRIES, MAX_CVXPY_ROWS, check_limit
from .._reads import is_assuming
from .._transforms import opaque, tracked
from ..losses.form import uniform
from ..losses.piecewise import HINGE, Linear, Maximum
from ..losses.smooth import SQUARES, Squares
from ..losses.sums import Sum
from ..optimality.conditions import shortcuts
from ..optimality.derivative import differentiable
from ..optimality.least_norm import least_norm
from ..optimality.proof import prove
from ..problem.problem import Problem
from ..problem.solution import EPS, Solution, Solver, Stopping, default_tol
from ..reductions import maximum, rank, wide
from ..reductions.tall import strategy
from ..solvers import direct, smoothing
from .options import Options
from .within import optimise_within


def _evened(problem: Problem, stopping: Stopping) -> Solution:
    even, lift = rank.evened(problem)
    return lift(direct.solve(even, stopping))


_REMEDY = "use a sketch such as Coreset(2000); or, with linear constraints or none, solver='auto'"
_SOLVERS: dict[type, list[Solver]] = {
    Squares: [direct.solve],
    Linear: [direct.solve, _evened, smoothing.solve],
    Sum: [smoothing.solve],
}
"""Each family's solvers, fastest first. The smooth families have `direct` and `smoothing`."""


def _uneven(problem: Problem) -> bool:
    """Allowing for that in the backward pass costs a GPU less than asking."""
    if uniform(w := problem.w) or is_assuming():
        return not uniform(w)
    peak = problem.table.shards.max
    return bool((peak(w) * peak(torch.where(w > 0, 1 / w, 0))).max() > 1e6)


def _own(problem: Problem, stopping: Stopping) -> Solution:
    if problem.form.kinked and problem.ridge is not None and stopping.polish and stopping.rescue:
        # Float32's tolerance would pass a neighbouring face, whose derivative is another.
        stopping = replace(stopping, tol=min(stopping.tol, default_tol(torch.float64)))

    def solve(*tensors: Tensor | None) -> list[Any]:
        given = problem.holding(*tensors)
        solvers = _SOLVERS.get(type(given.form), [direct.solve, smoothing.solve])
        if given.table.backend.unproven and solvers[0] is direct.solve:
            solvers = [direct.solve, direct.portable, *solvers[1:]]
        stacks = isinstance(given.form, Sum) or given.form is HINGE  # No tall strategy takes these.
        tall = not stacks and strategy.is_tall(given)
        found = prove(given, [strategy.solve] * tall + solvers, stopping, tall)
        squares = isinstance(given.form, Squares)
        known = shortcuts(found, squares and not tall, given.ridge is not None)
        known = replace(known, uneven=_uneven(given))
        suspect = not known.full_rank and stopping.data_eps > EPS and not uniform(given.w)
        return [*found, known, suspect and bool(found.gap.isinf().any())]  # type: ignore[union-attr]

    *fields, known, lost = opaque(solve, *problem.tensors)
    if lost:  # Light rows may have been taken for the rounding of heavy ones.
        found = _own(rank.denoised(problem, stopping), replace(stopping, data_eps=EPS))
        return found._replace(loss=None, objective=None)
    found = Solution(*fields)
    x = differentiable(problem, found, known) if tracked(*problem.tensors) else found.x
    if not known.full_rank:
        return found._replace(
            x=least_norm(problem, found, x, known.least_rank), loss=None, objective=None
        )
    return found._replace(x=x)


def optimise(problem: Problem, stopping: Stopping, options: Options | None = None) -> Solution:
    """The optimum with the least norm among those with its predictions."""
    sides = problem.sides
    if problem.form.p == 2 and problem.ridge is None and (sides is None or sides.l1 is None):
        problem = problem._replace(form=SQUARES)
    if wide.is_wide(problem) and sides is None and not (options and options.constraints):
        fit, second_order = partial(optimise, options=options), not (options and options.conic)
        if (found := wide.solve(problem, stopping, fit, second_order)) is not None:
            return found
    if stopping.noise and (clean := rank.denoised(problem, stopping)) is not problem:
        found = optimise(clean, replace(stopping, noise=0.0), options)
        return found._replace(loss=None, objective=None)
    own: Solver = _own if sides is None else optimise_within
    method = own
    if options and options.conic:
        from . import layered

        n = problem.table.all_rows
        check_limit("the number of rows for cvxpylayers", n, MAX_CVXPY_ROWS, _REMEDY)
        check_limit("n * d for cvxpylayers", n * problem.table.width, MAX_CVXPY_ENTRIES, _REMEDY)
        method = partial(layered.optimise, region=options.constraints)
    if isinstance(problem.form, Maximum) and method is own and strategy.is_tall(problem):
        stopping = replace(stopping, tol=stopping.tol / 16)  # The other rows add to the gap.
        small, lift = maximum.deciding_rows(problem, own, stopping)
    else:
        small, lift = maximum.epigraph(problem)
    return lift(method(small, stopping))
