"""The counter-based generator, and the hot loops behind one interface."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .._errors import KernelError, warn
from .cpu import CPU
from .interface import Backend, Batch, Fitted, Matrix, RowLoop, TablePasses
from .portable.sketches import Span

__all__ = [
    "Backend",
    "Batch",
    "Fitted",
    "Matrix",
    "RowLoop",
    "Span",
    "TablePasses",
    "backend_for",
    "falling_back",
    "multiply",
]

_PORTABLE, _CPU = Backend(), CPU()
_lock = threading.Lock()
Function = TypeVar("Function", bound=Callable[..., Any])


def backend_for(tensor: Tensor) -> Backend:
    """The one place where a back end is chosen."""
    choice = os.environ.get("TORCHSKETCH_KERNELS") or "auto"
    if choice not in ("auto", "numba", "torch"):
        raise ValueError(f"TORCHSKETCH_KERNELS must be 'auto', 'numba' or 'torch', got {choice!r}")
    compiled = choice != "torch" and tensor.is_cpu and type(tensor).__name__ != "FakeTensor"
    return _CPU if compiled and (choice == "numba" or not _CPU.failed) else _PORTABLE


def falling_back(function: Function) -> Function:
    """If a kernel fails in `function`, warn once, and run this and later calls without kernels."""

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        try:
            return function(*args, **keywords)
        except KernelError as error:
            if os.environ.get("TORCHSKETCH_KERNELS") == "numba":
                raise
            with _lock:
                known, _CPU.failed = _CPU.failed, True
            if not known:
                remedy = "set TORCHSKETCH_KERNELS=torch to choose it without this warning"
                message = f"{error}. The slower, portable path gives the same results; {remedy}"
                warn(message, RuntimeWarning)
        return function(*args, **keywords)

    return cast(Function, call)


@falling_back
def multiply(matrix: Matrix, x: Tensor, seed: Tensor, span: Span) -> Tensor:
    """`Backend.multiply`, for any x and under any autocast."""
    if x.numel() == 0 or span.n == 0 or x.is_meta or x._is_zerotensor():
        return x.new_zeros(x.shape[0], span.n if span.transpose else matrix.m, x.shape[2])
    if torch.is_autocast_enabled(x.device.type):
        with torch.autocast(x.device.type, enabled=False):
            return multiply(matrix, x, seed, span)
    return backend_for(x).multiply(matrix, x, seed, span)
