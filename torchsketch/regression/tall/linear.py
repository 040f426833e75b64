"""Tall L1 and quantile fits, after Portnoy and Koenker, "The Gaussian Hare and the Laplacian Tortoise".

A row whose residual keeps its sign adds only a linear term to the loss. So each round takes one
pass for the exact linear term at the current fit, and solves with it on a sample of the rows:
all those whose residual is small for their leverage, and ever fewer of the rest, weighted to stand
for the others. While many signs still flip, that is a Newton-like step with a sampled Hessian. Once
all that flip were certain to be in the sample, the small problem's dual is feasible for the whole
table, and proves the optimum. A round that misleads enlarges the sample, at last to every row.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...solvers.problem import Solution, Stopping, relative_gap
from .common import Survey

TAIL = 1.5
"""A row at `distance` beyond the sure band `limit` is kept with chance (limit / distance)^TAIL."""


def sample_size(n: int, d: int) -> int:
    """About what balances a round's pass against its solve."""
    return int(SIZE[0] * d + SIZE[1] * min(n, 2**24) ** 0.5)


SIZE = [40, 6]


def _band(survey: Survey, distance: Tensor, ties: float, size: int) -> float:
    """The limit at which about `size` rows are kept, besides those within `ties` of zero."""
    # The top bits of a float32 are its logarithm, here in half octaves.
    counts = survey.shards.total(
        torch.bincount(distance.view(torch.int32) >> 22, minlength=512)[:510]
    )
    edges = (torch.arange(1, 511, dtype=torch.int32, device=counts.device) << 22).view(
        torch.float32
    )
    present = (counts * (edges > ties)).nonzero()[:, 0]
    edges, counts = edges[present].clamp_max(1e38), counts[present].float()
    kept = (edges[:, None] / edges).clamp_max(1) ** TAIL @ counts
    enough = edges[kept >= size]
    return max(float(enough[0]), ties) if len(enough) else math.inf


def solve(survey: Survey, b: Tensor, theta: Tensor, stopping: Stopping) -> Solution:
    """One target's fit. In the result, only `basis` and `rank` have batch axes."""
    task, passes, shards, columns = survey.task, survey.passes, survey.shards, survey.columns
    design, w, eps = task.design, task.w[0], torch.finfo(b.dtype).eps
    low, high = (float(slope) for slope in task.form.slopes(theta))
    size = sample_size(design.all_rows, survey.rank)
    x = survey.first_fit(b, theta, size, stopping)
    # Distances are float32, so measure them in units of the targets.
    unit = float(shards.max(b.abs() * (w > 0) if w.stride(0) else b.abs())) or 1.0
    unit = min(max(unit, 1e-25), 1e25)
    inverse = survey.norms.reciprocal().div_(unit).clamp_max_(1e37)
    if w.stride(0):
        inverse.masked_fill_(w == 0, math.nan)  # Never kept, and never counted.
    luck = survey.uniform ** (1 / TAIL)
    typical = float(shards.total(survey.norms.sum())) / design.all_rows * unit

    def visit(x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        scores, sums = passes.signs(x, b, w, (low, high), inverse)
        value = sums[-2] if task.ridge is None else sums[-2] + (task.ridge[0] * x * x).sum()
        return scores, sums, value, eps * (high - low) * sums[-1]

    scores, sums, value, noise = visit(x)
    bound, gap, core = torch.zeros_like(value), value * math.inf, 0
    active = dual = None
    mass = float(shards.total(w.sum())) or 1.0
    for iteration in range(1, stopping.max_iter + 1):
        perfect = bool(value <= noise)
        distance = scores.abs()
        ties = 0.0 if perfect else 16 * float(noise) / mass / (typical or 1.0)
        everything = 3 * size >= design.all_rows
        limit = math.inf if everything else 0.0 if perfect else _band(survey, distance, ties, size)
        if core != size // 4:  # A coreset keeps every direction in the sample, and so its rank.
            core = size // 4
            luck.masked_fill_(survey.uniform < core * survey.shares, -1.0)
        keep = luck < 0 if perfect and not everything else (distance.mul_(luck) <= limit)
        index = keep.nonzero()[:, 0]
        near = scores[index]
        chance = (limit / near.abs()).nan_to_num(1).clamp_max(1) ** TAIL
        chance = torch.maximum(chance, core * survey.shares[index]).clamp_max(1)
        high_bits, low_bits = (index + shards.offset) >> 20, (index + shards.offset) & (2**20 - 1)
        given = survey.gather(index, b, chance, near.signbit() & (near != 0), high_bits, low_bits)
        A, targets, weights, chance, negative, high_bits, low_bits = given
        del distance, keep

        # One more row carries the linear term. Its residual starts far from its kink.
        tangent = high + (low - high) * negative
        weights, start = weights / chance, x[columns]
        carried = sums[columns] - (weights * tangent) @ A
        carried_value = sums[-2] - (weights * tangent) @ (targets - A @ start)
        if perfect or everything:
            carried, carried_value = carried * 0, carried_value * 0
        room = 0 * value if perfect or everything else value
        A = torch.cat([A, carried[None] / high])
        targets = torch.cat([targets, ((carried @ start + room) / high)[None]])
        weights = torch.cat([weights, weights.new_ones(1)])
        inner = replace(stopping, tol=max(stopping.tol / 16, 8 * eps), polish=True, rescue=True)
        found = survey.solve(A, targets, weights, theta, x, inner)
        assert found.dual is not None

        # Spread the small problem's dual over all rows, and shrink it into the range of slopes.
        slopes, share = found.dual[0, 0, :-1], found.dual[0, 0, -1] / high
        spread = share * tangent + (slopes - share * tangent) / chance
        spread = torch.cat([spread, share * spread.new_tensor([low, high])])
        shrink = 1 / torch.maximum(spread / high, spread / low).max().clamp_min(1)
        floor = found.value[0, 0] / (1 + found.gap[0, 0]) - share * (room - carried_value)
        bound = shards.same(torch.fmax(bound, shrink * floor if not perfect else bound))

        trial = visit(found.x)
        whole = int(found.rank) == survey.rank
        if trial[2] <= value + 4 * noise and (whole or everything):
            x, (scores, sums, value, noise) = found.x, trial
            rows = torch.cat([high_bits.long() << 20 | low_bits.long(), index.new_full((1,), -1)])
            active = (
                None
                if found.active is None
                else torch.where(found.active[0, 0] < 0, -1, rows[found.active[0, 0]])
            )
            dual = rows, slopes
            size = size if iteration < 6 else 2 * size
            exact = bool(shrink > 1 - eps**0.4) and bool(share > 1 - eps**0.4)
        else:
            size, exact = 3 * size, False
        gap = relative_gap(value - bound, value, noise)
        stopping.report(iteration, float(gap))
        if everything or (
            gap <= stopping.tol and active is not None and (exact or perfect or not stopping.polish)
        ):
            break
        if (
            gap <= stopping.tol
            and dual is not None
            and task.ridge is not None
            and (exact or not stopping.polish)
        ):
            break

    count = torch.tensor(iteration, device=x.device)
    if task.ridge is None:
        vertex = count.new_full((design.width,), -1)
        if active is not None:
            vertex[: survey.rank] = active
        return Solution(x, value, gap, count, survey.basis.T, survey.basis.rank, active=vertex)
    slopes = torch.where(scores < 0, b.new_full((), low), high)
    if dual is not None:
        local = dual[0][:-1] - shards.offset
        mine = (local >= 0) & (local < design.n)
        slopes[local[mine]] = dual[1][mine]
    return Solution(x, value, gap, count, survey.basis.T, survey.basis.rank, dual=slopes)
