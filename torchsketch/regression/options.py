"""The options of `regress`, checked before any work."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _inputs
from .._transforms import inspect
from ..losses import Loss
from ..losses.base import require_loss
from ..problem.solution import Progress, Stopping, default_tol
from ..reductions.sketch import check_fits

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


class Options(NamedTuple):
    """Those of `regress` that do not depend on the data."""

    loss: Loss
    sketch: Any
    intercept: bool
    ridge: float | Tensor
    tol: float | None
    max_iter: int | None
    solver: str
    constraints: Constraints | None
    check_finite: bool
    group_gradient: str
    progress: bool | Progress

    @property
    def conic(self) -> bool:
        """Whether the fit goes through cvxpylayers."""
        return self.solver == "cvxpylayers" or self.constraints is not None

    def checked(self) -> "Options":
        check_fits(self.sketch, require_loss("loss", self.loss))
        _inputs.flag("intercept", self.intercept)
        _inputs.flag("check_finite", self.check_finite)
        _inputs.choice("group_gradient", self.group_gradient, ("mean", "sum"))
        _inputs.choice("solver", self.solver, ("auto", "torch", "cvxpylayers"))
        check_stopping(self.tol, self.max_iter, self.progress)
        if (given := self.constraints) is not None and not callable(given):
            raise ValueError(
                f"constraints must be a function such as lambda x: [x >= 0], got {given!r}"
            )
        if given is not None and self.solver == "torch":
            raise ValueError("constraints need solver='cvxpylayers' or 'auto', got solver='torch'")
        return self._replace(ridge=check_penalty("ridge", self.ridge))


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
    eps, noise = torch.finfo(_inputs.at_least_single(precision)).eps, torch.finfo(precision).eps
    return Stopping(
        tol, limit, max_iter is None, tol <= default, eps, noise * (noise > eps), report
    )
