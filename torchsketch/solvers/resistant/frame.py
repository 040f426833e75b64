"""Coordinates and a sample of rows that outliers in A, however large, do not spoil."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...backends import generator
from ...losses.form import uniform
from ...problem.basis import Basis, kept_columns, orthonormalise
from ...problem.problem import Problem
from ...problem.solution import EPS, Stopping
from ...problem.table import Table
from ...sampling.conditioning import exact_basis
from .descent import Rows, block_entries
from .subsets import INDEPENDENT, Sample, draw

PROBE = 127
"""Rows from which each column's centre and typical size are taken."""
LEAST_SAMPLE, ROWS_A_TERM = 2048, 40
TINY = 1e-150


def uniforms(seed: int, stream: int, *shape: int, device: torch.device) -> Tensor:
    index = torch.arange(math.prod(shape), device=device)
    bits = generator.child(generator.root(seed, stream), index)
    return ((generator.field(bits, 0, 40).double() + 0.5) * 2.0**-40).view(shape)


def _spread(w: Tensor, count: int, seed: int, stream: int) -> Tensor:
    """One row from each of `count` equal shares of the weight."""
    places = uniforms(seed, stream, count, device=w.device) + torch.arange(count, device=w.device)
    shares = (places / count).expand(len(w), -1)
    return (shares * w.shape[1]).long() if uniform(w) else draw(w, shares)


class Frame(NamedTuple):
    rows: Rows
    """With the table centred on its medians, if it has an intercept."""
    basis: Basis
    """Of the table with its longest rows shortened, so that no one row decides the rank."""
    target: Tensor
    """(G, 1, 1): half the weight that is left after one row for each fitted term."""
    typical: Tensor
    """(G, 1, p): the median size of each column's non-zeros, or 0 if none was seen."""
    rare: Tensor
    """(G, p): the columns that are zero in much of the table, as dummies are."""
    sample: Sample
    lift: Tensor
    """(G, p, p): from the sample's coordinates to coefficients. Past its rank, the directions that
    the sample does not see."""

    @property
    def whole(self) -> bool:
        return self.sample.Q.shape[1] == self.rows.table.n

    def floor(self, x: Tensor) -> Tensor:
        """The rounding of a typical row's residual."""
        return 16 * EPS * (self.typical * x.abs()).sum(-1, keepdim=True) + TINY


def _centred(table: Table, index: Tensor) -> tuple[Table, Tensor, Tensor]:
    """The table, its columns' typical sizes, and which are rare."""
    if table.intercept and table.shift is not None:
        # The usual shift is from too few rows to survive many outliers.
        plain = replace(table, intercept=False).take(index).nan_to_num(0, 0, 0)
        table = replace(table, shift=pad(plain.sort(1).values[:, PROBE // 2], (0, 1)))
    probe = table.take(index).nan_to_num(0, 0, 0)
    zeros = (probe == 0).sum(1, keepdim=True)
    typical = probe.abs().sort(1).values.gather(1, (zeros + PROBE - 1) // 2)
    return table, typical, zeros[:, 0] > PROBE // 3


def _scales(table: Table, typical: Tensor, w: Tensor) -> Tensor:
    inverse, scales = torch.where(typical > 0, 1 / typical, 0), torch.empty_like(w)
    for part, block in table.blocks(block_entries(table)):
        lengths = (block * inverse).norm(dim=2).nan_to_num(0, 0, 0) / (4 * table.width**0.5)
        scales[:, part] = (w[:, part] > 0) / lengths.clamp_min(1)
    return scales


def shortening(problem: Problem, seed: int) -> Tensor:
    """Factors (G, n) that leave no row over four times a typical one's length; 0 without weight."""
    table, typical, _ = _centred(problem.table, _spread(problem.w, PROBE, seed, 0))
    return _scales(table, typical, problem.w)


def _sampled(rows: Rows, index: Tensor, scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Those rows in a basis of their own, its rank, and the lift from it."""
    Q, length = (rows.table.take(index) @ rows.T).nan_to_num(0, 0, 0), index.shape[1] ** 0.5
    short, floors = Q * scales.gather(1, index)[..., None], torch.full_like(Q[:, 0], length)
    own = orthonormalise(short, None, INDEPENDENT, floors, False)
    T = own.T * length
    return Q @ T * kept_columns(T, own.rank), own.rank, rows.T @ T


def survey(problem: Problem, stopping: Stopping, seed: int) -> Frame:
    b, w, mass = problem.b, problem.w, problem.w.sum(1)[:, None, None]
    table, typical, rare = _centred(problem.table, probe := _spread(w, PROBE, seed, 0))
    scales = _scales(table, typical, w)
    basis = exact_basis(table, scales, stopping, block_entries(table))
    T = basis.T * kept_columns(basis.T, basis.rank) * scales.norm(dim=1)[:, None, None]
    rows, target = Rows(table, T, b, w[:, None]), (mass - basis.rank[:, None, None]) / 2
    level = table.pick_from(b, probe[:, None]).abs().sort(2).values[..., PROBE // 2, None]
    floor = 64 * EPS * level.nan_to_num(0, 0, 0) + TINY
    if table.n <= (size := max(LEAST_SAMPLE, ROWS_A_TERM * table.width)):
        Q, rank, lift, share = (table.block() @ T).nan_to_num(0, 0, 0), basis.rank, T, target
    else:
        Q, rank, lift = _sampled(rows, index := _spread(w, size, seed, 1), scales)
        b, w, share = (
            table.pick_from(b, index[:, None]),
            w.new_ones(index.shape),
            target * size / mass,
        )
        del scales
        rows = rows._replace(
            space=rows.b.new_empty(rows.b.shape) if table.pattern is None else None
        )
    sample = Sample(Q, b.nan_to_num(0, 0, 0), w.contiguous(), rank, share, floor)
    return Frame(rows, basis, target, typical, rare, sample, lift)
