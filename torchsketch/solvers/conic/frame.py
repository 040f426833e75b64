"""Fits through cvxpylayers: normalise the problem, solve it, and check the result."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._errors import MAX_CVXPY_ENTRIES, MAX_CVXPY_ROWS, check_limit
from ..._transforms import inspect, opaque, tracked, with_value
from ...losses.curves import CappedPower, FairCurve, Hyperbola, UserCurve
from ...losses.form import SQUARES, Form
from ...optimality.least_norm import least_norm
from ...problem.basis import kept_columns
from ...problem.problem import Stopping, relative_gap
from ...problem.table import Table
from ...regression.exact import fit_exactly
from ...regression.options import Constraints
from ...regression.task import Outcome, Task

_AGREEMENT = 1e-4
"""Solutions this close, in units of a typical residual, are the same point."""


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
    # Far from the residuals, theta has no effect left to resolve, and only unbalances the cones.
    s = theta / size
    top = (
        2 * b.detach().abs().amax(-1, keepdim=True) + 1
        if isinstance(form.curve, CappedPower)
        else s.new_tensor(3e5)
    )
    near = torch.minimum(s.clamp_min(1e-7), top)
    gain, true_gain = (v.detach().clamp_min(1) ** (degree - 1) for v in (near, s))
    worth = size * mean * theta ** (degree - 1) / true_gain
    # Where theta is clamped above, the loss does not depend on it at all.
    worth = torch.where(s > top, worth.detach(), worth)
    return {"A": A, "b": b, "w": w * gain, "s": near}, worth


def _members(task: Task) -> Task:
    """One dense CPU float64 design for each target."""
    A, b, w, theta, ridge, shift, _ = task.problem()
    k = b.shape[1]
    A, w = (t.cpu().double().repeat_interleave(k, 0) for t in (A, w))
    ridge, shift = (
        t if t is None else t.cpu().double().repeat_interleave(k, 0) for t in (ridge, shift)
    )
    b, theta = (t.cpu().double().flatten(0, 1)[:, None] for t in (b, theta))
    return Task(task.form, Table(A, torch.float64, shift=shift), b, w, theta, ridge, task.counted)


def _refuse_unfit(task: Task) -> None:
    if isinstance(task.form.curve, UserCurve):
        raise ValueError(
            "loss wraps your own function, which has no conic form that cvxpylayers can "
            "differentiate; use solver='torch' without constraints, or a built-in loss"
        )
    n, remedy = task.design.all_rows, "use solver='torch', or fit a sketch such as Coreset(2000)"
    check_limit("the number of rows for cvxpylayers", n, MAX_CVXPY_ROWS, remedy)
    check_limit("n * d for cvxpylayers", n * task.design.width, MAX_CVXPY_ENTRIES, remedy)


class _Frame(NamedTuple):
    """x = origin + M z, such that z and the residuals over `size` are of about unit size."""

    origin: Tensor
    M: Tensor
    size: Tensor
    pinned: Tensor

    def coefficients(self, z: Tensor) -> Tensor:
        return self.origin + z[:, None] @ self.M.mT


def _frame(task: Task, origin: Tensor, plain: Outcome, constrained: bool) -> _Frame:
    """Centre on our own solver's answer, unless constraints may take the optimum far from it."""
    A, b, w = task.design.values, task.b, task.w[:, None]
    mass = w.sum(-1, keepdim=True).clamp_min(1e-300)
    if constrained:
        origin = origin * (torch.arange(A.shape[-1], device="cpu") >= task.counted)
    fitted = task.design.times(origin)
    sizes = (b - fitted).abs() + 1e-8 * fitted.abs()
    size = (sizes * w).sum(-1, keepdim=True) / mass
    if task.form.kind == "linear" and not constrained:  # Outliers must not set the scale.
        middle = torch.where(w > 0, sizes, math.inf).sort().values
        middle = middle.take_along_dim((w > 0).sum(-1, keepdim=True) // 2, -1)
        size = torch.where(middle > 0, torch.minimum(middle, size), size)
    size = size.masked_fill(size == 0, 1)
    if constrained or task.ridge is not None:
        spread = (w @ A**2 / mass).sqrt()
        M = torch.diag_embed((size / spread.masked_fill(spread == 0, 1))[:, 0])
        return _Frame(origin, M, size, torch.zeros_like(origin[:, 0]))
    assert plain.basis is not None
    kept = kept_columns(plain.basis, plain.rank)
    return _Frame(origin, plain.basis * kept * size * mass.sqrt(), size, (~kept[:, 0]).double())


def _conic_form(task: Task, frame: _Frame) -> Form:
    """Far inside c, Fair's function is the square, which its exponential cones cannot resolve."""
    form, ratio = replace(task.form, mean=False), task.theta / frame.size
    fair = form.kind == "sum" and isinstance(form.curve, FairCurve)
    if fair and opaque(lambda ratio: [bool((ratio > 3e4).all())], ratio)[0]:
        return replace(form, curve=CappedPower(2.0))
    return form


def _parameters(task: Task, frame: _Frame, constrained: bool) -> dict[str, Tensor]:
    A, d = task.design.values, task.counted
    target = ((task.b - frame.origin @ A.mT) / frame.size)[:, 0]
    if task.form.kind == "linear" and not constrained:
        target = target.clamp(-100, 100)  # Only a far row's side of the fit matters.
    values, worth = _loss_parameters(task, A @ frame.M / frame.size, target, frame.size[:, 0])
    units = frame.M.diagonal(dim1=1, dim2=2)[:, :d]
    if task.ridge is not None:
        ridge = task.ridge[:, :d] / worth * units
        values |= {"ridge": ridge * units, "pull": 2 * ridge * frame.origin[:, 0, :d]}
    return values | {"units": units, "pinned": frame.pinned}


def _gap(task: Task, best: Outcome, value: Tensor) -> Tensor:
    """The gap of an objective `value`, against our own solver's dual bound."""
    terms = task.b.abs() + best.x.abs() @ task.design.values.abs().mT
    r = task.b - task.design.times(best.x)
    blurred = r + (8 * torch.finfo(r.dtype).eps * terms).copysign(r)
    sharp, rounded = (task.form.value(v, task.w[:, None], task.theta) for v in (r, blurred))
    return relative_gap(value - best.value / (1 + best.gap), value, (rounded - sharp)[..., 0])


def fit_by_cvxpy(given: Task, stopping: Stopping, constraints: Constraints | None) -> Outcome:
    """The solution and derivative from cvxpylayers, which itself reports no failure.

    Without constraints, our own solver checks the solution. Clarabel's is good to about 1e-7, so
    where the two agree to its accuracy, ours supplies the last digits. With constraints, cvxpy
    solves the problem again for its status.
    """
    _refuse_unfit(given)
    from . import cones
    from . import layer as conic

    task, constrained = _members(given), constraints is not None
    A, shift, b, w = task.design.values, task.design.shift, task.b, task.w
    good = (A.detach().sum((1, 2)) + b.detach().sum((1, 2))).isfinite()[:, None, None]
    used = good & (w > 0)[:, None]
    A, b = torch.where(used.mT, A, 0), torch.where(used, b, 0)
    task = task.holding(A, shift, b, w, task.theta, task.ridge)
    fixed = task.holding(*(t if t is None else t.detach() for t in task.tensors))
    own = Stopping(min(stopping.tol, 1e-9), data_eps=stopping.data_eps)
    best, plain = fit_exactly(fixed, own), fit_exactly(fixed._replace(form=SQUARES), own)
    assert plain.basis is not None
    frame = _frame(fixed, best.x, plain, constrained)
    deficient = opaque(lambda rank: [bool((rank < A.shape[-1]).any())], plain.rank)[0]
    ridged, form = task.ridge is not None, _conic_form(fixed, frame)
    pinned = deficient and not (constrained or ridged)
    shape = cones.Shape(form, A.shape[1], A.shape[2], task.counted, ridged, pinned)
    values = _parameters(task._replace(form=form), frame, constrained)
    scale = opaque(lambda units: [units.median().item()], values["units"])[0] if constrained else 1
    layer = conic.layer_for(shape, constraints, scale)
    tensors = [values[name] for name in layer.names]
    max_iter = 200 if stopping.rescue else stopping.max_iter
    z = conic.solve(layer, tensors, max_iter)

    def objective(z: Tensor) -> Tensor:
        return fixed.objective(frame.coefficients(z.detach()))

    if constrained:
        checked, solved = opaque(functools.partial(layer.verify, max_iter), *tensors)
        theirs, z = objective(z), with_value(torch.where(solved, checked, z.detach()), z)
        value = objective(z)
        # The layer's own point, at which it differentiates, must be that optimum too.
        solved = solved & ((value - theirs).abs() <= 1e-6 * (value + objective(z * 0)))
        gap = torch.zeros_like(value).masked_fill(~solved, math.inf)
    else:
        agreed = z.detach().abs().amax(1, keepdim=True) <= _AGREEMENT
        z = z - z.detach() * agreed
        value = torch.where(agreed, best.value, objective(z))
        gap = torch.where(agreed, best.gap, _gap(fixed, best, value))
    x = frame.coefficients(z)
    if deficient and not constrained:
        tables = [(task.design, fixed.w)] if tracked(A) else []
        x = least_norm(x, plain.basis, plain.rank, task.counted, tables)
    value, gap = (torch.where(good[..., 0], v, math.nan).to(given.b) for v in (value, gap))
    x = torch.where(good, x, math.nan).to(given.b)
    inspect(lambda gap: stopping.report(1, float(gap.max())), gap)
    found = Outcome(x, value, gap, torch.ones_like(gap).long(), None, plain.rank.to(x.device))
    return found.regrouped(given.b.shape[1])
