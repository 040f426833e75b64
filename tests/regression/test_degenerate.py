"""Tall tables with masses of ties, in several terms, or of sparse dummies."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchsketch as ts
from tests.checker import Judge
from tests.reference import LOSSES, all_close, close, highs, pulled_back, table
from tests.regression.test_masked import Largest
from torchsketch.reductions.tall import common, strategy


@pytest.fixture
def solved_rows(monkeypatch):
    """Forces the tall strategy, and lists the sizes of the problems that it solves."""
    monkeypatch.setattr(strategy, "is_tall", lambda problem: problem.table.all_rows > 5000)
    sizes, solve = [], common.Survey.solve

    def spy(self, rows, *rest):
        sizes.append(len(rows[1]))
        return solve(self, rows, *rest)

    monkeypatch.setattr(common.Survey, "solve", spy)
    return sizes


@pytest.mark.parametrize("ridge", [0.0, 1.0])
@pytest.mark.parametrize("wild", [0.0, 0.2])
def test_an_exact_plane_is_found_from_few_rows(wild, ridge, device, solved_rows):
    A = table(30_000, 4, device=device)[0]
    b = A.sum(1) + 2 + 50 * (torch.rand_like(A[:, 0]) < wild)
    fit = ts.regress(A, b.requires_grad_(), ts.L1(), ridge=ridge, intercept=True)
    close(fit.predict(A), A.sum(1) + 2, 1e-10)
    assert max(solved_rows, default=0) < 3000
    # Whichever rows are held, moving b along a column moves that coefficient alone.
    close(torch.autograd.grad(fit.coef[0], b)[0] @ A, [1, 0, 0, 0], 1e-8)


@pytest.mark.parametrize("tau", [0.05, 0.5])
@pytest.mark.parametrize("weighted", [False, True])
def test_few_distinct_rows(tau, weighted, device, solved_rows):
    codes = torch.randint(3, (30_000, 2))
    A = torch.nn.functional.one_hot(codes).flatten(1).double()
    b = 0.1 * (codes[:, 0] * codes[:, 1] + torch.randint(3, (30_000,)).double())
    w = torch.randint(3, (30_000,)).double() if weighted else torch.ones_like(b)
    rows, inverse = torch.cat([A, b[:, None]], 1).unique(dim=0, return_inverse=True)
    least = highs(rows[:, :-1].numpy(), rows[:, -1].numpy(), tau, inverse.bincount(w).numpy())
    fit = ts.regress(A.to(device), b.to(device), ts.Quantile(tau), weights=w.to(device))
    r = b - A @ fit.coef.cpu()
    close((w * r * (tau - (r < 0).double())).sum(), least)


@pytest.mark.parametrize("name", ["L1", "Quantile", "Huber"])
@pytest.mark.parametrize("n", [40, 9000])
def test_terms_in_one_loss_are_one_table(n, name, device, solved_rows):
    def summed(A, b):
        first, second = (A[:n], b[:n], loss), (A[n:], b[n:], loss, w[n:])
        return ts.regress_combined([first, second])

    (A, b), loss = table(n + n // 2, 3, device=device), LOSSES[name][0]
    w = torch.ones_like(b)
    w[n:], A = 0.5 + torch.rand_like(b[n:]), A.float().double()
    assert Judge(name, A, b, w).faults(summed(A, b)) == []
    whole = pulled_back(lambda A, b: ts.regress(A, b, loss, weights=w).coef, A, b)
    all_close(pulled_back(lambda A, b: summed(A, b).coef, A, b), whole, 1e-7)


def test_tall_terms_are_not_copied(device):
    A, b = table(400_000, 16, device=device)
    terms = [(*half, ts.L1()) for half in zip(A.chunk(2), b.chunk(2), strict=True)]
    with Largest() as seen:
        fit = ts.regress_combined(terms)
    assert seen.entries < A.numel() / 2
    close(fit.coef, ts.regress(A, b, ts.L1()).coef)


def dummies(n, levels=(70, 50)):
    rng = np.random.default_rng(0)
    parts = [scipy.sparse.eye_array(k, format="csr")[rng.integers(k, size=n)] for k in levels]
    A = scipy.sparse.hstack([*parts, 1e4 * rng.normal(size=(n, 1))], "csr")
    return A, A[:, :-1] @ rng.normal(size=sum(levels)) + rng.standard_t(2, n), rng.random(n)


@pytest.mark.parametrize("kind", ["plain", "tiny", "whole numbers", "outlier", "few rows"])
@pytest.mark.parametrize("name", ["L1", "Quantile"])
def test_sparse_dummies(name, kind, monkeypatch):
    monkeypatch.setattr(strategy, "sketched_basis", None)  # No other tall strategy may step in.
    A, b, w = dummies(200 if kind == "few rows" else 1500)
    b = {"tiny": b * 1e-9, "whole numbers": b.round()}.get(kind, b)
    b[3], w[7] = 1e7 if kind == "outlier" else b[3], 0
    for options in ({}, {"weights": w, "intercept": True}):
        fit = ts.regress(A, b, LOSSES[name][0], **options)
        assert Judge(name, A.toarray(), b, **options).faults(fit) == []


def test_gradients_through_sparse_dummies():
    A, b, w = dummies(600)
    A, b = torch.tensor(A.toarray()), torch.tensor(b)

    def fitted(b, table):
        return ts.regress(table, b, ts.Quantile(0.37), weights=w).coef

    all_close(*(pulled_back(lambda b, X=X: fitted(b, X), b) for X in (A.to_sparse(), A)), 1e-7)
