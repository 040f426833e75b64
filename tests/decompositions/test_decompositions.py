import numpy as np
import pytest
import scipy.sparse
import torch
from torch.autograd import gradcheck

import torchsketch as ts
from tests.reference import close, highs, numpy, outside_data


def planted(n, d, k, outliers):
    clean = torch.rand(n, k, dtype=torch.float64) @ torch.rand(k, d, dtype=torch.float64)
    noise = torch.zeros(n * d, dtype=torch.float64)
    noise[torch.randperm(n * d)[:outliers]] = torch.rand(outliers, dtype=torch.float64) * 200 - 100
    return clean + noise.view(n, d), noise.abs().sum()


def pca_error(A, k):
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    return (A - U[:, :k] * S[:k] @ Vh[:k]).abs().sum()


def error(A, factors):
    return (A - factors[0] @ factors[1]).abs().sum()


def test_low_rank_finds_the_planted_matrix():
    A, noise = planted(2000, 2000, 5, 100)
    assert error(A, ts.low_rank(A, 5, seed=0)) <= 1.02 * noise


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("refine", [False, True])
def test_low_rank_is_exact_on_a_low_rank_matrix(p, refine, device):
    A = torch.stack([planted(40, 30, 3, 0)[0] for _ in range(2)]).to(device)
    U, V = ts.low_rank(A, 3, p, refine, trials=2, seed=0)
    assert U.shape == (2, 40, 3) and V.shape == (2, 3, 30)
    close(U @ V, A, 1e-7)


@pytest.mark.parametrize("name", ["pima-indians-diabetes.csv", "glass.csv"])
def test_low_rank_beats_pca_on_real_tables(name):
    A = torch.tensor(np.loadtxt(outside_data(name), delimiter=",")[:, :-1])
    A += (torch.rand_like(A) < 0.01) * A.abs().max() * (2 * torch.rand_like(A) - 1)
    for k in range(1, A.shape[1]):
        assert error(A, ts.low_rank(A, k, seed=0)) < pca_error(A, k)


def test_more_trials_never_hurt_and_sparse_input_agrees():
    A = planted(120, 80, 3, 20)[0] * (torch.rand(120, 1) < 0.3)
    errors = [error(A, ts.low_rank(A, 3, refine=False, trials=t, seed=0)) for t in (1, 4, 16)]
    assert errors[0] >= errors[1] >= errors[2]
    for refine in (False, True):
        sparse = ts.low_rank(scipy.sparse.csr_array(A.numpy()), 3, refine=refine, seed=0)
        close(error(A, sparse), error(A, ts.low_rank(A, 3, refine=refine, seed=0)), 1e-3)


def test_unrefined_low_rank_never_densifies():
    index = torch.cartesian_prod(torch.arange(20) * 2000, torch.arange(20) * 3000).T
    block = planted(20, 20, 2, 0)[0]
    A = torch.sparse_coo_tensor(index, block.flatten(), (70_000, 70_000), check_invariants=True)
    U, V = ts.low_rank(A, 2, refine=False, trials=2, seed=0)
    close(U[:40_000:2000] @ V[:, :60_000:3000], block, 1e-7)


@pytest.mark.parametrize("refine", [False, True])
def test_low_rank_gradients(refine):
    A = planted(20, 15, 2, 3)[0].requires_grad_()
    U, V = ts.low_rank(A, 2, refine=refine, seed=0)
    weights = torch.randn_like(A)
    (gradient,) = torch.autograd.grad((U @ V * weights).sum(), A)
    # With the search held fixed, U V has degree 1 in A when refined, and 2 when not.
    close((gradient * A).sum(), (U @ V * weights).sum() * (1 if refine else 2), 1e-6)


@pytest.mark.parametrize("affine", [False, True])
def test_hyperplane_matches_highs(affine, device):
    points = (
        torch.randn(2, 60, 4, dtype=torch.float64) @ torch.randn(2, 4, 4, dtype=torch.float64) + 2
    )
    plane = ts.l1_hyperplane(points.to(device), affine)
    for i, P in enumerate(points.numpy()):
        ones = np.ones((60, int(affine)))
        best = min(2 * highs(np.c_[np.delete(P, j, 1), ones], P[:, j]) for j in range(4))
        close(plane.cost[i], best, 1e-8)
        normal = numpy(plane.normal[i])
        close(abs(P @ normal - plane.offset[i].item()).sum() / abs(normal).max(), best, 1e-8)
    assert affine or not plane.offset.any()


def test_hyperplane_gradients_and_sketches():
    points = torch.randn(3000, 3, dtype=torch.float64) * torch.tensor([1, 2, 0.1])
    assert gradcheck(ts.l1_hyperplane, [points[:12].clone().requires_grad_()], fast_mode=True)
    sketched = ts.l1_hyperplane(points, sketch=ts.Coreset(300, seed=0))
    close((points @ sketched.normal - sketched.offset).abs().sum(), sketched.cost)
    assert 1 <= sketched.cost / ts.l1_hyperplane(points).cost < 1.03


def test_cur(device):
    A = planted(80, 50, 4, 0)[0]
    A[7, 9] += 50  # One row and one column carry a direction alone.
    noisy = (A + 1e-3 * torch.randn_like(A)).to(device)
    C, U, R, columns, rows = ts.cur(noisy, 5, seed=0)
    assert torch.equal(C, noisy[:, columns]) and torch.equal(R, noisy[rows])
    assert (
        len(set(columns.tolist())) == len(set(rows.tolist())) == 20 and 9 in columns and 7 in rows
    )
    assert (noisy - C @ U @ R).norm() < 2 * torch.linalg.svdvals(noisy)[5:].norm()
    exact = ts.cur(A.to_sparse(), 5, columns=12, rows=14, seed=0)
    close(exact.C @ exact.U @ exact.R, A)
    assert ts.cur(noisy.expand(2, -1, -1), 2).U.shape == (2, 8, 8)
    assert gradcheck(
        lambda A: ts.cur(A, 2, 3, 3, seed=0).U, [torch.randn(7, 6).double().requires_grad_()]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: ts.low_rank(A, 0), "rank k must be between 1 and 3, got 0"),
        (lambda A: ts.low_rank(A, 4), "rank k must be between 1 and 3, got 4"),
        (lambda A: ts.low_rank(A, 1, p=3), "p must"),
        (lambda A: ts.low_rank(A, 1, trials=0), "trials"),
        (lambda A: ts.low_rank(A / 0, 1), "A must be finite"),
        (lambda A: ts.cur(A, 2, columns=1), "columns"),
        (lambda A: ts.l1_hyperplane(A[:2]), "too few points"),
        (lambda A: ts.l1_hyperplane(A / 0), "points must be finite"),
        (lambda A: ts.l1_hyperplane(A, ridge=1.0), "ridge"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(5, 3))


def test_a_hyperplanes_largest_entry_is_plus_one():
    normal = ts.l1_hyperplane(torch.randn(50, 9, 3, dtype=torch.float64)).normal
    assert (normal.amax(-1) == 1).all() and (normal.amin(-1) >= -1).all()
