"""The last step: read from complementarity which rows are held, and move exactly onto that face."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from .._reads import is_assuming, usually
from ..losses.form import Expansion
from ..problem.basis import kept_columns, pivots
from ..problem.problem import Problem
from ..problem.solution import Solution
from .conditions import Conditions, Shortcuts

STEPS = 12
"""The most Newton steps. One is exact for a piecewise linear loss with a ridge."""
SETTLED = {True: 1e-11, False: 1e-7}
"""By whether the loss is curved: a step this small, relative to the fit, leaves only rounding."""
INDEPENDENT = 1e-7
"""A unit row this far from the span of others is not a copy of them, in any usable basis."""
SIGNAL = 1e-4
"""Where most residuals are zero, this share of the fit's size stands in for a typical one."""


def _independent(Q: Tensor, nearness: Tensor) -> Tensor:
    """Rows (B, d) that span all those of Q (B, n, d) at a kink, and then -1s."""
    (_, n, d), counts = Q.shape, (nearness > 1).sum(1)
    most = min(n, d) if is_assuming() and usually(counts <= d) else max(1, int(counts.max()))
    near, index = nearness.topk(most)
    columns = normalize(Q.take_along_dim(index[..., None], 1), dim=2, eps=1e-300).mT
    columns, index = columns * (near > 1)[:, None], index.masked_fill(near <= 1, -1)
    sizes = None if most > d else torch.linalg.qr(columns, mode="r").R.diagonal(dim1=1, dim2=2)
    if sizes is None or not usually((sizes.abs() >= INDEPENDENT) | (index < 0)):
        order, count = pivots(columns, INDEPENDENT, min(most, d))
        index = index.gather(1, order).masked_fill(~kept_columns(columns, count)[:, 0], -1)
    return pad(index, (0, d - most), value=-1)


def land(problem: Problem, found: Solution, tips: bool) -> Solution:
    """The optimum of the face that `found` is near, for `Problem.members`.

    Whether it is the problem's optimum, with multipliers of the right signs, is for `certify`.
    """
    form, table, b, w, theta, _, _ = problem
    A, w, x, dual = table.values, w[:, None], found.x, found.dual
    kept, inverse = kept_columns(found.basis, found.rank), torch.linalg.inv_ex(found.basis).inverse
    inverse, held, kinked = inverse.mT * kept, None, None
    size = (x @ inverse).norm(dim=-1, keepdim=True)
    if dual is not None:
        Q = A @ (found.basis * kept)
        # How far x is, in the basis, from each row's kink: NaN for a row that has no say.
        lengths = Q.norm(dim=2)[:, None]
        distance = ((b - x @ A.mT).abs() / lengths).where((w > 0) & (lengths > 0), torch.nan)
        typical = distance[..., :: 1 + table.n // 64].nanquantile(0.5, -1, keepdim=True)
        typical = typical.nan_to_num(0) + SIGNAL * size
        nearness = form.nearness(distance / typical.clamp_min(1e-300), dual, theta, tips)
        nearness = nearness.masked_fill(distance.isnan(), 0).nan_to_num(0)
        kinked = nearness > 1
        dual = form.settle(dual, theta, kinked)
        held = _independent(Q, nearness[:, 0])[:, None]
    moving = torch.ones_like(size, dtype=torch.bool)
    found = Solution(x, dual, found.iterations, found.basis, found.rank, held, kinked)
    for _ in range(STEPS):
        face = Conditions(problem, found, Shortcuts())
        r, (score, curvature, pairs) = face.r, face.local
        if dual is not None and kinked is not None:
            # Near a sharp bend, a row's dual knows better than its residual which side it is on.
            pull = score.abs()
            doubt = pull - (w * dual * r.sign()).clamp(-pull, pull)
            extra = (doubt * (1 / r.abs() - curvature / pull)).nan_to_num(0, 0, 0).clamp_min(0)
            face.local = Expansion(score, curvature + extra * ~kinked, pairs)
        left = None if held is None else table.pick_from(r, held)
        step, _, force = face.solve(face.imbalance(score, found.x), left)
        if dual is not None:
            dual = torch.where(moving & (w > 0), (score - force) / w, dual)
        found = found._replace(x=torch.where(moving, found.x + step, found.x), dual=dual)
        moving &= (step @ inverse).norm(dim=-1, keepdim=True) > SETTLED[form.curved] * size
        if (not moving.any()) if form.curved else usually(~moving):
            break
    return found
