"""The choice among the equally good coefficients of a rank-deficient table."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._transforms import with_value
from ..problem.basis import identity, kept_columns
from ..problem.table import Table


def least_norm(
    x: Tensor, basis: Tensor, rank: Tensor, counted: int, tables: Sequence[tuple[Table, Tensor]]
) -> Tensor:
    """Move x within the null space so that its first `counted` entries have the least norm.

    With the weighted `tables` given, the null space follows their derivatives.
    """
    kept = kept_columns(basis, rank)
    null, T = basis.masked_fill(kept, 0), basis * kept
    if tables:
        # The null vectors solve Q^T A N = 0, with Q = A T held constant.
        moved = basis.new_zeros(())
        for design, w in tables:
            for rows, block in design.blocks():
                weighted = (block @ T * w[:, rows, None]).detach()
                moved = moved + weighted.mT @ (block @ basis)
        moved = tables[0][0].shards.total(moved)
        square = moved * kept + identity(T) * ~kept
        null = with_value(null, -T @ torch.linalg.solve_ex(square, moved * ~kept).result)
    size = null[:, :counted].detach().abs().sum(1, keepdim=True)
    null = null / size.masked_fill(size == 0, torch.inf)
    Q, R = torch.linalg.qr(torch.cat([null[:, :counted], identity(T) * (size == 0)], 1))
    for _ in range(2):
        along = (x[..., :counted] @ Q[:, :counted]).mT
        x = x - (null @ torch.linalg.solve_triangular(R, along, upper=True)).mT
    return x
