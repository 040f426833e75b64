"""Outside answers: losses written from their definitions, and optima from other solvers."""

import functools
import math
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchsketch as ts

ROOT = Path(__file__).parent.parent


def outside_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the outside data file {name} is not beside this checkout")
    return path


def huber(delta, p=2):
    return lambda t: np.where(t <= delta, t**p / p, delta ** (p - 1) * (t - delta * (1 - 1 / p)))


def fair(c):
    return lambda t: c * c * (t / c - np.log1p(t / c))


def l1l2(t):
    return 2 * (np.sqrt(1 + t * t / 2) - 1)


def summed(f):
    return lambda r, w: w @ f(abs(r))


def lp(p):
    return lambda r, w: abs(r[w > 0]).max() if p == math.inf else (w @ abs(r) ** p) ** (1 / p)


def quantile(tau):
    return lambda r, w: w @ (r * (tau - (r < 0)))


def orlicz(f, mean=False):
    unit = scipy.optimize.brentq(lambda t: f(np.array(t)) - 1, 0, 1e6, xtol=1e-15)

    def norm(r, w):
        top, w = abs(r).max(), w / w.sum() if mean else w
        if top == 0:
            return 0.0
        excess = lambda s: w @ f(unit * abs(r) / top / np.exp(s)) - 1  # noqa: E731
        return top * np.exp(scipy.optimize.brentq(excess, -30, 30, xtol=1e-15))

    return norm


LOSSES = {
    "L2": (ts.L2(), lp(2)),
    "L1": (ts.L1(), lp(1)),
    "Lp1.5": (ts.Lp(1.5), lp(1.5)),
    "Lp3": (ts.Lp(3), lp(3)),
    "Linf": (ts.Lp(math.inf), lp(math.inf)),
    "Quantile": (ts.Quantile(0.3), quantile(0.3)),
    "Huber": (ts.Huber(0.7), summed(huber(0.7))),
    "L1L2": (ts.L1L2(), summed(l1l2)),
    "Fair": (ts.Fair(0.7), summed(fair(0.7))),
    "PowerHuber": (ts.PowerHuber(1.5, 0.7), summed(huber(0.7, 1.5))),
    "OrliczHuber": (ts.Orlicz(ts.Huber(0.5), "mean"), orlicz(huber(0.5), mean=True)),
    "OrliczFair": (ts.Orlicz(ts.Fair(0.3)), orlicz(fair(0.3))),
    "OrliczUser": (ts.Orlicz(lambda t: t * t / (1 + t)), orlicz(lambda t: t * t / (1 + t))),
}
"""A new loss needs one line here."""
BUILT_IN = [name for name in LOSSES if name != "OrliczUser"]
SCALE_FREE = [name for name in LOSSES if name not in ("Huber", "L1L2", "Fair", "PowerHuber")]
SMOOTH = [name for name in LOSSES if name not in ("L1", "Linf", "Quantile")]


def numpy(tensor):
    return tensor.detach().cpu().double().numpy()


def cost(name, A, b, x, w=None, ridge=0.0, free=0):
    """The objective at x, whose last `free` entries have no ridge."""
    value = LOSSES[name][1](b - A @ x, np.ones(len(b)) if w is None else w)
    penalty = ridge * np.sum(x[: len(x) - free] ** 2)
    return math.sqrt(value**2 + penalty) if name == "L2" else value + penalty


def highs(A, b, tau=0.5, w=None):
    """The least quantile loss, from its dual linear program."""
    w = np.ones(len(b)) if w is None else w
    scale = abs(A).max(0) + 1e-300
    found = scipy.optimize.linprog(
        -b,
        A_eq=scipy.sparse.csr_array((A / scale).T),
        b_eq=np.zeros(A.shape[1]),
        bounds=np.stack([w * (tau - 1), w * tau], 1),
        method="highs-ipm",
    )
    assert found.status == 0
    return -found.fun


def solve_cvxpy(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    assert problem.status.startswith("optimal")
    return problem.value


def optimum(name, A, b, w=None, ridge=0.0, free=0):
    """The least objective that an outside solver reaches."""
    w = np.ones(len(b)) if w is None else w
    objective = functools.partial(cost, name, A, b, w=w, ridge=ridge, free=free)
    if name in ("L1", "Quantile") and not ridge:
        return highs(A, b, 0.3, w) if name == "Quantile" else 2 * highs(A, b, 0.5, w)
    if name in ("L1", "Quantile", "Linf"):
        x = cp.Variable(A.shape[1])
        r, tau = b - A @ x, 0.3 if name == "Quantile" else 0.5
        loss = w @ cp.maximum(tau * r, (tau - 1) * r) * (2 if name == "L1" else 1)
        loss = cp.norm_inf(r[w > 0]) if name == "Linf" else loss
        solve_cvxpy(loss + ridge * cp.sum_squares(x[: A.shape[1] - free]))
        return objective(x.value)
    root = np.sqrt(w)
    start = np.linalg.lstsq(A * root[:, None], b * root, rcond=None)[0]
    T = (
        np.linalg.pinv(np.linalg.qr(A * root[:, None], mode="r"))
        if not ridge
        else np.eye(len(start))
    )
    T = T * (np.linalg.norm((b - A @ start) * root) if not ridge else 1)
    size = objective(start) or 1.0
    found = scipy.optimize.minimize(
        lambda z: objective(start + T @ z) / size,
        np.zeros(T.shape[1]),
        method="BFGS",
        jac="3-point",
        options={"gtol": 1e-9},
    )
    return found.fun * size


def table(n, d, batch=(), device="cpu", dtype=torch.float64):
    """A linear model with heavy-tailed noise."""
    A = torch.randn(*batch, n, d, dtype=torch.float64)
    noise = torch.distributions.StudentT(2.0).sample((*batch, n)).double()
    return A.to(device, dtype), (A.sum(-1) + noise).to(device, dtype)


def hard_table(kind, n, d=5):
    """Tall tables that mislead a uniform sample."""
    A, b = table(n, d)
    A[:, 0] = 1
    if kind == "heavy rows":
        scale = 1 / torch.rand(n, dtype=torch.float64)
        A, b = A * scale[:, None], b * scale
    elif kind == "sorted by target":
        A, b = A[b.argsort()], b.sort().values
    elif kind == "sorted by group":
        groups = torch.arange(n) * d // n
        A = torch.nn.functional.one_hot(groups).double()
        b = b + 10 * groups
    elif kind == "ties":
        A = A.round()
        b = A.sum(1) + torch.randint(-2, 3, (n,))
    elif kind == "outliers":
        b = b + 1000 * (torch.rand(n) < 0.3)
    elif kind == "rare dummy":
        A[:, -2:] = 0
        A[7, -1] = A[11:14, -2] = 1
        b[7], b[11:14] = 500, b[11:14] - 300
    return A, b


HARD = ["heavy rows", "sorted by target", "sorted by group", "ties", "outliers", "rare dummy"]


def close(actual, expected, tol=1e-9):
    """Equal up to `tol` times the largest expected entry."""
    actual, expected = (
        torch.as_tensor(v, dtype=torch.float64).detach().cpu() for v in (actual, expected)
    )
    size = float(expected.abs().max()) if expected.numel() else 0.0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tol * (size or 1.0))
