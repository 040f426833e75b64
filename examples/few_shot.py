"""Few-shot sinusoids with gross label noise: learn features through a robust head.

Each task is a sinusoid seen at 40 points, a fifth of which have wild labels. A network learns the
features on which the head's fit predicts new points best. Run `python -m examples.few_shot`.
"""

import math

import torch
from torch import nn

import torchsketch as ts

SHOTS = 40


def tasks(count: int) -> tuple[torch.Tensor, ...]:
    x = torch.rand(count, 2 * SHOTS, 1) * 10 - 5
    amplitude, phase = torch.rand(count, 1) * 4.9 + 0.1, torch.rand(count, 1) * math.pi
    y = amplitude * torch.sin(x[..., 0] + phase)
    wild = (torch.rand(count, SHOTS) < 0.2) * 20 * torch.randn(count, SHOTS)
    seen = y[:, :SHOTS] + 0.1 * torch.randn(count, SHOTS) + wild
    return x[:, :SHOTS], seen, x[:, SHOTS:], y[:, SHOTS:]


def train_and_test(head: ts.RegressionHead, steps: int = 600) -> float:
    """The mean absolute error on new tasks."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 40), nn.Tanh(), nn.Linear(40, 40), nn.Tanh(), nn.Linear(40, 3))
    optimiser = torch.optim.Adam(net.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    def error(count: int) -> torch.Tensor:
        x, y, x_new, y_new = tasks(count)
        return (head(net(x), y).predict(net(x_new)) - y_new).abs().mean()

    for _ in range(steps):
        optimiser.zero_grad()
        error(16).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        return error(1000).item()


if __name__ == "__main__":
    for head in (ts.L2Head(), ts.L1Head(), ts.OrliczHead()):
        print(f"{type(head).__name__:10} {train_and_test(head):.3f}")
