"""What the training examples share: a timed loop, and its report."""

import os
import time

import matplotlib.pyplot as plt
import numpy as np
import torch


def train(model, loss_of, error_of, steps, rate):
    """The held-out error at a few steps, and the median seconds a step."""
    steps = 4 if os.environ.get("TORCHSKETCH_QUICK") else steps
    optimiser, errors, times = torch.optim.Adam(model.parameters(), rate), {}, []
    for step in range(steps + 1):
        if step % max(1, steps // 10) == 0:
            with torch.no_grad():
                errors[step] = float(error_of(model))
        start = time.perf_counter()
        optimiser.zero_grad()
        loss_of(model).backward()
        optimiser.step()
        times.append(time.perf_counter() - start)
    return errors, float(np.median(times))


def report(results, label, path):
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for name, (errors, seconds) in results.items():
        print(f"{name}: {label} {[*errors.values()][-1]:.3f}, {1000 * seconds:.1f} ms a step")
        axes.plot(
            *zip(*errors.items(), strict=True), label=f"{name}, {1000 * seconds:.1f} ms a step"
        )
    axes.set(xlabel="Step", ylabel=label.capitalize(), ylim=(0, None))
    axes.legend()
    figure.savefig(path, dpi=110)
