"""The largest residual as a linear loss."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..losses.form import Form

HINGE = Form("linear", factor=2.0)
"""With theta = 1, twice the positive part."""


def as_hinges(A: Tensor, b: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A, b, w and theta for the same fit under `HINGE`, with a new last coefficient t.

    max abs(r) is the least t + 2 sum (r - t)_+ + 2 sum (-r - t)_+, since moving t below the
    maximum costs more than it saves. The last row gives the term t.
    """
    A = pad(torch.cat([A, -A], 1), (0, 1), value=1.0)
    last = pad(A.new_full((len(A), 1, 1), -1 / HINGE.factor), (A.shape[2] - 1, 0))
    counted = (w > 0).to(b.dtype)
    b, w = pad(torch.cat([b, -b], -1), (0, 1)), pad(counted.repeat(1, 2), (0, 1), value=1.0)
    return torch.cat([A, last], 1), b, w, torch.ones_like(b[..., :1])
