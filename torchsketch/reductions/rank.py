"""Rank from the rows that have weight, whatever the weights' sizes, at the data's own rounding."""

import torch
from torch import Tensor

from .._transforms import opaque, with_value
from ..problem.basis import kept_columns, orthonormalise
from ..problem.problem import Problem
from ..problem.solution import Reduction, Solution, Stopping
from ..problem.table import Table
from ..sampling.conditioning import spectrum

HEAVY = 1e3
"""A row that outweighs n others by this times n is held by them at no leverage seen in practice."""


def denoised(problem: Problem, stopping: Stopping, live: Tensor | None = None) -> Problem:
    """With each column that depends on others but for rounding made to depend on them exactly.

    The table changes by no more than its rounding, and so ignores changes that would add rank.
    `live` (G, n) scales the rows for that decision; by default, all that have weight count alike.
    """

    def find(values: Tensor, shift: Tensor | None, live: Tensor) -> list[Tensor | None]:
        S, V, scale, noise = spectrum(problem.table.holding(values, shift), live, stopping)
        exact = Stopping(stopping.tol).rank_tol(problem.table.all_rows, V.shape[2], V.dtype)
        noisy = ((exact < S) & (noise >= S)).any(1)
        if not noisy.any():
            return [None, None]
        truncated = V * (S * (noise < S))[..., None]
        basis = orthonormalise(truncated, None, exact, torch.ones_like(scale), False)
        null = basis.T / basis.V.sum(1, keepdim=True) * ~kept_columns(basis.T, basis.rank)
        # Noise in a null vector would be magnified by a column of a much smaller scale.
        null = null * (null.abs() > noise[..., None] / 2) * noisy[:, None, None]
        change = null / scale[..., None] @ ((basis.V != 0) * scale[..., None]).mT
        return [change, basis.T * kept_columns(basis.T, basis.rank) / scale[..., None]]

    table, shards = problem.table, problem.table.shards
    live = (problem.w > 0).to(problem.w.dtype) if live is None else live
    change, T = opaque(find, table.values, table.shift, live)
    if change is None:
        return problem
    noise, Q = (A := table.block()) @ change, A.detach() @ T
    # The part of a change that lies in the span is no noise.
    along = shards.share(shards.total((Q * live[..., None] ** 2).mT @ noise))
    inside = Q * (live > 0)[..., None] @ along
    A = with_value((A - noise).detach(), A - noise + inside)
    return problem._replace(table=Table(A, A.dtype, shift=table.shift, shards=shards))


def evened(problem: Problem) -> Reduction:
    """A dense linear loss with the gaps between its weights narrowed, which leaves its optimum.

    A row heavy enough to be held gains nothing from more weight, but the others lose their digits.
    """
    ordered, order = problem.w.sort(1)
    steps = (ordered[:, 1:] / ordered[:, :-1]).nan_to_num(1, 1)
    excess = (steps / (HEAVY * problem.table.n)).clamp_min(1).cumprod(1)
    excess = torch.ones_like(ordered).scatter(1, order[:, 1:], excess)

    def lift(found: Solution) -> Solution:
        assert found.dual is not None
        return found._replace(dual=found.dual / excess[:, None])

    return problem._replace(w=problem.w / excess), lift
