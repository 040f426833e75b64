"""Solvers propose, and the checker decides: a member over `tol` goes to the next solver."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..problem.problem import Problem
from ..problem.solution import Solution, Solver, Stopping
from .certify import certify
from .face import land

DENSE_ENTRIES = 2**27
"""A table up to this size may be made dense, to land on a face or for a sturdier solver."""


def gaps(found: Solution) -> Tensor:
    assert found.gap is not None
    return found.gap.flatten()


def finish(
    problem: Problem,
    found: Solution,
    stopping: Stopping,
    near: Callable[[Tensor], Tensor] | None = None,
) -> Solution:
    """Land certified `Problem.members` on their faces, where the checker and `near` allow it.

    A member that stays where it is still learns which rows it holds.
    """
    done = torch.zeros_like(found.rank, dtype=torch.bool)
    for tips in (True, False):
        landed, failed = certify(problem, land(problem, found, tips), stopping)
        good = (gaps(landed) <= stopping.tol) & (near is None or near(landed.x)) & ~done
        if tips and not failed and good.all():
            return landed
        found = found._replace(held=landed.held, kinked=landed.kinked) if tips else found
        index, done = good.nonzero()[:, 0], done | good
        found = found.replacing(index, landed.members(index))
    return found


def _local(problem: Problem, found: Solution) -> Solution:
    """From all the rows to this rank's."""
    rows = slice(problem.table.shards.offset, problem.table.shards.offset + problem.table.n)
    dual, kinked = (v if v is None else v[..., rows] for v in (found.dual, found.kinked))
    return found._replace(dual=dual, kinked=kinked)


def _settled(problem: Problem, found: Solution, stopping: Stopping) -> tuple[Solution, bool]:
    """Certify, and land the members that may rest at kinks unknown, or that fell short."""
    (found, failed), table = certify(problem, found, stopping), problem.table
    assert found.loss is not None and found.objective is not None and found.gap is not None
    resting = found.held is None and problem.form.may_rest(found.loss[..., 0], found.objective)
    failing = failed and stopping.rescue
    if (resting is False and not failing) or table.all_rows * table.width > DENSE_ENTRIES:
        return found, failed
    chosen = (found.gap > stopping.tol) & failing | resting
    index = (chosen & found.objective.isfinite()).flatten().nonzero()[:, 0]
    if len(index) == 0:
        return found, failed
    part = found.members(index)
    part = part._replace(dual=None if part.dual is None else table.shards.gather(part.dual, -1))
    part = finish(problem.members(index), part._replace(held=None), stopping)
    found = found.replacing(index, _local(problem, part))
    return found, failed and bool((gaps(found) > stopping.tol).any())


def prove(
    problem: Problem, solvers: Sequence[Solver], stopping: Stopping, tall: bool = False
) -> Solution:
    """The certified solution of a problem that holds constants.

    Solvers get it dense, except the first of a `tall` one.
    """
    given = problem if tall else problem.dense()
    found, failed = _settled(given, solvers[0](given, stopping), stopping)
    affordable = given.table.all_rows * given.table.width <= DENSE_ENTRIES or not tall
    for solver in solvers[1:] if stopping.rescue and affordable else []:
        if not failed:
            break
        index = (gaps(found) > stopping.tol).nonzero()[:, 0]
        part, patient = given.members(index), replace(stopping, max_iter=300)
        second, failed = _settled(part, solver(part, patient), patient)
        second = second._replace(iterations=second.iterations + found.members(index).iterations)
        assert found.objective is not None and second.objective is not None
        lower = second.objective[:, 0] < found.objective.flatten()[index]
        better = torch.where(gaps(second).isinf(), lower, gaps(second) < gaps(found)[index])
        better = better.nonzero()[:, 0]
        found = found.replacing(index[better], _local(given, second.members(better)))
    return found if tall else _local(problem, found)
