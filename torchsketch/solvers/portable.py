"""The direct solve in plain PyTorch, on any device."""

import torch
from torch import Tensor

from ..losses.form import Form
from ..problem.basis import Basis, kept_columns, stacked_basis
from ..problem.problem import Problem, Solution, Stopping, reach, relative_gap
from .interior_point import Program, interior_point
from .newton import DenseSpace, newton

MEMBER_ENTRIES = 2**25
"""Members are solved in groups whose tables hold about this many entries."""


def _least_squares(basis: Basis, b: Tensor) -> list[Tensor]:
    Q = basis.Q
    b = torch.nn.functional.pad(b, (0, Q.shape[1] - b.shape[-1]))
    z = b @ Q
    r = b - z @ Q.mT
    miss = r @ Q  # What the residual still has in the span, which bounds the excess.
    value, noise = r.norm(dim=-1), 8 * torch.finfo(b.dtype).eps * b.norm(dim=-1)
    excess = miss.square().sum(-1) / value.masked_fill(value == 0, 1)
    return [z + miss, value, relative_gap(excess, value, noise), torch.zeros_like(value).long()]


def _iterative(
    form: Form, problem: Problem, basis: Basis, rows: Tensor, members: Tensor, stopping: Stopping
) -> list[Tensor]:
    k, n = problem.b.shape[1:]
    table = members // k
    Q, tail = basis.Q[table, :n], basis.Q[:, n:]
    P = None if problem.ridge is None else (tail.mT @ tail)[table]
    dropped = ~kept_columns(basis.T, basis.rank)[table]
    b, theta = problem.b[table, members % k, None], problem.theta[table, members % k, None]
    rows = rows[table, None]
    z = (b * rows) @ Q
    if problem.start is not None:
        z = basis.coordinates(problem.start)[table, members % k, None]
    if form.kind != "linear":
        Q = Q * torch.where(rows > 0, 1 / rows, 0).mT
        return newton(
            form, DenseSpace(Q, b * (rows > 0), rows * rows), P, dropped, theta, z, stopping
        )
    b = b * rows
    size = b.abs().amax(-1, keepdim=True)
    size = size.masked_fill(size == 0, 1).log2().floor().exp2()
    live = (rows > 0).sum(-1, keepdim=True)
    P = None if P is None else P * size
    program = Program(Q, P, dropped, b / size, *form.slopes(theta), reach(form, theta, n), live)
    z, value, *rest = interior_point(program, z / size, stopping)
    return [z * size, value * size, *rest]


def solve(form: Form, problem: Problem, stopping: Stopping) -> Solution:
    """Orthonormalise each table, and solve in those coordinates."""
    A, b, w, _, ridge, shift, _ = problem
    count, k, n = b.shape
    A, d = A.to(b.dtype), A.shape[-1]
    good_table = (A * 0).sum((1, 2)).isfinite()
    good = good_table[:, None] & (b * 0).sum(-1).isfinite()
    A, b = torch.where(good_table[:, None, None], A, 0), torch.where(good[..., None], b, 0)
    shift = None if shift is None else shift.nan_to_num(0, 0, 0)
    rows = w if form.kind == "linear" else w.sqrt()
    ridge = ridge if ridge is None or form.kind == "squares" else 2 * ridge
    basis = stacked_basis(A, rows, ridge, shift, stopping.rank_tol(n, d, b.dtype))
    if form.kind == "squares":
        z, value, gap, iterations, *rest = _least_squares(basis, b * rows[:, None])
    else:
        groups = torch.arange(count * k, device=b.device).split(max(1, MEMBER_ENTRIES // (n * d)))
        clean = problem._replace(b=b)
        parts = [_iterative(form, clean, basis, rows, group, stopping) for group in groups]
        fields = [torch.cat(field).reshape(count, k, -1) for field in zip(*parts, strict=True)]
        z, value, gap, iterations, *rest = fields
    value, gap = (torch.where(good, v.reshape(count, k), torch.nan) for v in (value, gap))
    x = torch.where(good[..., None], basis.coefficients(z), torch.nan)
    dual, active = [*rest, None, None][:2]
    return Solution(x, value, gap, iterations.reshape(count, k), basis.T, basis.rank, active, dual)
