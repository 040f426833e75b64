import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsketch as ts
from tests.reference import BUILT_IN, LOSSES, SCALE_FREE, close, numpy, optimum, table


@st.composite
def tables(draw, batch=()):
    torch.manual_seed(draw(st.integers(0, 2**31)))
    d = draw(st.integers(1, 5))
    A, b = table(d + draw(st.integers(2, 40)), d, batch)
    return (A.round(), b.round()) if draw(st.booleans()) else (A, b)


@given(tables(), st.sampled_from(BUILT_IN))
def test_no_outside_solver_does_better(device, data, name):
    A, b = data
    found = ts.regress(A.to(device), b.to(device), LOSSES[name][0]).objective.item()
    assert found <= optimum(name, numpy(A), numpy(b)) * (1 + 1e-9) + 1e-12


@given(
    tables(), st.sampled_from([name for name in SCALE_FREE if name in BUILT_IN]), st.floats(-8, 8)
)
def test_equivariance(device, data, name, exponent):
    A, b = (t.to(device) for t in data)
    d, scale, loss = A.shape[1], 10**exponent, LOSSES[name][0]
    mixing = (torch.linalg.qr(torch.randn(d, d).double()).Q * 10 ** torch.randn(d).double()).to(
        device
    )
    moved = ts.regress(A @ mixing, scale * (b + A.sum(1)), loss)
    best = ts.regress(A, b, loss).objective + 1
    close(moved.objective / scale + 1, best, 1e-8)
    close(loss(A @ (mixing @ moved.coef / scale - 1), b) + 1, best, 1e-8)


@given(tables(), st.sampled_from(BUILT_IN), st.sampled_from([0.0, 0.5]))
def test_weights_are_repeated_rows(device, data, name, ridge):
    A, b = (t.to(device) for t in data)
    counts = torch.tensor(np.r_[1, torch.randint(4, (len(b) - 1,))], device=device)
    options = {"loss": LOSSES[name][0], "ridge": ridge, "intercept": True}
    repeated = ts.regress(A.repeat_interleave(counts, 0), b.repeat_interleave(counts), **options)
    close(ts.regress(A, b, weights=counts, **options).objective + 1, repeated.objective + 1, 1e-8)


@given(tables((3,)), st.sampled_from(BUILT_IN))
def test_a_batch_is_a_loop(device, data, name):
    A, b = (t.to(device) for t in data)
    batch = ts.regress(A, b, LOSSES[name][0])
    for i in range(3):
        close(batch.coef[i] + 1, ts.regress(A[i], b[i], LOSSES[name][0]).coef + 1, 1e-6)
