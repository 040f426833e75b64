"""Newton's method's work on each row. Residuals enter as x = r / sigma, smoothed by mu."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._shards import Shards
from ..backends.interface import RowLoop
from ..losses.curves import Curve

Rowwise = Callable[..., tuple[Sequence[Tensor], Sequence[Tensor]]]
Each = Callable[..., tuple[list[Tensor], list[Tensor]]]
"""Applies a function to the rows of vectors. It returns new vectors, and ones to sum by weight."""


def _smooth(x: Tensor, mu: Tensor) -> Tensor:
    return torch.addcmul((mu * mu).clamp_min(torch.finfo(x.dtype).tiny), x, x).sqrt_()


class Rows:
    """A curve f over weighted rows."""

    def __init__(self, each: Each, curve: Curve, theta: Tensor) -> None:
        self.each, self.curve, self.theta = each, curve, theta

    def moments(self, r: Tensor, sigma: Tensor, mu: Tensor) -> list[Tensor]:
        """sum w f(x) and sum w f'(x) x."""

        def work(r: Tensor) -> tuple[list[Tensor], list[Tensor]]:
            size = _smooth(r / sigma, mu / sigma)
            return [], [
                self.curve.value(size, self.theta),
                self.curve.slope(size, self.theta) * size,
            ]

        return self.each(work, r)[1]

    def along(self, r: Tensor, u: Tensor, t: Tensor, sigma: Tensor, mu: Tensor) -> list[Tensor]:
        """At x - t u: sum w f and sum w f' u."""

        def work(r: Tensor, u: Tensor) -> tuple[list[Tensor], list[Tensor]]:
            x = torch.addcmul(r / sigma, t, u, value=-1)
            size = _smooth(x, mu / sigma)
            fall = self.curve.slope(size, self.theta) * x / size * u
            return [], [self.curve.value(size, self.theta), fall]

        return self.each(work, r, u)[1]

    def expand(
        self, r: Tensor, y: Tensor, b: Tensor, sigma: Tensor, mu: Tensor, trust: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Each row's slope, and its curvature as tempered by the dual estimate y.

        The sums are `moments`, then those of the rounding in f, of f'^2 and of x^2.
        """
        curve, theta = self.curve, self.theta

        def work(r: Tensor, y: Tensor, b: Tensor) -> tuple[list[Tensor], list[Tensor]]:
            x = r / sigma
            size = _smooth(x, mu / sigma)
            pull, bend, cosine = curve.slope(size, theta), curve.curvature(size, theta), x / size
            doubt = torch.addcmul(pull, y.clamp(-pull, pull), trust * cosine, value=-1)
            bend = bend.addcmul(doubt, (1 / size - bend / pull).nan_to_num(0, 0, 0).clamp_min(0))
            rounding = pull * (b.abs() + (b - r).abs())
            sums = [curve.value(size, theta), pull * size, rounding, pull * pull, size * size]
            return [pull * cosine, bend], sums

        return self.each(work, r, y, b)

    def duality(self, r: Tensor, y: Tensor, shrink: Tensor) -> list[Tensor]:
        """sum w f*(shrink y) and sum w y r."""
        return self.each(
            lambda r, y: ([], [self.curve.conjugate(shrink * y, self.theta), y * r]), r, y
        )[1]


class FusedRows(Rows):
    """`Rows` for one tall problem, with each method as one of a back end's loops."""

    def __init__(self, loop: RowLoop, shards: Shards) -> None:
        self.loop, self.shards = loop, shards

    def _run(
        self, name: str, vectors: list[Tensor], *numbers: Tensor | float
    ) -> tuple[list[Tensor], list[Tensor]]:
        sums, *made = self.loop(name, [v[0, 0] for v in vectors], [float(v) for v in numbers])
        return [v[None, None] for v in made], list(self.shards.total(sums).view(5, 1, 1, 1))

    def moments(self, r: Tensor, sigma: Tensor, mu: Tensor) -> list[Tensor]:
        return self._run("along", [r, r], 0, sigma, mu, 0)[1][:2]

    def along(self, r: Tensor, u: Tensor, t: Tensor, sigma: Tensor, mu: Tensor) -> list[Tensor]:
        return self._run("along", [r, u], t, sigma, mu, 0)[1][0:3:2]

    def expand(
        self, r: Tensor, y: Tensor, b: Tensor, sigma: Tensor, mu: Tensor, trust: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        return self._run("expand", [r, y, b], 0, sigma, mu, trust)

    def duality(self, r: Tensor, y: Tensor, shrink: Tensor) -> list[Tensor]:
        return self._run("duality", [r, y], shrink, 1, 0, 0)[1][:2]
