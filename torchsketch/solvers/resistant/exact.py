"""Whether over half of the rows lie on one hyperplane, up to the rounding of the data."""

import torch
from torch import Tensor

from ...losses.bisquare import BREAKDOWN, pieces
from ...problem.solution import EPS
from .descent import block_entries, damped_solve, grams
from .frame import Frame
from .groups import middle

CLOSE = 0.3 / BREAKDOWN
"""Under normal errors a quarter of the rows are within this times theta. Over half is suspect."""
STRAGGLING = 16
"""Once a hyperplane is found, rows within this many roundings count as on it too."""


def _refit(frame: Frame, x: Tensor, r: Tensor) -> Tensor:
    """Least squares on the closer half of the rows. Directions that they leave free stay put."""
    table, T, w = frame.rows.table, frame.rows.T, frame.rows.w
    edge, g, H = middle(r.abs(), w), r.new_zeros(()), r.new_zeros(())
    for part, block in table.blocks(block_entries(table)):
        Q, kept = block @ T, w[..., part] * (r[..., part].abs() <= edge)
        g, H = g + kept * r[..., part] @ Q, H + grams(Q, kept)
    return x + damped_solve(H, g) @ T.mT


def hyperplane(
    frame: Frame, x: Tensor, r: Tensor, theta: Tensor, level: Tensor, eps: float
) -> tuple[Tensor, Tensor, Tensor] | None:
    """From an S-estimate: which members have one, its coefficients, and a theta that sees it alone.

    `level` is what centring took from b, and `eps` the rounding of the data. None if none has.
    It may overwrite r.
    """
    (table, _, b, w, _), eps = frame.rows, eps / 2 + 64 * EPS
    mass = w.sum(-1, keepdim=True)
    shift = r.new_zeros(()) if table.shift is None else table.shift[:, None]

    def typical(x: Tensor) -> Tensor:
        return ((frame.typical + shift.abs()) * x.abs()).sum(-1, keepdim=True) + level.abs()

    edge = CLOSE * theta + eps * typical(x)
    near = sum((weights * (part.abs() <= edge)).sum(-1, True) for part, weights in pieces(r, w))
    if not (suspect := 2 * near > mass).any():
        return None
    for _ in range(3):
        r = frame.rows.residuals(x := _refit(frame, x, r))
    on, size = torch.zeros_like(theta), typical(x)
    nearest = size.masked_fill(size < 1e-100, 1)
    for part, block in table.blocks(block_entries(table)):
        terms = x.abs() @ (block + shift).abs().mT + (b[..., part] + level).abs()
        rounding, distance = eps * torch.maximum(terms, size) + frame.floor(x), r[..., part].abs()
        on += (w[..., part] * (distance <= rounding)).sum(-1, keepdim=True)
        off = distance.masked_fill(
            (distance <= STRAGGLING * rounding) | (w[..., part] == 0), torch.inf
        )
        nearest = torch.minimum(nearest, off.amin(-1, keepdim=True) / 2)
    # Any p rows lie on a hyperplane, so a bare majority counts only if it is well over p.
    majority = (2 * on > mass) & (on >= 2 * frame.basis.rank[:, None, None])
    return suspect & (majority | (on >= mass - frame.target)), x, nearest
