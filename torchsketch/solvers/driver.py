"""The loop of the portable solvers: one host read an iteration, and finished members drop out."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..problem.problem import Stopping

State = TypeVar("State", bound=tuple[Any, ...])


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
    return fields, torch.tensor(counts, device=gap.device)[back]
