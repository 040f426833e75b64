"""Learn features for many small regressions, when a fifth of the rows have a faulty sensor.

Each task's targets are linear in three hidden features of six readings. In a faulty row, the
readings are loud noise. Run `python -m examples.wrong_features`, which saves wrong_features.png.
"""

import torch
from torch import nn

import torchsketch as ts
from examples.training import report, train

MIXING = torch.randn(6, 3, generator=torch.Generator().manual_seed(1)) / 2


def tasks(count):
    """Readings and targets to fit, and clean ones to predict."""
    x = torch.randn(count, 2, 60, 6)
    y = (x @ MIXING).abs().sub(1).mul(torch.randn(count, 1, 1, 3)).sum(-1)
    faulty = torch.rand(count, 60, 1) < 0.2
    seen = torch.where(faulty, 4 * torch.randn(count, 60, 6), x[:, 0])
    return seen, y[:, 0] + 0.02 * torch.randn(count, 60), x[:, 1], y[:, 1]


def experiment():
    results = {}
    for name, kind in ("L1 head", ts.L1Head), ("MM head", ts.MMHead):
        torch.manual_seed(0)
        head, held_out = kind(intercept=True), tasks(64)

        def error_of(net, batch=held_out, head=head):
            x, y, x_new, y_new = batch
            return (head(net(x), y).predict(net(x_new)) - y_new).abs().mean()

        net = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 3))
        results[name] = train(net, lambda net, f=error_of: f(net, tasks(16)), error_of, 800, 1e-2)
    return results


if __name__ == "__main__":
    report(experiment(), "mean absolute error", "wrong_features.png")
