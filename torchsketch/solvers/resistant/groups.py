"""Small groups of rows, such as a rare dummy's, that a search lost or never saw.

Such a group hardly changes the scale, so the best subset may pass through its one outlier.
"""

import torch
from torch import Tensor

from ...losses.bisquare import moments
from ...problem.basis import identity, kept_columns
from .descent import block_entries
from .frame import Frame
from .subsets import INDEPENDENT, running_sum


def middle(values: Tensor, w: Tensor) -> Tensor:
    """The least of the values with more than half of the weight at or below it."""
    ordered, order = values.sort(-1)
    running = running_sum(w.expand_as(values).gather(-1, order))
    place = (running <= running[..., -1:] / 2).sum(-1, keepdim=True)
    return ordered.gather(-1, place.clamp_max(values.shape[-1] - 1))


def _along(block: Tensor, directions: Tensor) -> Tensor:
    """The rows' products with the directions, with exact zeros where they cancel."""
    t = block @ directions
    return t * (t.abs() > INDEPENDENT * (block.abs() @ directions.abs()))


def regained(frame: Frame, x: Tensor, r: Tensor, theta: Tensor) -> Tensor | None:
    """x, moved to the median of each group that is mostly rejected, wherever that lowers the loss.

    A group is the rows that one direction moves. None if nothing changed. It overwrites r.
    """
    table, w, lift = frame.rows.table, frame.rows.w, frame.lift
    unseen = lift * ~kept_columns(lift, frame.sample.rank)
    directions = torch.cat([identity(lift) * frame.rare[:, None], unseen], 2)
    directions = directions[..., directions.any(1).any(0)]
    if not directions.shape[2]:
        return None
    excess = mass = r.new_zeros(())
    for part, block in table.blocks(block_entries(table)):
        inside = (_along(block, directions) != 0).to(r.dtype)
        lost = w[..., part] * (r[..., part].abs() >= theta)
        excess, mass = excess + (2 * lost - w[..., part]) @ inside, mass + w[..., part] @ inside
    doubtful, changed = (excess >= 0) & (mass > 0), False
    for j in doubtful.flatten(0, 1).any(0).nonzero()[:, 0].tolist():
        direction = directions[..., j, None]
        t = torch.cat(
            [_along(block, direction) for _, block in table.blocks(block_entries(table))], 1
        ).mT
        index = t.flatten(0, 1).any(0).nonzero()[:, 0]
        t, old, weights = t[..., index], r[..., index], w[..., index]
        step = middle((old / t).nan_to_num(0, 0, 0), weights * (t != 0))
        gain = moments(old, weights, theta)[0] - moments(old - step * t, weights, theta)[0]
        step = step * (better := doubtful[..., j, None] & (gain > 1e-6 * mass[..., j, None]))
        x, r[..., index] = x + step * direction.mT, old - step * t
        changed = changed or bool(better.any())
    return x if changed else None
