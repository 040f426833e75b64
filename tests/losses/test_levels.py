"""A list as a loss's parameter: one fit for each value, on a leading axis."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import QuantileRegressor

import torchsketch as ts
from tests.reference import close, table

TAUS = [0.1, 0.5, 0.9]
MAKERS = {"Quantile": ts.Quantile, "Huber": ts.Huber, "Orlicz": lambda v: ts.Orlicz(ts.Fair(v))}


@pytest.mark.parametrize("given", [TAUS, tuple(TAUS), np.array(TAUS), torch.tensor(TAUS)])
def test_three_quantiles(given):
    A, b = table(47, 3)
    fit = ts.regress(A, b, ts.Quantile(given), intercept=True)
    theirs = [QuantileRegressor(quantile=tau, alpha=0).fit(A, b).predict(A) for tau in TAUS]
    close(fit.predict(A), np.stack(theirs), 1e-7)


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("batch", [(), (3,), (2, 3)])
@pytest.mark.parametrize("targets", [(), (3,)])
@pytest.mark.parametrize("ridge", [0.0, torch.tensor([0.1, 0.2, 0.3])], ids=["bare", "ridges"])
def test_the_axis_leads_whatever_the_shapes(name, batch, targets, ridge, device):
    A, b = table(31, 2, batch, device)[0], torch.randn(*batch, 31, *targets).double().to(device)
    fit, make = ts.regress(A, b, MAKERS[name](TAUS), ridge=ridge), MAKERS[name]
    loop = [ts.regress(A, b, make(tau), ridge=ridge) for tau in TAUS]
    close(fit.coef, torch.stack([one.coef for one in loop]), 1e-7)
    close(fit.predict(A), torch.stack([one.predict(A) for one in loop]), 1e-7)


def test_sums_streams_and_the_loss_itself():
    (A, b), loss = table(31, 2, (3,)), ts.Quantile(TAUS)

    def summed(loss):
        return ts.regress_combined([(A[0], b[0], loss), (A, b, ts.Huber())]).coef

    def streamed(loss):
        return ts.StreamingRegression(31, 2, loss).update(range(31), A[0], b[0]).solve().coef

    for call in (summed, streamed):
        close(call(loss), torch.stack([call(ts.Quantile(tau)) for tau in TAUS]), 1e-6)
    fit = ts.regress(A, b, loss)
    close(loss(fit.predict(A), b, dim=-1), fit.objective)
    with pytest.raises(ValueError, match="first axis"):
        loss(b[0])


@pytest.mark.parametrize("given", [[], [[0.5]], [0.5, 1.0], [0.5, float("nan")], ["low"]])
def test_bad_lists(given):
    with pytest.raises(ValueError, match="tau"):
        ts.Quantile(given)
