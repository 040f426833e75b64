"""Derivatives of a linear loss's optimum with no ridge, which solves A[active] x = b[active]."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._transforms import deferred
from ..problem.table import Table


def vertex(x: Tensor, basis: Tensor, design: Table, b: Tensor, active: Tensor) -> Tensor:
    """The optimum `x`, made differentiable. In `active` (G, k, d), -1 marks a lack of rank."""

    def system(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = design.holding(values, design.shift).pick(active.flatten(1))
        rows, missing = rows.unflatten(1, active.shape[1:]), active < 0
        T = basis[:, None].masked_fill(missing[..., None, :], 0)
        return rows, T, rows @ T + torch.diag_embed(missing)

    def corrected(values: Tensor, b: Tensor) -> Tensor:
        rows, T, square = system(values)
        miss = design.pick_from(b, active)[..., None] - rows @ x[..., None]
        return x + (T @ torch.linalg.solve_ex(square, miss).result)[..., 0]  # type: ignore[no-any-return]

    def gradients(
        grad: Tensor, needed: Sequence[bool], values: Tensor, b: Tensor
    ) -> list[Tensor | None]:
        _, T, square = system(values)
        push = torch.linalg.solve_ex(square.mT, (grad[..., None, :] @ T).mT).result[..., 0]
        push = torch.zeros_like(b).scatter_add(-1, active.clamp_min(0), push)
        return [design.outer(push, -x) if needed[0] else None, push]

    local = design.shards.group is None
    return deferred(x, corrected, [design.values, b], gradients if local else None)
