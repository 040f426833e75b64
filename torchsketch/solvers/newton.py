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
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..losses.form import Form
from ..losses.smooth import Norm
from ..problem.basis import solve_definite
from ..problem.solution import EPS, Stopping, relative_gap
from .driver import iterate, row_sum, search
from .rowwise import Rows, Rowwise

PATIENCE = 30
"""The most iterations past `tol`, for the coefficients to settle."""
TRIALS = 3


class Space(Protocol):
    """A table Q whose columns are near orthonormal under the weights, with its targets."""

    @property
    def b(self) -> Tensor: ...
    @property
    def w(self) -> Tensor: ...
    @property
    def rows(self) -> int: ...
    @property
    def tall(self) -> bool:
        """Whether a pass over the rows costs far more than a host read."""

    def times(self, z: Tensor) -> Tensor: ...
    def pull(self, y: Tensor) -> Tensor: ...
    def hessian(self, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """Row curvatures D, equal to `curvature` or a sample of it, and Q^T diag(w D) Q."""

    def each(self, function: Rowwise, *vectors: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """See `rowwise.Each`."""

    def under(self, form: Form, theta: Tensor) -> Rows: ...

    def largest(self, vector: Tensor) -> Tensor:
        """The largest absolute entry among rows with weight."""


class DenseSpace(NamedTuple):
    """A `Space` in memory. Rows without weight are zero."""

    Q: Tensor
    b: Tensor
    w: Tensor
    tall: bool = False

    @property
    def rows(self) -> int:
        return self.Q.shape[1]

    def times(self, z: Tensor) -> Tensor:
        return z @ self.Q.mT

    def pull(self, y: Tensor) -> Tensor:
        return (self.w * y) @ self.Q

    def hessian(self, curvature: Tensor) -> tuple[Tensor, Tensor]:
        return curvature, (self.Q.mT * (self.w * curvature)) @ self.Q

    def each(self, function: Rowwise, *vectors: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        made, summed = function(*vectors)
        return list(made), [row_sum(self.w * term) for term in summed]

    def under(self, form: Form, theta: Tensor) -> Rows:
        return Rows(self.each, form.curve, theta)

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
    space: Space
    P: Tensor | None
    dropped: Tensor
    theta: Tensor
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
    bound: Tensor
    dual: Tensor
    """The one that gave `bound`."""
    step: _Step | None = None


def _norm(x: Tensor) -> Tensor:
    return x.norm(dim=-1, keepdim=True)  # type: ignore[no-any-return]


def _rescaled(
    form: Form, space: Space, theta: Tensor, r: Tensor, sigma: Tensor, mu: Tensor, passes: int
) -> Tensor:
    """Newton steps toward sum w f(r / sigma) = 1, in logarithms."""
    tiny = torch.finfo(sigma.dtype).tiny

    if form.p:  # One step is then exact, and from the largest residual nothing overflows.
        sigma, passes = torch.hypot(space.largest(r), mu).clamp_min(tiny), 1
    for _ in range(passes):
        level, pace = space.under(form, theta).moments(r, sigma, mu)
        step = (level.log() * level / pace).nan_to_num(-0.7, 0.7, -0.7)
        sigma = (sigma * step.exp()).clamp_min(tiny)
        if space.tall and step.abs() < 1e-7:
            break
    return sigma


def _examine(form: Form, stopping: Stopping, state: _State) -> tuple[_State, Tensor, Tensor]:
    space, P, dropped, theta, unit, mass, z, r, *_ = state
    curve, norm = form.curve, isinstance(form, Norm)
    sigma = state.sigma
    if norm:
        sigma = _rescaled(form, space, theta, r, sigma, state.mu, 1 if space.tall else 2)
    rows = space.under(form, theta)
    (slope, bend), sums = rows.expand(r, state.y, space.b, sigma, state.mu, 1 - state.damping)
    level, pace, rounding, force, spread = sums
    beta = unit * sigma / pace.masked_fill(pace == 0, 1) if norm else sigma
    g = space.pull(slope)
    sampled, H = space.hessian(bend)
    if P is not None:
        g, H = g - sigma / beta * (z @ P), H + sigma * sigma / beta * P
    delta = solve_definite(H, dropped).solve(g).nan_to_num(0, 0, 0)
    u, dz = space.times(delta), sigma * delta

    # The dual point f'(r) - D u meets its equality constraint. Shrink it into f's range of slopes.
    dual = torch.addcmul(slope, sampled, u, value=-1, out=sampled)
    y = dual if sampled is bend else slope.addcmul_(bend, u, value=-1)
    del slope, bend, sampled
    # sigma need not be exact: by convexity the norm is at most sigma * max(level, 1).
    value = unit * sigma * level.clamp_min(1) if norm else level
    value = value if P is None else value + row_sum(z @ P * z) / 2
    noise = EPS * (2 * beta * rounding / sigma + 8 * value)
    noise = torch.where(state.mu == 0, value, noise)  # Only a start with no residual has no mu.
    decrement, bound, best = row_sum(g * delta), state.bound, dual
    gap = beta * decrement / (2 * value)
    if not (space.tall and gap > 8 * (stopping.tol + noise / value)):  # Or no bound can reach tol.
        shrink = (curve.limit(theta) / space.largest(dual)).clamp_max(1)
        conjugate, product = rows.duality(r, dual, shrink)
        shrink = shrink * (pace / (1 + conjugate)).clamp_max(1) if norm else shrink
        found = shrink * beta * product / sigma - (0 if norm else conjugate)
        if P is not None:
            ahead = shrink * (z + dz)
            found = found + row_sum(ahead @ P * (z - ahead / 2))
        miss = (_norm(g - delta @ H) - 4 * EPS * force.sqrt()).clamp_min(0)
        found = found - 2 * beta * miss * spread.sqrt()
        fresh, bound = (found > bound - noise) | (bound <= 0), torch.fmax(bound, found)
        best = dual * (beta / sigma) if norm else dual
        best = best if space.tall and fresh else torch.where(fresh, best, state.dual)
        gap = relative_gap(value - bound, value, noise)
    elif bound > 0 or norm:
        best = state.dual
    done = gap <= stopping.tol
    extra = state.extra + done
    if stopping.polish:
        settled = _norm(dz) <= EPS ** (0.6 if space.tall else 0.7) * _norm(z)
        settled |= _norm(g) <= 16 * EPS * force.sqrt()
        done &= settled | (extra > PATIENCE) | (value <= noise)
    damping = (0.1 * _norm(g) / force.sqrt()).nan_to_num(1).clamp(EPS**0.6, 1)
    scale = sigma * decrement * (space.rows / z.shape[-1]) / (mass * force).sqrt()
    step = _Step(dz, u, level, decrement, beta, scale)
    state = state._replace(y=y, sigma=sigma, damping=damping, extra=extra, bound=bound)
    return state._replace(dual=best, step=step), done | ~value.isfinite(), gap


def _advance(form: Form, state: _State) -> _State:
    space, P, _, theta, _, mass, z, r, _, mu, sigma, *_ = state
    assert state.step is not None
    dz, u, level, decrement, beta, scale = state.step
    tilt, bend = (0, 0) if P is None else (row_sum(z @ P * dz) / beta, row_sum(dz @ P * dz) / beta)

    def trial(t: Tensor) -> tuple[Tensor, Tensor]:
        value, fall = space.under(form, theta).along(r, u, t, sigma, mu)
        if P is None:
            return -fall, value <= level * (1 + 8 * EPS)
        return tilt + t * bend - fall, value + t * (tilt + t * bend / 2) <= level * (1 + 8 * EPS)

    t, length = search(trial, state.length, decrement, TRIALS, space.tall)
    z = z + t * dz
    r = r.addcmul_(u, -t * sigma) if space.tall else space.b - space.times(z)
    least = (1e-3 * EPS * _norm(z) / mass.sqrt()).clamp_min(EPS * mu)
    smaller = torch.fmax(torch.fmin(0.2 * mu, scale), least).clamp_min(torch.finfo(r.dtype).tiny)
    mu = torch.where((t > 0.5) | (scale < 0.01 * mu), smaller, mu)
    return state._replace(z=z, r=r, mu=mu, length=length, step=None)


def solve(
    form: Form,
    space: Space,
    P: Tensor | None,
    dropped: Tensor,
    theta: Tensor,
    z: Tensor,
    stopping: Stopping,
) -> list[Tensor]:
    """From the start z: the optimum, its dual and the iterations."""
    one, zero = torch.ones_like(theta), torch.zeros_like(theta)
    unit = form.curve.unit(theta) if isinstance(form, Norm) else one

    def start(z: Tensor) -> _State:
        r = space.b - space.times(z)
        mass, roots = space.each(lambda r: ([], [torch.ones_like(r), r.abs().sqrt().sqrt()]), r)[1]
        mass = mass.masked_fill(mass == 0, 1)
        mu = (0.03 if space.tall else 0.3) * (roots / mass) ** 4  # A few outliers do not set this.
        y = r.new_zeros(()).expand_as(r)
        return _State(
            space, P, dropped, theta, unit, mass, z, r, y, mu, one, one, one, zero, zero, y
        )

    def scaled(state: _State) -> _State:
        if not isinstance(form, Norm):
            return state
        top = space.largest(state.r).clamp_min(torch.finfo(z.dtype).tiny)
        return state._replace(sigma=_rescaled(form, space, theta, state.r, top, state.mu, 4))

    examine, advance = partial(_examine, form, stopping), partial(_advance, form)
    (z, dual), iterations = iterate(scaled(start(z)), examine, advance, ("z", "dual"), stopping)
    return [z, dual.nan_to_num(0, 0, 0), iterations]
