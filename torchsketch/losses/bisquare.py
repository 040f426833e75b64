"""Tukey's bisquare, rho(u) = 1 - (1 - u^2)^3 up to abs(u) = 1, and 1 beyond, at u = r / theta.

It is not convex, so it is no `Loss`: only an MM fit takes it.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._shards import LOCAL, Shards
from .._transforms import readable, tracked
from ..backends import backend_for, falling_back
from .form import Expansion, Form, Known, weighted

BREAKDOWN = 1.54764
"""Theta over the scale at which normal errors have a mean rho of 1/2."""
_CHUNK = 2**15


@functools.lru_cache(64)
def tuning(efficiency: float) -> float:
    """Theta over the scale at which a fit has this efficiency, under normal errors."""
    if efficiency == 0.95:
        return 4.685061  # The customary figure. The root is larger by one part in a million.
    (nodes, weights), low, high = np.polynomial.legendre.leggauss(96), 1.0, 1e6
    for _ in range(60):
        c = math.sqrt(low * high)
        z = nodes * (reach := min(c, 9.0))
        mass, room = weights * reach * np.exp(-z * z / 2) / math.sqrt(2 * math.pi), 1 - (z / c) ** 2
        found = (mass @ (room * (5 * room - 4))) ** 2 / (mass @ (z * z * room**4))
        low, high = (c, high) if found < efficiency else (low, c)
    return c


def squared(r: Tensor, theta: Tensor) -> Tensor:
    """u^2, up to 1."""
    return (r / theta).clamp(-1, 1).square()


def pieces(*vectors: Tensor) -> list[tuple[Tensor, ...]]:
    """Vectors over the same rows, in parts that stay in a CPU's cache."""
    size = _CHUNK if vectors[0].is_cpu else 2**9 * _CHUNK
    return list(zip(*(v.split(size, -1) for v in vectors), strict=True))


@falling_back
def moments(r: Tensor, w: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """sum w rho, and minus its derivative in log theta."""
    plain = r.ndim == 3 and readable(r) and not tracked(r, w, theta)
    if plain and (found := backend_for(r).bisquare_moments(r, w, theta)):
        return found[0], found[1]
    level = pace = r.new_zeros(())
    for part, weights in pieces(r, w):
        u2 = squared(part, theta)
        kept = (1 - u2).square()
        # This form of rho keeps its digits near 0.
        level = level + weighted(weights, u2 * (kept + (2 - u2)))
        pace = pace + weighted(weights, u2 * kept)
    return level, 6 * pace


@dataclass(frozen=True)
class Bisquare(Form):
    """sum w rho(r / theta)."""

    def value(self, r: Tensor, w: Tensor, theta: Tensor, shards: Shards = LOCAL) -> Tensor:
        return moments(r, w, theta)[0] + 0 * r.detach().sum(-1, keepdim=True)  # NaN spreads.

    def expand(self, r: Tensor, w: Tensor, theta: Tensor, known: Known) -> Expansion:
        u = (r / theta).clamp(-1, 1)
        room = 1 - u * u
        common = 6 * w / theta * room
        return Expansion(common * room * u, common / theta * (5 * room - 4))
