"""Exact tall L1 fits against Portnoy and Koenker's methods, in three implementations."""

import shutil
import subprocess
import warnings

import numpy as np
from pinball.linear.solvers import get_solver
from pyqreg import QuantReg

import torchsketch as ts
from benchmarks.measure import header, row, seconds, student_table, timed, timed_in_r
from examples.datasets import flights

QUANTREG = """
args <- commandArgs(TRUE); n <- as.integer(args[2]); d <- as.integer(args[3])
table <- matrix(readBin(args[1], "double", n * (d + 1)), n); x <- table[, 1:d]; y <- table[, d + 1]
fit <- getExportedValue("quantreg", args[4]); set.seed(0); best <- Inf
for (run in 1:2) best <- min(best, system.time(found <- fit(x, y, tau = 0.5))[["elapsed"]])
cat(sprintf("%.17g", c(best, found$coefficients)))
"""


def quantreg(A, b, method):
    """R's own timing of its solver, without starting R or moving the data."""
    return timed_in_r(QUANTREG, np.c_[A, b].T, *A.shape, method)


def peers(A, b):
    """Each gets its better memory order, and skips standard errors."""
    columns, rng = np.asfortranarray(A), np.random.default_rng(0)

    def best(solve):
        return min(
            (timed(lambda X=X: solve(X), 4, warm=False) for X in (A, columns)), key=lambda t: t[0]
        )

    yield "pinball-qr, pfn", lambda: best(lambda X: get_solver("pfn").solve(X, b, 0.5).coefficients)
    yield "pyqreg2, preprocessing", lambda: best(lambda X: QuantReg(b, X).fit_preproc_ipm(0.5, rng))
    yield (
        "pyqreg2, interior point",
        lambda: timed(lambda: QuantReg(b, columns).fit_ipm(0.5), 4, warm=False),
    )
    installed = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", "library(quantreg)"], capture_output=True
    )
    if installed and installed.returncode == 0:
        yield "R quantreg, pfn", lambda: quantreg(A, b, "rq.fit.pfn")
        yield "R quantreg, fn", lambda: quantreg(A, b, "rq.fit.fnb")


def run(device):
    header("Work", "Method", "Time", "Ratio to ours", "Excess cost")
    tables = {
        "10^6 x 20": student_table(10**6, 20),
        "10^5 x 50": student_table(10**5, 50),
        "flights": flights(),
    }
    for work, (A, b) in tables.items():
        moved = A.to(device), b.to(device)
        ours, fit = timed(lambda moved=moved: ts.regress(*moved, ts.L1()), 3)
        row(work, "torchsketch", seconds(ours), "", f"proved under {fit.gap:.0e}")
        A, b = A.numpy(), b.numpy()
        for name, solve in peers(A, b):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    theirs, x = solve()
            except Exception as error:  # A failure is a result too.
                row("", name, "", "", f"fails: {type(error).__name__}")
                continue
            excess = abs(b - A @ x).sum() / fit.objective.item() - 1
            row("", name, seconds(theirs), f"{theirs / ours:.3g}x", f"{excess:.0e}")
