"""Sums of losses, and the lasso: section 4.2 of Andoni et al.'s Orlicz paper."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _inputs
from .._inputs import Array
from .._transforms import eager, full_precision, opaque, tracked, with_value
from ..backends.generator import root
from ..losses import L1, L2, Loss, Lp, Orlicz
from ..losses.base import require_loss
from ..losses.form import ABSOLUTE, lp_form
from ..optimality import derivative as implicit
from ..optimality.least_norm import least_norm
from ..problem.problem import Progress, Stopping
from ..problem.table import Table
from ..reductions.sketch import summed_over_mean
from ..sampling.sketching import sketch_table
from ..sketches import GaussianSketch, OrliczEmbedding
from ..sketches.base import output_rows, require_enough_rows
from ..solvers import smoothing
from ..solvers.maximum import HINGE, as_hinges
from . import options
from . import reading as batching
from .exact import fit_exactly
from .fit import Fit
from .task import Outcome, Task


def _as_terms(tasks: Sequence[Task]) -> list[smoothing.Term]:
    """Dense terms over common coefficients: the given ones, then one for each maximum."""
    width = tasks[0].design.width
    maxima = [i for i, task in enumerate(tasks) if task.form.kind == "max"]
    terms = []
    for i, (form, design, b, w, theta, _, _) in enumerate(tasks):
        A = pad(design.block(), (0, len(maxima)))
        if form.kind == "max":
            A, b, w, theta = as_hinges(A, b, w)
            place = torch.arange(A.shape[-1] - 1, device=A.device) == width + maxima.index(i)
            form, A = HINGE, A[..., :-1] + A[..., -1:] * place
        terms.append(smoothing.Term(lp_form(2) if form.kind == "squares" else form, A, b, w, theta))
    return terms


def _exact(tasks: Sequence[Task], stopping: Stopping, zeros: bool) -> Outcome:
    """With `zeros`, the last term is an L1 penalty whose zeros are to be made exact."""
    terms, first = _as_terms(tasks), tasks[0]
    width, shift = first.design.width, first.design.shift
    tensors = [tensor for term in terms for tensor in term[1:]]

    def solve(shift: Tensor | None, *tensors: Any) -> list[Any]:
        given = [smoothing.Term(t.form, *tensors[4 * i : 4 * i + 4]) for i, t in enumerate(terms)]
        sums = [(term.A * 0).sum((1, 2))[:, None] + (term.b * 0).sum(2) for term in given]
        poison = torch.stack(sums).sum(0)
        clean = [t._replace(A=t.A.nan_to_num(0, 0, 0), b=t.b.nan_to_num(0, 0, 0)) for t in given]
        path = smoothing.solve(
            clean, None, shift, replace(stopping, max_iter=300) if stopping.rescue else stopping
        )
        path = path._replace(
            x=path.x + poison[..., None], value=path.value + poison, gap=path.gap + poison
        )
        return [*path, bool((path.rank < path.x.shape[-1]).any())]

    *fields, deficient = opaque(solve, shift, *tensors)
    path = smoothing.Path(*fields)
    x, value, gap = path.x, path.value, path.gap
    designs = [Table(term.A, term.A.dtype) for term in terms]
    if tracked(*tensors):
        rules = [
            implicit.Term(term.form, design, term.b, term.w, term.theta, path.soft_mu[..., i, None])
            for i, (term, design) in enumerate(zip(terms, designs, strict=True))
        ]
        x = with_value(
            x, implicit.stationary(path.soft_x, path.basis, path.rank, None, rules, True)
        )
    if deficient:
        tables = [(design, term.w) for design, term in zip(designs, terms, strict=True)]
        x = least_norm(x, path.basis, path.rank, first.counted, tables if tracked(*tensors) else [])
    x = x[..., :width]
    if zeros:
        # A zero of the penalty is left at about its smoothing, and does nothing for the fit.
        size, data = x.detach().abs(), terms[0]
        effect = size * (data.w.detach()[:, None] @ data.A.detach() ** 2).sqrt()
        small = (size <= 1e3 * path.mu[..., -1:]) & (
            effect <= torch.finfo(x.dtype).eps ** 0.45 * value[..., None]
        )
        x = x.masked_fill(small & (pad(tasks[-1].w, (0, width - first.counted)) > 0)[:, None], 0)
        bound, value = value / (1 + gap), _objective(tasks, x.detach()).detach()
        gap = torch.where(gap > 0, (value / bound - 1).clamp_min(0), gap)
    return Outcome(x, value, gap, path.iterations, path.basis, path.rank)


def _objective(tasks: Sequence[Task], x: Tensor) -> Tensor:
    return torch.stack([task.objective(x) for task in tasks]).sum(0)


def _embedded(
    parts: Sequence[tuple[Task, Tensor | None]],
    losses: Sequence[Loss],
    size: int,
    seed: int,
    stopping: Stopping,
) -> Outcome:
    """Algorithm 2: each term into L2, then into L1 by a Gaussian matrix (Lemma 20); one L1 fit."""
    rows, tables = math.ceil(size * max(2.0, math.log(size))), []
    for i, ((task, weights), loss) in enumerate(zip(parts, losses, strict=True)):
        with task.b.device:
            into_l2 = OrliczEmbedding(loss, size, seed=root(seed, 2 * i))
            into_l1 = GaussianSketch(rows, seed=root(seed, 2 * i + 1))
        scale = None if weights is None else into_l2._row_scale(weights, 0)
        table = into_l1(sketch_table(into_l2, task.design, task.b, scale))
        table = table * math.sqrt(math.pi / 2 / rows)
        tables.append(
            table / summed_over_mean(task, weights)[..., None] if task.form.mean else table
        )
    first, table = parts[0][0], torch.cat(tables, 1)
    A, b = table[..., : first.design.width], table[..., first.design.width :].mT
    design, w = Table(A, A.dtype, shift=first.design.shift), A.new_ones(()).expand(A.shape[:2])
    theta = torch.full_like(first.theta, 0.5)
    return fit_exactly(Task(ABSOLUTE, design, b, w, theta, None, first.counted), stopping)


def _fit(
    data: list[batching.Data],
    losses: list[Loss],
    intercept: bool,
    zeros: bool,
    sketch_size: int | None,
    seed: int | None,
    tol: float | None,
    max_iter: int | None,
    check_finite: bool,
    progress: bool | Progress,
) -> Fit:
    """`intercept` adds one to the first term, for which the others must have a column already."""
    options.check_stopping(tol, max_iter, progress)
    _inputs.flag("check_finite", check_finite)
    if sketch_size is not None:
        require_enough_rows(
            output_rows("sketch_size", sketch_size), data[0].A.shape[-1] + intercept
        )
        for i, loss in enumerate(losses):
            if not isinstance(loss, Orlicz | Lp) or (loss.form.p or 2) > 2:
                raise ValueError(
                    f"sketch_size needs every loss to be an Orlicz norm or an Lp norm with p <= 2, "
                    f"but terms[{i}] has {loss!r}"
                )
    elif seed is not None:
        _inputs.seed_or_draw(seed)
    shapes = {
        f"{name} of term {i}": s for i, d in enumerate(data) for name, s in d.batch_shapes.items()
    }
    batch, device = _inputs.broadcast(**shapes), data[0].b.device
    dtype = _inputs.promoted([table.b.new_empty(0, dtype=table.dtype) for table in data])
    precision = min((table.precision for table in data), key=lambda dtype: dtype.itemsize)
    data = [replace(table, dtype=dtype, working=_inputs.widest(device)) for table in data]
    if device.type == "meta" or 0 in (*batch, data[0].b.shape[-2]):
        return batching.blank_fit(data[0], batch)
    stopping = options.stopping_rule(tol, max_iter, progress, dtype, precision)
    with full_precision(device):
        parts = [
            batching.make_task(table, loss, batch, intercept=intercept and i == 0, fold=False)
            for i, (table, loss) in enumerate(zip(data, losses, strict=True))
        ]
        tasks = [task for task, _ in parts]
        if sketch_size is None:
            found = _exact(tasks, stopping, zeros)
            objective, shown = with_value(found.value, _objective(tasks, found.x)), found.gap
        else:
            found = _embedded(parts, losses, sketch_size, _inputs.seed_or_draw(seed), stopping)
            objective, shown = _objective(tasks, found.x), torch.full_like(found.gap, math.nan)
        batching.review(data, found.gap, objective, stopping.tol, check_finite)
        offset = (
            tasks[0].design.offset(found.x) if intercept else found.x.detach()[..., 0].abs() * 0
        )
        fields = offset, objective, shown, found.gap <= stopping.tol, found.iterations
        return batching.make_fit(data[0], batch, found.x[..., : tasks[0].counted], *fields)


@eager
def regress_combined(
    terms: Sequence[Sequence[Any]],
    sketch_size: int | None = None,
    seed: int | None = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    check_finite: bool = True,
    progress: bool | Progress = False,
) -> Fit:
    """Minimise the sum of `loss(b - A @ coef)` over terms that share their coefficients.

    Args:
        terms: Tuples (A, b, loss) or (A, b, loss, weights), each as `regress` takes them.
        sketch_size: None gives the optimum. A number gives the paper's Algorithm 2, which embeds
            each term in that many rows of L2 and then in L1. It is rough, and needs norms.
        seed: For Algorithm 2. None draws one from torch's generator.

    The other options are those of `regress`.
    """
    if not isinstance(terms, list | tuple) or not terms:
        raise ValueError(f"terms must be a non-empty list of (A, b, loss), got {terms!r}")
    data, losses = [], []
    for i, term in enumerate(terms):
        if not isinstance(term, list | tuple) or len(term) not in (3, 4):
            raise ValueError(f"terms[{i}] must be (A, b, loss) or (A, b, loss, weights)")
        losses.append(require_loss(f"the loss of terms[{i}]", term[2]))
        names = f"terms[{i}]'s A", f"terms[{i}]'s b"
        data.append(batching.read(term[0], term[1], [*term, None][3], losses[-1], names))
    _inputs.common_device(**{f"terms[{i}]": table.b for i, table in enumerate(data)})
    columns, targets = [table.A.shape[-1] for table in data], [table.b.shape[-2] for table in data]
    if len(set(columns)) > 1 or columns[0] == 0:
        raise ValueError(f"terms must have the same, positive number of columns; got {columns}")
    if len(set(targets)) > 1:
        raise ValueError(f"terms must have the same number of targets, got {targets}")
    data[0] = replace(data[0], multi_target=any(table.multi_target for table in data))
    return _fit(
        data, losses, False, False, sketch_size, seed, tol, max_iter, check_finite, progress
    )


@eager
def lasso(
    A: Array,
    b: Array,
    alpha: float | Tensor,
    *,
    weights: Array = None,
    intercept: bool = False,
    sketch_size: int | None = None,
    seed: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    check_finite: bool = True,
    progress: bool | Progress = False,
) -> Fit:
    """Minimise `norm2(b - A @ coef - intercept) + alpha * norm1(coef)`: the square-root lasso.

    The norm is not squared, so `alpha` does not depend on the scale of b. It is a number or a
    tensor over the batch axes, and gets a gradient. Without `sketch_size`, zeros in `coef` are
    exact. The options are those of `regress` and `regress_combined`.

    >>> lasso([[1.0, 0.0], [0.0, 0.1], [0.0, 0.0]], [5.0, 0.1, 1.0], 0.5).coef[1].item()
    0.0
    """
    alpha, losses = options.check_penalty("alpha", alpha), [L2(), L1()]
    data = batching.read(A, b, weights, losses[0])
    d, blank = data.A.shape[-1], data.theta.new_zeros(())
    if d == 0:
        raise ValueError(f"A must have at least one column, got shape {tuple(data.A.shape)}")
    eye = torch.eye(
        d, d + _inputs.flag("intercept", intercept), dtype=data.A.dtype, device=blank.device
    )
    strength = (alpha.to(blank) if isinstance(alpha, Tensor) else blank + alpha)[..., None]
    _inputs.broadcast(**data.batch_shapes, alpha=strength.shape[:-1])
    zero = blank.expand(data.b.shape[-2], d)
    penalty = replace(
        data, A=eye, b=zero, weights=strength.expand(*strength.shape[:-1], d), labels=None
    )
    return _fit(
        [data, penalty],
        [*losses],
        intercept,
        True,
        sketch_size,
        seed,
        tol,
        max_iter,
        check_finite,
        progress,
    )
