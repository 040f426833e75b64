"""A smooth loss in one file, which the kernels, the portable path and cvxpylayers all take."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import torchsketch as ts
from tests import checker
from tests.reference import table
from torchsketch.losses.curves import Curve
from torchsketch.losses.smooth import Smooth
from torchsketch.reductions.tall import strategy


@dataclass(frozen=True)
class Rational(Curve):
    """r^2 / (1 + abs(r) / theta)."""

    def value(self, r, theta):
        return r * r / (1 + r.abs() / theta)

    def slope(self, r, theta):
        return r * (2 + r.abs() / theta) * (1 + r.abs() / theta) ** -2

    def curvature(self, r, theta):
        return 2 * (1 + r.abs() / theta) ** -3

    def inverse(self, value, theta):
        half = value / (2 * theta)
        return half + (half * half + value).sqrt()

    def limit(self, theta):
        return theta

    def conjugate(self, y, theta):
        return (y / (1 + (1 - y.abs() / theta).clamp_min(0).sqrt())) ** 2

    def cone(self, size, s, cones):
        return cones.power(size, s + size, 2)


class RationalLoss(ts.Loss):
    def __init__(self, c=1.0):
        super().__init__()
        self._hold("c", c)
        self.form = Smooth(Rational())


DEFINED = checker.Curve(
    lambda t: t * t / (1 + t / 0.7), lambda t: t * (2 + t / 0.7) / (1 + t / 0.7) ** 2
)


@pytest.mark.parametrize("route", ["direct", "tall", "cvxpylayers"])
@pytest.mark.parametrize("norm", [False, True])
def test_it_is_solved_on_every_route(norm, route, device, monkeypatch):
    monkeypatch.setattr(strategy, "is_tall", lambda problem: route == "tall")
    A, b = table(3000 if route == "tall" else 40, 3, device=device)
    loss = ts.Orlicz(RationalLoss(0.7), "mean") if norm else RationalLoss(0.7)
    solver = "cvxpylayers" if route == "cvxpylayers" else "torch"
    fit = ts.regress(A, b, loss, intercept=True, solver=solver)
    defined = checker.orlicz(DEFINED, mean=True) if norm else checker.summed(DEFINED)
    assert (
        fit.converged and checker.Judge(defined, A, b, None, 0, True, np.float64).faults(fit) == []
    )


def test_it_has_gradients():
    args = [t.requires_grad_() for t in (*table(12, 2), torch.tensor(0.7).double())]
    assert gradcheck(lambda A, b, c: ts.regress(A, b, RationalLoss(c)).coef, args, fast_mode=True)
