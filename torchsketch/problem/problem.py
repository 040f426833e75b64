"""What a solver is given and what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..losses.form import Form

Progress = Callable[[int, float], object]


class Problem(NamedTuple):
    """Minimise `form(b - A x) + sum(ridge x^2)` for each of G tables and each of its k targets."""

    A: Tensor
    """(G, n, d), with any intercept as an ordinary column."""
    b: Tensor
    """(G, k, n), in the type to compute in."""
    w: Tensor
    """(G, n)."""
    theta: Tensor
    """(G, k, 1)."""
    ridge: Tensor | None = None
    """(G, d)."""
    shift: Tensor | None = None
    """(G, d): what was subtracted from each column, which counts toward its rounding error."""
    start: Tensor | None = None
    """(G, k, d): a first guess. Without one, solvers start from least squares."""


class Solution(NamedTuple):
    """A member with non-finite data has NaN for `x`, `value` and `gap`."""

    x: Tensor
    """(G, k, d)."""
    value: Tensor
    """(G, k), with the ridge."""
    gap: Tensor
    iterations: Tensor
    basis: Tensor
    """(G, d, d). A times its first `rank` columns is well conditioned; times the rest, zero."""
    rank: Tensor
    """(G,)."""
    active: Tensor | None = None
    """(G, k, d): for a linear loss with no ridge, the rows at the vertex; -1 beyond the rank."""
    dual: Tensor | None = None
    """(G, k, n): for a linear loss, the slope that each row takes, before its weight."""


def default_tol(dtype: torch.dtype) -> float:
    return 1e-9 if dtype == torch.float64 else 1e-5


@dataclass(frozen=True)
class Stopping:
    """When to stop, and how exact the data is."""

    tol: float
    max_iter: int = 100
    rescue: bool = True
    """Give a member that stalls to a sturdier method. A caller's own `max_iter` rules that out."""
    polish: bool = True
    """Go on past `tol` until the coefficients settle. One huge outlier can dominate the objective,
    so that a small gap alone says little about them."""
    data_eps: float = torch.finfo(torch.float64).eps
    progress: Progress | None = None
    gain: float = 0.0
    """For a rough step in a linear loss: stop once the slack is this share of the gain."""

    def rank_tol(self, n: int, d: int, dtype: torch.dtype) -> float:
        """A unit column this close to the span of the others is dependent, up to rounding."""
        growth = math.sqrt(n) * (4 if dtype == torch.float64 else 1 / 8)
        return 4 * math.sqrt(d) * self.data_eps + growth * torch.finfo(dtype).eps

    def report(self, iteration: int, gap: float) -> None:
        if self.progress is not None:
            self.progress(iteration, gap)


def relative_gap(excess: Tensor, value: Tensor, noise: Tensor) -> Tensor:
    """A bound on value / optimum - 1 from one on value - optimum, forgiving `noise` of rounding."""
    excess = (torch.minimum(excess.nan_to_num(math.inf, math.inf), value) - noise).clamp_min(0)
    return torch.where(excess == 0, 0, excess / (value - noise - excess).clamp_min(0))


def reach(form: Form, theta: Tensor, n: int) -> Tensor:
    """For a linear loss, a bound on the distance to the optimum over the objective.

    Distance is in an orthonormal basis, where it is at most the sum of two residuals' norms. A dual
    point that misses its equality constraint by e therefore overstates the optimum by at most
    norm(e) * reach * objective. A zero slope occurs only in the linear form of the maximum, where
    each residual is at most twice the objective.
    """
    low, high = form.slopes(theta)
    return torch.where(low == 0, 4 * math.sqrt(n), 2 / torch.minimum(-low, high))
