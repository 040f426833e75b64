"""What the portable solvers share: their loop, with one host read an iteration, and line search."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..problem.solution import Stopping

State = TypeVar("State", bound=tuple[Any, ...])


def row_sum(x: Tensor) -> Tensor:
    return x.sum(-1, keepdim=True)


def _select(state: State, index: Tensor) -> State:
    members = [
        _select(v, index) if isinstance(v, tuple) else v[index] if isinstance(v, Tensor) else v
        for v in state
    ]
    return type(state)(*members)


def iterate(
    state: State,
    examine: Callable[[State], tuple[State, Tensor, Tensor]],
    advance: Callable[[State], State],
    keep: tuple[str, ...],
    stopping: Stopping,
) -> tuple[list[Tensor], Tensor]:
    """Alternate `examine`, which also returns who is done and their gaps, and `advance`.

    `state` is a named tuple whose tensors have one row a member. The result is its fields named in
    `keep`, each as it was when its member finished, and the iteration counts.
    """
    finished: list[list[Tensor]] = []
    order: list[int] = []
    counts: list[int] = []
    members: list[int] = []
    for iteration in range(stopping.max_iter + 1):
        state, done, gap = examine(state)
        flags, gaps = torch.stack([done.flatten().to(gap.dtype), gap.flatten()]).tolist()
        stopping.report(iteration, max(gaps))
        members = members or list(range(len(flags)))
        leaving = [i for i, flag in enumerate(flags) if flag or iteration == stopping.max_iter]
        if len(leaving) == len(flags) and not finished:
            return [getattr(state, name) for name in keep], gap.new_full(
                (len(flags), 1), iteration
            ).long()
        if leaving:
            index = torch.tensor(leaving, device=gap.device)
            finished.append([getattr(state, name)[index] for name in keep])
            order += [members[i] for i in leaving]
            counts += [iteration] * len(leaving)
            if len(leaving) == len(members):
                break
            staying = [i for i, flag in enumerate(flags) if not flag]
            members = [members[i] for i in staying]
            state = _select(state, torch.tensor(staying, device=gap.device))
        state = advance(state)
    back = torch.tensor(order, device=gap.device).argsort()
    fields = [torch.cat(cast(list[Tensor], parts))[back] for parts in zip(*finished, strict=True)]
    return fields, torch.tensor(counts, device=gap.device)[back, None]


def search(
    trial: Callable[[Tensor], tuple[Tensor, Tensor]],
    t: Tensor,
    decrement: Tensor,
    most: int,
    read: bool,
) -> tuple[Tensor, Tensor]:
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
    return torch.where(accepted, t, low), torch.where(~accepted & (low == 0), t / 4, 1)
