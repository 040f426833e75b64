"""Each test fails for a correct generator with probability under `LEVEL`, whatever the seed."""

import math

import numpy as np
import pytest
import scipy.stats
import torch

import torchsketch as ts
from tests.reference import fair, huber, lp, orlicz
from torchsketch.backends import generator

LEVEL = 1e-6


def entries(sketch, n=4000):
    return sketch.to_dense(n, torch.float64).cpu().numpy()


def follows(values, cdf):
    return scipy.stats.kstest(values.ravel(), cdf).pvalue > LEVEL


def test_the_hash_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [v % 2**64 for v in generator.child(1234567, torch.arange(3)).tolist()] == published


def test_gaussian_and_cauchy_entries(device):
    assert follows(entries(ts.GaussianSketch(25).to(device)) * 5, "norm")
    assert follows(entries(ts.CauchySketch(25).to(device)) * 25, "cauchy")
    sparse = entries(ts.CauchySketch(25, sparse=True).to(device), 50_000)
    assert ((sparse != 0).sum(0) == 1).all()
    assert follows(sparse.sum(0), "cauchy")


@pytest.mark.parametrize("p", [1, 1.2, 1.5, 1.9, 2])
def test_stable_entries_have_their_characteristic_function(p, device):
    values = entries(ts.StableSketch(50, p).to(device)).ravel() * 50 ** (1 / p)
    hoeffding = math.sqrt(2 * math.log(8 / LEVEL) / len(values))
    for t in (0.2, 0.7, 1.0, 2.0):
        assert abs(np.cos(t * values).mean() - math.exp(-(t**p))) < hoeffding


@pytest.mark.parametrize("make", [ts.GaussianSketch, ts.CauchySketch])
def test_neighbouring_entries_are_independent(make):
    S = entries(make(16), 20_000)
    for one, other in ((S[0], S[1]), (S[1], S[2]), (S[0, 1:], S[0, :-1])):
        for view in (np.positive, np.abs):
            assert scipy.stats.spearmanr(view(one), view(other)).pvalue > LEVEL / 6


@pytest.mark.parametrize(
    ("loss", "f"),
    [
        (ts.Orlicz(ts.Huber(0.75)), huber(0.75)),
        (ts.Orlicz(ts.Fair(0.5)), fair(0.5)),
        (ts.Orlicz(lambda t: t**1.3), lambda t: t**1.3),
        (ts.L1(), abs),
    ],
)
def test_the_orlicz_diagonal(loss, f, device):
    D = 1 / ts.OrliczEmbedding(loss)(torch.ones(50_000, dtype=torch.float64, device=device))
    unit = scipy.optimize.brentq(lambda t: f(np.array(t)) - 1, 0, 100)
    assert follows(f(unit * D.cpu().numpy()), "expon")


@pytest.mark.parametrize("nnz", [1, 3, 8])
def test_sparse_columns(nnz):
    S = entries(ts.SparseSketch(24, nnz), 20_000)
    assert ((S != 0).sum(0) == nnz).all()
    assert np.allclose(abs(S[S != 0]), nnz**-0.5)
    assert scipy.stats.chisquare(np.concatenate([(S > 0).sum(1), (S < 0).sum(1)])).pvalue > LEVEL


def test_srht_rows_are_orthogonal_hadamard_rows():
    S = entries(ts.SRHT(48), 256)
    assert np.allclose(S @ S.T, 256 / 48 * np.eye(48))
    products = S * S[0] * 48  # The signs cancel, and a product of Hadamard rows is one.
    assert np.allclose(abs(products @ scipy.linalg.hadamard(256)).max(1), 256)


def coherent_bases(n=4096, d=8):
    """Subspaces on a few rows, on a few Hadamard rows, and on rows a power of two apart."""
    eye = torch.eye(n, dtype=torch.float64)
    return [eye[:, :d], ts.hadamard(eye[:, :d], 0), eye[:, :: n // d]]


@pytest.mark.parametrize("make", [ts.GaussianSketch, ts.SparseSketch, ts.SRHT, ts.FJLT])
def test_l2_embeddings_on_coherent_subspaces(make):
    # Davidson and Szarek's bound for a Gaussian sketch, which the others should match.
    slack = (math.sqrt(8) + math.sqrt(2 * math.log(6 / LEVEL))) / math.sqrt(1024)
    for U in coherent_bases():
        values = torch.linalg.svdvals(make(1024)(U))
        assert 1 - slack < values.min() and values.max() < 1 + slack


def test_the_cauchy_embedding_does_not_contract():
    for U in coherent_bases():
        Y = U @ torch.randn(8, 50, dtype=torch.float64)
        ratio = ts.CauchySketch(512)(Y).abs() * 512 / Y.abs().sum(0)
        # Half of the entries exceed the norm, up to Hoeffding's bound.
        assert ((ratio > 1).double().mean(0) - 0.5).abs().max() < math.sqrt(
            math.log(300 / LEVEL) / 1024
        )


@pytest.mark.parametrize(
    ("loss", "norm"), [(ts.Orlicz(ts.Huber(0.75)), orlicz(huber(0.75))), (ts.L1(), lp(1))]
)
def test_the_orlicz_embedding_has_a_max_stable_law(loss, norm):
    """Some row has abs(y_i) / D_ii over the norm with probability 1 - 1/e, for any y."""
    for U in coherent_bases(256):
        y = U.sum(1)
        size = norm(y.numpy(), np.ones(256))
        hits = sum(bool(ts.OrliczEmbedding(loss, seed=s)(y).abs().max() > size) for s in range(400))
        assert scipy.stats.binomtest(hits, 400, 1 - 1 / math.e).pvalue > LEVEL / 3
