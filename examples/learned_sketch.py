"""Learn a sketch of 20 rows for rank-10 approximation of a photograph's columns.

It trains on the even columns of the left two thirds. It is tested on the odd ones, and on the right
third. Run `python -m examples.learned_sketch`, which saves learned_sketch.png.
"""

import os

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_sample_image

import torchsketch as ts

RANK, ROWS = 10, 20


def error(sketch, A):
    """That of the best approximation of A within the row space of its sketch."""
    basis = torch.linalg.qr(sketch(A).mT).Q
    return (A.square().sum() - torch.linalg.svdvals(A @ basis)[:RANK].square().sum()).sqrt()


def excess(sketch, A):
    return (error(sketch, A) / torch.linalg.svdvals(A)[RANK:].norm() - 1).item()


torch.manual_seed(0)
image = torch.tensor(load_sample_image("china.jpg").mean(2) / 255)
left, right = image.tensor_split([426], 1)
seen, tests = left[:, ::2], {"Columns in between": left[:, 1::2], "Another region": right}
sketch = ts.LearnedSketch(ROWS, len(image), seed=0)
optimiser, history = torch.optim.Adam(sketch.parameters(), 0.05), {}
for step in range(21 if os.environ.get("TORCHSKETCH_QUICK") else 501):
    if step % 20 == 0:
        history[step] = [excess(sketch, A) for A in tests.values()]
    optimiser.zero_grad()
    error(sketch, seen[:, torch.randperm(seen.shape[1])[:100]]).backward()
    optimiser.step()
for name, random, learned in zip(tests, history[0], history[step], strict=True):
    print(f"{name}: excess error {random:.4f} random, {learned:.4f} learned")

figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.plot(list(history), list(history.values()), label=list(tests))
axes.set(xlabel="Step (0 is the random sketch)", ylabel="Error over the best rank 10's, less 1")
axes.set_ylim(0)
axes.legend()
figure.savefig("learned_sketch.png", dpi=110)
