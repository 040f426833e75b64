"""A loss as solvers see it. Rows run along the last axis, which results keep."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._shards import LOCAL, Shards
from .._transforms import readable, with_value
from ..backends import backend_for
from .curves import Curve, Power, UserCurve

_SQUARE = Power(2.0)


class Expansion(NamedTuple):
    """A loss to second order in r. Its Hessian is diag(curvature) - left right^T - right left^T."""

    score: Tensor
    curvature: Tensor
    left: Tensor | None = None
    right: Tensor | None = None

    def times(self, u: Tensor, shards: Shards = LOCAL) -> Tensor:
        """The Hessian's product with u."""
        if self.left is None or self.right is None:
            return self.curvature * u
        along_left, along_right = (shards.share(shards.sum(v * u)) for v in (self.left, self.right))
        return self.curvature * u - self.left * along_right - self.right * along_left


@dataclass(frozen=True)
class Form:
    """What to minimise, given residuals r, weights w and the loss's parameter theta."""

    kind: Literal["squares", "linear", "max", "sum", "norm"]
    """
    - "squares": sqrt(sum w r^2), with any ridge under the root.
    - "linear": `factor` times sum w r (theta - (r < 0)).
    - "max": the largest abs(r) with w > 0.
    - "sum": sum w f(r).
    - "norm": f^-1(1) sigma, where sum w f(r / sigma) = 1.
    """
    curve: Curve = _SQUARE
    factor: float = 1.0
    symmetric: bool = False
    """Whether a linear loss's theta is fixed at 1/2."""
    mean: bool = False
    """Whether the caller is to scale the weights to sum to 1."""

    @property
    def p(self) -> float | None:
        """p, if this is an Lp norm."""
        if self.kind == "linear":
            return 1.0 if self.symmetric else None
        if self.kind == "max":
            return math.inf
        return self.curve.p if type(self.curve) is Power else None

    def slopes(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """A linear loss's slopes left and right of 0."""
        return self.factor * (theta - 1), self.factor * theta

    def unit(self, theta: Tensor) -> Tensor:
        """f^-1(1)."""
        return self.curve.unit(theta)

    def value(
        self,
        r: Tensor,
        w: Tensor,
        theta: Tensor,
        shards: Shards = LOCAL,
        known: Tensor | None = None,
    ) -> Tensor:
        """The loss. A `known` value saves an Orlicz norm its root finding."""
        if self.kind == "sum":
            return shards.sum(w * self.curve.value(r, shards.share(theta)))
        if self.kind == "linear":
            tilt = shards.share(theta) - 0.5
            return self.factor * shards.sum(w * (r.abs() / 2 if self.p else r.abs() / 2 + tilt * r))
        size = torch.where(w > 0, r.abs(), r * 0)
        top = shards.max(size.detach())
        if self.kind == "max":
            ties = size.detach() == top
            return with_value(
                top, shards.sum(size * ties) / shards.sum(ties.to(r.dtype)).clamp_min(1)
            )
        # Scale to [-1, 1] against overflow. A zero vector is swapped for one that is safe to
        # differentiate, and the factor `top` then makes the value and its gradient zero.
        zero = top == 0
        z = torch.where(zero, 1.0, r / top.masked_fill(zero, 1))
        z = torch.where(w > 0, z, z.clamp(-1, 1))
        if self.p:
            powers = self.p * shards.sum(w * self.curve.value(z, theta))
            return top * powers.masked_fill(zero, 1) ** (1 / self.p)
        w, unit = torch.where(zero, 1.0, w), self.unit(theta)
        if known is None:
            sigma = self._root(z.detach(), w.detach(), theta.detach(), shards)
        else:
            sigma = torch.where(zero | (known == 0), 1.0, known / (top * unit)).detach()
        return top * unit * self.refine(sigma, z, w, theta, shards)

    def with_ridge(self, loss: Tensor, x: Tensor, ridge: Tensor | None) -> Tensor:
        """The objective (G, k), from the loss (G, k, 1), x (G, k, d) and the ridge (G, d)."""
        if ridge is None:
            return loss[..., 0]
        penalty = (ridge[:, None] * x * x).sum(-1)
        if self.kind != "squares":
            return loss[..., 0] + penalty
        squares = loss[..., 0] ** 2 + penalty
        return squares.masked_fill(squares == 0, 1).sqrt() * (squares != 0)

    def refine(self, sigma: Tensor, r: Tensor, w: Tensor, theta: Tensor, shards: Shards) -> Tensor:
        """Two Newton steps for sigma. From the root, they give its first three derivatives."""
        theta = shards.share(theta)
        for _ in range(2):
            level, pace = self.moments(r / shards.share(sigma), w, theta, shards)
            sigma = sigma * (1 + (level - 1) / pace)
        return sigma

    def moments(self, z: Tensor, w: Tensor, theta: Tensor, shards: Shards) -> tuple[Tensor, Tensor]:
        """sum w f(z), and sum w f'(z) z, which is minus its derivative in log sigma."""
        f, slope = self.curve.value(z, theta), self.curve.slope(z, theta)
        return shards.sum(w * f), shards.sum(w * slope * z)

    def _root(self, z: Tensor, w: Tensor, theta: Tensor, shards: Shards) -> Tensor:
        """Newton's method on log(sum w f) against log(sigma), kept inside a bracket."""
        mass = shards.sum(w.expand_as(z))
        high = -self.curve.inverse(1 / mass, theta).detach().log()
        low = high + (shards.sum(w * z.abs()) / mass).log()  # By Jensen's inequality.
        t = low
        for _ in range(48 if isinstance(self.curve, UserCurve) else 8):
            level, pace = (v.detach() for v in self.moments(z / t.exp(), w, theta, shards))
            low, high = torch.where(level <= 1, low, t), torch.where(level <= 1, t, high)
            step = level.log() * level / pace
            inside = (t + step >= low - 1e-5) & (t + step <= high + 1e-5)
            t = torch.where(inside, t + step, (low + high) / 2)
            if readable(t) and backend_for(t).on_host and step.abs().lt(1e-4).all():
                break
        return t.exp()

    def expand(
        self, r: Tensor, w: Tensor, theta: Tensor, sigma: Tensor, shards: Shards = LOCAL
    ) -> Expansion:
        """The derivatives of a "sum" or "norm" loss; `sigma` is a norm's value over `unit`."""
        local = shards.share(theta)
        z = r if self.kind == "sum" else r / shards.share(sigma)
        slope, bend = w * self.curve.slope(z, local), self.curve.curvature(z, local)
        if isinstance(self.curve, UserCurve) or getattr(self.curve, "p", 2) != 2:
            # These curvatures reach 0 or infinity at r = 0: keep the Hessian invertible.
            spread = torch.finfo(r.dtype).eps ** 0.5
            typical = (shards.sum(slope * z) / shards.sum(w * z * z)).detach().nan_to_num(1.0)
            bend = bend.clamp(typical * spread if self.p else None, typical / spread**1.25)
        if self.kind == "sum":
            return Expansion(slope, w * bend)
        # Implicit differentiation of sum w f(r / sigma) = 1 gives the gradient g = w f'(z) / pace,
        # and the Hessian (I - g z^T) diag(w f''(z)) (I - z g^T) / (sigma pace).
        pace, unit = shards.sum(slope * z), self.unit(theta)
        gradient = slope / shards.share(pace)
        bend = w * bend * shards.share(unit / (sigma * pace))
        left = bend * z - shards.share(shards.sum(bend * z * z)) / 2 * gradient
        return Expansion(shards.share(unit) * gradient, bend, left, gradient)

    def expand_smoothed(
        self, r: Tensor, w: Tensor, theta: Tensor, mu: Tensor, bend: Tensor | None = None
    ) -> Expansion:
        """As `expand`, with sqrt(r^2 + mu^2) for abs(r), which rounds off every kink.

        `bend` stands in for that square root's second derivative.
        """
        size = (r * r + mu * mu).sqrt()
        cosine, bend = r / size, (mu / size) ** 2 / size if bend is None else bend
        if self.kind == "linear":
            return Expansion(
                self.factor * w * (cosine / 2 + theta - 0.5), self.factor * w * bend / 2
            )
        sigma = mu if self.kind == "sum" else self.value(size, w, theta) / self.unit(theta)
        score, curvature, left, right = self.expand(size, w, theta, sigma)
        curvature = curvature * cosine * cosine + score * bend
        if left is None or right is None:
            return Expansion(score * cosine, curvature)
        return Expansion(score * cosine, curvature, left * cosine, right * cosine)


ABSOLUTE = Form("linear", factor=2.0, symmetric=True)
"""The L1 norm, with theta = 1/2."""
SQUARES = Form("squares")


def lp_form(p: float) -> Form:
    """The Lp norm, to which a ridge is added as it is."""
    if p == 1:
        return ABSOLUTE
    return Form("max") if p == math.inf else Form("norm", Power(p))
