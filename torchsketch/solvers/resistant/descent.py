"""Descent to a local minimum of the bisquare, at a fixed theta or with theta as the M-scale.

Reweighted least squares never goes uphill, and decides which minimum is reached. Close to it, its
steps are stretched, and then give way to Newton's. A step's size is the root mean square change
that it makes to the accepted rows' residuals, over theta.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import falling_back
from ...losses.bisquare import moments, squared
from ...problem.basis import cholesky_solve, identity
from ...problem.solution import EPS
from ...problem.table import Table

DAMPING = 1e-13
"""Over the largest curvature. It holds still any direction that no accepted row sees."""


class Rules(NamedTuple):
    """The numbers that every back end's descent follows."""

    near: float
    """Under this size, a reweighted step may be stretched or replaced."""
    trust: float
    """The largest Newton step to try. One that fails lowers it."""
    tol: float
    stretch: float = 1.9
    """Under 2, a stretched step still goes downhill."""
    damping: float = DAMPING

    @staticmethod
    def of(scaling: bool, tol: float) -> "Rules":
        """An S-step may end in any low minimum. An M-step must keep to its start's."""
        return Rules(0.1, 0.25, tol) if scaling else Rules(0.02, 0.05, tol)


class Rows(NamedTuple):
    """What a descent fits. The good rows of `table` times T are well conditioned."""

    table: Table
    T: Tensor
    b: Tensor
    w: Tensor
    """(G, 1, n)."""
    space: Tensor | None = None
    """Where a tall table's residuals go, each time. A new vector a step would fragment the heap."""

    def residuals(self, x: Tensor) -> Tensor:
        table = self.table
        if self.space is None:
            return table.times(x).neg_().add_(self.b)
        for part in table.slices(2**21):
            fitted = table.holding(table.values[:, part], table.shift).times(x)
            torch.sub(self.b[..., part], fitted, out=self.space[..., part])
        return self.space


class Point(NamedTuple):
    x: Tensor
    theta: Tensor
    """(G, k, 1), as are the next two."""
    iterations: Tensor
    miss: Tensor
    """The size of the next reweighted step, less rounding: zero where the equations hold."""


def block_entries(table: Table) -> int:
    """A pass takes blocks that stay in a CPU's cache, or that keep a GPU busy."""
    return max(2**16 if table.values.is_cpu else 2**24, len(table.values) * table.width * 256)


def grams(Q: Tensor, weights: Tensor) -> Tensor:
    """Q^T diag(w) Q (G, k, p, p), for each of the weights (G, k, n)."""
    (count, _, p), k = Q.shape, weights.shape[1]
    step = max(64, 2**22 // (count * p * min(p, k)))
    out = Q.new_zeros(count, k, p, p)
    for part, w in zip(Q.split(step, 1), weights.split(step, 2), strict=True):
        if k > p:
            out += (w @ (part[..., None] * part[..., None, :]).flatten(2)).view_as(out)
        else:
            out += ((w[:, :, None] * part.mT[:, None]).flatten(1, 2) @ part).view_as(out)
    return out


def damped_factor(H: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky's factor of H, with damping in proportion to `like`, and whether there is one."""
    top = like.diagonal(dim1=-2, dim2=-1).amax(-1)[..., None, None]
    L, failed = torch.linalg.cholesky_ex(H + (DAMPING * top + 1e-300) * identity(H))
    return L, (failed == 0)[..., None]


def solved(L: Tensor, g: Tensor) -> Tensor:
    return cholesky_solve(L, g[..., None, :])[..., 0, :]


def damped_solve(H: Tensor, g: Tensor) -> Tensor:
    return solved(damped_factor(H, H)[0], g)


def m_scale(r: Tensor, w: Tensor, theta: Tensor, target: Tensor, floor: Tensor) -> Tensor:
    """The theta at which sum w rho is `target`, or else `floor`: Newton's method in a bracket."""
    theta = torch.maximum(theta, floor)
    low, high, done = torch.zeros_like(theta), torch.full_like(theta, torch.inf), theta != theta
    for _ in range(400):
        level, pace = moments(r, w, theta)
        step = ((level - target) / (pace + 1e-300)).clamp(-15, 15)
        low, high = theta.where(step > 0, low), theta.where(step < 0, high)
        moved, small = (
            torch.where(step > 0, theta * (1 + step), theta / (1 - step)),
            step.abs() < 1e-7,
        )
        moved = moved.where(small | ((low < moved) & (moved < high)), low.sqrt() * high.sqrt())
        theta = theta.where(done, torch.maximum(moved, floor))
        done = done | small | step.isnan() | (high <= floor) | (high <= low * (1 + 1e-14))
        if done.all():
            break
    return theta


@falling_back
def sums(rows: Rows, r: Tensor, theta: Tensor) -> tuple[Tensor, ...]:
    """The accepted weight; and in the basis, the pull over theta and both kinds of Hessian."""
    table, T, w = rows.table, rows.T, rows.w
    shift = table.shift if table.intercept else None
    if table.pattern is None and (
        found := table.backend.bisquare_sums(table.values, shift, T, r, w, theta)
    ):
        return tuple(found)
    mass = g = H = r.new_zeros(())
    for part, block in table.blocks(block_entries(table)):
        Q, room = block @ T, 1 - squared(r[..., part], theta)
        kept = (some := w[..., part] * room) * room
        mass, g = mass + kept.sum(-1, keepdim=True), g + kept * r[..., part] @ Q
        H = H + grams(Q, torch.cat([kept, 5 * kept - 4 * some], 1))
    return mass, g / theta, *H.chunk(2, 1)


def descend(
    rows: Rows,
    start: Point,
    target: Tensor | None,
    floor: Tensor,
    rules: Rules,
    limit: Tensor | int,
    report: Callable[[int, float], None] | None = None,
) -> tuple[Point, Tensor]:
    """The point at which each member stops, and the residuals there.

    With a `target`, theta is solved for at each step. `floor` is the rounding of a residual. No
    member goes past `limit` iterations, so a limit of 0 only judges the start.
    """
    x, theta, iterations, _ = start
    r, trust = rows.residuals(x), torch.full_like(theta, rules.trust)
    while True:
        theta = theta if target is None else m_scale(r, rows.w, theta, target, floor)
        mass, g, plain, true = sums(rows, r, theta)
        step = damped_solve(plain, g)
        size = ((step * g).sum(-1, keepdim=True).abs() / mass.clamp_min(1e-300)).sqrt()
        miss = (size - floor / theta).clamp_min(0)
        active = (miss > rules.tol) & (iterations < limit)
        if report is not None:
            report(int(iterations.max()), float(miss.nan_to_num(0).max()))
        if not active.any():
            return Point(x, theta, iterations, miss), r
        L, definite = damped_factor(true, plain)
        newton, near = solved(L, g), size < rules.near
        length = (newton[..., None, :] @ plain @ newton[..., None])[..., 0].div(mass).sqrt()
        bold = active & near & definite & (length <= trust)
        step = newton.where(bold, step.where(~near, rules.stretch * step))
        moved = x.where(~active, x + step * theta @ rows.T.mT)
        before = moments(r, rows.w, theta)[0] if bold.any() else None
        del r
        r, iterations = rows.residuals(moved), iterations + active
        if before is not None:
            noise = 64 * (EPS + floor / theta) * mass
            if (failed := bold & (moments(r, rows.w, theta)[0] > before + noise)).any():
                moved, trust = x.where(failed, moved), (length / 4).where(failed, trust)
                r = rows.residuals(moved)
        x = moved
