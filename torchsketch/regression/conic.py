"""Fits through cvxpylayers: normalise the problem, solve it, and check the result."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._design import Design
from .._errors import MAX_CVXPY_ENTRIES, MAX_CVXPY_ROWS, check_limit
from .._transforms import opaque, tracked, with_value
from ..losses.curves import CappedPower, Hyperbola, UserCurve
from ..losses.form import SQUARES
from ..solvers import implicit
from ..solvers.basis import kept_columns
from ..solvers.problem import Stopping, relative_gap
from .exact import fit_exactly
from .options import Constraints
from .task import Outcome, Task


def _root(w: Tensor, p: float) -> Tensor:
    return w.masked_fill(w == 0, 1) ** (1 / p) * (w > 0)


def _loss_parameters(
    task: Task, A: Tensor, b: Tensor, size: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """The parameters of `cones.build`, for residuals b - A z in units of `size` (B, 1).

    Also returns the objective's true value for each unit of that problem's cost.
    """
    form, theta = task.form, task.theta[:, 0]
    mean = task.w.detach().mean(-1, keepdim=True)
    mean = mean.masked_fill(mean == 0, 1)
    w = task.w / mean
    if form.p:
        rows = w if form.p == 1 else _root(w, form.p)
        n = b.shape[-1]
        worth = size * (n * mean) ** (1 / form.p) / (1 if form.kind == "max" else n)
        worth = size**2 * mean if form.kind == "squares" else worth
        return {"A": A * rows[..., None], "b": b * rows}, worth
    if form.kind == "linear":
        A = A * w[..., None]
        return {"A": A, "b": b * w, "tilt": (1 - 2 * theta) * A.sum(1)}, size * mean / 2
    # Each built-in f has f(r; theta) = theta^degree f(r / theta; 1).
    theta = torch.ones_like(theta) if isinstance(form.curve, Hyperbola) else theta
    degree = form.curve.p if isinstance(form.curve, CappedPower) else 2
    if form.kind == "norm":
        slope = form.unit(theta) / theta
        guess = form.value(b.detach(), task.w.detach(), theta.detach()) / slope.detach()
        scale = b.shape[-1] / guess.masked_fill(guess == 0, 1)
        return {"A": A, "b": b, "w": task.w * theta**degree, "s": scale}, size * slope / scale
    s = theta / size
    gain = s.detach().clamp_min(1) ** (degree - 1)
    return {"A": A, "b": b, "w": w * gain, "s": s}, size * mean * theta ** (degree - 1) / gain


def _members(task: Task) -> Task:
    """One dense CPU float64 design for each target."""
    A, b, w, theta, ridge, shift, _ = task.problem()
    k = b.shape[1]
    A, w, ridge, shift = (
        t if t is None else t.cpu().double().repeat_interleave(k, 0) for t in (A, w, ridge, shift)
    )  # type: ignore[assignment]
    b, theta = (t.cpu().double().flatten(0, 1)[:, None] for t in (b, theta))
    return Task(task.form, Design(A, torch.float64, shift=shift), b, w, theta, ridge, task.counted)


def _refuse_unfit(task: Task) -> None:
    if isinstance(task.form.curve, UserCurve):
        raise ValueError(
            "loss wraps your own function, which has no conic form that cvxpylayers can "
            "differentiate; use solver='torch' without constraints, or a built-in loss"
        )
    n, remedy = task.design.all_rows, "use solver='torch', or fit a sketch such as Coreset(2000)"
    check_limit("the number of rows for cvxpylayers", n, MAX_CVXPY_ROWS, remedy)
    check_limit("n * d for cvxpylayers", n * task.design.width, MAX_CVXPY_ENTRIES, remedy)


def fit_by_cvxpy(given: Task, stopping: Stopping, constraints: Constraints | None) -> Outcome:
    """Without constraints, our own solver's dual bound checks the result; with them, cvxpy's status."""
    _refuse_unfit(given)
    from ..solvers import cones, conic

    task = _members(given)
    A, b, d = task.design.values, task.b, task.counted
    good = (A.detach().sum((1, 2)) + b.detach().sum((1, 2))).isfinite()[:, None, None]
    A, b = torch.where(good, A, 0), torch.where(good, b, 0)
    task = task.holding(A, task.design.shift, b, task.w, task.theta, task.ridge)
    fixed = task.holding(*(t if t is None else t.detach() for t in task.tensors))
    own = Stopping(1e-12, rescue=False, data_eps=stopping.data_eps)
    best = fit_exactly(fixed, replace(own, tol=min(stopping.tol, 1e-9) / 16, rescue=True))

    # x = origin + M z, with residuals and z of about unit size.
    mass = fixed.w.sum(-1)[:, None, None].clamp_min(1e-300)
    whiten = constraints is None and task.ridge is None
    plain = fit_exactly(fixed._replace(form=SQUARES, ridge=None), own)
    origin = plain.x if whiten else best.x.clone()
    origin[..., : 0 if constraints is None else d] = 0
    size = (fixed.b - fixed.design.times(origin)).abs() + 1e-8 * fixed.b.abs()
    size = size @ fixed.w[..., None] / mass
    size = size.masked_fill(size == 0, 1)
    kept = kept_columns(plain.basis, plain.rank)
    spread = (fixed.w[:, None] @ A.detach() ** 2 / mass).sqrt()
    units = size / spread.masked_fill(spread == 0, 1)
    M = plain.basis * kept * size * mass.sqrt() if whiten else torch.diag_embed(units[:, 0])
    target = ((b - origin @ A.mT) / size)[:, 0]
    values, worth = _loss_parameters(task, A @ M / size, target, size[:, 0])
    values |= {"units": units[:, 0, :d], "pinned": (~kept[:, 0]).double()}
    if task.ridge is not None:
        ridge = task.ridge[:, :d] / worth * values["units"]
        values |= {"ridge": ridge * values["units"], "pull": 2 * ridge * origin[:, 0, :d]}
    deficient = opaque(lambda rank: [bool((rank < A.shape[-1]).any())], best.rank)[0]
    form = replace(task.form, mean=False)
    shape = cones.Shape(
        form, A.shape[1], A.shape[2], d, task.ridge is not None, whiten and deficient
    )
    layer = conic.layer_for(shape, constraints)
    tensors = [values[name] for name in layer.names]
    max_iter = 200 if stopping.rescue else stopping.max_iter
    z = conic.solve(layer, tensors, max_iter)

    def objective(z: Tensor) -> Tensor:
        return fixed.objective(origin + z.detach()[:, None] @ M.mT)

    value = objective(z)
    if constraints is None:
        # Rounding in the predictions, as the loss feels it.
        blur = 8 * torch.finfo(z.dtype).eps * (fixed.b.abs() + best.x.abs() @ A.detach().abs().mT)
        r = fixed.b - fixed.design.times(best.x)
        sharp, blurred = (
            fixed.form.value(v, fixed.w[:, None], fixed.theta) for v in (r, r + blur.copysign(r))
        )
        noise = (blurred - sharp)[..., 0]
        gap = relative_gap(value - best.value / (1 + best.gap), value, noise)
    else:

        def verify(*tensors: Tensor) -> list[Tensor]:
            checked, statuses = layer.verify(list(tensors), max_iter)
            for member, status in enumerate(statuses):
                if status.startswith("infeasible"):
                    raise ValueError(f"constraints are infeasible, for batch member {member}")
            return [
                checked,
                torch.tensor([[s.startswith("optimal")] for s in statuses], device="cpu"),
            ]

        checked, solved = opaque(verify, *tensors)
        z = with_value(torch.where(checked.isfinite(), checked, z.detach()), z)
        # The layer's own point, at which it differentiates, must be that optimum too.
        value, theirs = objective(z), value
        solved = solved & ((value - theirs).abs() <= 1e-6 * (value + objective(z * 0)))
        gap = torch.zeros_like(value).masked_fill(~solved, math.inf)
    x = origin + z[:, None] @ M.mT
    if deficient and constraints is None:
        tables = [(task.design, fixed.w)] if tracked(A) else []
        x = implicit.least_norm(x, best.basis, best.rank, d, tables)
    x, value, gap = (
        torch.where(good, x, math.nan),
        *(torch.where(good[..., 0], v, math.nan) for v in (value, gap)),
    )
    stopping.report(1, float(opaque(lambda gap: [gap.max().item()], gap)[0]))
    x, value, gap, basis = (t.to(given.b) for t in (x, value, gap, best.basis))
    iterations = torch.ones_like(gap, dtype=torch.int64)
    return Outcome(x, value, gap, iterations, basis, best.rank.to(x.device)).regrouped(
        given.b.shape[1]
    )
