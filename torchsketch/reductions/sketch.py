"""One solve on a sketch or a coreset of a task."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._transforms import opaque
from ..losses import Loss
from ..losses.form import SQUARES, lp_form
from ..problem.problem import Stopping
from ..problem.table import Table
from ..regression.exact import fit_exactly
from ..regression.task import Outcome, Task
from ..sampling import coreset
from ..sampling.coreset import Coreset
from ..sampling.scores import warn_if_rank_lost
from ..sampling.sketching import sketch_table
from ..sketches import OrliczEmbedding, Sketch

Solver = Callable[[Task, Stopping], Outcome]


def _same_function(one: Loss, other: Loss) -> bool:
    if one.form.p or other.form.p:
        return one.form.p == other.form.p
    if (one.form.kind, one.form.curve) != (other.form.kind, other.form.curve):
        return False
    if one.theta is other.theta:
        return True
    ours, theirs = (
        torch.as_tensor(loss.theta, device="cpu").detach().float() for loss in (one, other)
    )
    return ours.numel() == theirs.numel() == 1 and bool(ours == theirs)


def check_fits(sketch: object, loss: Loss) -> None:
    """Raise unless `sketch` embeds `loss`."""
    if sketch is None or isinstance(sketch, Coreset):
        return
    if not isinstance(sketch, Sketch):
        raise ValueError(f"sketch must be a torchsketch sketch, a Coreset or None, got {sketch!r}")
    p = loss.form.p
    if _same_function(sketch.loss, loss) if isinstance(sketch, OrliczEmbedding) else sketch.p == p:
        return
    names = {2.0: ["GaussianSketch", "SparseSketch", "SRHT", "FJLT"], 1: ["CauchySketch"]}.get(
        p or 0, []
    )
    if p is not None and p <= 2:
        names.append(f"StableSketch(m, p={p:g})")
    if (p is None and loss.form.kind == "norm") or (p is not None and p <= 2):
        names.append("an OrliczEmbedding of the same loss")
    raise ValueError(
        f"sketch {type(sketch).__name__} does not embed the loss {' '.join(repr(loss).split())}; "
        f"use {', '.join(names)}{' or ' if names else ''}a Coreset"
    )


def summed_over_mean(task: Task, weights: Tensor | None) -> Tensor:
    """A sketch measures the summed norm. This (G, 1) compares it with the mean one, on all ones."""
    form, design, theta = task.form, task.design, task.theta[:, 0]
    mass = (
        torch.full_like(theta, design.all_rows) if weights is None else design.shards.sum(weights)
    )
    return (
        mass ** (1 / form.p) if form.p else form.unit(theta) / form.curve.inverse(1 / mass, theta)
    )


def fit_on_sketch(
    task: Task, sketch: Sketch, weights: Tensor | None, solver: Solver, stopping: Stopping
) -> Outcome:
    """Solve on S [A b] in the norm S embeds into. `weights` are the caller's own, if any."""
    design, form, ridge = task.design, task.form, task.ridge
    shards = design.shards
    if sketch.m is None and shards.group is not None:
        raise ValueError("a sketch over a group needs a size, but m is None")
    scale = None if weights is None else sketch._row_scale(weights, shards.offset)
    table = sketch_table(sketch, design, task.b, scale)
    if form.mean and ridge is not None:
        ridge = ridge * summed_over_mean(task, weights)
    A, b = table[..., : design.width], table[..., design.width :].mT
    inner = SQUARES if form.kind == "squares" and sketch.p == 2 else lp_form(sketch.p)
    small = Table(A, design.dtype, shift=design.shift)
    w = A.new_ones(()).expand(A.shape[:2])
    # Each entry of the sketch carries the rounding of a long sum.
    rounding = stopping.data_eps * (1 + (design.all_rows / A.shape[1]) ** 0.5 / 4)
    reduced = Task(inner, small, b, w, torch.full_like(task.theta, 0.5), ridge, task.counted)
    found = solver(reduced, replace(stopping, data_eps=rounding))
    warn_if_rank_lost(design, task.w, found.rank, stopping)
    return found


def fit_on_coreset(task: Task, sample: Coreset, solver: Solver, stopping: Stopping) -> Outcome:
    if task.design.all_rows <= sample.m:
        return solver(task, stopping)
    k = task.b.shape[1]

    def choose(seeds: Tensor, *tensors: Tensor | None) -> tuple[Tensor, Tensor]:
        whole, seed = task.holding(*tensors), int(seeds[0])
        if (seeds != seed).any():
            raise NotImplementedError("vmap over the seeds of a Coreset is not supported")
        form, design, b, w, theta, _, _ = whole
        shares = coreset.row_shares(sample.scores, design, w, form, seed, stopping)[:, None]
        index, factor = (
            t.expand(-1, k, -1) for t in coreset.sample(shares, design, sample.m, seed, 0)
        )
        if sample.stages == 1:
            return index, factor
        x = fit_exactly(whole.rows(index, factor), replace(stopping, progress=None)).regrouped(k).x
        shares = coreset.with_residuals(
            shares, design, b - whole.predictions(x), w[:, None], form, theta
        )
        return coreset.sample(shares, design, sample.m, seed, 1)

    index, factor = opaque(choose, sample.seed_bits[None], *task.tensors)
    found = solver(task.rows(index, factor), stopping).regrouped(k)
    warn_if_rank_lost(task.design, task.w, found.rank, stopping)
    return found
