"""Mehrotra's predictor-corrector method for linear losses, in PyTorch, finished at a vertex.

It minimises sum max(low r, high r) + z^T P z / 2 with r = b - Q z. The dual y lies between the
slopes, with slacks s = high - y and t = y - low, and r = u - v. The central path is u s = v t = mu
with Q^T y = P z. Every vector is (B, 1, n) or (B, 1, d). `backends/cpu/interior_point.py` is the
same method as one kernel.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.basis import cholesky_solve, definite_factor
from ..problem.solution import EPS, Stopping, relative_gap
from .driver import iterate, row_sum

PATIENCE = 20
"""The most iterations past `tol`, for the coefficients to settle."""


class Program(NamedTuple):
    Q: Tensor
    P: Tensor | None
    dropped: Tensor
    b: Tensor
    low: Tensor
    high: Tensor
    live: Tensor
    """How many rows have weight."""

    def cost(self, r: Tensor, z: Tensor) -> Tensor:
        value = row_sum(torch.maximum(self.low * r, self.high * r))
        return value if self.P is None else value + row_sum(z @ self.P * z) / 2


class _State(NamedTuple):
    program: Program
    z: Tensor
    r: Tensor
    u: Tensor
    v: Tensor
    s: Tensor
    t: Tensor
    extra: Tensor
    miss: Tensor
    """What is left of the start's infeasibility. Times norm(r), it bounds `certify`'s charge."""
    best: Tensor
    """The last point that was finite; `y` is its dual."""
    y: Tensor
    first: Tensor
    """The objective at the start."""


def _examine(state: _State, stopping: Stopping) -> tuple[_State, Tensor, Tensor]:
    program, z, r, _, _, s, t, extra, miss, best, y, first = state
    value, slack = program.cost(r, z), row_sum(torch.maximum(s * r, -t * r))
    noise = EPS * (program.high - program.low) * row_sum(program.b.abs() + (program.b - r).abs())
    gap = relative_gap(torch.addcmul(slack, miss, r.norm(dim=-1, keepdim=True)), value, noise)
    done, broken = gap <= stopping.tol, ~(value + slack).isfinite()
    extra = extra + (done | (slack <= 4 * EPS * value))
    if stopping.polish:
        # Settled: the slack is small beside the median residual, which outliers do not move.
        target = 1e-9 if program.P is None else 500 * EPS
        settled = 2 * row_sum(r.abs() * (target * program.live) > slack) >= program.live
        settled |= slack <= 16 * EPS * z.norm(dim=-1, keepdim=True)
        done &= settled | (value <= noise)
    done |= (extra > PATIENCE) | (slack < stopping.gain * (first - value))
    best, y = torch.where(broken, best, z), torch.where(broken, y, program.high - s)
    return state._replace(extra=extra, best=best, y=y), done | broken, gap


def _advance(state: _State) -> _State:
    program, z, r, u, v, s, t, *_ = state
    Q, P, y = program.Q, program.P, state.y
    weight = 1 / (u / s + v / t)
    H = (Q.mT * weight) @ Q
    factor = definite_factor(H if P is None else H + P, program.dropped)

    def direction(h: Tensor) -> tuple[Tensor, Tensor]:
        g = torch.addcmul(y, weight, h) @ Q
        dz = cholesky_solve(factor, g if P is None else g - z @ P)
        return dz, weight * torch.baddbmm(h, dz, Q.mT, alpha=-1)

    def lengths(du: Tensor, dv: Tensor, dy: Tensor, back_off: float) -> tuple[Tensor, Tensor]:
        primal = -torch.minimum(du / u, dv / v).amin(-1, keepdim=True)
        dual = torch.maximum(dy / s, -dy / t).amax(-1, keepdim=True)
        if P is not None:
            primal = dual = torch.maximum(primal, dual)
        return back_off / primal.clamp_min(back_off), back_off / dual.clamp_min(back_off)

    _, dy = direction(r)
    du, dv = u * (dy / s - 1), -v * (dy / t + 1)
    primal, dual = lengths(du, dv, dy, 1.0)
    now = row_sum(u * s + v * t)
    then = row_sum((u + primal * du) * (s - dual * dy) + (v + primal * dv) * (t + dual * dy))
    mu = (then / now).clamp(0, 1) ** 3 * now / (2 * r.shape[-1])
    above, below = (mu + du * dy) / s, (mu - dv * dy) / t
    dz, dy = direction(r - above + below)
    du, dv = above + u * (dy / s - 1), below - v * (dy / t + 1)
    primal, dual = lengths(du, dv, dy, 0.9995)
    z, dy = z + primal * dz, dual * dy
    r = torch.baddbmm(program.b, z, Q.mT, alpha=-1)
    state = state._replace(z=z, r=r, miss=state.miss * (1 - dual))
    return state._replace(u=u + primal * du, v=v + primal * dv, s=s - dy, t=t + dy)


def _vertex(program: Program, z: Tensor) -> tuple[Tensor, Tensor]:
    """Slide downhill to the nearest kink, d times, keeping the kinks reached so far."""
    Q, kept = program.Q, ~program.dropped
    r = program.b - z @ Q.mT
    side = torch.where(r < 0, -1, 1)
    g = torch.where(r < 0, program.low, program.high) @ Q
    free = torch.diag_embed(kept[:, 0].to(r.dtype))  # Projects on the directions still open.
    small = EPS**0.6
    flat, pivot = small * g.norm(dim=-1, keepdim=True), small * Q.norm(dim=-1)[:, None]
    active = []
    for step in range(min(Q.shape[1:])):
        downhill = g @ free
        widest = free.diagonal(dim1=1, dim2=2).argmax(1)[:, None, None]
        steep = downhill.norm(dim=-1, keepdim=True) > flat
        p = torch.where(steep, downhill, free.take_along_dim(widest, 1)) @ free
        p = p / p.norm(dim=-1, keepdim=True)
        u = p @ Q.mT
        distance = torch.where(u.abs() > pivot, (r / u).abs(), torch.inf)
        ahead, row = distance.masked_fill(side * u < 0, torch.inf).min(-1, keepdim=True)
        row = torch.where(ahead.isfinite(), row, distance.argmin(-1, keepdim=True))
        go = kept[..., step, None]
        length = r.gather(-1, row) / u.gather(-1, row)
        z, r = torch.where(go, z + length * p, z), torch.where(go, r - length * u, r)
        q = Q.take_along_dim(row, 1) @ free @ free
        free = torch.where(go, free - q.mT @ q / row_sum(q * q), free)
        pivot = pivot.scatter(-1, row, torch.inf)
        active.append(torch.where(go, row, -1))
    active += [torch.full_like(row, -1)] * (Q.shape[2] - len(active))
    return z, torch.cat(active, -1)


def solve(program: Program, z: Tensor, stopping: Stopping) -> list[Tensor]:
    """From the start z: the optimum, its dual, the iterations and (with no P) the vertex's rows."""
    size = program.b.abs().amax(-1, keepdim=True)
    size, P = size.masked_fill(size == 0, 1).log2().floor().exp2(), program.P
    program, z = program._replace(P=None if P is None else P * size, b=program.b / size), z / size
    r = program.b - z @ program.Q.mT
    # Start on the central path of each row alone, at a scale that a few outliers do not set.
    c = (row_sum(r.abs() ** 0.25) / program.live.clamp_min(1)) ** 4
    c = 2 * c.clamp_min(torch.finfo(r.dtype).tiny ** 0.25)
    near = (c + c * c / (torch.hypot(r, c) + r.abs())) / 2
    u, v, mu = near + r.clamp_min(0), near - r.clamp_max(0), c * (program.high - program.low) / 2
    miss = 2 * r.shape[-1] * (program.high - program.low)
    y, first = torch.zeros_like(r), program.cost(r, z)
    state = _State(program, z, r, u, v, mu / u, mu / v, 0 * c, miss, z, y, first)
    (z, y), iterations = iterate(state, _examine, _advance, ("best", "y"), stopping)
    z, *held = _vertex(program, z) if P is None and not stopping.gain else [z]
    return [z * size, y, iterations, *held]
