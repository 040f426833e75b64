"""A random orthogonal matrix of any size n, as a few steps. Seeds are stored data: none may change.

A step takes a window of p coordinates, for p the largest power of two within n, and applies random
signs, the orthonormal Hadamard transform, and random signs again. If p is n, one step does it all.
Otherwise there are four: on the first p and the last p, which overlap, and then on the first and
the last p of the order that lists the even coordinates before the odd ones.

The sign of a window's entry i is bit i mod 64 of `child(subkey(key, j), i // 64)`, where j is twice
the step's number before the transform, and one more after it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._inputs import at_least_single
from .. import generator
from .sketches import butterflies


class Step(NamedTuple):
    start: int
    dealt: bool
    """Whether the window is in the order that has the even coordinates first."""
    before: int
    after: int
    """The numbers of its two sets of signs."""


def window(n: int) -> int:
    return 1 << (n.bit_length() - 1)


def steps(n: int, transpose: bool) -> list[Step]:
    starts = [0] if n == window(n) else [0, n - window(n)] * 2
    found = [Step(start, k >= 2, 2 * k, 2 * k + 1) for k, start in enumerate(starts)]
    return (
        [Step(*step[:2], step.after, step.before) for step in found[::-1]] if transpose else found
    )


def rotate(x: Tensor, key: Tensor, transpose: bool) -> Tensor:
    """Along axis 1 of (batch, n, d)."""
    n, dtype = x.shape[1], at_least_single(x.dtype)
    plan, size, evens = steps(n, transpose), window(n), (n + 1) // 2
    sets, words, bits = (
        torch.arange(v, device=x.device) for v in (2 * len(plan), -(-size // 64), 64)
    )
    hashes = generator.child(generator.child(key, sets)[:, None], words)
    out = x.to(dtype, memory_format=torch.contiguous_format, copy=True)
    for start, dealt, before, after in plan:
        views = [out[:, start : start + size]]
        if dealt:
            views = [out[:, 2 * start :: 2], out[:, 1 : 2 * (start + size - evens) + 1 : 2]]
        first, last = (
            generator.sign(hashes[j, :, None] >> bits, dtype, 0).view(-1, 1)[:size]
            for j in (before, after)
        )
        mixed = butterflies(torch.cat(views, 1).mul_(first)).mul_(last * size**-0.5)
        for view, part in zip(views, mixed.split([v.shape[1] for v in views], 1), strict=True):
            view.copy_(part)
    return out
