"""What the portable solvers share: their loop, with one host read an iteration, and line search."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..problem.solution import Stopping

Examine = Callable[[Any, Stopping], tuple[Any, Tensor, Tensor]]
Trial = Callable[[Tensor], tuple[Tensor, Tensor]]


def row_sum(x: Tensor) -> Tensor:
    return x.sum(-1, keepdim=True)


def _select(state: Any, index: Tensor) -> Any:
    if isinstance(state, tuple):
        return type(state)(*(_select(field, index) for field in state))
    return state[index] if isinstance(state, Tensor) else state


def iterate(
    state: Any, examine: Examine, advance: Callable[[Any], Any], keep: Any, stopping: Stopping
) -> tuple[list[Tensor], Tensor]:
    """Alternate `examine`, which also returns who is done and their gaps, and `advance`.

    `state` is a named tuple whose tensors have one row a member. The result is its fields named in
    `keep`, each as it was when its member finished, and the iteration counts.
    """
    finished: list[list[Tensor]] = []
    members: Any = None
    for iteration in range(stopping.max_iter + 1):
        state, done, gap = examine(state, stopping)
        flags, gaps = torch.stack([done.flatten().to(gap.dtype), gap.flatten()]).tolist()
        stopping.report(iteration, max(gaps))
        members = torch.arange(len(flags), device=gap.device) if members is None else members
        leaving = [i for i, flag in enumerate(flags) if flag or iteration == stopping.max_iter]
        fields = [*(getattr(state, name) for name in keep), torch.full_like(members, iteration)]
        if len(leaving) == len(flags):
            break
        if leaving:
            order = members.new_tensor(leaving + [i for i, flag in enumerate(flags) if not flag])
            gone, staying = order.tensor_split([len(leaving)])
            finished.append([field[gone] for field in (*fields, members)])
            state, members = _select(state, staying), members[staying]
        state = advance(state)
    if finished:
        *fields, order = map(torch.cat, zip(*finished, [*fields, members], strict=True))
        fields = [field[order.argsort()] for field in fields]
    return fields[:-1], fields[-1][:, None]


def search(trial: Trial, t: Tensor, decrement: Tensor, most: int, read: bool) -> list[Tensor]:
    """A step at which the slope is near zero, or else still negative; and the next first try.

    The slope keeps its precision when the objective is huge. `trial` gives it, and whether the
    step is safe. With `read`, the search ends as soon as all are content.
    """
    zero = torch.zeros_like(decrement)
    low, low_slope, high, high_slope = zero, -decrement, zero + torch.inf, zero
    for _ in range(most):
        slope, safe = trial(t)
        falling = slope <= 0
        accepted = (falling | safe) & (slope.abs() <= 0.3 * decrement)
        if read and accepted.all():
            break
        low, low_slope = torch.where(falling, t, low), torch.where(falling, slope, low_slope)
        high, high_slope = torch.where(falling, high, t), torch.where(falling, high_slope, slope)
        share = (low_slope / (low_slope - high_slope)).nan_to_num(0).clamp(0.1, 0.9)
        t = torch.where(accepted, t, torch.where(high.isinf(), 3 * t, low + share * (high - low)))
    return [torch.where(accepted, t, low), torch.where(~accepted & (low == 0), t / 4, 1)]
