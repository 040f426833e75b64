"""Branching on a device's values without waiting for it each time.

A fit asks many questions whose answer is nearly always yes: are the weights valid, is the rank
full, is the gap small? On a GPU each answer stalls the queue. Inside `assuming`, they are taken for
yes and then read together. If any was no, the work is done again, asking each in its turn.
"""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from ._transforms import some, transforming

Result = TypeVar("Result")


@dataclass
class _Attempt:
    device: torch.device | None
    """Whose flags are assumed. None on the second try."""
    flags: list[Tensor] = field(default_factory=list)
    kept: list[tuple[int, Any]] = field(default_factory=list)
    """Costly results in order, each with the number of flags that it rests on."""


_attempt: ContextVar[_Attempt | None] = ContextVar("attempt", default=None)


def is_assuming() -> bool:
    return (attempt := _attempt.get()) is not None and attempt.device is not None


def usually(flags: Tensor) -> bool:
    """Whether all the flags are set. What follows a wrong yes must end, and have no side effect."""
    if (attempt := _attempt.get()) is None or attempt.device != flags.device:
        return bool(flags.all())
    attempt.flags.append(flags)
    return True


def never(flags: Tensor) -> bool:
    """As `usually`, for whether no flag is set. It also works under any transform."""
    return usually(~flags) if is_assuming() else not some(flags)


def kept(work: Callable[[], Result]) -> Result:
    """`work()`, which a second try does not repeat if all that came before it was true.

    It assumes nothing itself.
    """
    if (attempt := _attempt.get()) is None:
        return work()
    if attempt.device is None:
        return attempt.kept.pop(0)[1] if attempt.kept else work()
    token = _attempt.set(None)
    try:
        result = work()
    finally:
        _attempt.reset(token)
    attempt.kept.append((len(attempt.flags), result))
    return result


def assuming(device: torch.device | None, work: Callable[[], Result]) -> Result:
    """`work()`, with one read for all that is `usually` so on `device`. None assumes nothing."""
    if device is None or transforming():
        return work()

    def held() -> bool:
        return not first.flags or bool(torch.cat([v.flatten() for v in first.flags]).all())

    token = _attempt.set(first := _Attempt(device))
    try:
        try:
            result = work()
            if held():
                return result
            del result
        except (ArithmeticError, AssertionError, IndexError, RuntimeError, ValueError):
            if held():
                raise
        true = next(i for i, flags in enumerate(first.flags) if not flags.all())
        _attempt.set(_Attempt(None, kept=[pair for pair in first.kept if pair[0] <= true]))
        return work()
    finally:
        _attempt.reset(token)
