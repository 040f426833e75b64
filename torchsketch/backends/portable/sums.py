"""Sums by index that come out the same on every run."""

import torch
from torch import Tensor


def add_at(out: Tensor, dim: int, index: Tensor, values: Tensor) -> Tensor:
    """`out.index_add_`. On CUDA that adds in any order, whereas `index_put_` sorts the indices."""
    if out.is_cpu and not torch.are_deterministic_algorithms_enabled():
        return out.index_add_(dim, index, values)
    out.movedim(dim, 0).index_put_((index,), values.movedim(dim, 0), accumulate=True)
    return out
