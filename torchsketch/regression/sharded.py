"""What a fit over a process group adds: agreement beforehand, and one result afterward."""

from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from .._shards import Shards
from .._state import Seeded
from ..losses import Loss
from .reading import Data


def shared_settings(
    data: Data, loss: Loss, sketch: Seeded | None, **options: Any
) -> dict[str, Any]:
    """What all ranks must agree on, lest they wait for collectives that never come."""
    tensors = {"A": data.A, "b": data.b, "weights": data.weights, "theta": data.theta}
    tensors["ridge"] = options["ridge"]
    tracked = [name for name, value in tensors.items() if getattr(value, "requires_grad", False)]
    form = loss.form
    curve = type(form.curve).__name__, getattr(form.curve, "p", None)
    return {
        "the number of columns": data.A.shape[-1],
        "the number of targets": [data.b.shape[-2], data.multi_target],
        "the batch shape": [list(shape) for shape in data.batch_shapes.values()],
        "the dtype": str(data.dtype),
        "A's dtype and layout": [str(data.precision), data.A.layout == torch.strided],
        "the use of weights": data.weights is not None,
        "what requires grad": tracked if torch.is_grad_enabled() else [],
        "the loss": [type(form).__name__, form.p, form.mean, *curve],
        "the loss's parameter": data.theta.tolist(),
        "the sketch": None if sketch is None else sketch._settings(),
        "the sketch's seed": None if sketch is None else sketch.seed,
        **{name: v.tolist() if hasattr(v, "tolist") else v for name, v in options.items()},
    }


class _Replicated(torch.autograd.Function):
    """Each rank may use the result differently, so the gradient is that of their mean."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, shards: Shards) -> Tensor:
        ctx.shards = shards
        return shards.same(result)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError("a fit over a group has first derivatives only")
        return ctx.shards.total(grad) / len(ctx.shards.counts), None


def replicated(shards: Shards, x: Tensor, objective: Tensor) -> tuple[Tensor, Tensor]:
    both = torch.cat([x, objective[..., None]], -1)
    both = cast(Tensor, _Replicated.apply(both, shards))  # type: ignore[no-untyped-call]
    return both[..., :-1], both[..., -1]


class _Amplified(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, factor: int) -> Tensor:
        ctx.factor = factor
        return tensor.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return grad * ctx.factor, None


def summing(data: Data, shards: Shards) -> Data:
    """The same rows, with their gradients multiplied by the number of ranks."""
    rows = {"A": data.A, "b": data.b, "weights": data.weights}
    apply: Any = _Amplified.apply
    tracked = {name: t for name, t in rows.items() if t is not None and t.requires_grad}
    return replace(data, **{name: apply(t, len(shards.counts)) for name, t in tracked.items()})
