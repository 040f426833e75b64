"""`Backend.multiply`, by the kernel for the matrix's kind."""

from torch import Tensor

from ..interface import Matrix
from ..portable.sketches import Span
from .dense import dense
from .hadamard import hadamard, srht
from .sparse import sparse


def multiply(matrix: Matrix, x: Tensor, seed: Tensor, span: Span) -> Tensor:
    if matrix.kind == "hadamard":
        return hadamard(matrix, x)
    return {"sparse": sparse, "srht": srht}.get(matrix.kind, dense)(matrix, x, seed, span)
