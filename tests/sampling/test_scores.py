import math

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from torch.autograd import gradcheck

import torchsketch as ts
from tests.reference import close, hard_table, numpy


def deficient(n=300):
    A = hard_table("heavy rows", n, 4)[0]
    return torch.cat([A, A[:, :1] + A[:, 1:2], 0 * A[:, :1]], 1)


def leverage(A):
    return (scipy.linalg.orth(A) ** 2).sum(1)


def test_leverage(device):
    A = deficient().to(device)
    close(ts.leverage_scores(torch.stack([A, 1e9 * A])), np.stack([leverage(numpy(A))] * 2))
    close(ts.leverage_scores(A.to_sparse()), leverage(numpy(A)))
    close(ts.leverage_scores(A[:3]), [1, 1, 1])
    close(torch.vmap(ts.leverage_scores)(A[None]), leverage(numpy(A))[None])


@pytest.mark.parametrize("sketch", [None, ts.SRHT(8, seed=0)])
def test_leverage_is_differentiable(sketch):
    A = torch.randn(12, 3, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda A: ts.leverage_scores(A, sketch), [A])


def test_sketched_leverage_is_within_the_distortion(device):
    A, sketch = deficient(5000).to(device), ts.SparseSketch(400)
    values = np.linalg.svd(numpy(sketch(torch.tensor(scipy.linalg.orth(numpy(A))))))[1]
    ratio = numpy(ts.leverage_scores(A, sketch)) / leverage(numpy(A))
    assert values.max() ** -2 - 1e-9 <= ratio.min() and ratio.max() <= values.min() ** -2 + 1e-9


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, 8])
def test_lewis_weights_are_a_fixed_point(p, device):
    A = deficient()
    A[5] = 0
    w = numpy(ts.lewis_weights(A.to(device), p))
    assert w[5] == 0 and w.sum() == pytest.approx(4)
    close(w, leverage(numpy(A) * np.where(w > 0, w, 1)[:, None] ** (0.5 - 1 / p)), 1e-7)


@pytest.mark.parametrize("p", [1, 1.5, 2, 4, math.inf])
def test_bases_are_well_conditioned(p, device):
    A = deficient() * torch.logspace(-4, 4, 6, dtype=torch.float64)
    U, X = ts.well_conditioned_basis(A.to(device), p, seed=0)
    assert U.shape == (300, 4) and X.shape == (6, 4)
    close(U, A.to(device) @ X)
    close(leverage(numpy(U)), leverage(numpy(A / A.norm(dim=0).clamp_min(1e-9))), 1e-8)
    # The ratio of the extreme values of norm(U z, p) on the unit sphere.
    z = torch.nn.functional.normalize(torch.randn(4, 20_000, dtype=torch.float64), dim=0)
    sizes = (U.cpu() @ z).norm(p, dim=0)
    bound = 16 * math.log(4) if p == 1 else 1.05 * 4 ** abs(0.5 - 1 / p)
    assert sizes.max() / sizes.min() <= bound


def test_a_batch_of_unequal_ranks_pads_with_zeros():
    A = torch.randn(2, 30, 3, dtype=torch.float64)
    A[1, :, 2] = A[1, :, 0]
    U, _ = ts.well_conditioned_basis(A, seed=0)
    assert U.any(1).tolist() == [[True] * 3, [True, True, False]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.lewis_weights(torch.ones(3, 2), 0.5), "p must"),
        (lambda: ts.leverage_scores(torch.ones(3)), "A must have shape"),
        (lambda: ts.leverage_scores(torch.ones(3, 2), ts.CauchySketch(4)), "sketch must be"),
        (lambda: ts.well_conditioned_basis(torch.ones(3, 2) / 0), "A must be finite"),
        (lambda: ts.Coreset(0), "m must"),
        (lambda: ts.Coreset(5, scores="uniform"), "scores"),
        (lambda: ts.Coreset(5, stages=3), "stages"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
