"""Newton's method along a path of ever less smoothed problems, for any sum of losses.

Every residual enters as sqrt(r^2 + mu^2), which rounds off the kinks of linear losses and the tip
of a norm. It is slower than the solvers made for one loss, and takes over where they stall. The
smoothing only finds the optimum: it has no part in the answer or its derivative.
"""

from functools import partial

import torch
from torch import Tensor

from ..losses.form import root
from ..problem.basis import basis_of, cholesky_solve, definite_factor, kept_columns
from ..problem.problem import Problem, stacked
from ..problem.solution import EPS, Reduction, Solution, Stopping
from ..problem.table import Table
from .driver import row_sum, search

PATIENCE = 40
"""The most steps at the last level of smoothing."""


def _compressed(problem: Problem) -> Reduction:
    """A first term that is a tall L2 norm, in d + 1 rows."""
    first, *others = problem.terms()
    A, (n, d) = first.table.values, first.table.values.shape[1:]
    if first.form.p != 2 or n <= 2 * d:
        return problem, lambda found: found
    rows = root(first.w)[:, None]
    Q, R = torch.linalg.qr(A * rows.mT)
    inside = (first.b * rows) @ Q
    outside = first.b * rows - inside @ Q.mT
    outside -= outside @ Q @ Q.mT  # After a perfect fit, the first pass leaves only rounding.
    length = outside.norm(dim=-1, keepdim=True)
    table = first.table.holding(torch.nn.functional.pad(R, (0, 0, 0, 1)), first.table.shift)
    b, w = torch.cat([inside, length], -1), A.new_ones(len(A), d + 1)

    def lift(found: Solution) -> Solution:
        assert found.dual is not None
        along, across, rest = found.dual.tensor_split([d, d + 1], -1)
        y = along @ Q.mT + across * (outside / length).nan_to_num(0)
        return found._replace(dual=torch.cat([(y / rows).where(rows > 0, 0), rest], -1))

    return stacked([first._replace(table=table, b=b, w=w), *others]), lift


def _smoothing(problem: Problem, r: Tensor, budget: Tensor) -> Tensor:
    """Each row's mu, such that smoothing a term costs it at most about `budget`."""
    terms, mu = problem.terms(), []
    for term, r_term in zip(terms, r.split([t.table.n for t in terms], -1), strict=True):
        size = (term.b.abs() + (term.b - r_term).abs()).mean(-1, keepdim=True)
        probe = size.masked_fill(size == 0, 1).expand_as(r_term)
        cost = sum(term.form.value(side * probe, term.w[:, None], term.theta) for side in (1, -1))
        mu.append(torch.maximum(probe * (budget / cost).nan_to_num(1, 1), 4 * EPS * size))
    return torch.cat(mu, -1).clamp_min(EPS**4)


def _slope(problem: Problem, line: tuple[Tensor, ...], t: Tensor) -> tuple[Tensor, Tensor]:
    (z, dz, P, r, u, mu, decrement), w = line, problem.w[:, None]
    fall = row_sum(problem.form.smoothed(r - t * u, w, problem.theta, mu, mu).score * u)
    return (slope := row_sum((z + t * dz) @ P * dz) - fall), slope <= 0.1 * decrement


def solve(given: Problem, stopping: Stopping) -> Solution:
    """For a dense problem with no maximum in it."""
    given, poison = given.finite()
    problem, lift = _compressed(given)
    basis, rows, n = basis_of(problem, stopping), problem.row_scale(), problem.table.n
    form, theta, w = problem.form, problem.theta, problem.w[:, None]
    Q, tail = basis.Q[:, :n] * torch.where(rows > 0, 1 / rows, 0)[..., None], basis.Q[:, n:]
    problem = problem._replace(b=problem.b * (w > 0))
    z, P = (problem.b * rows[:, None]) @ basis.Q[:, :n], tail.mT @ tail
    dropped = (~kept_columns(basis.T, basis.rank)).repeat_interleave(z.shape[1], 0)
    level, floor = torch.full_like(z[..., :1], 0.3), min(EPS**0.75, stopping.tol / 8)
    iterations, waited = torch.zeros_like(level, dtype=torch.int64), torch.zeros_like(level)
    done, length, relative = waited > 0, torch.ones_like(level), level * torch.inf
    cosine = dual = torch.zeros_like(problem.b)
    while True:
        r = problem.b - z @ Q.mT
        value = form.value(r, w, theta) + row_sum(z @ P * z) / 2
        mu = _smoothing(problem, r, level * value)
        size = torch.hypot(r, mu)
        bend = torch.maximum(1 - r / size * cosine, (mu / size) ** 2 / 2) / size
        local = form.smoothed(r, w, theta, mu, bend)
        g, H = local.score @ Q - z @ P, Table(Q, Q.dtype).hessian(None, local)
        factor = definite_factor((H + P[:, None]).flatten(0, 1), dropped)
        dz = cholesky_solve(factor, g.flatten(0, 1)[:, None]).view_as(g).nan_to_num(0, 0, 0)
        u, decrement, arrived = dz @ Q.mT, row_sum(g * dz), level <= floor
        dual = torch.where(done, dual, ((local.score - local.times(u)) / w).nan_to_num(0, 0, 0))
        relative, previous, waited = decrement / (level * value), relative, waited + arrived
        at_rounding = (relative > previous / 2) & (relative <= EPS**0.25)
        done |= (arrived & ((relative <= EPS**0.8) | at_rounding)) | (waited > PATIENCE)
        done |= (iterations >= (300 if stopping.rescue else stopping.max_iter)) | ~(value > 0)
        finished, worst, count = torch.stack([done.all(), level.max(), iterations.max()]).tolist()
        stopping.report(int(count), worst)
        if finished:
            x = basis.coefficients(z) + poison
            return lift(Solution(x, dual, iterations[..., 0], basis.T, basis.rank))
        trial = partial(_slope, problem, (z, dz, P, r, u, mu, decrement))
        t, length = search(trial, length, decrement, 4, problem.table.backend.on_host)
        z, iterations = z + t.masked_fill(done, 0) * dz, iterations + ~done
        # Like any interior dual, the estimate must not reach the edge of its range at once.
        cosine = (r / size - bend * u).clamp(0.05 * cosine - 0.95, 0.05 * cosine + 0.95)
        centred = (((t > 0.7) & (relative < 1)) | (relative < 1e-3)) & ~done
        level = torch.where(centred, (0.2 * level).clamp_min(floor), level)
