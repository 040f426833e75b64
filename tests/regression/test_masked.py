"""NaN and infinity in rows without weight."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsketch as ts
from tests.reference import LOSSES, all_close, close, pulled_back, table
from tests.regression.test_cases import fit  # noqa: F401


def spoilt(n, d, batch=()):
    A, b = table(n, d, batch)
    w = (0.5 + torch.rand_like(b)) * (torch.arange(n) % 3 > 0)
    A[..., 0::12, 0], A[..., 3::12, :], b[..., 6::12], b[..., 9::12] = (
        torch.nan,
        -torch.inf,
        torch.inf,
        torch.nan,
    )
    return A, b, w


def agrees_with_dropping(call, A, b, w, tol=1e-6):
    def results(A, b, w):
        found = call(A, b, w)
        return torch.cat([found.coef, found.intercept[..., None], found.objective[..., None]], -1)

    live = torch.arange(b.shape[-1]) % 3 > 0
    value, dA, db, dw = pulled_back(results, A, b, w)
    expected = pulled_back(results, A[..., live, :], b[..., live], w[..., live])
    all_close((value, dA[..., live, :], db[..., live], dw[..., live]), expected, tol)
    assert not (dA[..., ~live, :].any() or db[..., ~live].any() or dw[..., ~live].any())


@pytest.mark.parametrize("options", [{}, {"intercept": True, "ridge": 0.3}], ids=["bare", "full"])
@pytest.mark.parametrize("name", [name for name in LOSSES if name != "Linf"])
def test_the_fit_is_that_without_them(name, options, fit):  # noqa: F811
    rows = 6000 if fit.rows > 30 else 36
    call = lambda A, b, w: fit(A, b, weights=w, **options)  # noqa: E731
    agrees_with_dropping(call, *spoilt(rows, 3), 10 * fit.tol)


@pytest.mark.parametrize("n", [36, 6000])
def test_the_largest_residual(n, device):
    A, b, w = (t.to(device) for t in spoilt(n, 3))
    expected = ts.regress(A[w > 0], b[w > 0], ts.Lp(torch.inf))
    close(ts.regress(A, b, ts.Lp(torch.inf), weights=w).coef, expected.coef, 1e-7)


CALLS = {
    "head": lambda A, b, w: ts.OrliczHead(intercept=True)(A, b, w),
    "lasso": lambda A, b, w: ts.lasso(A, b, 0.5, weights=w, intercept=True),
    "sum": lambda A, b, w: ts.regress_combined([(A, b, ts.L1(), w), (A, b, ts.Huber(), w)]),
}


@pytest.mark.parametrize("name", CALLS)
def test_batches_at_every_entry_point(name, device):
    agrees_with_dropping(CALLS[name], *(t.to(device) for t in spoilt(36, 3, (2,))))


@pytest.mark.parametrize("n", [36, 9000])
@pytest.mark.parametrize("name", ["L2", "L1", "Huber"])
def test_other_layouts_and_sketches(name, n, device):
    (A, b, w), loss = (t.to(device) for t in spoilt(n, 3)), LOSSES[name][0]
    sketches = [None, ts.Coreset(24, seed=0), *[ts.SRHT(24, seed=0)] * (name == "L2")]
    for sketch in sketches:
        options = {"weights": w, "sketch": sketch, "intercept": True}
        expected = ts.regress(A.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0), loss, **options)
        for given in (A, A.T.contiguous().T, *[A.to_sparse()] * (sketch is None)):
            close(ts.regress(given, b, loss, **options).coef, expected.coef, 1e-7)


def test_under_vmap_and_in_a_hyperplane():
    A, b, w = spoilt(36, 3, (2,))
    mapped = torch.vmap(lambda A, b, w: ts.regress(A, b, weights=w).coef, (0, 0, None))(A, b, w[0])
    live = w[0] > 0
    root = w[0, live, None].sqrt()
    close(mapped, torch.linalg.lstsq(A[:, live] * root, b[:, live, None] * root).solution[..., 0])
    expected = ts.l1_hyperplane(A[0, live], weights=w[0, live])
    all_close(ts.l1_hyperplane(A[0], weights=w[0]), expected, 1e-8)


@pytest.mark.parametrize("n", [36, 200_000])
@pytest.mark.parametrize("name", ["L2", "L1", "Huber"])
def test_a_row_with_weight_is_still_refused(name, n, device):
    (A, b, w), loss = (t.to(device) for t in spoilt(n, 3)), LOSSES[name][0]
    w = torch.stack([w, w])
    w[1, 12] = 1
    with pytest.raises(ValueError, match=r"A\[12, 0\] is nan"):
        ts.regress(A, b, loss, weights=w)
    found = ts.regress(A, b, loss, weights=w, check_finite=False)
    assert found.converged.tolist() == [True, False] and found.coef[1].isnan().all()


class Largest(TorchDispatchMode):
    """The most entries in any new tensor."""

    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        out = func(*args, **(kwargs or {}))
        if not func.is_view:
            sizes = [leaf.numel() for leaf in tree_leaves(out) if isinstance(leaf, torch.Tensor)]
            self.entries = max(self.entries, *sizes, 0)
        return out


@pytest.mark.parametrize("name", ["L2", "L1", "Huber"])
def test_a_tall_table_is_not_copied(name, device):
    A, b, w = (t.to(device) for t in spoilt(400_000, 16))
    with Largest() as seen:
        assert ts.regress(A, b, LOSSES[name][0], weights=w).converged
    assert seen.entries < A.numel() * 0.7


@pytest.mark.parametrize("name", LOSSES)
def test_losses_skip_them(name):
    (_, r, w), loss = spoilt(36, 1), LOSSES[name][0]
    value, grad = pulled_back(lambda r: loss(r, weights=w)[None], r)
    expected = pulled_back(lambda r: loss(r, weights=w[w > 0])[None], r[w > 0])
    all_close((value, grad[w > 0]), expected, 1e-9)
    assert not grad[w == 0].any()
