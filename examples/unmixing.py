"""Learn the spectra of four materials by unmixing pixels whose sensor has hot bands.

A pixel's shares of the materials lie on a simplex. They are fitted to its spectrum, and their error
trains the library of spectra. Run `python -m examples.unmixing`, which saves unmixing.png.
"""

import torch
from torch import nn

import torchsketch as ts
from examples.training import report, train

BANDS = torch.linspace(0, 1, 48)[:, None]
SPECTRA = torch.exp(-((BANDS - torch.linspace(0.1, 0.9, 4)) ** 2) / 0.05)


def pixels(count):
    shares = torch.distributions.Dirichlet(torch.full((4,), 0.5)).sample((count,))
    spectra = shares @ SPECTRA.T + 0.02 * torch.randn(count, len(BANDS))
    return spectra + 3 * (torch.rand_like(spectra) < 0.1), shares


if __name__ == "__main__":
    results = {}
    for name, loss in ("L2 head", ts.L2()), ("Huber head", ts.Huber(0.05)):
        torch.manual_seed(0)
        head, held_out = ts.RegressionHead(loss, constraints=ts.Simplex()), pixels(256)

        def error_of(library, batch=held_out, head=head):
            return (head(library.weight[None], batch[0]).coef - batch[1]).abs().mean()

        def loss_of(library, error_of=error_of):
            return error_of(library, pixels(32))

        library = nn.Linear(4, len(BANDS), bias=False)
        nn.init.uniform_(library.weight, 0, 0.6)
        results[name] = train(library, loss_of, error_of, 500, 1e-2)
    report(results, "mean error of a share", "unmixing.png")
