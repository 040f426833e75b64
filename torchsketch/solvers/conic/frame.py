"""A solve by cvxpylayers alone: scale the problem, solve it, and have the checker judge.

The first round starts from zero. A member that falls short is solved again, centred on the layer's
own last answer and scaled by the residuals there, which resolves what the first could not.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...losses.piecewise import Linear
from ...losses.smooth import Squares
from ...problem.basis import basis_of, kept_columns
from ...problem.problem import Problem
from ...problem.solution import Solution, Stopping
from . import cones, layer
from .region import Region, with_region

ROUNDS = 4
NEAR = 1e-3
"""The last step may move the fit by this share of the residuals' size. Any more, and the layer's
point was not the optimum: the step would be solving the problem in its place."""

Judge = Callable[[Problem, Solution, Stopping, Callable[[Tensor], Tensor]], Solution]


def _size(problem: Problem, fitted: Tensor, robust: bool) -> Tensor:
    """The residuals' size (B, 1, 1). A `robust` one is not set by outliers."""
    w, sizes = problem.w[:, None], (problem.b - fitted).abs() + 1e-8 * fitted.abs()
    size = (sizes * w).sum(-1, keepdim=True) / w.sum(-1, keepdim=True).clamp_min(1e-300)
    middle = sizes.where(w > 0, torch.nan).nanquantile(0.5, -1, keepdim=True)
    return torch.where(robust & (middle > 0), torch.minimum(middle, size), size)


def _reach(region: Region, units: Tensor) -> tuple[Any, Any]:
    """The constraints' entries (B, non-zeros) for x in `units`, and each row's largest (B, q)."""
    entries = region.G.data * units.numpy()[:, region.columns(units.shape[1])][:, region.G.col]
    largest = np.zeros((len(units), len(region.h)))
    np.maximum.at(largest.T, region.G.row, abs(entries).T)
    return entries, region.widest(largest)


def _attempt(
    given: Problem,
    w: Tensor,
    region: Region | None,
    origin: Tensor,
    stopping: Stopping,
    judge: Judge,
) -> tuple[Solution, list[Tensor], Tensor, Callable[[], None]]:
    """The judged solution, the region's rows, the layer's own point, and a check for a failure."""
    problem = given._replace(w=w)
    form, table, b, _, _, ridge, _ = problem
    A, width, mass = table.values * (w > 0)[..., None], table.width, w.sum(1)[:, None, None]
    fitted, robust = origin[..., :width] @ A.mT, isinstance(form, Linear) and region is None
    size, shape = (
        _size(problem, fitted, robust),
        layer.Shape(replace(form, mean=False), table.n, width, True),
    )
    # x = origin + size M z, with z and the residuals over `size` of about unit size.
    units = (mass / (w[:, None] @ A**2)).sqrt().nan_to_num(1, 1)[:, 0]
    M, bend = torch.diag_embed(units), torch.zeros_like(units)
    if region is not None:
        units = torch.cat(
            [units, units[:, : given.counted].quantile(0.5, 1, True).expand(-1, region.extra)], 1
        )
        (entries, largest), slack = _reach(region, units), region.slack(origin)
        short = np.divide(region.outside(slack), largest, np.zeros_like(largest), where=largest > 0)
        size = torch.maximum(size, torch.from_numpy(short.max(1))[:, None, None])
    elif ridge is None:
        basis = basis_of(problem._replace(form=Squares()), stopping)
        kept = kept_columns(basis.T, basis.rank)
        M, bend = basis.T * kept * mass.sqrt(), (~kept[:, 0]).double()
    still, size = size == 0, size.masked_fill(size == 0, 1)
    target = ((b - fitted) / size * (w > 0)[:, None])[:, 0]
    if robust:  # Only a far row's side matters, unless the last round has moved far toward it.
        moved = (fitted / size)[:, 0].abs()
        far = 100 + 1e3 * moved * (moved > 30 * moved.quantile(0.5, 1, keepdim=True))
        target = target.clamp(-far, far)
    values, rows, worth = cones.numbers(problem, target, size[:, 0])
    values |= {"A": A @ M * rows[..., None], "b": target * rows, "ridge": bend, "pull": 0 * bend}
    if ridge is not None:
        pull = ridge / worth * (step := units[:, :width] * size[:, 0])
        values |= {"ridge": pull * step, "pull": 2 * pull * origin[:, 0, :width]}
    shape, scale = shape._replace(ridged=bool(values["ridge"].any())), size[:, 0]
    if region is not None:  # A far bound becomes one of size 1 on a tiny row.
        unit = region.widest(np.maximum(largest * size[:, 0].numpy(), abs(slack)))
        unit[unit == 0] = 1
        G, scale = entries * size[:, 0].numpy() / unit[:, region.G.row], torch.from_numpy(unit)
        values |= {"G": torch.from_numpy(G), "h": torch.from_numpy(slack / unit)}
        places = region.G.row, region.columns(origin.shape[2])[region.G.col]
        pattern = tuple(tuple(part.tolist()) for part in places)
        shape = shape._replace(extra=region.extra, cones=region.cones, pattern=pattern)

    z, dual, *multipliers = layer.run(shape, values, 200 if stopping.rescue else stopping.max_iter)
    move = torch.cat([z[:, None, :width] @ M.mT, (z * units)[:, None, width:]], 2)
    x = origin + move * size * ~still
    dual = (-dual * rows * worth / size[:, 0] / given.w).nan_to_num(0, 0, 0)[:, None]
    held = [A[:, :0], b[..., :0], w[:, :0]]
    if region is not None:
        *held, pulls = region.rows(x, unit, multipliers[0].numpy())
        dual = dual / 2 if isinstance(form, Squares) else dual
        dual = torch.cat([dual, (pulls / held[2][:, None]).nan_to_num(0, 0, 0)], 2)
        held[2] = held[2] * worth
    model, basis = (
        with_region(given, region, *held),
        basis_of(with_region(problem, region, *held), stopping),
    )
    counts = torch.ones_like(basis.rank)[:, None]
    found = Solution(
        x, None if isinstance(model.form, Squares) else dual, counts, basis.T, basis.rank
    )

    def near(landed: Tensor) -> Tensor:
        moved = ((landed - x)[..., :width] @ A.mT).square() @ w[..., None]
        return (moved <= mass * (NEAR * size) ** 2).flatten()

    found = judge(model, found, stopping, near)
    if region is None:
        return found, [*held, scale], x, lambda: None
    assert found.gap is not None
    found = found._replace(gap=found.gap.where(region.contains(found.x, scale)[0][:, 0], torch.inf))
    return (
        found,
        [*held, scale],
        x,
        lambda: layer.require_feasible(shape, values["G"][0], values["h"][0]),
    )


def solve(
    problem: Problem, w: Tensor, region: Region | None, stopping: Stopping, judge: Judge
) -> tuple[Any, list[Tensor]]:
    """For finite `Problem.members` on the CPU: the solution, `Region.rows` and their scales.

    The layer sees the weights `w`, which have the same optimum.
    """
    index = torch.arange(len(w), device="cpu")
    origin = pad(problem.b[..., :0], (0, problem.table.width + (region.extra if region else 0)))
    found, rows, origin, check = _attempt(problem, w, region, origin, stopping, judge)
    for count in range(1, ROUNDS + 1):
        assert found.gap is not None
        stopping.report(count, float(found.gap.max()))
        late = ~(found.gap[index, 0] <= stopping.tol)
        if count == 1 and late.any():
            check()
        if count == ROUNDS or not (late.any() and stopping.rescue):
            break
        index, origin = index[late], origin[late]
        again, parts, origin, _ = _attempt(
            problem.tables(index), w[index], region, origin, stopping, judge
        )
        found = found.replacing(index, again._replace(iterations=again.iterations + count))
        rows = [whole.index_put((index,), part) for whole, part in zip(rows, parts, strict=True)]
    return found, rows
