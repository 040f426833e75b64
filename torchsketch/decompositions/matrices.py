"""What the matrix decompositions share: one matrix at a time, dense or sparse."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .. import _inputs
from .._inputs import Array
from .._nested import is_nested, nest, tasks
from .._transforms import full_precision, inspect
from ..problem.passes import draws
from ..problem.table import Table


class Matrix:
    """One matrix, with products from either side."""

    def __init__(self, A: Tensor) -> None:
        self.A, self.rows = A, Table.of(A, A.dtype)
        self.columns = Table.of(A.t(), A.dtype)
        self.n, self.d = A.shape
        self.sparse = self.rows.pattern is not None

    def times(self, right: Tensor) -> Tensor:
        return self.rows.times(right.T[None])[0].T

    def after(self, left: Tensor) -> Tensor:
        """left @ A."""
        return self.columns.times(left[None])[0]

    def leading(self, k: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """The truncated SVD (U, S, V^T), by randomised subspace iteration."""
        width = min(self.n, self.d, 2 * k + 10)
        start = draws("gaussian", self.rows.values, width, self.d, 0, seed, 0)
        Q = torch.linalg.qr(self.times(start)).Q
        for _ in range(2):
            Q = torch.linalg.qr(self.times(torch.linalg.qr(self.after(Q.T).T).Q)).Q
        U, S, Vh = torch.linalg.svd(self.after(Q.T), full_matrices=False)
        return Q @ U[:, :k], S[:k], Vh[:k]


def pinv(M: Tensor, power: float = 0.85) -> Tensor:
    """The pseudo-inverse, without singular values under eps^`power` of the largest."""
    cut = M.new_full((), torch.finfo(M.dtype).eps ** power)
    # Given a number instead of a tensor, torch would make it a float64 one.
    return torch.linalg.pinv(M, atol=cut * 0, rtol=cut)  # type: ignore[no-any-return]


def read(A: Array, k: int) -> tuple[Tensor, int, tuple[int, int]]:
    """The checked matrices and rank, and their shape: with a nested A, that of the shortest."""
    if is_nested(A):
        tables = [read(table, k) for table in tasks("A", A)]
        return A, tables[0][1], min(shape for *_, shape in tables)
    A = _inputs.matrix("A", A)
    k = _inputs.integer("the rank k", k, 1, min(A.shape[-2:]))
    inspect(lambda table: _inputs.require_finite("A", table), A)
    return A, k, A.shape[-2:]


def each_matrix(A: Tensor, decompose: Callable[[Tensor], Sequence[Tensor]]) -> list[Tensor]:
    """Decompose each matrix of a batch, in at least single precision, and stack the results.

    Only the first result has a row for each of A's, so for a nested A it alone is nested.
    """
    if A.is_nested:
        found = (each_matrix(_inputs.floating(table), decompose) for table in A.unbind())
        first, *rest = zip(*found, strict=True)
        return [nest(first, A), *map(torch.stack, rest)]
    wide, batch = A.to(_inputs.host(A.device), _inputs.at_least_single(A.dtype)), A.shape[:-2]
    with full_precision(wide.device):
        if not batch:
            results = list(decompose(wide.to_sparse_coo() if A.layout != torch.strided else wide))
        else:
            members = list(wide.flatten(0, -3)) or [wide.new_zeros(A.shape[-2:])]
            fields = zip(*map(decompose, members), strict=True)
            results = [torch.stack(f)[: batch.numel()].reshape(*batch, *f[0].shape) for f in fields]
    return [out.to(A.device, A.dtype if out.is_floating_point() else None) for out in results]
