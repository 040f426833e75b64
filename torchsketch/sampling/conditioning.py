"""Well-conditioned coordinates for a design's columns, exactly or from a sketch."""

import torch
from torch import Tensor

from ..backends.generator import root
from ..problem.basis import Basis, kept_columns, orthonormalise
from ..problem.passes import Passes, draws
from ..problem.problem import Stopping
from ..problem.table import Table


def _basis(design: Table, M: Tensor, rows: Tensor, ridge: Tensor | None, tol: float) -> Basis:
    if ridge is not None:
        M = torch.cat([M, torch.diag_embed(ridge.sqrt())], 1)
    floor = None
    if design.shift is not None:
        floor = (
            design.shift.abs() * design.shards.total(rows.norm(dim=-1, keepdim=True) ** 2).sqrt()
        )
    return orthonormalise(M, tol, floor, form_q=False)


def exact_basis(design: Table, rows: Tensor, stopping: Stopping) -> Basis:
    """The basis of every table, with its rows scaled by `rows` (G, n), by QR a block at a time.

    Entries that are not finite count as zero.
    """
    R = rows.new_zeros(len(rows), 0, design.width)
    for part, block in design.blocks(least=8 * design.width):
        R = torch.linalg.qr(R, mode="r").R if R.shape[1] else R
        R = torch.cat([R, (block * rows[:, part, None]).nan_to_num(0, 0, 0)], 1)
    if design.shards.group is not None:
        R = design.shards.gather(torch.linalg.qr(R, mode="r").R, 1)
    return _basis(design, R, rows, None, stopping.rank_tol(design.all_rows, design.width, R.dtype))


def exact_norms(design: Table, T: Tensor, p: float = 2) -> Tensor:
    """The Lp norm (G, n) of each row times T."""
    return torch.cat([(block @ T).norm(p, dim=-1) for _, block in design.blocks()], 1)


def estimated_norms(passes: Passes, T: Tensor, seed: int = 0, directions: int = 8) -> Tensor:
    """The norm of each row times T (d, k), to within about 1 / sqrt(2 `directions`)."""
    if T.shape[1] > directions:
        T = T @ draws("gaussian", T, directions, T.shape[1], 0, seed, 1) / directions**0.5
    return passes.norms(T)


def sketched_basis(
    passes: Passes,
    rows: Tensor,
    ridge: Tensor | None,
    stopping: Stopping,
    m: int = 0,
    nnz: int = 2,
    seed: int = 0,
) -> Basis | None:
    """The basis of one table with its rows scaled by `rows` (n), from a sparse sketch of it.

    None if the table is not finite. Lost rank is checked against the rows, so it is never invented.
    """
    design = passes.design
    m = -(-max(m, 8 * design.width, 512) // 8) * 8
    tol = stopping.rank_tol(design.all_rows, design.width, design.dtype)
    for attempt, entries in enumerate((nnz, 8, 8)):
        M = passes.sketch(root(seed, 8 + attempt), m << attempt, entries, rows) * entries**-0.5
        if not M.isfinite().all():
            return None
        basis = _basis(design, M[None], rows[None], ridge, tol)
        null = basis.T[0, :, int(basis.rank) :]
        if null.shape[1] == 0:
            break
        # In these units a null vector has norm 1 against columns of norm 1.
        null = null / (null / basis.V[0].sum(1, keepdim=True)).norm(dim=0)
        left = (estimated_norms(passes, null, seed) * rows).square().sum()
        if design.shards.total(left) <= (100 * tol) ** 2 * null.shape[1]:
            break
    return basis


def within_rank(basis: Basis) -> Tensor:
    """T with zeros for its null vectors."""
    return basis.T * kept_columns(basis.T, basis.rank)
