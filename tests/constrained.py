"""Constrained and penalised fits, posed to Clarabel and judged with no code of the package's."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.optimize

import torchsketch as ts
from tests import checker

KINDS = "nonnegative", "box", "simplex", "rows", "l1", "everything"


@dataclass
class Case:
    loss: str
    A: Any
    b: Any
    w: Any = None
    ridge: float = 0.0
    intercept: bool = False
    l1: float = 0.0
    low: Any = -np.inf
    high: Any = np.inf
    rows: Any = None
    """G, its floor and its ceiling."""

    def of_kind(self, kind, rng):
        """With sides that bind, at the scale of the least-squares fit."""
        n, d = self.A.shape
        A, b = (v - self.intercept * v.mean(0) for v in (self.A, self.b))
        size = np.linalg.norm(b) / np.linalg.norm(A, axis=0).clip(1e-3) / d**0.5 + 1e-3
        if kind in ("nonnegative", "simplex"):
            self.low = 0.0
        if kind == "simplex":
            self.rows = np.ones((1, d)), *np.full((2, 1), np.median(size))
        if kind in ("box", "everything"):
            self.low = np.where(rng.random(d) < 0.7, -size * rng.random(d), -np.inf)
            self.high = np.where(rng.random(d) < 0.7, size * rng.random(d), np.inf)
        if kind in ("rows", "everything"):
            G = rng.normal(size=(4, d)) / size
            middle = G @ np.clip(size * rng.normal(size=d), self.low, self.high)
            self.rows = G, *(middle + np.array([[0, -0.1, -np.inf, -0.3], [0, 0.1, 0.2, np.inf]]))
        if kind in ("l1", "everything"):
            w, step = np.ones(n) if self.w is None else self.w, 1e-3 * np.median(size)
            value = lambda r: checker.DEFINITIONS[self.loss](r, w) ** (1 + (self.loss == "L2"))  # noqa: E731
            self.l1 = 0.3 * max(abs(value(b - step * a) - value(b)) for a in A.T) / step
        return self

    def options(self):
        constraints = [
            ts.Bounds(*(None if np.isinf(v).all() else v for v in (self.low, self.high)))
        ]
        constraints += [ts.LinearConstraint(*self.rows)] if self.rows else []
        given = {"weights": self.w, "ridge": self.ridge, "intercept": self.intercept}
        return given | {"l1_penalty": self.l1, "constraints": constraints}

    def cost(self, x):
        d, w = self.A.shape[1], np.ones(len(self.b)) if self.w is None else self.w
        loss = checker.DEFINITIONS[self.loss](self.b - self.A @ x[:d] - x[d:].sum(), w)
        penalty = self.ridge * x[:d] @ x[:d] + self.l1 * abs(x[:d]).sum()
        return (loss**2 + penalty) ** 0.5 if self.loss == "L2" else loss + penalty

    def breach(self, x):
        x, (G, floor, ceiling) = x[: self.A.shape[1]], self.rows or (0 * self.A[:1], 0, 0)
        rows = abs(G @ x - np.clip(G @ x, floor, ceiling)) / (abs(G) @ abs(x) + 1e-300)
        return np.inf if (x != np.clip(x, self.low, self.high)).any() else rows.max()

    def _conic(self, r, w):
        """With the residuals in units of the targets' spread, which Clarabel needs."""
        f, s = checker.DEFINITIONS[self.loss], self.b.std() or 1
        if f.tau:
            above, below = f(np.ones(1), np.ones(1)), f(-np.ones(1), np.ones(1))
            return s * w @ cp.maximum(above * r / s, -below * r / s)
        if self.loss == "Linf":
            return s * cp.norm_inf(r[w > 0] / s)
        squares = {"L2": cp.square(r / s), "Huber": cp.huber(r / s, 0.7 / s) / 2}
        return s * s * w @ squares[self.loss] if self.loss in squares else None

    def rival(self, start):
        """An outside solver's point: Clarabel's, or else SLSQP's descent from `start`."""
        (n, d), free = self.A.shape, int(self.intercept)
        A, w = np.c_[self.A, np.ones((n, free))], np.ones(n) if self.w is None else self.w
        sizes = np.linalg.norm(A, axis=0)
        unit = (np.linalg.norm(self.b) or 1) / np.where(sizes > 0, sizes, sizes.max())
        low, high = (np.broadcast_to(v, d) for v in (self.low, self.high))
        G, floor, ceiling = self.rows or (np.zeros((0, d)), *np.zeros((2, 0)))
        C, h = np.r_[-np.eye(d), np.eye(d), -G, G], np.r_[-low, high, -floor, ceiling]
        C, h = np.c_[C, np.zeros((len(C), free))][np.isfinite(h)], h[np.isfinite(h)]
        lengths = np.linalg.norm(C * unit, axis=1).clip(1e-300)
        C, h = C / lengths[:, None], h / lengths
        x, size = cp.multiply(unit, cp.Variable(d + free)), self.cost(start) or 1
        if (loss := self._conic(self.b - A @ x, w)) is not None:
            total = loss + self.ridge * cp.sum_squares(x[:d]) + self.l1 * cp.norm1(x[:d])
            checker.solve_cvxpy(
                total / size ** (1 + (self.loss == "L2")), [C @ x <= h] * bool(len(h))
            )
            return x.value
        split = np.c_[np.diag(unit), -np.diag(unit)]  # The positive and the negative parts.
        counted = self.l1 * np.tile(unit * (np.arange(d + free) < d), 2)

        def objective(v):
            x, f = split @ v, checker.DEFINITIONS[self.loss]
            slope = -f.gradient(self.b - A @ x, w) @ A + np.r_[2 * self.ridge * x[:d], [0] * free]
            value = f(self.b - A @ x, w) + self.ridge * x[:d] @ x[:d] + counted @ v
            return value / size, (slope @ split + counted) / size

        rule = {"type": "ineq", "fun": lambda v: h - C @ split @ v, "jac": lambda v: -C @ split}
        v = np.r_[start / unit, -start / unit].clip(0)
        options = {"ftol": 1e-15, "maxiter": 200}
        given = {
            "bounds": [(0, None)] * len(v),
            "constraints": [rule] * bool(len(h)),
            "options": options,
        }
        return split @ scipy.optimize.minimize(objective, v, jac=True, method="SLSQP", **given).x

    def faults(self, fit, member=(), tol=1e-8):
        x = np.r_[
            fit.coef[member].detach().cpu().double(),
            [float(fit.intercept[member])] * self.intercept,
        ]
        value, found, d = self.cost(x), [], self.A.shape[1]
        noise = 1e-12 * self.cost(0 * x)
        if not fit.converged[member]:
            found.append(f"not converged: {float(fit.gap[member]):.1e}")
        if not abs(value - float(fit.objective[member])) <= 1e-10 * value + noise:
            found.append(f"objective {float(fit.objective[member])} for {value}")
        if not self.breach(x) < 1e-9:
            found.append(f"outside by {self.breach(x):.1e}")
        if value <= noise:
            return found
        rival = self.rival(x)
        rival[:d] = np.clip(rival[:d], self.low, self.high)
        if self.breach(rival) < 1e-9 and value > self.cost(rival) * (1 + tol) + noise:
            found.append(f"{value} against {self.cost(rival)}")
        return found
