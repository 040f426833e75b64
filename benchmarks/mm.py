"""MM fits against R's `lmrob` and scikit-learn, with a fifth of the rows corrupt in A and in b."""

import shutil
import subprocess
from functools import partial

import numpy as np
import torch
from sklearn.linear_model import LinearRegression, RANSACRegressor, TheilSenRegressor

import torchsketch as ts
from benchmarks.measure import extra_memory, header, ratio, row, seconds, timed, timed_in_r

LMROB = """
suppressMessages(library(robustbase)); args <- commandArgs(TRUE); size <- as.integer(args[2:4])
tables <- array(readBin(args[1], "double", prod(size)), size); last <- size[2]
control <- lmrob.control(cov = "none"); set.seed(0); best <- Inf
fit <- function(t) lmrob.fit(t[, -last], t[, last], control)$coefficients
for (run in 1:2) best <- min(best, system.time(found <- apply(tables, 3, fit))[["elapsed"]])
cat(sprintf("%.17g", c(best, found)))
"""
HAS_LMROB = "Rscript", "-e", "library(robustbase)"


def corrupt(count, n, d):
    """Coefficients of 1. Corrupt rows are moved ten deviations in one feature, with any target."""
    A = torch.randn(count, n, d, dtype=torch.float64)
    b, wrong = A.sum(2) + 0.3 * torch.randn_like(A[..., 0]), torch.randperm(n)[: n // 5]
    A[:, wrong, 0] += 10
    b[:, wrong] = torch.randn_like(b[:, wrong])
    return A, b


def lmrob(A, b):
    """R's own timing of the bare fit, with no formula, covariance or moving of data."""
    tables = torch.cat([A, b[..., None]], 2).mT.contiguous().numpy()
    time, x = timed_in_r(LMROB, tables, *reversed(tables.shape))
    return time, x.reshape(len(A), -1)


def peers(A, b):
    def loop(model, coef):
        pairs = list(zip(A.numpy(), b.numpy(), strict=True))
        return timed(lambda: np.array([coef(model.fit(*pair)) for pair in pairs]), warm=False)

    if shutil.which("Rscript") and not subprocess.run(HAS_LMROB, capture_output=True).returncode:
        yield "`lmrob`", lmrob(A, b)
    ransac = RANSACRegressor(LinearRegression(fit_intercept=False), random_state=0)
    yield "`RANSACRegressor`", loop(ransac, lambda model: model.estimator_.coef_)
    told = ransac.set_params(residual_threshold=0.9)
    yield "The same, told the noise", loop(told, lambda model: model.estimator_.coef_)
    theil = TheilSenRegressor(fit_intercept=False, random_state=0)
    yield "`TheilSenRegressor`", loop(theil, lambda model: model.coef_)


def error(coef):
    return f"{np.sqrt(np.mean((np.asarray(coef) - 1) ** 2)):.2g}"


def run(device):
    header("Work", "Method", "Time", "Over ours", "Root mean square error of a coefficient")
    for work, shape in ("10^5 x 10", (1, 10**5, 10)), ("64 of 256 x 8", (64, 256, 8)):
        A, b = corrupt(*shape)
        leaf, targets = A.to(device).clone().requires_grad_(len(A) > 1), b.to(device)

        def step(leaf=leaf, targets=targets):
            coef = ts.regress_mm(leaf, targets).coef
            if leaf.requires_grad:
                coef.sum().backward()
            return coef.detach().cpu()

        ours, coef = timed(step)
        row(work, "Ours, both passes" if len(A) > 1 else "Ours", seconds(ours), "", error(coef))
        for name, (theirs, coef) in peers(A, b):
            row(work, name, seconds(theirs), ratio(theirs / ours), error(coef))
    print()
    header("Rows of 10 columns", "Time", "Extra memory over A's")
    for power in 5, 6, 7:
        A, b = (v.to(device) for v in corrupt(1, 10**power, 10))
        fit = partial(ts.regress_mm, A, b)
        row(f"10^{power}", seconds(timed(fit)[0]), f"{extra_memory(fit, device) / A.nbytes:.2f}")
