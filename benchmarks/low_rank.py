"""Table 4's set-up in the Orlicz paper: 2000 x 2000, rank 5, 100 outliers."""

import torch

import torchsketch as ts
from benchmarks.measure import header, row, seconds, timed
from examples.experiments import pca, planted_low_rank


def run(device):
    A, planted = planted_low_rank(2000)
    A = A.to(device)
    header("Method", "Time", "L1 error / 10^4", "Over the planted error")
    methods = {
        "PCA, by a full SVD": lambda: pca(A, 5),
        "Algorithm 3, best of 50": lambda: torch.mm(
            *ts.low_rank(A, 5, refine=False, trials=50, seed=0)
        ),
        "Refined (the default)": lambda: torch.mm(*ts.low_rank(A, 5, seed=0)),
    }
    for name, method in methods.items():
        time, fitted = timed(method, 4)
        error = (A - fitted).abs().sum().item()
        row(name, seconds(time), f"{error / 1e4:.2f}", f"{error / planted:.3f}")
