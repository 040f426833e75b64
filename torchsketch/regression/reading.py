"""From a caller's arrays, with any batch axes, to a `Task`; and from its outcome to a `Fit`."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _inputs
from .._errors import ConvergenceWarning
from .._inputs import Array
from .._shards import LOCAL, Shards
from .._transforms import inspect, readable
from ..backends import backend_for
from ..losses import Loss
from ..losses.base import check_weights
from ..losses.curves import UserCurve
from ..problem.table import Table
from .fit import Fit
from .task import Task

_SMALL_SPARSE = 2**14
"""A sparse table with no more entries than this is quicker to treat as dense."""


@dataclass(frozen=True)
class Data:
    """Checked arrays, in the caller's shapes."""

    A: Tensor
    b: Tensor
    """(..., k, n)."""
    weights: Tensor | None
    theta: Tensor
    """(..., k, 1), with any axis possibly of length 1."""
    multi_target: bool
    dtype: torch.dtype
    """Of the results."""
    working: torch.dtype
    """To compute in."""
    labels: Any
    names: tuple[str, str]

    @property
    def batch_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {self.names[0]: self.A.shape[:-2], self.names[1]: self.b.shape[:-2]}
        shapes["the loss's parameter"] = self.theta.shape[:-2]
        return {**shapes, "weights": () if self.weights is None else self.weights.shape[:-1]}

    @property
    def precision(self) -> torch.dtype:
        """The type whose rounding A has."""
        return _inputs.at_least_single(self.A.dtype)

    def require_finite(self) -> None:
        b = self.b.mT if self.multi_target else self.b[..., 0, :]
        inspect(lambda A: _inputs.require_finite(self.names[0], A, 2, self.labels), self.A)
        inspect(lambda b: _inputs.require_finite(self.names[1], b, 1 + self.multi_target), b)


def _theta(loss: Loss, b: Tensor, multi_target: bool, wide: bool) -> Tensor:
    """The loss's parameter broadcasts against the residuals, as it does when the loss is called."""
    loss.check()
    theta = loss.theta
    if isinstance(loss.form.curve, UserCurve) and torch.is_grad_enabled():
        probe = b.new_ones(1, dtype=_inputs.at_least_single(b.dtype)).detach()
        if loss.form.curve.function(probe).requires_grad:
            raise ValueError(
                "loss wraps a function with trainable parameters, which a fit cannot "
                "differentiate; detach them, or use a built-in loss with a tensor parameter"
            )
    if not isinstance(theta, Tensor):
        return b.new_full((1, 1), theta, dtype=torch.float64 if wide else torch.float32)
    shape = tuple(theta.shape)
    theta = theta.to(b.device).reshape(*[1] * (2 - len(shape)), *shape)
    theta = theta.mT if multi_target else theta[..., None, :] if len(shape) > 1 else theta
    if theta.shape[-1] != 1 or theta.shape[-2] not in (1, b.shape[-2]):
        raise ValueError(
            f"the loss's parameter has shape {shape}; it may differ between batch members and "
            "targets, but not between rows"
        )
    return theta


def read(
    A: Array,
    b: Array,
    weights: Array,
    loss: Loss,
    names: tuple[str, str] = ("A", "b"),
    least: int = 1,
) -> Data:
    """Convert and check one table. It needs at least `least` rows."""
    labels, (A_name, b_name) = getattr(A, "columns", None), names
    device = _inputs.common_device(**{A_name: A, b_name: b}, weights=weights)
    A, b = (
        _inputs.as_tensor(A_name, A, sparse=True).to(device),
        _inputs.as_tensor(b_name, b).to(device),
    )
    if A.ndim < 2:
        raise ValueError(f"{A_name} must have shape (..., n, d), got {tuple(A.shape)}")
    n, multi_target = A.shape[-2], b.ndim >= A.ndim
    if n < least:
        raise ValueError(f"{A_name} must have at least one row, got shape {tuple(A.shape)}")
    if b.ndim == 0 or b.shape[-1 - multi_target] != n:
        expected = f"(..., {n}, k), since it has as many axes" if multi_target else f"(..., {n})"
        raise ValueError(
            f"{A_name} has shape {tuple(A.shape)}, with {n} rows, so {b_name} must have shape "
            f"{expected}; got {tuple(b.shape)}"
        )
    if weights is not None:
        weights = _inputs.as_tensor("weights", weights).to(device)
        if weights.ndim == 0 or weights.shape[-1] != n:
            raise ValueError(f"weights must have shape (..., {n}), got {tuple(weights.shape)}")
        inspect(check_weights, weights)
    # Integers in A may be too large for float32; flags never are.
    A = A.to(_inputs.promoted([b])) if A.dtype == torch.bool else _inputs.floating(A)
    dtype = _inputs.promoted([A, b])
    A, b = A.to(_inputs.at_least_single(A.dtype)), _inputs.floating(b).resolve_neg()
    b = b.mT if multi_target else b[..., None, :]
    A = A.resolve_neg() if A.layout == torch.strided else A
    wide = backend_for(b).on_host or torch.float64 in (
        A.dtype,
        b.dtype,
    )
    working = torch.float64 if wide else torch.float32
    theta = _theta(loss, b, multi_target, wide)
    return Data(A, b, weights, theta, multi_target, dtype, working, labels, names)


def flatten(tensor: Tensor, batch: tuple[int, ...], axes: int) -> Tensor:
    """Broadcast the axes before the last `axes` to `batch`, and merge them into one."""
    inner = tensor.shape[tensor.ndim - axes :]
    return tensor.expand((*batch, *inner)).reshape(math.prod(batch), *inner)


def make_task(
    data: Data,
    loss: Loss,
    batch: tuple[int, ...],
    ridge: float | Tensor = 0.0,
    intercept: bool = False,
    shards: Shards = LOCAL,
    fold: bool = True,
) -> tuple[Task, Tensor | None]:
    """The task, and the caller's weights in its shape.

    With `fold`, members that all share one table become its targets, so it is factored once.
    """
    A, dtype = data.A, data.working
    k, n = data.b.shape[-2:]
    if A.layout != torch.strided and shards.rows(n) * A.shape[1] <= _SMALL_SPARSE:
        A = A.to_dense()
    b, theta = flatten(data.b.to(dtype), batch, 2), flatten(data.theta.to(dtype), batch, 2)
    theta = theta.expand(-1, k, 1)
    per_table = [A.shape[:-2], getattr(ridge, "shape", ())]
    per_table += [] if data.weights is None else [data.weights.shape[:-1]]
    if fold and all(math.prod(shape) == 1 for shape in per_table):
        b, theta, batch = b.flatten(0, 1)[None], theta.flatten(0, 1)[None], (1,) * len(batch)
    elif A.layout != torch.strided and math.prod(batch) > 1:
        raise ValueError(
            f"with a sparse {data.names[0]}, only b may have batch axes; loop over the rest"
        )
    design = Table.of(A if A.layout != torch.strided else flatten(A, batch, 2), dtype)
    design = Table(design.values, dtype, design.pattern, shards=shards)
    weights = None if data.weights is None else flatten(data.weights.to(dtype), batch, 1)
    if weights is None:
        w = b.new_full((), 1 / design.all_rows if loss.form.mean else 1).expand(len(b), n)
    elif loss.form.mean:
        mass = shards.share(shards.sum(weights))
        w = weights / mass.masked_fill(mass == 0, 1)
    else:
        w = weights
    design = design.with_intercept(w) if intercept else design
    penalty = None
    if isinstance(ridge, Tensor) or ridge > 0:
        value = ridge.to(b) if isinstance(ridge, Tensor) else b.new_full((), ridge)
        penalty = pad(flatten(value, batch, 0)[:, None].expand(-1, design.d), (0, int(intercept)))
    return Task(loss.form, design, b, w, theta, penalty, design.d), weights


def make_fit(data: Data, batch: tuple[int, ...], coef: Tensor, *fields: Tensor) -> Fit:
    """From coefficients (G, k, d), and `Fit`'s other fields (G, k) in order."""
    k, d = data.b.shape[-2], coef.shape[-1]
    shape = (*batch, k) if data.multi_target else batch
    coef = coef.reshape(*shape, d).to(data.dtype)
    intercept, objective, gap, converged, iterations = (field.reshape(shape) for field in fields)
    intercept, objective, gap = (field.to(data.dtype) for field in (intercept, objective, gap))
    coef = coef.mT if data.multi_target else coef
    return Fit(coef, intercept, objective, gap, converged, iterations, data.multi_target)


def blank_fit(data: Data, batch: tuple[int, ...]) -> Fit:
    """The fit of an empty batch, or the shapes of a fit of meta tensors."""
    link = data.A.sum() + data.b.sum()  # So that a backward pass reaches the inputs.
    field = link.to(data.dtype).expand(math.prod(batch), data.b.shape[-2])
    coef, flags = field[..., None].expand(-1, -1, data.A.shape[-1]), field.detach()
    return make_fit(data, batch, coef, field, field, flags, flags.bool(), flags.long())


def review(
    data: list[Data], gap: Tensor, objective: Tensor, tol: float, check_finite: bool
) -> None:
    """Raise for non-finite data, and warn of members that stopped early.

    A NaN in the data always reaches the objective, so clean data is never scanned for one.
    """

    def warn(status: Tensor) -> None:
        gaps, objectives = status.unbind(-1)
        broken = ~objectives.isfinite()
        late = ~(gaps <= tol) if check_finite else gaps > tol
        any_broken, any_late = torch.stack([broken.any(), late.any()]).tolist()
        if any_broken and check_finite and plain:
            for table in data:
                table.require_finite()
        if any_late:
            warnings.warn(
                f"{int(late.sum())} of {late.numel()} fits stopped short of tol={tol:g}, "
                f"with a gap of up to {float(gaps[late].max()):.1e}; "
                "see Fit.converged, and raise max_iter or tol",
                ConvergenceWarning,
                stacklevel=2,
            )

    plain = readable(gap)
    if check_finite and not plain:
        for table in data:
            table.require_finite()
    inspect(warn, torch.stack([gap, objective.detach()], -1))
