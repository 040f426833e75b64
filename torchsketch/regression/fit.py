"""The result of a regression."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

from .. import _inputs
from .._inputs import Array
from .._transforms import full_precision
from ..problem.sparse import SparseRows


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted linear model, as a pytree. Every field but `coef` has shape (...) or (..., k)."""

    coef: Tensor
    """(..., d), or (..., d, k) for k targets."""
    intercept: Tensor
    """Zero unless one was fitted."""
    objective: Tensor
    """The loss on all the rows, with any ridge."""
    gap: Tensor
    """A bound on objective / optimum - 1, up to rounding. NaN with a sketch or constraints."""
    converged: Tensor
    """Whether the gap of the problem that was solved is within `tol`."""
    iterations: Tensor
    multi_target: bool = False
    """Whether `coef` ends in an axis of targets."""

    def predict(self, A: Array) -> Tensor:
        """A @ coef + intercept, for A of shape (..., n, d) or one row (d)."""
        device = _inputs.common_device(A=A, coef=self.coef)
        A = _inputs.as_tensor("A", A, sparse=True).to(device)
        coef, intercept = self.coef, self.intercept
        if not self.multi_target:
            coef, intercept = coef[..., None], intercept[..., None]
        if A.ndim == 0 or A.shape[-1] != coef.shape[-2]:
            raise ValueError(f"A must have {coef.shape[-2]} columns, got shape {tuple(A.shape)}")
        if not torch.compiler.is_compiling():
            _inputs.broadcast(A=A.shape[:-2], coef=coef.shape[:-2])
        dtype = _inputs.promoted([A, coef])
        with full_precision(device):
            if A.layout == torch.strided:
                out = torch.atleast_2d(A).to(dtype) @ coef.to(dtype)
            else:
                out = SparseRows.of(A.to(dtype)).times(coef.mT).mT
        predicted: Tensor = out + intercept[..., None, :]
        predicted = predicted[..., 0, :] if A.ndim == 1 else predicted
        return predicted if self.multi_target else predicted[..., 0]


_TENSORS = [field.name for field in fields(Fit)][:-1]


def _flatten(fit: Fit, keys: bool = False) -> tuple[list[Any], bool]:
    pairs = [(_pytree.GetAttrKey(name), getattr(fit, name)) for name in _TENSORS]
    return pairs if keys else [value for _, value in pairs], fit.multi_target


_pytree.register_pytree_node(
    Fit,
    _flatten,
    lambda values, multi_target: Fit(*[*values, multi_target]),
    serialized_type_name="torchsketch.Fit",
    flatten_with_keys_fn=lambda fit: _flatten(fit, keys=True),
)
torch.serialization.add_safe_globals([Fit])
