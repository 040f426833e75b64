"""The counter-based generator and the hot loops.

Each loop exists twice: in `cpu/` as a numba kernel, and in plain PyTorch for every other device.
numba is not imported until a CPU tensor needs it.
"""

import os

from torch import Tensor

from .cpu.jit import threads  # noqa: F401  # It must be loaded before any fork, to notice one.


def use_kernels(tensor: Tensor) -> bool:
    """Whether work on `tensor` goes to the numba kernels rather than the portable path."""
    choice = os.environ.get("TORCHSKETCH_KERNELS") or "auto"
    if choice not in ("auto", "numba", "torch"):
        raise ValueError(f"TORCHSKETCH_KERNELS must be 'auto', 'numba' or 'torch', got {choice!r}")
    return choice != "torch" and tensor.is_cpu and type(tensor).__name__ != "FakeTensor"
