"""Few-shot classification of scikit-learn's digits through a wide head, with wrong labels.

Each task has five digits, ten examples of each and 640 features. Three labels in ten are replaced
by another of the five. Run `python -m examples.wrong_labels`, which saves wrong_labels.png.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, normalize, one_hot

import torchsketch as ts
from examples.training import report, train

WAYS, SHOTS = 5, 10
images, digits = map(torch.tensor, load_digits(return_X_y=True))
POOLS = torch.stack([images[digits == digit][:170].float() / 16 for digit in range(10)])
LABELS = torch.arange(WAYS).repeat_interleave(SHOTS)


def tasks(count, pools):
    """Examples, their labels as given, and queries."""
    chosen = torch.rand(count, 10).argsort(1)[:, :WAYS, None]
    rows = pools[chosen, torch.rand(count, WAYS, pools.shape[1]).argsort(2)[..., : 2 * SHOTS]]
    wrong = (torch.rand(count, len(LABELS)) < 0.3) * torch.randint(1, WAYS, (count, len(LABELS)))
    labels = one_hot((LABELS + wrong) % WAYS, WAYS).float()
    return rows[:, :, :SHOTS].flatten(1, 2), labels, rows[:, :, SHOTS:].flatten(1, 2)


def hand_written(A, b, ridge):
    return A.mT @ torch.linalg.solve(A @ A.mT + ridge * torch.eye(A.shape[1]), b)


def robust(A, b, ridge):
    """Four in five one-hot targets are 0, so a median would take the 1s for outliers."""
    return ts.regress(A, b, ts.Quantile(0.7), ridge=ridge).coef


class Learner(nn.Module):
    """The ridge and the scale of the logits are learned with the features."""

    def __init__(self, fit):
        super().__init__()
        self.fit, self.net = fit, nn.Sequential(nn.Linear(64, 640), nn.Tanh())
        self.logs = nn.Parameter(torch.tensor([-1.0, 2.0]))

    def forward(self, examples, labels, queries):
        A, new = (normalize(self.net(rows - 0.3), dim=-1) for rows in (examples, queries))
        return new @ self.fit(A, labels, self.logs[0].exp()) * self.logs[1].exp()


def loss_of(model):
    return cross_entropy(model(*tasks(8, POOLS[:, :120])).mT, LABELS.expand(8, -1))


if __name__ == "__main__":
    results = {}
    for name, fit in ("Hand-written L2", hand_written), ("Quantile head", robust):
        torch.manual_seed(0)
        held_out = tasks(200, POOLS[:, 120:])

        def error_of(model, held_out=held_out):
            return (model(*held_out).argmax(-1) != LABELS).float().mean()

        results[name] = train(Learner(fit), loss_of, error_of, 500, 1e-2)
    report(results, "error rate", "wrong_labels.png")
