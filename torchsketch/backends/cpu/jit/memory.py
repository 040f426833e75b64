"""Handing tensors to kernels, and memory for their results."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

Buffer = np.ndarray[Any, Any]
_NUMPY = {torch.float32: np.float32, torch.float64: np.float64, torch.int64: np.int64}
_HALVES = {torch.bfloat16: torch.int16, torch.float16: torch.uint16}


def buffer(tensor: Tensor) -> Buffer:
    """A flat array that starts where the tensor does, so one compiled kernel serves every layout.

    The kernel reaches the elements through strides that the caller passes.
    """
    if tensor._is_zerotensor():  # Autograd's stand-in for zeros has strides, but no memory.
        ends = zip(tensor.shape, tensor.stride(), strict=True)
        return np.zeros(1 + sum(size * step for size, step in ends), _NUMPY[tensor.dtype])
    if tensor.dtype in _HALVES:
        tensor = tensor.detach().view(_HALVES[tensor.dtype])
    array = tensor.numpy(force=True)
    if array.flags.c_contiguous or array.size == 0:
        return array.reshape(-1)
    first: Any = (*[0] * (array.ndim - 1), slice(0, 1))
    return np.asarray(array[first])


def scratch(count: int, dtype: torch.dtype = torch.float64, zero: bool = False) -> Buffer:
    """Memory that starts on a cache line."""
    raw = (np.zeros if zero else np.empty)(count + 16, _NUMPY[dtype])
    start = -raw.ctypes.data % 64 // raw.itemsize
    return raw[start : start + count]


def allocate(shape: tuple[int, ...], dtype: torch.dtype, zero: bool = False) -> Tensor:
    """A new CPU tensor. Large ones come from NumPy, which asks for huge pages: fewer faults."""
    count = math.prod(shape)
    if count * dtype.itemsize < 1 << 22:
        return (torch.zeros if zero else torch.empty)(shape, dtype=dtype, device="cpu")
    return torch.from_numpy(scratch(count, dtype, zero).reshape(shape))


def lanewise(vector: Tensor) -> tuple[Tensor, int]:
    """A vector that can be loaded eight at a time, and how far to step for each row."""
    if vector.stride(0) == 0 and len(vector):
        return vector[0].repeat(8), 0
    return vector.contiguous(), 1
