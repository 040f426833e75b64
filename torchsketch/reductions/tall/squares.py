"""Tall least squares: a preconditioner, then refinement on the true residual.

Well-conditioned tables take their preconditioner from the Gram matrix, in float32 if that is
accurate enough, and each pass then gains many digits. The rest take it from a sparse sketch and
solve for each correction by conjugate gradients, as Blendenpik does. Either way the last correction
comes from the true residual, which makes the result as accurate as QR's.
"""

import torch
from torch import Tensor

from ...problem.basis import Basis, identity
from ...problem.passes import Passes
from ...problem.problem import Solution, Stopping, relative_gap
from ...regression.task import Task
from ...sampling.conditioning import sketched_basis
from .common import not_finite, roots

NNZ = 4


def _gram(task: Task, dtype: torch.dtype) -> Tensor:
    """A^T diag(w) A, as products of column panels on and above the diagonal."""
    design, w = task.design, task.w[0]
    width, uniform = design.width, w.stride(0) == 0
    panel = width if width < 192 else 128
    H = w.new_zeros(width, width)
    for rows, block in design.blocks(2**19, least=2048):
        Z = block[0].to(dtype) if uniform else (block[0] * w[rows, None].sqrt()).to(dtype)
        for j in range(0, width, panel):
            H[j : j + panel, j:] += Z[:, j : j + panel].T @ Z[:, j:]
    H = design.shards.total(H * w[:1].sum() if uniform else H).triu()
    return H + H.triu(1).T


def _factored(task: Task, H: Tensor, error: float, rank_tol: float) -> Basis | None:
    """The basis from a Gram matrix with that relative `error`, if it is sure to be a good one."""
    H = H if task.ridge is None else H + torch.diag(task.ridge[0])
    scale = H.diagonal().rsqrt()
    R, failed = torch.linalg.cholesky_ex(H * scale * scale[:, None], upper=True)
    inverse = torch.linalg.solve_triangular(R, identity(R), upper=True)
    # The norm of H's inverse is at most its largest row sum.
    growth = (inverse @ inverse.T).abs().sum(1).max()
    lost = 0 * growth
    if task.design.shift is not None:  # A column may be little more than its offset's rounding.
        mass = task.design.shards.total(task.w.sum())
        lost = (task.design.shift[0] * scale).abs().max() * mass.sqrt()
    safe = (failed == 0) & (growth * error * len(H) ** 0.5 < 1e-2)
    if not safe & (growth.sqrt() * (1 + lost) * rank_tol < 0.1):
        return None
    V, rank = torch.diag(scale)[None], torch.full((1,), len(H), device=H.device)
    return Basis(V[:, :0], R[None], V, rank, scale[:, None] * inverse[None])


def _gram_basis(task: Task, stopping: Stopping) -> Basis | None:
    design = task.design
    n, width = design.all_rows, design.width
    if design.pattern is not None:
        return None
    rank_tol, types = stopping.rank_tol(n, width, design.dtype), [design.dtype]
    if width >= 96 and n >= 32 * width:
        # The Gram matrix is the main cost, so ask a few rows whether it will be of use.
        index = torch.arange(0, n, n // (4 * width), device=task.b.device)[None]
        rows = design.pick(index)[0] * design.pick_from(task.w, index)[0, :, None].sqrt()
        H = rows.T @ rows * (n / index.shape[1])
        options = dict.fromkeys([torch.float32, design.dtype])
        types = [t for t in options if _factored(task, H, torch.finfo(t).eps, rank_tol)]
    for dtype in types:
        H, info = _gram(task, dtype), torch.finfo(dtype)
        in_range = bool(H.diagonal().min() > n * info.tiny / info.eps)
        if in_range and (basis := _factored(task, H, 4 * info.eps, rank_tol)):
            return basis
    return None


def _conjugate_gradients(
    task: Task, passes: Passes, T: Tensor, g: Tensor, gain: float, most: int
) -> tuple[Tensor, int]:
    """Solve T^T (A^T W A + ridge) T z = g until the residual has shrunk by `gain`."""
    z, p, size = torch.zeros_like(g), g, (g * g).sum(1, keepdim=True)
    target, nothing = gain**2 * size, g.new_zeros(()).expand_as(task.b[0])
    for iteration in range(1, most + 1):
        x = p @ T.T
        pushed = -passes.normal(x, nothing, task.w[0])[:, :-1]
        pushed = (pushed if task.ridge is None else pushed + task.ridge * x) @ T
        length = torch.where(size > target, size / (p * pushed).sum(1, keepdim=True), 0)
        z, g = z + length * p, g - length * pushed
        size, previous = (g * g).sum(1, keepdim=True), size
        if not (size > target).any():
            return z, iteration
        p = g + (size / previous).nan_to_num(0) * p
    return z, most


def solve(task: Task, passes: Passes, stopping: Stopping) -> Solution:
    """One table's fits."""
    design, b, w = task.design, task.b[0], task.w[0]
    n, eps = design.all_rows, torch.finfo(b.dtype).eps
    basis, stretch = _gram_basis(task, stopping), 2.0
    sketched = basis is None
    if basis is None:
        m = max(8 * design.width, min(n // 16, 64 * design.width))
        basis = sketched_basis(passes, roots(w), task.ridge, stopping, m, NNZ)
        # With S the sketch, r - S^T S A T g is a feasible dual point, and norm(S)^2 is at most
        # the number of entries in S's fullest row.
        stretch = 2 * 8 * n / m + 100
    if basis is None:
        return not_finite(task)
    T, units = basis.T[0, :, : int(basis.rank)], basis.V[0].sum(1)

    def visit(x: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient in the basis, and the squared objective."""
        sums = passes.normal(x, b, w)
        g, squares = sums[:, :-1], sums[:, -1]
        if task.ridge is not None:
            g, squares = g - task.ridge * x, squares + (task.ridge * x * x).sum(1)
        return (g @ T).nan_to_num(0, 0, 0), squares

    x, iterations = b.new_zeros(len(b), design.width), 0
    g, squares = visit(x)
    scale, previous = squares.sqrt(), torch.full_like(squares, torch.inf)
    while True:
        size, value = g.norm(dim=1), squares.sqrt()
        # Rounding in A x follows the size of its terms, which may cancel.
        noise = 4 * eps * (scale + (x / units).norm(dim=1))
        floor = (squares - stretch * (size - noise).clamp_min(0) ** 2).clamp_min(0).sqrt()
        gap = relative_gap(value - floor, value, noise)
        stopping.report(iterations, float(gap.max()))
        # A Gram basis has one more correction to make, which will shrink as the last one did.
        left = size if sketched or iterations == 0 else size * size / previous
        done = (gap <= stopping.tol) & ((left <= eps * scale) | (not stopping.polish))
        if (done | (size > previous / 4) | (size == 0)).all() or iterations >= stopping.max_iter:
            break
        step, used = g, 1
        if sketched:
            gain, most = eps**0.5 if stopping.polish else 1e-2, stopping.max_iter - iterations
            step, used = _conjugate_gradients(task, passes, T, g, gain, most)
        step = torch.nn.functional.pad(step, (0, design.width - T.shape[1]))
        x, previous, iterations = x + basis.coefficients(step[None])[0], size, iterations + used
        g, squares = visit(x)
    if not sketched:
        x = x + g @ T.T
        if (size * size > eps * squares).any():  # Or else the objective does not change.
            value = visit(x)[1].sqrt()
    x, value, gap = x + 0 * squares[:, None], value + 0 * squares, gap + 0 * squares  # NaN spreads.
    count = torch.full((1, len(b)), iterations, device=b.device)
    return Solution(x[None], value[None], gap[None], count, basis.T, basis.rank)
