"""The counter-based generator, and the hot loops behind one interface."""

import os

import torch
from torch import Tensor

from .cpu import CPU
from .interface import Backend, Matrix, RowLoop, TablePasses
from .portable.sketches import Span

__all__ = ["Backend", "Matrix", "RowLoop", "Span", "TablePasses", "backend_for", "multiply"]

_PORTABLE, _CPU = Backend(), CPU()


def backend_for(tensor: Tensor) -> Backend:
    """The one place where a back end is chosen."""
    choice = os.environ.get("TORCHSKETCH_KERNELS") or "auto"
    if choice not in ("auto", "numba", "torch"):
        raise ValueError(f"TORCHSKETCH_KERNELS must be 'auto', 'numba' or 'torch', got {choice!r}")
    compiled = choice != "torch" and tensor.is_cpu and type(tensor).__name__ != "FakeTensor"
    return _CPU if compiled else _PORTABLE


def multiply(matrix: Matrix, x: Tensor, seed: Tensor, span: Span) -> Tensor:
    """`Backend.multiply`, for any x and under any autocast."""
    if x.numel() == 0 or span.n == 0 or x.is_meta:
        return x.new_zeros(x.shape[0], span.n if span.transpose else matrix.m, x.shape[2])
    if torch.is_autocast_enabled(x.device.type):
        with torch.autocast(x.device.type, enabled=False):
            return multiply(matrix, x, seed, span)
    return backend_for(x).multiply(matrix, x, seed, span)
