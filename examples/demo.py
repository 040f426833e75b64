"""The main job: fit a real table exactly and through sketches, then train through robust heads."""

import sys
import time

import matplotlib.pyplot as plt
import torch
from torch import nn
from tqdm import trange

import torchsketch as ts
from examples.datasets import diamonds, flights
from examples.experiments import QUICK


def fit_flights() -> dict[str, tuple[float, float]]:
    """Each method's seconds, and its sum of absolute residuals over the least possible."""
    A, b = flights()
    m, l1 = 50 * A.shape[1], ts.L1()
    methods = {
        "Exact L1": {"loss": l1},
        "Coreset": {"loss": l1, "sketch": ts.Coreset(m, seed=0)},
        "Sparse Cauchy sketch": {"loss": l1, "sketch": ts.CauchySketch(m, sparse=True, seed=0)},
        "Exponential embedding": {"loss": l1, "sketch": ts.OrliczEmbedding(l1, m, seed=0)},
        "Least squares": {"loss": ts.L2()},
    }
    print(f"Flight delays, {len(b):,} x {A.shape[1]}. The first run compiles the kernels.")
    print(f"{'':24}{'seconds':>8}{'L1 cost':>14}{'over optimum':>14}")
    results, best = {}, None
    for name, options in methods.items():
        ts.regress(A, b, **options)
        start = time.perf_counter()
        fit = ts.regress(A, b, **options)
        seconds, cost = time.perf_counter() - start, l1(fit.predict(A), b).item()
        best = best or cost
        results[name] = seconds, cost / best
        print(f"{name:24}{seconds:8.3f}{cost:14,.1f}{cost / best:14.4f}", flush=True)
    return results


def train(name: str, head: ts.RegressionHead, data: list[torch.Tensor], steps: int) -> list[float]:
    """Fit the head on one batch, and train on its loss on another. Returns held-out errors."""
    x, y, x_test, y_test = data
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(x.shape[1], 64), nn.SiLU(), nn.Linear(64, 8), nn.Tanh())
    optimiser = torch.optim.Adam(net.parameters(), 3e-3)
    errors = []
    for step in (bar := trange(steps + 1, desc=f"{name:20}", file=sys.stdout, mininterval=1)):
        if step % (steps // 10) == 0:
            with torch.no_grad():
                predicted = head(net(x), y).predict(net(x_test))
            errors.append((predicted - y_test).abs().mean().item())
            bar.set_postfix_str(f"held-out error {errors[-1]:.3f}", refresh=False)
        if head.sketch is not None:
            head.sketch.resample()
        support, query = torch.randint(len(y), (2, 1024))
        fit = head(net(x[support]), y[support])
        optimiser.zero_grad()
        head.loss(fit.predict(net(x[query])), y[query]).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimiser.step()
    return errors


def train_heads(steps: int) -> dict[str, list[float]]:
    torch.manual_seed(0)
    x, y = diamonds()
    train_rows, test_rows = torch.randperm(len(y)).split(44_000)
    slipped = torch.rand(len(train_rows)) < 0.2  # These prices were typed in cents.
    data = [x[train_rows], y[train_rows] + slipped * 4.605, x[test_rows], y[test_rows]]
    heads = {
        "L2 head": ts.L2Head(intercept=True),
        "L1 head on a coreset": ts.L1Head(intercept=True, sketch=ts.Coreset(512)),
        "Orlicz head": ts.OrliczHead(intercept=True),
    }
    print("\nLog prices of diamonds, with a fifth of the training labels 100 times too large.")
    return {name: train(name, head, data, steps) for name, head in heads.items()}


def plot(
    fits: dict[str, tuple[float, float]], curves: dict[str, list[float]], steps: int
) -> plt.Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for name, point in fits.items():
        left.scatter(*point, label=name)
    left.set(title="Flights", xlabel="seconds", ylabel="L1 cost over the optimum", xlim=0)
    for name, errors in curves.items():
        right.semilogy(range(0, steps + 1, steps // 10), errors, label=name)
    right.set(title="Diamonds, corrupted labels", xlabel="step", ylabel="held-out absolute error")
    left.legend()
    right.legend()
    return figure


STEPS = 10 if QUICK else 400

if __name__ == "__main__":
    plot(fit_flights(), train_heads(STEPS), STEPS).savefig("demo.png", dpi=90)
    print("\nSaved demo.png")
