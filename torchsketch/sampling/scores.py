"""How much each row matters: leverage, Lewis weights and well-conditioned bases."""

import math

import torch
from torch import Tensor

from .. import _inputs
from .._errors import ConvergenceWarning, RankWarning, warn
from .._inputs import Array
from .._transforms import eager, full_precision, inspect, opaque, tracked, with_value
from ..problem.basis import identity, kept_columns
from ..problem.solution import Stopping, default_tol
from ..problem.table import Table
from ..sketches import CauchySketch, OrliczEmbedding, Sketch
from .conditioning import exact_basis, exact_norms, spectrum, within_rank
from .sketching import sketch_table


def _prepare(A: Array) -> tuple[Tensor, Table, Stopping]:
    A = _inputs.matrix("A", A)
    inspect(lambda table: _inputs.require_finite("A", table), A)
    dtype = _inputs.at_least_single(A.dtype)
    stopping = Stopping(default_tol(dtype), data_eps=torch.finfo(dtype).eps)
    return A, Table.of(A.to(_inputs.host(A.device), dtype), dtype), stopping


def _ones(design: Table) -> Tensor:
    return design.values.new_ones((), dtype=design.dtype).expand(len(design.values), design.n)


def _no_targets(design: Table) -> Tensor:
    return _ones(design)[:, None][:, :0]


def lewis_step(weights: Tensor, leverage: Tensor, p: float) -> Tensor:
    """Toward w = the leverage of diag(w)^(1/2 - 1/p) A. A full step diverges for p < 2."""
    step = min(1.0, p / 2)
    return weights ** (1 - step) * leverage**step


def lewis_scale(weights: Tensor, p: float) -> Tensor:
    return torch.where(weights > 0, weights ** (0.5 - 1 / p), 0)


def _lewis(
    design: Table, rows: Tensor, p: float, stopping: Stopping, rounds: int, tol: float
) -> tuple[Tensor, Tensor, Tensor, float]:
    """Weights, the basis that they make orthonormal, its rank, and the last change."""
    first = exact_basis(design, rows, stopping)
    T, weights, change = within_rank(first), torch.ones_like(rows), 0.0
    padding = identity(T) * ~kept_columns(T, first.rank)
    for index in range(rounds):
        scale = rows * lewis_scale(weights, p)
        if index:  # The last basis is already close, so its Gram matrix is safe to factor.
            parts = [block @ T * scale[:, part, None] for part, block in design.blocks()]
            H = design.shards.total(sum((Q.mT @ Q for Q in parts), torch.zeros_like(T)))
            L = torch.linalg.cholesky_ex(H + padding).L
            T = torch.linalg.solve_triangular(L.mT, T, upper=True, left=False)
        leverage = (exact_norms(design, T) * scale) ** 2
        yardstick = weights.clamp_min(torch.finfo(T.dtype).tiny if p < 4 else 1 / design.all_rows)
        change = float(design.shards.max((leverage - weights).abs() / yardstick).max())
        weights = lewis_step(weights, leverage, p)
        if not change > tol or p == 2:
            return leverage, T, first.rank, 0.0
    return leverage, T, first.rank, change


def basis_map(
    design: Table, rows: Tensor, p: float, seed: int, stopping: Stopping
) -> tuple[Tensor, Tensor]:
    """X (G, d, d) such that diag(rows) A X is well conditioned in Lp, and the rank."""
    _, T, rank, _ = _lewis(design, rows, 2 if p == 1 else p, stopping, 30, 1e-2)
    if p > 1:
        return T, rank
    # Sohler and Woodruff: make a Cauchy sketch of order d log d rows orthonormal.
    m = math.ceil(4 * design.width * (1 + math.log(design.width)))
    with rows.device:
        sketch = CauchySketch(m, seed=seed)
    M = sketch_table(sketch, design, _no_targets(design), rows).nan_to_num(0, 0, 0) @ T
    R = torch.linalg.qr(torch.cat([M, identity(T) * ~kept_columns(T, rank)], 1), mode="r").R
    return torch.linalg.solve_triangular(R, T, upper=True, left=False), rank


@eager
def leverage_scores(A: Array, sketch: Sketch | None = None) -> Tensor:
    """The squared row norms (..., n) of an orthonormal basis of A's columns. They sum to its rank.

    With an L2 `sketch`, the basis is orthonormal for the sketch of A instead, and each score is
    within the sketch's distortion. Either way the scores are differentiable in A.

    >>> leverage_scores([[1.0, 0.0], [0.0, 1.0], [0.0, 1.0]]).round(decimals=6).tolist()
    [1.0, 0.5, 0.5]
    """
    A, design, stopping = _prepare(A)
    with full_precision(design.values.device):
        source = design
        if sketch is not None:
            oblivious = isinstance(sketch, Sketch) and not isinstance(sketch, OrliczEmbedding)
            if not oblivious or sketch.p != 2:
                raise ValueError(
                    f"sketch must be a GaussianSketch, SparseSketch, SRHT or FJLT, got {sketch!r}"
                )
            sketch.require_rows(design.width)
            source = Table(sketch_table(sketch, design, _no_targets(design), None), design.dtype)

        def find(values: Tensor) -> tuple[Tensor, Tensor]:
            table = source.holding(values, None)
            basis = exact_basis(table, _ones(table), stopping)
            return basis.T, basis.rank

        basis, rank = opaque(find, source.values)
        kept = kept_columns(basis, rank)
        T = basis * kept
        if sketch is not None:
            warn_if_rank_lost(design, _ones(design), rank, stopping)
        if tracked(A):
            parts = [block @ T for _, block in source.blocks()]
            L = torch.linalg.cholesky(sum((Q.mT @ Q for Q in parts), identity(T) * ~kept))
            T = with_value(T, torch.linalg.solve_triangular(L.mT, T, upper=True, left=False))
        scores = torch.cat([(block @ T).square().sum(-1) for _, block in design.blocks()], 1)
    return scores.reshape(A.shape[:-1]).to(A.device, A.dtype)


def warn_if_rank_lost(design: Table, w: Tensor, rank: Tensor, stopping: Stopping) -> None:
    """Warn if the `rank` of a sketch or sample is below the design's."""

    def check(values: Tensor, shift: Tensor | None, w: Tensor, rank: Tensor) -> list[Tensor]:
        if (rank < design.width).any():
            S, _, _, noise = spectrum(design.holding(values, shift), (w > 0).to(w.dtype), stopping)
            full = (2 * noise < S).sum(1)  # A direction this clear cannot be taken for noise.
            if rank[worst := (full - rank).argmax()] < full[worst]:
                warn(
                    f"the sketch has rank {int(rank[worst])} but A has rank {int(full[worst])}; "
                    "use more rows, a Coreset, or no sketch",
                    RankWarning,
                )
        return []

    opaque(check, design.values, design.shift, w, rank)


@eager
def lewis_weights(A: Array, p: float = 1) -> Tensor:
    """The Lp Lewis weights (..., n): the w that equal the leverage of diag(w)^(1/2 - 1/p) A.

    They sum to A's rank, and sampling rows by them preserves Lp norms (Cohen and Peng, "Lp Row
    Sampling by Lewis Weights"). They carry no gradient.
    """
    p = _inputs.real("p", p, 1)
    A, design, stopping = _prepare(A)
    tol = 1e-9 if design.dtype == torch.float64 else 1e-4

    def find(values: Tensor) -> list[Tensor]:
        table = design.holding(values, None)
        weights, _, _, change = _lewis(table, _ones(table), p, stopping, 1000, tol)
        if change > tol:
            message = f"Lewis weights for p={p:g} were still changing by {change:.1e}"
            warn(message, ConvergenceWarning)
        return [weights]

    with full_precision(design.values.device):
        weights: Tensor = opaque(find, design.values)[0]
    return weights.reshape(A.shape[:-1]).to(A.device, A.dtype)


@eager
def well_conditioned_basis(
    A: Array, p: float = 1, seed: int | None = None
) -> tuple[Tensor, Tensor]:
    """(U, X) with U = A @ X: a basis of A's columns that is well conditioned in Lp.

    p = 1 is Sohler and Woodruff's Cauchy construction, the only random one; p = 2 is orthonormal;
    any other p uses the Lewis weights. U has rank(A) columns. In a batch, members of lower rank
    end in zero columns. X carries no gradient, so U's is that of A @ X.
    """
    p = _inputs.real("p", p, 1)
    A, design, stopping = _prepare(A)
    bits = _inputs.seed_or_draw(seed if p == 1 or seed is not None else 0)

    def find(values: Tensor) -> list[Tensor]:
        table = design.holding(values, None)
        X, rank = basis_map(table, _ones(table), p, bits, stopping)
        return [X[..., : max(rank.tolist(), default=design.d)]]

    with full_precision(design.values.device):
        X = opaque(find, design.values)[0]
        U = design.times(X.mT).mT
    U, X = U.reshape(*A.shape[:-1], X.shape[-1]), X.reshape(*A.shape[:-2], *X.shape[1:])
    return U.to(A.device, A.dtype), X.to(A.device, A.dtype)
