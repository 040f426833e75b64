"""Starts for the S-step, from fits through a few random rows.

The first stage of Salibian-Barrera and Yohai, "A Fast Algorithm for S-Regression Estimates".
Rows are drawn in proportion to their weight, never to their leverage. As in Koller and Stahel,
"Nonsingular Subsampling for Regression S Estimators with Categorical Predictors", a row that adds
no rank is replaced, so every subset gives a fit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import backend_for, falling_back
from ...losses.bisquare import moments, squared
from ...problem.basis import identity
from .descent import DAMPING, damped_solve, grams

INDEPENDENT = 1e-7
"""A row adds rank if its cosine with a direction that is still free is over this."""
APART = 0.15
"""Fits within this times theta of one that is kept go to the back, since they would end alike."""


class Sample(NamedTuple):
    """Dense, finite rows in well-conditioned coordinates."""

    Q: Tensor
    """(G, n, p), with zero columns past the rank."""
    b: Tensor
    """(G, k, n)."""
    w: Tensor
    """(G, n)."""
    rank: Tensor
    target: Tensor
    """(G, 1, 1): what sum w rho is at the M-scale."""
    floor: Tensor
    """(G, k, 1): the rounding of a residual."""


def running_sum(w: Tensor) -> Tensor:
    """`cumsum`, in integers, which CUDA repeats exactly. Whole weights are not rounded."""
    unit = (w.sum(-1, keepdim=True).clamp_min(1e-280).log2().ceil() - 60).exp2()
    return (w / unit).long().cumsum(-1).double().mul_(unit)


def draw(w: Tensor, uniforms: Tensor) -> Tensor:
    """Rows in proportion to the weights (..., n), one for each uniform number (..., m)."""
    running = running_sum(w)
    found = torch.searchsorted(running, uniforms * running[..., -1:], right=True)
    return found.clamp_max(w.shape[-1] - 1)


def _through(sample: Sample, uniforms: Tensor) -> Tensor:
    """The fits (G, k, C, p) through subsets, by elimination. The columns of V are still free."""
    Q, b, w, rank, *_ = sample
    (count, _, p), lengths = Q.shape, Q.norm(dim=2)
    V = identity(Q).repeat(count, len(uniforms), 1, 1)
    x = b.new_zeros(*b.shape[:2], len(uniforms), p)
    first_choices = draw(w, uniforms[..., 0].flatten().expand(count, -1)).view(count, -1, p)
    for j in range(p):
        v, index = V[..., j], first_choices[..., j]
        least, live = INDEPENDENT * v.norm(dim=2), (j < rank)[:, None]
        q = Q.take_along_dim(index[..., None], 1)
        if (poor := live & ((q * v).sum(2).abs() <= least * lengths.gather(1, index))).any():
            eligible = w[:, None] * ((v @ Q.mT).abs() > least[..., None] * lengths[:, None])
            index = draw(eligible, uniforms[:, j, 1:])[..., 0].where(poor, index)
            q, live = Q.take_along_dim(index[..., None], 1), live & (eligible.sum(2) > 0)
        t = (q[:, :, None] @ V)[:, :, 0]
        v = torch.where(live[..., None], v / t[..., j, None], 0)
        x += (b.take_along_dim(index[:, None], 2) - (x * q[:, None]).sum(3))[..., None] * v[:, None]
        V[..., j + 1 :] -= v[..., None] * t[..., None, j + 1 :]
    return x


def _rough_theta(r: Tensor, sample: Sample) -> Tensor:
    """Twice the size that leaves `target` of the weight above it, up to a power of sqrt(2)."""
    squares, order = r.square().sort(-1)
    running = running_sum(sample.w[:, None, None].take_along_dim(order, -1))
    place = (running < running[..., -1:] - sample.target[..., None]).sum(-1, keepdim=True)
    power = squares.gather(-1, place.clamp_max(r.shape[-1] - 1)).log2().ceil().clamp(-1000, 1000)
    return torch.maximum(2 * (power / 2).exp2(), sample.floor[..., None])


def _portable(sample: Sample, uniforms: Tensor, keep: int) -> tuple[Tensor, Tensor]:
    Q, b, w = sample.Q, sample.b[:, :, None], sample.w[:, None, None]
    step = max(
        1, (2**19 if Q.is_cpu else 2**24) // max(b.numel(), b[..., 0].numel() * Q.shape[2] ** 2)
    )

    def residuals(x: Tensor) -> Tensor:
        return b - (x.flatten(1, 2) @ Q.mT).view(*x.shape[:3], -1)

    fits, theta = [], torch.full_like(sample.floor, torch.inf)
    for part in uniforms.split(step):
        r = residuals(x := _through(sample, part))
        rough = _rough_theta(r, sample)
        kept = w * (1 - squared(r, rough)).square()
        H, g = grams(Q, kept.flatten(1, 2)), (kept * r).flatten(1, 2) @ Q
        fits.append(x + damped_solve(H, g).view_as(x))
        theta = torch.fmin(theta, rough.nan_to_num(torch.inf).amin(2))
    scores = torch.cat([moments(residuals(x), w, theta[..., None])[0] for x in fits], 2)
    x, mass, chosen = torch.cat(fits, 2), w.sum(-1, keepdim=True), []
    for _ in range(keep):
        chosen.append(x.take_along_dim(scores.nan_to_num(torch.inf).argmin(2, keepdim=True), 2))
        scores += mass * ((x - chosen[-1]).norm(dim=3, keepdim=True) <= APART * theta[..., None])
    return torch.cat(chosen, 2), theta


@falling_back
def starts(sample: Sample, uniforms: Tensor, keep: int) -> tuple[Tensor, Tensor]:
    """The best `keep` fits (G, k, keep, p), and the theta (G, k, 1) at which they were compared.

    `uniforms` (C, p, 2) has a first and a second choice for each row of each subset. A subset's fit
    takes one reweighted step at its own rough theta, and the least of those ranks them all.
    """
    numbers = INDEPENDENT, DAMPING, APART
    found = backend_for(sample.Q).subsets(sample, uniforms, keep, numbers)
    return _portable(sample, uniforms, keep) if found is None else found
