"""The options of `regress`, checked before any work."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _inputs
from .._transforms import inspect
from ..problem.problem import Progress, Stopping, default_tol

Constraints = Callable[[Any], Any]


class _Printer:
    """Writes a line to standard error, at most five times a second."""

    def __init__(self) -> None:
        self.start, self.last = time.monotonic(), -math.inf

    def __call__(self, iteration: int, gap: float) -> None:
        if (now := time.monotonic()) - self.last >= 0.2:
            self.last, seconds = now, now - self.start
            print(
                f"torchsketch: iteration {iteration}, gap {gap:.1e}, {seconds:.1f} s",
                file=sys.stderr,
            )


def check_penalty(name: str, value: Any) -> float | Tensor:
    """A number, or an array of them, that is finite and not negative."""
    if not isinstance(value, Tensor | list | tuple) and getattr(value, "ndim", 0) == 0:
        number = _inputs.real(name, value.item() if hasattr(value, "item") else value, 0)
        if number == math.inf:
            raise ValueError(f"{name} must be finite, got {value!r}")
        return number
    tensor = _inputs.as_tensor(name, value)
    inspect(
        lambda t: _inputs.require(name, t, (t >= 0) & (t < math.inf), "finite and >= 0"), tensor
    )
    return tensor


def check_stopping(tol: Any, max_iter: Any, progress: Any) -> None:
    if tol is not None and not 0 < _inputs.real("tol", tol, 0) < math.inf:
        raise ValueError(f"tol must be positive and finite, got {tol!r}")
    if max_iter is not None:
        _inputs.integer("max_iter", max_iter, 1)
    if not (isinstance(progress, bool) or callable(progress)):
        raise ValueError(f"progress must be True, False or a function, got {progress!r}")


def check_solver(solver: Any, constraints: Any) -> bool:
    """Whether the fit goes through cvxpylayers."""
    _inputs.choice("solver", solver, ("auto", "torch", "cvxpylayers"))
    if constraints is not None and not callable(constraints):
        raise ValueError(
            f"constraints must be a function such as lambda x: [x >= 0], got {constraints!r}"
        )
    if constraints is not None and solver == "torch":
        raise ValueError("constraints need solver='cvxpylayers' or 'auto', got solver='torch'")
    return solver == "cvxpylayers" or constraints is not None


def stopping_rule(
    tol: float | None,
    max_iter: int | None,
    progress: bool | Progress,
    dtype: torch.dtype,
    precision: torch.dtype,
) -> Stopping:
    """For results of type `dtype`, from a table that has the rounding of `precision`."""
    default = default_tol(dtype)
    tol = default if tol is None else float(tol)
    report = _Printer() if progress is True else progress or None
    limit = Stopping.max_iter if max_iter is None else int(max_iter)
    return Stopping(
        tol, limit, max_iter is None, tol <= default, torch.finfo(precision).eps, report
    )
