"""From a stream's state to a weighted sample of its rows: section 5 of Sohler and Woodruff's paper.

In a well-conditioned basis, a row matters as much as it is long. Each level gives up the rows that
stand clear of the noise in its buckets. A row counts at the first level that recovers it, weighted
by the inverse of that level's rate; a row that none recovers counts if it is among the exact rows.
"""

import torch
from torch import Tensor

from .._kernels import generator, use_kernels
from .._kernels.levels import REPETITIONS, Layout
from ..losses import L1
from ..regression import regress
from ..sampling import lewis_weights, well_conditioned_basis


def _conditioner(rough: Tensor) -> Tensor:
    """X such that [A b] X is a well-conditioned basis of A beside a rough fit's residual."""
    A, b = rough[:, :-1], rough[:, -1]
    weights = lewis_weights(A)
    X = well_conditioned_basis(A * torch.where(weights > 0, weights**-0.5, 0)[:, None], 2)[1]
    residual = torch.cat([-regress(A, b, L1()).coef, b.new_ones(1)])
    X = torch.cat([torch.nn.functional.pad(X, (0, 0, 0, 1)), residual[:, None]], 1)
    # A perfect fit leaves only rounding in its residual, which must not be magnified into a signal.
    size = (rough @ X).abs().sum(0) + 1e-9 * (rough.abs() @ X.abs()).sum(0)
    return X / size.masked_fill(size == 0, 1)


def _heavy_rows(layout: Layout, level: int, state: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """The positions and estimates of the rows that a level recovers. `basis` is state @ X."""
    start, count = layout.table(level, 0)[0], REPETITIONS * layout.buckets
    norms = basis.norm(dim=1)
    # With this share of buckets flagged, few positions meet a flag in every repetition by chance.
    share = min(0.1, (0.02 * layout.buckets / layout.cutoffs[level]) ** (1 / (REPETITIONS - 1)))
    ranked = norms[start : start + count].sort(descending=True).values
    cut = ranked[int(share * count)].clamp_min(1e-10 * ranked[0]) * (1 + 1e-6)
    if use_kernels(state):
        from .._kernels.cpu.levels import candidates

        position = candidates(layout, level, norms > cut)
    else:
        position = layout.candidates(level, norms > cut)
    rows, bits = (
        torch.stack(v, 1)
        for v in zip(*(layout.bucket(level, r, position) for r in range(REPETITIONS)), strict=True)
    )
    signs = generator.sign(bits, state.dtype)[..., None]
    seen = basis[rows] * signs
    median = seen.median(1, keepdim=True).values
    distance, nearest = (seen - median).norm(dim=2).topk(3, largest=False)
    size = median[:, 0].norm(dim=1)
    clear = (size > 2 * cut) & (distance[:, -1] < 0.6 * size)
    estimate = (state[rows] * signs).take_along_dim(nearest[..., None], 1).mean(1)
    return position[clear], estimate[clear]


def recover(layout: Layout, state: Tensor) -> tuple[Tensor, Tensor]:
    """Rows of [A b] and their weights."""
    rows = state[layout.exact_start : layout.exact_start + layout.exact].clone()
    weights = rows.new_full((layout.exact,), layout.positions / layout.exact)
    if not layout.cutoffs:
        return rows, weights
    basis = state @ _conditioner(state[: layout.rough])
    taken = torch.zeros(0, dtype=torch.int64, device=state.device)
    found, rates = rows[:0], weights[:0]
    for level, cutoff in enumerate(layout.cutoffs):
        position, estimate = _heavy_rows(layout, level, state, basis)
        again = torch.isin(position, taken)
        # A later level sees a row with less noise, so its estimate replaces the earlier one.
        order = taken.argsort()
        found[order[torch.searchsorted(taken[order], position[again])]] = estimate[again]
        taken, found = torch.cat([taken, position[~again]]), torch.cat([found, estimate[~again]])
        rates = torch.cat(
            [rates, rates.new_full((len(taken) - len(rates),), layout.positions / cutoff)]
        )
    known = taken < layout.exact
    weights[taken[known]] = rates[known]
    return torch.cat([rows, found[~known]]), torch.cat([weights, rates[~known]])
