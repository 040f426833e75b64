"""The autograd pair behind every sketch, and the custom operator that compilers see instead."""

from typing import Any, cast

import torch
from torch import Tensor

from .._inputs import at_least_single
from .._transforms import memoryless, recording, tracked, transforming
from ..backends import Matrix, Span, multiply

_SCHEMA = (
    "(Tensor x, Tensor seed, Tensor? scale, str kind, int m, float factor, float parameter, "
    "int stream, SymInt n, SymInt offset, bool transpose) -> Tensor"
)


def product(matrix: Matrix, x: Tensor, seed: Tensor, span: Span) -> Tensor:
    """`multiply`, differentiable in `x` to any order and under every transform."""
    n, offset, transpose, scale = span
    if torch.compiler.is_compiling() or memoryless(x) or (recording() and not transforming()):
        out = torch.ops.torchsketch.product(x, seed, scale, *matrix, n, offset, transpose)
    elif tracked(x):
        # The copy keeps this call's seed, whatever is loaded into the module before the backward.
        function = _Adjoint if transpose else _Forward
        out = function.apply(x, seed.clone(), scale, matrix, n, offset)
    else:
        out = multiply(matrix, x, seed, span)
    return cast(Tensor, out)


def _batched(
    size: int, dims: Any, x: Tensor, seed: Tensor, scale: Tensor | None, matrix: Matrix, *rest: Any
) -> tuple[Tensor, int]:
    if dims[1] is None and dims[2] is None:
        x = x.movedim(dims[0], 0)
        out = product(matrix, x.flatten(0, 1), seed, Span._make((*rest, scale)))
        return out.unflatten(0, x.shape[:2]), 0

    def member(i: int) -> Tensor:
        pairs = zip((x, seed, scale), dims[:3], strict=True)
        own: Any = [t if t is None or dim is None else t.select(dim, i) for t, dim in pairs]
        return product(matrix, own[0], own[1], Span._make((*rest, own[2])))

    return torch.stack([member(i) for i in range(size)]), 0


def _linear_map(transpose: bool) -> type[torch.autograd.Function]:
    class Product(torch.autograd.Function):
        @staticmethod
        def forward(
            x: Tensor, seed: Tensor, scale: Tensor | None, matrix: Matrix, n: int, offset: int
        ) -> Tensor:
            if recording():
                args = x, seed, scale, *matrix, n, offset, transpose
                return cast(Tensor, torch.ops.torchsketch.product(*args))
            # `detach` hides that the result may be a view, which autograd would not let be edited.
            return multiply(matrix, x, seed, Span(n, offset, transpose, scale)).detach()

        @staticmethod
        def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
            ctx.save_for_backward(*inputs[1:3])
            ctx.save_for_forward(*inputs[1:3])
            ctx.matrix, ctx.span = Matrix(*inputs[3]), inputs[4:]

        @staticmethod
        def backward(ctx: Any, grad: Tensor) -> Any:
            (seed, scale), (n, offset) = ctx.saved_tensors, ctx.span
            out = product(ctx.matrix, grad, seed, Span(n, offset, not transpose, scale))
            return out, None, None, None, None, None

        @staticmethod
        def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
            (seed, scale), (n, offset) = ctx.saved_tensors, ctx.span
            return product(ctx.matrix, tangent, seed, Span(n, offset, transpose, scale))

        @staticmethod
        def vmap(info: Any, dims: Any, *args: Any) -> tuple[Tensor, int]:
            return _batched(info.batch_size, dims, *args, transpose)

    return Product


_Forward, _Adjoint = _linear_map(False), _linear_map(True)


def _run(x: Tensor, seed: Tensor, scale: Tensor | None, *args: Any) -> Tensor:
    return multiply(Matrix(*args[:5]), x, seed, Span._make((*args[5:], scale))).detach()


def _shape(x: Tensor, seed: Tensor, scale: Tensor | None, *args: Any) -> Tensor:
    n, _, transpose = args[5:]
    return x.new_empty(
        x.shape[0], n if transpose else args[1], x.shape[2], dtype=at_least_single(x.dtype)
    )


def _save(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.save_for_backward(*inputs[1:3])
    ctx.args = inputs[3:]


def _backward(ctx: Any, grad: Tensor) -> Any:
    *args, transpose = ctx.args
    out = torch.ops.torchsketch.product(grad, *ctx.saved_tensors, *args, not transpose)
    return out, *[None] * 10


def _vmap(info: Any, dims: Any, x: Tensor, seed: Tensor, scale: Tensor | None, *args: Any) -> Any:
    return _batched(info.batch_size, dims, x, seed, scale, Matrix(*args[:5]), *args[5:])


torch.library.define("torchsketch::product", _SCHEMA)
torch.library.impl("torchsketch::product", "default", _run)
torch.library.register_fake("torchsketch::product", _shape)
torch.library.register_autograd("torchsketch::product", _backward, setup_context=_save)
torch.library.register_vmap("torchsketch::product", _vmap)
