"""Tall L1 and quantile fits, after Portnoy and Koenker, "The Gaussian Hare and the Laplacian Tortoise".

A row whose residual keeps its sign adds only a linear term to the loss. So each round takes one
pass for the exact linear term at the current fit, and solves with it on a sample: all the rows whose
residual is small for their leverage, and ever fewer of the rest, weighted to stand for the others.
That is a Newton-like step with a sampled Hessian. Once it flips no sign outside the band, the band's
rows are solved exactly with the rest folded in. That problem's optimum bounds the table's from
below, and the next pass checks every sign. A round that misleads enlarges the sample, at last to
every row.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...solvers.problem import Solution, Stopping, relative_gap
from .common import Survey

TAIL = 1.5
"""A row at `distance` beyond the sure band `limit` is kept with chance (limit / distance)^TAIL."""


SIZE = [40, 6]
GAIN = [0.05, 0.5, 1]


def sample_size(n: int, d: int) -> int:
    """About what balances a round's pass against its solve."""
    return int(SIZE[0] * d + SIZE[1] * min(n, 2**24) ** 0.5)


class _Point(NamedTuple):
    """What a pass learns at x."""

    x: Tensor
    scores: Tensor
    """Each local row's residual over its norm in the basis."""
    gradient: Tensor
    loss: Tensor
    value: Tensor
    noise: Tensor


class _Round(NamedTuple):
    """A solve on a sample."""

    found: Solution
    rows: Tensor
    bound: Tensor | None
    """None for a rough step."""


class _Screening:
    def __init__(self, survey: Survey, b: Tensor, theta: Tensor) -> None:
        self.survey, self.shards, self.b, self.theta = survey, survey.shards, b, theta
        self.w, self.n = survey.task.w[0], survey.task.design.all_rows
        self.low, self.high = (float(slope) for slope in survey.task.form.slopes(theta))
        self.eps, weighted = torch.finfo(b.dtype).eps, self.w.stride(0) != 0
        # Scores are float32, so measure them in units of the targets.
        unit = float(self.shards.max(b.abs() * (self.w > 0) if weighted else b.abs())) or 1.0
        unit = min(max(unit, 1e-25), 1e25)
        self.inverse = survey.norms.reciprocal().div_(unit).clamp_max_(1e37)
        if weighted:
            self.inverse.masked_fill_(self.w == 0, math.nan)  # Never kept, and never counted.
        mass, norms = (float(self.shards.total(v.sum())) for v in (self.w, survey.norms))
        self.per_row = self.n / (mass * norms * unit or 1.0)
        """Turns an error in the loss into that of a typical score."""
        self.luck, self.core = survey.uniform.log().div_(TAIL).exp_(), 0

    def visit(self, x: Tensor) -> _Point:
        slopes, ridge = (self.low, self.high), self.survey.task.ridge
        scores, sums = self.survey.passes.signs(x, self.b, self.w, slopes, self.inverse)
        value = sums[-2] if ridge is None else sums[-2] + (ridge[0] * x * x).sum()
        noise = self.eps * (self.high - self.low) * sums[-1]
        return _Point(x, scores, sums[self.survey.columns], sums[-2], value, noise)

    def band(self, distance: Tensor, ties: float, size: int) -> float:
        """The limit at which about `size` rows are kept, besides those within `ties` of zero."""
        # The top bits of a float32 are its logarithm, here in half octaves.
        step = max(1, size // 512) | 1
        bins = distance[-self.shards.offset % step :: step].view(torch.int32) >> 22
        counts = self.shards.total(torch.bincount(bins, minlength=512)[:509]) * step
        edges = torch.arange(1, 510, dtype=torch.int32, device=counts.device) << 22
        edges = edges.view(torch.float32)
        present = (counts * (edges > ties)).nonzero()[:, 0]
        edges, counts = edges[present], counts[present].float()
        kept = (edges[:, None] / edges).clamp_max(1) ** TAIL @ counts
        enough = edges[kept >= size]
        return max(float(enough[0]), ties) if len(enough) else math.inf

    def sample(self, point: _Point, size: int) -> tuple[Tensor, Tensor]:
        """Local rows, and the chance that each had."""
        survey, distance = self.survey, point.scores.abs()
        if self.core != size // 4:  # A coreset keeps every direction in the sample.
            self.core = size // 4
            self.luck.masked_fill_(survey.uniform < self.core * survey.shares, -1.0)
        if 3 * size >= self.n:
            limit = math.inf
        elif point.value <= point.noise:  # A perfect fit needs only a vertex.
            index = (self.luck < 0).nonzero()[:, 0]
            return index, distance.new_ones(len(index))
        else:
            limit = self.band(distance, 16 * float(point.noise) * self.per_row, size)
        index = (distance.mul_(self.luck) <= limit).nonzero()[:, 0]
        chance = (limit / point.scores[index].abs()).nan_to_num(1).clamp_max(1) ** TAIL
        return index, torch.maximum(chance, self.core * survey.shares[index]).clamp_max(1)

    def model(
        self, point: _Point, rows: list[Tensor], start: Tensor, needed: bool, stopping: Stopping
    ) -> tuple[Solution, Tensor]:
        """Minimise the loss on `rows` plus the linear term of all others, if that is `needed`.

        Also returns a lower bound on that minimum, which bounds the table's if no weight was raised.
        """
        A, b, w, tangent = rows
        columns, high = self.survey.columns, self.high
        # One more row carries the linear term, with a residual that starts far from its kink.
        carried, room = needed * (point.gradient - (w * tangent) @ A), needed * point.value
        rest = needed * (point.loss - (w * tangent) @ (b - A @ point.x[columns]))
        target = (carried @ point.x[columns] + room)[None] / high
        A, b = torch.cat([A, carried[None] / high]), torch.cat([b, target])
        w = torch.cat([w, w.new_ones(1)])
        found = self.survey.solve(A, b, w, self.theta, start, stopping)
        assert found.dual is not None
        # The other rows' duals are `share` times their slopes, which is feasible down to 0.
        share = found.dual[0, 0, -1] / high
        bound = found.value[0, 0] / (1 + found.gap[0, 0]) - share * (room - rest)
        return found, self.shards.same(torch.where((share >= 0) | (not needed), bound, 0))

    def round(self, point: _Point, size: int, stopping: Stopping) -> _Round:
        survey, (index, chance) = self.survey, self.sample(point, size)
        extras = chance, point.scores[index] < 0, self.luck[index] < 0
        A, b, w, chance, negative, core = survey.gather(index, self.b, *extras)
        index = self.shards.gather(index + self.shards.offset, 0)
        tangent, x = self.high + (self.low - self.high) * negative, point.x
        needed = 3 * size < self.n and bool(point.value > point.noise)
        if needed:
            rough = replace(stopping, tol=64 * self.eps, rescue=False, polish=False, gain=GAIN[0])
            found = self.model(point, [A, b, w / chance, tangent], x, True, rough)[0]
            x, flipped = found.x, (b < A @ found.x[survey.columns]) != (negative > 0)
            if self.shards.same((flipped & (chance < GAIN[1])).sum()) > 0:
                return _Round(found, index, None)
            kept = ((chance >= GAIN[1]) | (core > 0)).nonzero()[:, 0]
            A, b, w, tangent, index = (v[kept] for v in (A, b, w, tangent, index))
        exact = replace(stopping, tol=max(stopping.tol / 4, 8 * self.eps), polish=True, rescue=True)
        found, bound = self.model(point, [A, b, w, tangent], x, needed, exact)
        return _Round(found, index, bound)

    def settled(self, before: _Point, after: _Point, last: _Round) -> bool:
        """Whether no folded row flipped. Beside huge outliers, a small gap could hide that."""
        if after.value <= after.noise:
            return True
        flipped = ((before.scores < 0) != (after.scores < 0)).nonzero()[:, 0]
        real = after.scores[flipped].abs() > 1e-6 * before.scores[flipped].abs()
        folded = ~torch.isin(flipped[real] + self.shards.offset, last.rows)
        return not self.shards.total(folded.sum())

    def solution(self, point: _Point, last: _Round | None, gap: Tensor, count: int) -> Solution:
        """With what the derivative needs: the vertex's rows, or with a ridge every row's slope."""
        survey, x = self.survey, point.x[None, None]
        iterations, active, dual = torch.full((1, 1), count, device=x.device), None, None
        if survey.task.ridge is None:
            active = iterations.new_full(x.shape, -1)
            if last is not None and (vertex := last.found.active) is not None:
                active[..., : survey.rank] = torch.nn.functional.pad(last.rows, (0, 1), value=-1)[
                    vertex
                ]
        else:
            dual = torch.where(point.scores < 0, x.new_full((1, 1, 1), self.low), self.high)
            if last is not None and last.found.dual is not None:
                local = last.rows - self.shards.offset
                mine = (local >= 0) & (local < len(self.b))
                dual[0, 0, local[mine]] = last.found.dual[0, 0, :-1][mine]
        stats = point.value.view(1, 1), gap.view(1, 1), iterations
        return Solution(x, *stats, survey.basis.T, survey.basis.rank, active, dual)


def solve(survey: Survey, b: Tensor, theta: Tensor, stopping: Stopping) -> Solution:
    """One target's fit."""
    screening = _Screening(survey, b, theta)
    size = sample_size(screening.n, survey.rank)
    point = screening.visit(survey.first_fit(b, theta, int(GAIN[2] * size), stopping))
    bound, last = torch.zeros_like(point.value), None
    for iteration in range(1, stopping.max_iter + 1):
        attempt, whole = screening.round(point, size, stopping), 3 * size >= screening.n
        before = point
        trial, spanning = screening.visit(attempt.found.x), int(attempt.found.rank) == survey.rank
        bound = bound if attempt.bound is None else torch.fmax(bound, attempt.bound)
        if whole or (spanning and trial.value <= point.value + 4 * point.noise):
            point, last, size = trial, attempt, size if iteration < 8 else 2 * size
        else:
            size *= 3
        gap = relative_gap(point.value - bound, point.value, point.noise)
        stopping.report(iteration, float(gap))
        proved = gap <= stopping.tol and last is attempt and attempt.bound is not None
        if whole or (proved and (not stopping.polish or screening.settled(before, point, attempt))):
            break
    return screening.solution(point, last, gap, iteration)
