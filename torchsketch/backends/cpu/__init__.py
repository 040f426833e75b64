"""numba kernels for CPU tensors. Each is imported, and numba with it, on its first use."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..generator import root
from ..interface import Backend, Matrix, RowLoop, Span, TablePasses
from ..levels import Layout
from .jit import threads  # noqa: F401  # It must be loaded before any fork, to notice one.


class CPU(Backend):
    on_host = True

    def multiply(self, matrix: Matrix, x: Tensor, seed: Tensor, span: Span) -> Tensor:
        (kind, m, factor, parameter, stream), (scale, n, offset, transpose) = matrix, span
        key, x = root(int(seed), stream), x.resolve_neg()
        if kind == "sparse":
            from .sparse import sparse

            return sparse(x, key, scale, factor, m, int(parameter), n, offset, transpose)
        if kind in ("srht", "hadamard"):
            from .hadamard import srht

            return srht(x, key if kind == "srht" else None, factor, m, n, offset, transpose)
        from .dense import dense

        out = dense(x * factor if transpose else x, key, kind, m, parameter, n, offset, transpose)
        return out if transpose else out.mul_(factor)

    def ingest(
        self, layout: Layout, state: Tensor, index: Tensor, at: Tensor | None, A: Tensor, b: Tensor
    ) -> None:
        if not (layout.keys and state.is_contiguous()):
            return super().ingest(layout, state, index, at, A, b)
        from .levels import ingest

        return ingest(layout, state, index, at, A, b)

    def candidates(self, layout: Layout, level: int, heavy: Tensor) -> Tensor:
        from .levels import candidates

        return candidates(layout, level, heavy)

    def zeros_like(self, vector: Tensor) -> Tensor:
        from .jit.memory import allocate

        return allocate(tuple(vector.shape), vector.dtype, zero=True)

    def passes(self, A: Tensor, shift: Tensor | None, intercept: bool) -> TablePasses:
        from .passes import Table

        return Table(A, shift, intercept)

    def rows(self, curve: Any, theta: float, w: Tensor) -> RowLoop | None:
        from .rowwise import over_rows

        return over_rows(curve, theta, w) if curve.traceable else None

    def solve(
        self, method: str, curve: Any, tensors: Sequence[Any], stop: tuple[Any, ...]
    ) -> list[Any] | None:
        # A kernel runs a problem on one thread. Past these sizes, LAPACK on all of them is faster.
        (_, n, d), k = tensors[0].shape, tensors[1].shape[1]
        if method == "least_squares":
            small = d <= 128 and n * d * d <= 2**27 and k <= 4 * d + 16
        else:
            small = d <= 256 and n * d * d <= 2**29
        if not (small and curve.traceable):
            return None
        from .solve import solve

        return solve(method, curve, tensors, stop)
