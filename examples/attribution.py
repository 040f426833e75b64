"""Find mislabelled digits from projected per-sample gradients.

An image with a wrong label has a large influence on its own loss: its gradient's inner product with
itself. Run `python -m examples.attribution`, which saves attribution.png.
"""

import os

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.func import functional_call, grad, vmap

import torchsketch as ts

torch.manual_seed(0)
quick = os.environ.get("TORCHSKETCH_QUICK")
images, truth = (torch.tensor(v[: 400 if quick else None]) for v in load_digits(return_X_y=True))
images, wrong = images.float() / 16, torch.rand(len(truth)) < 0.1
labels = (truth + wrong * torch.randint_like(truth, 1, 10)) % 10

model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))
optimiser = torch.optim.Adam(model.parameters(), 3e-3)
for _ in range(60):
    optimiser.zero_grad()
    nn.functional.cross_entropy(model(images), labels).backward()
    optimiser.step()


def loss(weights, image, label):
    return nn.functional.cross_entropy(functional_call(model, weights, image), label)


def recall(products):
    """The share of wrong labels among as many images of the most influence on themselves."""
    return wrong[products.diagonal().topk(int(wrong.sum())).indices].float().mean().item()


weights = {name: value.detach() for name, value in model.named_parameters()}
gradients = vmap(grad(loss), (None, 0, 0))(weights, images, labels)
whole = torch.cat([leaf.flatten(1) for leaf in gradients.values()], 1)  # Only to compare with.
exact, sizes, errors, found = (
    whole @ whole.T,
    [16, 256] if quick else [16, 64, 256, 1024, 4096],
    [],
    [],
)
for m in sizes:
    features = ts.SparseSketch(m, seed=0).project(gradients, batch_dims=1)
    products, lengths = features @ features.T, exact.diagonal().sqrt()
    errors.append(((products - exact) / lengths / lengths[:, None]).square().mean().sqrt().item())
    found.append(recall(products))
    print(f"m = {m}: inner products off by {errors[-1]:.3f}; {found[-1]:.2f} of wrong labels found")
print(f"All {whole.shape[1]:,} coordinates: {recall(exact):.2f} found")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.loglog(sizes, errors, "o-", label="Measured")
left.loglog(sizes, [m**-0.5 for m in sizes], ":", label="1 / sqrt(m)")
left.set(xlabel="m", ylabel="Error of an inner product,\nover the two lengths")
right.semilogx(sizes, found, "o-", label="Projected")
right.axhline(recall(exact), linestyle=":", color="C1", label="Whole gradients")
right.set(xlabel="m", ylabel="Share of wrong labels found", ylim=(0, 1))
left.legend(), right.legend()
figure.savefig("attribution.png", dpi=110)
