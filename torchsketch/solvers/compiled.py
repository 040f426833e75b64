"""The direct solve on the CPU, through the numba kernels. It computes in float64."""

import math

import torch
from torch import Tensor

from .._shards import Shards
from ..backends.cpu import basis, curves, rowwise
from ..backends.cpu import solve as kernels
from ..backends.cpu.jit.memory import buffer, scratch
from ..backends.cpu.jit.threads import parallel
from ..losses.curves import CappedPower, FairCurve, Hyperbola, Power
from ..losses.form import Form
from ..problem.problem import Problem, Solution, Stopping, reach
from .rowwise import Rows


def _describe(form: Form, theta: Tensor) -> tuple[int, float, Tensor]:
    """A built-in curve as kernels take it: its kind, p and theta."""
    curve = form.curve
    if isinstance(curve, Power):
        capped = theta if isinstance(curve, CappedPower) else torch.full_like(theta, math.inf)
        return curves.HUBER if curve.p == 2 else curves.POWER, curve.p, capped
    return {Hyperbola: curves.HYPERBOLA, FairCurve: curves.FAIR}[type(curve)], 0.0, theta


class FusedRows(Rows):
    """`Rows` for one tall problem, with each method as a single kernel."""

    def __init__(self, form: Form, theta: Tensor, w: Tensor, shards: Shards) -> None:
        kind, p, capped = _describe(form, theta)
        self.described, self.w, self.shards = (kind, p, float(capped)), w, shards

    def _run(
        self, mode: int, vectors: list[Tensor], *numbers: Tensor | float
    ) -> tuple[list[Tensor], list[Tensor]]:
        flat, given = [vector[0, 0] for vector in vectors], [float(number) for number in numbers]
        sums, *made = rowwise.over_rows(mode, self.described, flat, self.w, given)
        return [vector[None, None] for vector in made], list(
            self.shards.total(sums).view(5, 1, 1, 1)
        )

    def moments(self, r: Tensor, sigma: Tensor, mu: Tensor) -> list[Tensor]:
        return self._run(rowwise.ALONG, [r, r], 0, sigma, mu)[1][:2]

    def along(self, r: Tensor, u: Tensor, t: Tensor, sigma: Tensor, mu: Tensor) -> list[Tensor]:
        return self._run(rowwise.ALONG, [r, u], t, sigma, mu)[1][0:3:2]

    def expand(
        self, r: Tensor, y: Tensor, b: Tensor, sigma: Tensor, mu: Tensor, trust: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        return self._run(rowwise.EXPAND, [r, y, b], sigma, mu, trust)

    def duality(self, r: Tensor, y: Tensor, shrink: Tensor) -> list[Tensor]:
        return self._run(rowwise.DUALITY, [r, y], shrink)[1][:2]


def solve(form: Form, problem: Problem, stopping: Stopping, duals: bool = True) -> Solution:
    A, b, w, theta, ridge, shift, start = problem
    (count, k, n), d = b.shape, A.shape[-1]
    kind, p, run, loss = 0, 0.0, kernels.least_squares, theta
    if form.kind == "linear":
        run, loss = kernels.linear, torch.cat([*form.slopes(theta), reach(form, theta, n)], -1)
    elif form.kind != "squares":
        kind, p, capped = _describe(form, theta)
        unit = form.unit(theta) if form.kind == "norm" else torch.zeros_like(theta)
        run, loss = kernels.smooth, torch.cat([capped, unit, form.curve.limit(theta)], -1)
    linear = form.kind == "linear"
    blank = b.new_zeros(count, d)
    roots = blank if ridge is None else (ridge if form.kind == "squares" else 2 * ridge).sqrt()
    x, stats, T = b.new_empty(count, k, d), b.new_empty(count, k, 3), b.new_empty(count, d, d)
    rank = b.new_empty(count, dtype=torch.int64)
    active = rank.new_full((count, k, d), -1) if linear else rank
    dual = b.new_zeros(count, k, n) if linear and duals else None
    small = roots, blank if shift is None else shift, blank if start is None else start, loss
    tensors = A, b, w, *(t.contiguous() for t in small), x, stats, T, rank, active
    buffers = tuple(map(buffer, (*tensors, blank if dual is None else dual)))
    pitch, width, space = basis.sizes(n, d)
    shape, strides = (k, n, d, pitch, width), (*A.stride(), *b.stride(), *w.stride())
    stop = (stopping.tol, stopping.max_iter, stopping.polish, ridge is not None, stopping.gain)
    rank_tol = stopping.rank_tol(n, d, torch.float64)
    options = rank_tol, not linear, start is not None, stop, dual is not None, kind, p

    def task(first: int, last: int) -> None:
        run((*buffers, scratch(space, zero=True)), shape, strides, options, first, last)

    each = n * d * (4 + d / (4 * k)) if form.kind == "squares" else 4 * n * (d * d / 8 + d + 16)
    parallel(task, count * k, count * k * each)
    value, gap, iterations = stats.unbind(-1)
    if stopping.progress is not None:
        stopping.report(int(iterations.max()), float(gap.max()))
    vertex = active if linear and ridge is None else None
    return Solution(x, value, gap, iterations.long(), T, rank, vertex, dual)
