"""Yohai, "High Breakdown-Point and High Efficiency Robust Estimates for Regression".

The S-step finds the coefficients with the least M-scale. The M-step descends from them, with that
scale held and a wider bisquare.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import backend_for, falling_back
from ...losses.bisquare import BREAKDOWN
from ...losses.piecewise import ABSOLUTE
from ...problem.basis import identity
from ...problem.problem import Problem
from ...problem.solution import Stopping
from ...problem.table import Table
from .. import direct
from .descent import Point, Rows, Rules, descend
from .exact import hyperplane
from .frame import Frame, uniforms
from .groups import regained
from .subsets import Sample, starts

ROUGH = 1e-4
"""The tolerance at which finalists are compared. Their scales are then right to its square."""
RIVAL = 1.25
"""A sample cannot rule out a minimum whose scale is within this factor of the best's."""


class Settings(NamedTuple):
    tuning: float
    seed: int
    subsets: int
    eps: float
    """The rounding of the data."""


class Estimate(NamedTuple):
    first: Point
    """The S-step's."""
    last: Point
    exact: Tensor
    """(G, k, 1): whether the scale is 0. Both points are then that hyperplane."""
    r: Tensor


@falling_back
def _on_host(
    sample: Sample, start: Point, scaling: bool, rules: Rules, limit: Tensor
) -> Point | None:
    """A back end's whole descents. Each target may have several starts, next to each other."""
    found = backend_for(sample.Q).descend(sample, start[:3], scaling, rules, limit)
    return None if found is None else Point._make([*found, start.miss])


def _convex_start(sample: Sample) -> Tensor:
    """An L1 fit in which each row's pull is bounded. With many columns, few subsets are clean."""
    Q, b, w = sample[:3]
    w, theta = w / Q.norm(dim=2).clamp_min(1), torch.full_like(sample.floor, 0.5)
    problem = Problem(ABSOLUTE, Table(Q, Q.dtype), b, w, theta, None, Q.shape[2])
    found = direct.solve(problem, Stopping(1e-3, 20, rescue=False, polish=False))
    return found.x.nan_to_num(0, 0, 0)


def _finalists(frame: Frame, settings: Settings, limit: int) -> list[Point]:
    """The best minimum on the sample; and for a taller table, any rival that is far from it."""
    sample, (count, k, _), p = frame.sample, frame.sample.b.shape, frame.lift.shape[2]
    draws = uniforms(settings.seed, 2, settings.subsets, p, 2, device=sample.Q.device)
    # Few rows make many local minima, and each is cheap to reach.
    keep = max(10, min(30, 3000 // sample.Q.shape[1], settings.subsets // 16))
    z, theta = starts(sample, draws, min(keep, settings.subsets))
    z = torch.cat([z, _convex_start(sample)[:, :, None]], 2)
    each, rules = z.shape[2], Rules.of(True, ROUGH)
    theta = theta.repeat_interleave(each, 1)
    start = Point(z.flatten(1, 2), theta, torch.zeros_like(theta, dtype=torch.int64), theta)
    if (found := _on_host(sample, start, True, rules, start.iterations + limit)) is None:
        b, floor = (v.repeat_interleave(each, 1) for v in (sample.b, sample.floor))
        rows = Rows(
            Table(sample.Q, b.dtype), identity(sample.Q).expand(count, p, p), b, sample.w[:, None]
        )
        found = descend(rows, start, sample.target, floor, rules, limit)[0]
    z, theta, iterations, _ = (v.view(count, k, each, -1) for v in found)
    theta = theta.nan_to_num(torch.inf)

    def best(scales: Tensor) -> Tensor:
        """The first of those that tie, so that rounding does not choose."""
        return (scales <= scales.amin(2, keepdim=True) * (1 + 1e-7)).byte().argmax(2, keepdim=True)

    places = [first := best(theta)]
    if not frame.whole:
        least = theta.take_along_dim(first, 2)
        apart = (z - z.take_along_dim(first, 2)).norm(dim=3, keepdim=True) > least / 2
        if (rival := apart & (theta < RIVAL * least)).any():
            places.append(
                best(theta.masked_fill(~rival, torch.inf)).where(rival.any(2, True), first)
            )
    chosen = [[v.take_along_dim(at, 2)[:, :, 0] for v in (z, theta, iterations)] for at in places]
    return [Point(z @ frame.lift.mT, theta, used, theta) for z, theta, used in chosen]


def _settle(
    frame: Frame, start: Point, scaling: bool, stopping: Stopping, limit: Tensor
) -> tuple[Point, Tensor]:
    """Descend on all the rows. Whatever a back end proposes, the table itself judges it."""
    rows, floor = frame.rows, frame.floor(start.x)
    rules = Rules.of(scaling, min(stopping.tol, 1e-10) if stopping.polish else stopping.tol)
    if frame.whole:  # Fitting the residuals leaves nothing to cancel.
        rest = frame.sample._replace(b=rows.residuals(start.x).nan_to_num(0, 0, 0), floor=floor)
        zero = start._replace(x=torch.zeros_like(start.x))
        sharper = rules._replace(tol=rules.tol / 2)
        if (found := _on_host(rest, zero, scaling, sharper, limit)) is not None:
            start = found._replace(x=start.x + found.x @ frame.lift.mT)
    report = stopping.report if stopping.progress else None
    return descend(rows, start, frame.target if scaling else None, floor, rules, limit, report)


def _choose(flags: Tensor, yes: Point, no: Point) -> Point:
    return Point._make(torch.where(flags, *pair) for pair in zip(yes, no, strict=True))


def find(frame: Frame, level: Tensor, settings: Settings, stopping: Stopping) -> Estimate:
    """Each of the two steps may take `stopping.max_iter` iterations."""
    best, *rivals = _finalists(frame, settings, stopping.max_iter)
    limit = torch.full_like(best.iterations, stopping.max_iter)
    for rival in rivals:
        best, rival = (_settle(frame, v, True, stopping, limit)[0] for v in (best, rival))
        best = _choose(rival.theta < best.theta * (1 - 1e-7), rival, best)
    first, r = _settle(frame, best, True, stopping, limit)
    for _ in range(4):
        if (x := regained(frame, first.x, r, first.theta)) is None:
            break
        del r
        first, r = _settle(frame, first._replace(x=x), True, stopping, limit)
    start = first._replace(theta=first.theta * (settings.tuning / BREAKDOWN))
    exact = torch.zeros_like(limit, dtype=torch.bool)
    if (plane := hyperplane(frame, first.x, r, first.theta, level, settings.eps)) is not None:
        exact, flat = plane[0], Point(*plane[1:], first.iterations, torch.zeros_like(first.miss))
        first, start = _choose(exact, flat, first), _choose(exact, flat, start)
    del r
    # On a hyperplane the equations hold already, and steps only bring in the rest of its rows.
    last, r = _settle(frame, start, False, stopping, first.iterations + limit.masked_fill(exact, 2))
    return Estimate(first, last._replace(miss=last.miss.masked_fill(exact, 0)), exact, r)
