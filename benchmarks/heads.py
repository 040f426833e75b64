"""Batches of small fits, forward and backward, against cvxpylayers' faster back end."""

import os
from unittest import mock

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

import torchsketch as ts
from benchmarks.measure import compare, comparison_header, student_table, timed


def cvxpy_layer(name, n, d, solver):
    """The problem as a cvxpy user would write it."""
    A, b, x = cp.Parameter((n, d)), cp.Parameter(n), cp.Variable(d)
    r, constraints = b - A @ x, []
    if name == "Orlicz":
        # The mean of huber(r / s; 1/4) is at most 1: split r into a quadratic and a linear part.
        objective, u = cp.Variable(), cp.Variable(n)
        constraints = [(cp.quad_over_lin(u, objective) / 2 + cp.norm1(r - u) / 4) / n <= objective]
    else:
        objective = cp.norm1(r) if name == "L1" else cp.sum(cp.huber(r, 1.0))
    problem, clarabel = cp.Problem(cp.Minimize(objective), constraints), solver == "Clarabel"
    layer = CvxpyLayer(problem, [A, b], [x], solver="DIFFCP" if clarabel else "MOREAU")
    options = {"solve_method": "Clarabel"} if clarabel else {}
    return lambda A, b: layer(A.cpu(), b.cpu(), solver_args=options)[0]


def both_ways(solve, A, b, **options):
    def step():
        x = solve(A, b)
        torch.autograd.grad(x.sum(), (A, b))
        return x.detach().to(A.device)

    return timed(step, **options)


def run(device):
    comparison_header("Excess cost: ours, peer's")
    A, b = (t.requires_grad_() for t in student_table(256, 8, (64,), device))
    heads = {
        "L1": ts.L1Head(),
        "Huber": ts.RegressionHead(ts.Huber(1.0)),
        "Orlicz": ts.OrliczHead(),
    }
    for name, head in heads.items():
        peers = {k: both_ways(cvxpy_layer(name, 256, 8, k), A, b) for k in ("Clarabel", "Moreau")}
        peer = min(peers, key=lambda k: peers[k][0])
        theirs, y = peers[peer]
        ours, x = both_ways(lambda A, b, head=head: head(A, b).coef, A, b, most=200)
        costs = [
            head.loss((A @ v[..., None])[..., 0], b, dim=-1).detach().cpu().numpy() for v in (x, y)
        ]
        excess = ", ".join(f"{np.max(cost / np.minimum(*costs) - 1):.0e}" for cost in costs)
        compare(f"{name} head, 64 of 256 x 8", ours, f"cvxpylayers, {peer}", theirs, excess)
        if device.type == "cpu":
            with mock.patch.dict(os.environ, TORCHSKETCH_KERNELS="torch"):
                portable = both_ways(lambda A, b, head=head: head(A, b).coef, A, b)[0]
            compare("The same on the portable path", portable, "the same", theirs)
