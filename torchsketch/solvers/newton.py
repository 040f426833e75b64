"""Safeguarded Newton's method for smooth losses, in PyTorch, for batches and for tall tables.

It minimises sum w f(r / sigma) + z^T P z / (2 beta). For an M-estimator, sigma = beta = 1. For an
Orlicz norm they follow the norm's current value, which the optimum makes stationary.

Plain Newton steps overshoot where f is nearly linear, so two things temper them. Residuals enter as
sqrt(r^2 + mu^2), with mu falling to zero as steps succeed. And each row's curvature is raised
toward f'(r) / r by as much as the last step's dual estimate disagrees with f'(r), after Chan, Golub
and Mulet, "A Nonlinear Primal-Dual Method for Total Variation-Based Image Restoration". That
estimate is feasible, so it also proves the gap. Every vector is (B, 1, n) or (B, 1, d).
`_kernels/cpu/newton.py` is the same method as one kernel.
"""

from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..losses.form import Form
from ..problem.basis import solve_definite
from ..problem.problem import Stopping, relative_gap
from .driver import iterate
from .rowwise import Rows, Rowwise

POLISH_ITERATIONS = 30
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
        return list(made), [_sum(self.w * term) for term in summed]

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
    gap: Tensor
    step: _Step | None = None


def _sum(x: Tensor) -> Tensor:
    return x.sum(-1, keepdim=True)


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
    curve, norm, eps = form.curve, form.kind == "norm", torch.finfo(r.dtype).eps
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
    shrink = (curve.limit(theta) / space.largest(dual)).clamp_max(1)
    conjugate, product = rows.duality(r, dual, shrink)
    if norm:
        # sigma need not be exact: by convexity the norm is at most sigma * max(level, 1).
        value, factor = unit * sigma * level.clamp_min(1), pace / (1 + conjugate)
        shrink = shrink * (factor if P is None else factor.clamp_max(1))
        found = shrink * beta * product / sigma
    else:
        value, found = level, shrink * product - conjugate
    if P is not None:
        ahead = shrink * (z + dz)
        value, found = value + _sum(z @ P * z) / 2, found + _sum(ahead @ P * (z - ahead / 2))
    miss = (_norm(g - delta @ H) - 4 * eps * force.sqrt()).clamp_min(0)
    bound = torch.fmax(state.bound, found - 2 * beta * miss * spread.sqrt())
    noise = eps * (2 * beta * rounding / sigma + 8 * value)
    noise = torch.where(state.mu == 0, value, noise)  # Only a start with no residual has no mu.
    gap = relative_gap(value - bound, value, noise)
    done = gap <= stopping.tol
    extra = state.extra + done
    if stopping.polish:
        settled = _norm(dz) <= eps ** (0.6 if space.tall else 0.7) * _norm(z)
        settled |= _norm(g) <= 16 * eps * force.sqrt()
        done &= settled | (extra > POLISH_ITERATIONS) | (value <= noise)
    damping = (0.1 * _norm(g) / force.sqrt()).nan_to_num(1).clamp(eps**0.6, 1)
    decrement = _sum(g * delta)
    scale = sigma * decrement * (space.rows / z.shape[-1]) / (mass * force).sqrt()
    step = _Step(dz, u, level, decrement, beta, scale)
    state = state._replace(y=y, sigma=sigma, damping=damping, extra=extra, bound=bound)
    return state._replace(gap=gap, step=step), done | ~value.isfinite(), gap


def _advance(form: Form, state: _State) -> _State:
    """Search the line by its slope, which keeps its precision when the objective is huge."""
    space, P, _, theta, _, mass, z, r, _, mu, sigma, *_ = state
    assert state.step is not None
    dz, u, level, decrement, beta, scale = state.step
    zero, eps = torch.zeros_like(level), torch.finfo(r.dtype).eps
    tilt, bend = (zero, zero) if P is None else (_sum(z @ P * dz) / beta, _sum(dz @ P * dz) / beta)
    t, accepted = state.length, zero > 0
    low, low_slope, high, high_slope = zero, -decrement, zero + torch.inf, zero

    for _ in range(TRIALS):
        value, fall = space.under(form, theta).along(r, u, t, sigma, mu)
        value, slope = value + t * (tilt + t * bend / 2), tilt + t * bend - fall
        falling = slope <= 0
        accepted = (falling | (value <= level * (1 + 8 * eps))) & (slope.abs() <= 0.3 * decrement)
        if space.tall and accepted:
            break
        low, low_slope = torch.where(falling, t, low), torch.where(falling, slope, low_slope)
        high, high_slope = torch.where(falling, high, t), torch.where(falling, high_slope, slope)
        share = (low_slope / (low_slope - high_slope)).nan_to_num(0).clamp(0.1, 0.9)
        t = torch.where(accepted, t, torch.where(high.isinf(), 3 * t, low + share * (high - low)))
    length, t = torch.where(~accepted & (low == 0), t / 4, 1), torch.where(accepted, t, low)
    z = z + t * dz
    r = r.addcmul_(u, -t * sigma) if space.tall else space.b - space.times(z)
    least = (1e-3 * eps * _norm(z) / mass.sqrt()).clamp_min(eps * mu)
    smaller = torch.fmax(torch.fmin(0.2 * mu, scale), least).clamp_min(torch.finfo(r.dtype).tiny)
    mu = torch.where((t > 0.5) | (scale < 0.01 * mu), smaller, mu)
    return state._replace(z=z, r=r, mu=mu, length=length, step=None)


def newton(
    form: Form,
    space: Space,
    P: Tensor | None,
    dropped: Tensor,
    theta: Tensor,
    z: Tensor,
    stopping: Stopping,
) -> list[Tensor]:
    """From the start z: the optimum, its value, gap and iterations."""
    one, zero = torch.ones_like(theta), torch.zeros_like(theta)
    unit = form.unit(theta) if form.kind == "norm" else one

    def start(z: Tensor) -> _State:
        r = space.b - space.times(z)
        mass, roots = space.each(lambda r: ([], [torch.ones_like(r), r.abs().sqrt().sqrt()]), r)[1]
        mass = mass.masked_fill(mass == 0, 1)
        mu = (0.03 if space.tall else 0.3) * (roots / mass) ** 4  # A few outliers do not set this.
        y = r.new_zeros(()).expand_as(r)
        return _State(
            space, P, dropped, theta, unit, mass, z, r, y, mu, one, one, one, zero, zero, one
        )

    def scaled(state: _State) -> _State:
        if form.kind == "sum":
            return state
        top = space.largest(state.r).clamp_min(torch.finfo(z.dtype).tiny)
        return state._replace(sigma=_rescaled(form, space, theta, state.r, top, state.mu, 4))

    examine, advance = partial(_examine, form, stopping), partial(_advance, form)
    keep = "z", "r", "sigma", "gap"
    (z, r, sigma, gap), iterations = iterate(scaled(start(z)), examine, advance, keep, stopping)
    if form.kind == "sum":
        value = space.under(form, theta).moments(r, one, zero)[0] * (space.largest(r) > 0)
    else:
        sigma = _rescaled(form, space, theta, r, sigma, zero, 4)
        value = torch.where(space.largest(r) > 0, unit * sigma, 0)
    return [z, value if P is None else value + _sum(z @ P * z) / 2, gap, iterations]
