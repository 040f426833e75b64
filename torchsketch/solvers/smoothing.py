"""Newton's method along a path of ever less smoothed problems, for any sum of losses.

Every residual enters as sqrt(r^2 + mu^2), which rounds off the kinks of linear losses and the tip
of a norm. It is slower than the solvers made for one loss, and takes over where they stall.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import backend_for
from ..losses.form import Expansion, Form
from ..problem.basis import kept_columns, solve_definite, stacked_basis
from ..problem.problem import Stopping, relative_gap


class Term(NamedTuple):
    """`form(b - A x)`, in the shapes of `Problem`. The form is not a maximum."""

    form: Form
    A: Tensor
    b: Tensor
    w: Tensor
    theta: Tensor


class Path(NamedTuple):
    x: Tensor
    value: Tensor
    gap: Tensor
    iterations: Tensor
    basis: Tensor
    rank: Tensor
    mu: Tensor
    """(G, k, terms): the smoothing at `x`."""
    soft_x: Tensor
    """The optimum under `soft_mu`, which is smooth enough to differentiate."""
    soft_mu: Tensor


def _sum(x: Tensor) -> Tensor:
    return x.sum(-1, keepdim=True)


def whitened_hessian(Q: Tensor, local: Expansion) -> Tensor:
    """Q^T (the expansion's Hessian) Q, (G, k, d, d)."""
    H = (Q.mT[:, None] * local.curvature[..., None, :]) @ Q[:, None]
    if local.left is None or local.right is None:
        return H
    cross = (local.left @ Q)[..., None] * (local.right @ Q)[..., None, :]
    return H - cross - cross.mT


def _compressed(term: Term) -> tuple[Term, Tensor]:
    """An L2 term in d + 1 rows, and the factor that turns their mu into that of the given rows."""
    form, A, b, w, theta = term
    if form.p != 2 or A.shape[1] <= 2 * A.shape[2]:
        return term, torch.ones_like(theta)
    root = w.sqrt()[:, None]
    Q, R = torch.linalg.qr(A * root.mT)
    inside = (b * root) @ Q
    b = torch.cat([inside, (b * root - inside @ Q.mT).norm(dim=-1, keepdim=True)], -1)
    A = torch.nn.functional.pad(R, (0, 0, 0, 1))
    factor = (A.shape[1] / _sum(w)[:, None]).sqrt().expand_as(theta)
    return Term(form, A, b, torch.ones_like(A[..., 0]), theta), factor


def _feasible(term: Term, y: Tensor, r: Tensor, mu: Tensor) -> Tensor:
    """A factor up to 1 that brings the dual y into the domain of the term's conjugate."""
    form, _, _, w, theta = term
    y = torch.where(w > 0, y / w, 0)
    if form.kind == "linear":
        low, high = form.slopes(theta)
        # No factor mends a dual beyond a slope of zero, which rounding alone may cross.
        share = torch.maximum(y / high, torch.where(y < -1e-12 * high, -y / low.abs(), 0))
        return 1 / share.amax(-1, keepdim=True).clamp_min(1)
    top = y.abs().amax(-1, keepdim=True)
    if form.kind == "sum":
        return (form.curve.limit(theta) / top).clamp_max(1)
    # For any k > 0 the dual norm is at most (1 + sum w f*(k y)) / (k unit).
    size, unit = torch.hypot(r, mu), form.unit(theta)
    z = size / (form.value(size, w, theta) / unit)
    k = torch.minimum(
        _sum(w * form.curve.slope(z, theta) * z) / unit, form.curve.limit(theta) / top
    )
    return (k * unit / (1 + _sum(w * form.curve.conjugate(k * y, theta)))).clamp_max(1)


def _dual_value(term: Term, y: Tensor, r: Tensor) -> Tensor:
    form, _, _, w, theta = term
    if form.kind != "sum":
        return _sum(y * r)
    return _sum(y * r - w * form.curve.conjugate(torch.where(w > 0, y / w, 0), theta))


class _Follower:
    """The iterate, in coordinates where the stacked terms are orthonormal."""

    def __init__(self, terms: list[Term], P: Tensor, dropped: Tensor, z: Tensor) -> None:
        self.terms, self.P, self.dropped, self.z = terms, P, dropped, z
        self.eps = torch.finfo(z.dtype).eps
        self.level = torch.full_like(z[..., :1], 0.3)
        self.bound, self.length = torch.zeros_like(self.level), torch.ones_like(self.level)
        self.iterations = torch.zeros_like(self.level, dtype=torch.int64)
        self.cosines = [torch.zeros_like(term.b) for term in terms]
        self.measure()

    def measure(self) -> None:
        """The objective, and each term's mu: smoothing a term costs at most `level` of it."""
        self.r = [term.b - self.z @ term.A.mT for term in self.terms]
        losses = [t.form.value(r, t.w, t.theta) for t, r in zip(self.terms, self.r, strict=True)]
        self.value = sum(losses, _sum(self.z @ self.P * self.z) / 2)
        self.mu, self.sizes = [], []
        for (form, _, b, w, theta), r in zip(self.terms, self.r, strict=True):
            self.sizes.append(b.abs() + (b - r).abs())
            size = self.sizes[-1].mean(-1, keepdim=True)
            probe = size.masked_fill(size == 0, 1)
            cost = sum(form.value(side * probe.expand_as(r), w, theta) for side in (1, -1))
            mu = self.level * probe * (self.value / cost).nan_to_num(1, 1)
            self.mu.append(torch.maximum(mu, 4 * self.eps * size).clamp_min(self.eps**4))

    def examine(self) -> tuple[Tensor, list[Tensor], Tensor, Tensor]:
        """The Newton step, the fall it gives each residual, its decrement, and the gap."""
        locals_, bends = [], []
        for term, r, mu, cosine in zip(self.terms, self.r, self.mu, self.cosines, strict=True):
            size = torch.hypot(r, mu)
            bends.append(torch.maximum(1 - r / size * cosine, (mu / size) ** 2 / 2) / size)
            locals_.append(term.form.expand_smoothed(r, term.w, term.theta, mu, bends[-1]))
        pairs = list(zip(self.terms, locals_, strict=True))
        g = sum((local.score @ term.A for term, local in pairs), -self.z @ self.P)
        H = sum((whitened_hessian(term.A, local) for term, local in pairs), self.P[:, None])
        factor = solve_definite(H.flatten(0, 1), self.dropped)
        dz = factor.solve(g.flatten(0, 1)[:, None]).view_as(g).nan_to_num(0, 0, 0)
        falls = [dz @ term.A.mT for term in self.terms]
        self.next_cosines = [
            # Like any interior dual, the estimate must not reach the edge of its range at once.
            (r / torch.hypot(r, mu) - bend * u).clamp(0.05 * old - 0.95, 0.05 * old + 0.95)
            for r, mu, bend, u, old in zip(self.r, self.mu, bends, falls, self.cosines, strict=True)
        ]
        duals = [local.score - local.times(u) for local, u in zip(locals_, falls, strict=True)]
        rows = list(zip(self.terms, duals, self.r, self.mu, strict=True))
        shrink = torch.stack([_feasible(*row) for row in rows]).amin(0)
        ahead = shrink * (self.z + dz)
        found = _sum(ahead @ self.P * (self.z - ahead / 2))
        found = sum((_dual_value(term, shrink * y, r) for term, y, r, _ in rows), found)
        miss = sum((y @ term.A for term, y, _, _ in rows), -(self.z + dz) @ self.P)
        spread = sum((_sum(r * r) for r in self.r), _sum(dz * dz)).sqrt()
        self.bound = torch.fmax(self.bound, found - 2 * miss.norm(dim=-1, keepdim=True) * spread)
        pulls = zip(locals_, self.sizes, strict=True)
        noise = sum((_sum(local.score.abs() * size) for local, size in pulls), self.value)
        gap = relative_gap(self.value - self.bound, self.value, 8 * self.eps * noise)
        return dz, falls, _sum(g * dz), gap

    def search(self, dz: Tensor, falls: list[Tensor], decrement: Tensor) -> Tensor:
        """A step length at which the slope along dz is near zero, or else still negative."""
        t, zero = self.length, torch.zeros_like(decrement)
        low, low_slope, high, high_slope = zero, -decrement, zero + torch.inf, zero
        for _ in range(4):
            slope = _sum((self.z + t * dz) @ self.P * dz)
            for term, r, mu, u in zip(self.terms, self.r, self.mu, falls, strict=True):
                slope = slope - _sum(
                    term.form.expand_smoothed(r - t * u, term.w, term.theta, mu).score * u
                )
            accepted, falling = (slope >= -0.3 * decrement) & (slope <= 0.1 * decrement), slope <= 0
            if backend_for(t).on_host and accepted.all():
                break
            low, low_slope = torch.where(falling, t, low), torch.where(falling, slope, low_slope)
            high, high_slope = (
                torch.where(falling, high, t),
                torch.where(falling, high_slope, slope),
            )
            share = (low_slope / (low_slope - high_slope)).nan_to_num(0).clamp(0.1, 0.9)
            t = torch.where(
                accepted, t, torch.where(high.isinf(), 3 * t, low + share * (high - low))
            )
        self.length = torch.where(~accepted & (low == 0), t / 4, 1)
        return torch.where(accepted, t, low)

    def follow(self, floor: float, tol: float, stopping: Stopping) -> Tensor:
        """Go down to `floor`, and on until the gap is at most `tol`. Returns the gap."""
        waited = torch.zeros_like(self.iterations)
        done, relative = waited > 0, torch.full_like(self.level, torch.inf)
        while True:
            dz, falls, decrement, gap = self.examine()
            arrived = self.level <= floor
            waited += arrived
            relative, previous = decrement / (self.level * self.value), relative
            at_rounding = (relative > previous / 2) & (relative <= self.eps**0.25)
            settled = (relative <= self.eps**0.8) | at_rounding
            done |= (arrived & settled & (gap <= tol)) | (waited > 40) | ~(self.value > 0)
            done |= self.iterations >= stopping.max_iter
            status = torch.stack(
                [done.all().to(gap.dtype), gap.max(), self.iterations.max().to(gap.dtype)]
            )
            finished, worst, iteration = status.tolist()
            stopping.report(int(iteration), worst)
            if finished:
                return gap
            t = self.search(dz, falls, decrement).masked_fill(done, 0)
            self.z, self.iterations = self.z + t * dz, self.iterations + ~done
            self.cosines = self.next_cosines
            centred = ((t > 0.7) | (relative < 1e-3)) & ~done
            self.level = torch.where(centred, (0.2 * self.level).clamp_min(floor), self.level)
            self.measure()


def solve(
    terms: Sequence[Term], ridge: Tensor | None, shift: Tensor | None, stopping: Stopping
) -> Path:
    """Minimise the sum of the terms and `sum(ridge x^2)`. The data must be finite."""
    short, factors = zip(*map(_compressed, terms), strict=True)
    # Each term gets an equal say in the basis, whatever its scale.
    rows = [term.w.sqrt() for term in short]
    sizes = [
        (t.A * row[..., None]).norm(dim=(1, 2))[:, None] for t, row in zip(short, rows, strict=True)
    ]
    rows = [
        row * torch.where(size > 0, sizes[0].masked_fill(sizes[0] == 0, 1) / size, 1)
        for row, size in zip(rows, sizes, strict=True)
    ]
    A, scale = torch.cat([term.A for term in short], 1), torch.cat(rows, 1)
    n, dtype = A.shape[1], A.dtype
    tol = stopping.rank_tol(sum(term.A.shape[1] for term in terms), A.shape[2], dtype)
    basis = stacked_basis(A, scale, None if ridge is None else 2 * ridge, shift, tol)
    tables = (basis.Q[:, :n] * torch.where(scale > 0, 1 / scale, 0)[..., None]).split(
        [row.shape[1] for row in rows], 1
    )
    z = (torch.cat([term.b for term in short], -1) * scale[:, None]) @ basis.Q[:, :n]
    whitened = [
        term._replace(A=Q, b=term.b * (term.w[:, None] > 0), w=term.w[:, None])
        for term, Q in zip(short, tables, strict=True)
    ]
    dropped = (~kept_columns(basis.T, basis.rank)).repeat_interleave(z.shape[1], 0)
    follower = _Follower(whitened, basis.Q[:, n:].mT @ basis.Q[:, n:], dropped, z)
    stages = []
    eps, stretch = follower.eps, torch.cat(factors, -1)
    last = min(eps**0.75, stopping.tol / 8) if stopping.polish else stopping.tol / 8
    for floor, target in (max(eps**0.5, last), torch.inf), (last, stopping.tol):
        gap = follower.follow(floor, target, stopping)
        stages += [basis.coefficients(follower.z), torch.cat(follower.mu, -1) * stretch]
    soft_x, soft_mu, x, mu = stages
    value, iterations = follower.value[..., 0], follower.iterations[..., 0]
    return Path(x, value, gap[..., 0], iterations, basis.T, basis.rank, mu, soft_x, soft_mu)
