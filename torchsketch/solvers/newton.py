"""Safeguarded Newton's method for smooth losses, in PyTorch, for batches and for tall tables.

It minimises sum w f(r / sigma) + z^T P z / (2 beta). For an M-estimator, sigma = beta = 1. For an
Orlicz norm they follow the norm's current value, which the optimum makes stationary.

Plain Newton steps overshoot where f is nearly linear, so two things temper them. Residuals enter as
sqrt(r^2 + mu^2), with mu falling to zero as steps succeed. And each row's curvature is raised
toward f'(r) / r by as much as the last step's dual estimate disagrees with f'(r), after Chan, Golub
and Mulet, "A Nonlinear Primal-Dual Method for Total Variation-Based Image Restoration". That
estimate is feasible, so it is also the dual point. Every vector is (B, 1, n) or (B, 1, d).
`backends/cpu/newton.py` is the same method as one kernel.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..losses.form import Form
from ..losses.smooth import Norm
from ..problem.basis import cholesky_solve, definite_factor
from ..problem.solution import EPS, Stopping, relative_gap
from .driver import iterate, row_sum, search
from .rowwise import TINY, Rows, along, expand, moments, spread

_norm = partial(torch.linalg.vector_norm, dim=-1, keepdim=True)
PATIENCE = 30
"""The most iterations past `tol`, for the coefficients to settle."""
TRIALS = 3


class DenseSpace(NamedTuple):
    """A table Q whose columns are near orthonormal under the weights, and what goes with it.

    Rows without weight are zero. A tall table has a class of its own, with the same members.
    """

    form: Form
    theta: Tensor
    Q: Tensor
    b: Tensor
    w: Tensor
    P: Tensor | None
    dropped: Tensor
    rows: int
    tall: bool = False
    """Whether a pass over the rows costs far more than a host read."""

    def times(self, z: Tensor) -> Tensor:
        return z @ self.Q.mT

    def pull(self, y: Tensor) -> Tensor:
        return (self.w * y) @ self.Q

    def hessian(self, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """Row curvatures D, equal to `curvature` or a sample of it, and Q^T diag(w D) Q."""
        return curvature, (self.Q.mT * (self.w * curvature)) @ self.Q

    def each(self, work: Any, vectors: list[Tensor], *numbers: Any) -> Rows:
        """A function of `rowwise`, with its sums made."""
        made, summed = work(self.form.curve, self.theta, vectors, numbers)
        return made, [row_sum(self.w * term) for term in summed]

    def largest(self, vector: Tensor) -> Tensor:
        return vector.abs().amax(-1, keepdim=True)


class _Step(NamedTuple):
    dz: Tensor
    u: Tensor
    """The fall in r / sigma."""
    level: Tensor
    decrement: Tensor
    beta: Tensor
    scale: Tensor
    """The smoothing that the decrement would justify."""


class _State(NamedTuple):
    space: Any
    unit: Tensor
    mass: Tensor
    z: Tensor
    r: Tensor
    y: Tensor
    mu: Tensor
    sigma: Tensor
    damping: Tensor
    length: Tensor
    extra: Tensor
    dual: Tensor
    step: _Step | None = None


def _rescaled(space: Any, r: Tensor, sigma: Tensor, mu: Tensor, passes: int) -> Tensor:
    """Newton steps toward sum w f(r / sigma) = 1, in logarithms."""
    if space.form.p:  # One step is then exact, and from the largest residual nothing overflows.
        sigma, passes = torch.hypot(space.largest(r), mu).clamp_min(TINY), 1
    for _ in range(passes):
        level, pace = space.each(moments, [r, r], 0, sigma, mu, 0)[1]
        step = (level.log() * level / pace).nan_to_num(-0.7, 0.7, -0.7)
        sigma = (sigma * step.exp()).clamp_min(TINY)
        if space.tall and step.abs() < 1e-7:
            break
    return sigma


def _examine(state: _State, stopping: Stopping) -> tuple[_State, Tensor, Tensor]:
    space, unit, mass, z, r, y, mu, sigma, *_ = state
    norm, P, limit = isinstance(space.form, Norm), space.P, space.form.curve.limit(space.theta)
    if norm:
        sigma = _rescaled(space, r, sigma, mu, 1 if space.tall else 2)
    (slope, bend), sums = space.each(expand, [r, y, space.b], 0, sigma, mu, 1 - state.damping)
    level, pace, rounding, force = sums
    beta = unit * sigma / pace.masked_fill(pace == 0, 1) if norm else sigma
    g = space.pull(slope)
    sampled, H = space.hessian(bend)
    if P is not None:
        g, H = g - sigma / beta * (z @ P), H + sigma * sigma / beta * P
    delta = cholesky_solve(definite_factor(H, space.dropped), g).nan_to_num(0, 0, 0)
    u, dz = space.times(delta), sigma * delta

    # The dual point f'(r) - D u meets its equality constraint.
    dual = torch.addcmul(slope, sampled, u, value=-1, out=sampled)
    y = dual if sampled is bend else slope.addcmul_(bend, u, value=-1)
    del slope, bend, sampled
    value = (unit * sigma if norm else level) + (0 if P is None else row_sum(z @ P * z) / 2)
    noise = EPS * (2 * beta * rounding / sigma + 8 * value)
    noise = torch.where(mu == 0, value, noise)  # Only a start with no residual has no mu.
    # What is left to gain, what smoothing may cost, and how far the dual is beyond f's slopes.
    decrement, beyond = row_sum(g * delta), 1 - limit / space.largest(dual)
    excess = beta * (decrement + mu / sigma * (mass * force).sqrt()) + beyond.clamp_min(0) * value
    gap = relative_gap(excess, value, noise)
    done = gap <= stopping.tol
    extra = state.extra + done
    if stopping.polish:
        settled = _norm(dz) <= EPS ** (0.6 if space.tall else 0.7) * _norm(z)
        settled |= _norm(g) <= 16 * EPS * force.sqrt()
        done &= settled | (extra > PATIENCE) | (value <= noise)
    damping = (0.1 * _norm(g) / force.sqrt()).nan_to_num(1).clamp(EPS**0.6, 1)
    scale = sigma * decrement * (space.rows / z.shape[-1]) / (mass * force).sqrt()
    step = _Step(dz, u, level, decrement, beta, scale)
    dual = dual * (beta / sigma) if norm else dual
    state = state._replace(y=y, sigma=sigma, damping=damping, extra=extra, dual=dual, step=step)
    return state, done | ~value.isfinite(), gap


def _advance(state: _State) -> _State:
    (space, _, mass, z, r, _, mu, sigma, *_), P = state, state.space.P
    assert state.step is not None
    dz, u, level, decrement, beta, scale = state.step
    tilt, bend = (0, 0) if P is None else (row_sum(z @ P * dz) / beta, row_sum(dz @ P * dz) / beta)

    def trial(t: Tensor) -> tuple[Tensor, Tensor]:
        value, fall = space.each(along, [r, u], t, sigma, mu, 0)[1]
        if P is not None:
            value, fall = value + t * (tilt + t * bend / 2), fall - tilt - t * bend
        return -fall, value <= level * (1 + 8 * EPS)

    t, length = search(trial, state.length, decrement, TRIALS, space.tall)
    z = z + t * dz
    r = r.addcmul_(u, -t * sigma) if space.tall else space.b - space.times(z)
    least = (1e-3 * EPS * _norm(z) / mass.sqrt()).clamp_min(EPS * mu)
    smaller = torch.fmax(torch.fmin(0.2 * mu, scale), least).clamp_min(TINY)
    mu = torch.where((t > 0.5) | (scale < 0.01 * mu), smaller, mu)
    return state._replace(z=z, r=r, mu=mu, length=length, step=None)


def solve(space: Any, z: Tensor, stopping: Stopping) -> list[Tensor]:
    """From the start z: the optimum, its dual and the iterations."""
    form, theta, one = space.form, space.theta, torch.ones_like(space.theta)
    unit = form.curve.unit(theta) if isinstance(form, Norm) else one
    r = space.b - space.times(z)
    mass, roots = space.each(spread, [r])[1]
    mass, sigma, y = mass.masked_fill(mass == 0, 1), one, r.new_zeros(()).expand_as(r)
    mu = (0.03 if space.tall else 0.3) * (roots / mass) ** 4
    if isinstance(form, Norm):
        sigma = _rescaled(space, r, space.largest(r).clamp_min(TINY), mu, 4)
    state = _State(space, unit, mass, z, r, y, mu, sigma, one, one, 0 * one, y)
    (z, dual), iterations = iterate(state, _examine, _advance, ("z", "dual"), stopping)
    return [z, dual.nan_to_num(0, 0, 0), iterations]
