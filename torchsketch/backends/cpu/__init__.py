"""numba kernels for CPU tensors. Each is imported, and numba with it, on its first use."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..generator import root
from ..interface import Backend, Matrix, RowLoop, TablePasses, Update
from ..levels import Layout
from ..portable.sketches import Span
from .jit import threads  # noqa: F401  # It must be loaded before any fork, to notice one.


class CPU(Backend):
    on_host = True

    def multiply(self, matrix: Matrix, x: Tensor, seed: Tensor, span: Span) -> Tensor:
        (kind, m, factor, parameter, stream), transpose = matrix, span.transpose
        key, x = root(int(seed), stream), x.resolve_neg()
        if kind == "sparse":
            from .sparse import sparse

            return sparse(x, key, factor, m, int(parameter), span)
        if kind in ("srht", "hadamard"):
            from .hadamard import srht

            return srht(x, key if kind == "srht" else None, factor, m, span)
        from .dense import dense

        out = dense(x * factor if transpose else x, key, kind, m, parameter, span)
        return out if transpose else out.mul_(factor)

    def ingest(self, layout: Layout, state: Tensor, update: Update) -> None:
        if not (layout.keys and state.is_contiguous()):
            return super().ingest(layout, state, update)
        from .levels import ingest

        return ingest(layout, state, *update)

    def candidates(self, layout: Layout, level: int, heavy: Tensor) -> Tensor:
        from .levels import candidates

        return candidates(layout, level, heavy)

    def zeros_like(self, vector: Tensor) -> Tensor:
        from .jit.memory import allocate

        return allocate(tuple(vector.shape), vector.dtype, zero=True)

    def passes(self, A: Tensor, shift: Tensor | None, intercept: bool, gaps: bool) -> TablePasses:
        from .passes import Table

        return Table(A, shift, intercept, gaps)

    def rows(self, curve: Any, theta: float, w: Tensor) -> RowLoop | None:
        from .rowwise import over_rows

        return over_rows(curve, theta, w) if curve.traceable else None

    def solve(self, method: str, curve: Any, tensors: Sequence[Any], stop: Any) -> Any:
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
