"""`Backend.multiply`, by the kernel for the matrix's kind."""

from torch import Tensor

from ..interface import Matrix
from ..portable.sketches import Span
from .dense import dense
from .hadamard import hadamard, srht
from .rotation import rotate
from .sparse import sparse


def multiply(matrix: Matrix, x: Tensor, seed: Tensor, span: Span) -> Tensor:
    if matrix.kind == "hadamard":
        return hadamard(matrix, x)
    if matrix.kind == "rotation":
        return rotate(matrix, x, seed, span.transpose)
    kernels = {"sparse": sparse, "learned": sparse, "srht": srht}
    return kernels.get(matrix.kind, dense)(matrix, x, seed, span)
