"""Tall L-infinity fits: find the few rows that decide them, by adding the worst ones in rounds."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..problem.problem import Stopping
from ..regression.task import Outcome, Task
from ..sampling.coreset import row_shares, sample


def deciding_rows(task: Task, fit: Callable[[Task], Outcome], stopping: Stopping) -> Tensor:
    """Rows (G, k, m) whose fit leaves no other row a larger residual. A -1 fills unused places."""
    design, shards = task.design, task.design.shards
    size = min(20 * design.width + 100, design.all_rows - 1)
    counted = (task.w > 0).to(task.b.dtype)
    shares = row_shares("leverage", design, counted, task.form, 0, stopping)
    index = sample(shares[:, None], design, size, 0, 0)[0].expand(-1, task.b.shape[1], -1)
    for _ in range(stopping.max_iter):
        x = fit(task.rows(index)).regrouped(index.shape[1]).x
        r = (task.b - task.predictions(x)).abs_().mul_(counted[:, None])
        inside = design.pick_from(r, index).amax(-1, keepdim=True)
        worst, rows = r.topk(min(size, design.n))
        worst, order = shards.gather(worst, -1).topk(size)
        rows = shards.gather(rows + shards.offset, -1).take_along_dim(order, -1)
        if not (worst > inside).any():
            break
        index = torch.cat([index, rows.masked_fill(~(worst > inside), -1)], -1)
    return index
