"""`regress`."""

import functools
from typing import Any

import torch
from torch import Tensor

from .. import _inputs
from .._inputs import Array
from .._shards import LOCAL, agree
from .._transforms import eager, full_precision, transforming
from ..losses import L2, Loss
from ..losses.base import require_loss
from ..problem.problem import Progress
from ..reductions.sketch import Solver, check_fits, fit_on_coreset, fit_on_sketch
from ..sampling import Coreset
from ..sketches import Sketch
from ..sketches.base import require_enough_rows
from . import options, sharded
from . import reading as batching
from .exact import fit_exactly, with_objective
from .fit import Fit
from .options import Constraints

_LEAST_SQUARES = L2()


def check_options(
    loss: Any,
    sketch: Any,
    intercept: Any,
    ridge: Any,
    tol: Any,
    max_iter: Any,
    solver: Any,
    constraints: Any,
    check_finite: Any,
    group_gradient: Any,
    progress: Any,
) -> tuple[float | Tensor, bool]:
    """Check all that does not depend on the data. Returns the ridge, and whether to use cvxpy."""
    check_fits(sketch, require_loss("loss", loss))
    _inputs.flag("intercept", intercept)
    _inputs.flag("check_finite", check_finite)
    _inputs.choice("group_gradient", group_gradient, ("mean", "sum"))
    options.check_stopping(tol, max_iter, progress)
    return options.check_penalty("ridge", ridge), options.check_solver(solver, constraints)


@eager
def regress(
    A: Array,
    b: Array,
    loss: Loss = _LEAST_SQUARES,
    *,
    sketch: Sketch | Coreset | None = None,
    weights: Array = None,
    intercept: bool = False,
    ridge: float | Tensor = 0.0,
    tol: float | None = None,
    max_iter: int | None = None,
    solver: str = "auto",
    constraints: Constraints | None = None,
    check_finite: bool = True,
    group: Any = None,
    group_gradient: str = "mean",
    progress: bool | Progress = False,
) -> Fit:
    """Minimise `loss(b - A @ coef - intercept) + ridge * sum(coef^2)`.

    With no `sketch` the result is the optimum, and `Fit.gap` proves it. `coef`, `intercept` and
    `objective` are differentiable in `A`, `b`, `weights`, `ridge` and the loss's parameter. If A is
    rank-deficient, `coef` has the least norm among those with the same predictions.

    Args:
        A: (..., n, d), or one sparse matrix. Batch axes broadcast.
        b: (..., n) if it has fewer axes than A, else (..., n, k): k separate fits.
        loss: What to minimise.
        sketch: Solve once on this sketch or `Coreset` of the rows: faster, and not exact.
        weights: (..., n). A weight of 2 means a repeated row.
        intercept: Whether to fit a constant term, which has no ridge.
        ridge: A number, or a tensor over the batch axes. For `L2` it is added to the squared norm.
        tol: The gap to stop at: by default 1e-9 in float64 and 1e-5 in float32.
        max_iter: The most iterations. A fit that stops early warns, and has `converged=False`.
        solver: "torch", "cvxpylayers", or "auto": ours unless there are constraints.
        constraints: A function from the cvxpy coefficients to a list of constraints.
        check_finite: If False, a NaN or infinity gives NaN for its batch member instead of an
            error.
        group: A `torch.distributed` process group, all of whose rows are fitted together.
        group_gradient: Whether rows get the gradient of the "mean" or the "sum" of the ranks'
            losses. Use "sum" under DistributedDataParallel, which then divides by the ranks.
        progress: True to print progress, or a function of (iteration, gap).

    >>> from torchsketch import L1
    >>> fit = regress([[0.0], [1.0], [2.0], [3.0], [4.0]], [1, 3, 90, 7, 9], L1(), intercept=True)
    >>> round(fit.coef.item(), 9), round(fit.intercept.item(), 9)
    (2.0, 1.0)
    """

    @functools.cache
    def prepare() -> tuple[batching.Data, tuple[int, ...], float | Tensor, bool]:
        flags = solver, constraints, check_finite, group_gradient, progress
        penalty, conic = check_options(loss, sketch, intercept, ridge, tol, max_iter, *flags)
        data = batching.read(A, b, weights, loss, least=int(group is None))
        columns = data.A.shape[-1] + intercept
        if columns == 0:
            raise ValueError(f"A must have at least one column, got shape {tuple(data.A.shape)}")
        ridged = isinstance(penalty, Tensor) or penalty > 0
        if isinstance(sketch, Sketch):
            sketch.require_rows(columns, ridged)
        elif (
            sketch is not None and not ridged and (group is not None or data.A.shape[-2] > sketch.m)
        ):
            require_enough_rows(sketch.m, columns)
        shape = _inputs.broadcast(**data.batch_shapes, ridge=getattr(penalty, "shape", ()))
        return data, shape, penalty, conic

    def announce() -> tuple[int, dict[str, Any]]:
        data, _, penalty, conic = prepare()
        if conic and sketch is None:
            raise ValueError("solver='cvxpylayers' and constraints need a sketch to use a group")
        if transforming():
            raise ValueError("a fit over a group cannot run under torch.func transforms")
        if check_finite:
            data.require_finite()
        shared: dict[str, Any] = {
            "ridge": penalty,
            "intercept": intercept,
            "tol": tol,
            "max_iter": max_iter,
        }
        shared |= {"solver": conic, "group_gradient": group_gradient}
        return data.A.shape[-2], sharded.shared_settings(data, loss, sketch, **shared)

    shards = LOCAL if group is None else agree(group, announce)
    data, batch, penalty, conic = prepare()
    if shards.rows(data.A.shape[-2]) == 0:
        raise ValueError("A must have at least one row on some rank")
    if data.b.is_meta or 0 in (*batch, data.b.shape[-2]):
        return batching.blank_fit(data, batch)
    stopping = options.stopping_rule(tol, max_iter, progress, data.dtype, data.precision)
    method: Solver = fit_exactly
    if conic:
        from ..solvers.conic.frame import fit_by_cvxpy

        method = functools.partial(fit_by_cvxpy, constraints=constraints)
    with full_precision(data.b.device):
        if group is not None and group_gradient == "sum":
            data = sharded.summing(data, shards)
        task, given = batching.make_task(data, loss, batch, penalty, intercept, shards)
        if sketch is None:
            found = method(task, stopping)
        elif isinstance(sketch, Coreset):
            found = fit_on_coreset(task, sketch, method, stopping)
        else:
            found = fit_on_sketch(task, sketch, given, method, stopping)
        x, gap = found.x, found.gap
        objective = task.objective(x) if sketch is not None else with_objective(task, found)
        if sketch is not None:  # The sample may have missed a row that is not finite.
            x, gap = x + 0 * objective.detach()[..., None], gap + 0 * objective.detach()
        if group is not None:
            (x, objective), gap = sharded.replicated(shards, x, objective), shards.same(gap)
        batching.review([data], gap, objective, stopping.tol, check_finite)
        offset = task.design.offset(x) if intercept else x.detach()[..., 0].abs() * 0
        shown = gap if sketch is None and constraints is None else torch.full_like(gap, torch.nan)
        fields = offset, objective, shown, gap <= stopping.tol, found.iterations
        return batching.make_fit(data, batch, x[..., : task.counted], *fields)
