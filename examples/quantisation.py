"""Round activations to four bits, with and without a rotation.

The activations are a random layer's, on digits, with a few channels magnified as a language model's
are. Run `python -m examples.quantisation`, which saves quantisation.png.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

import torchsketch as ts

WIDTH = 1376


def rounded(x):
    """Each row, on 15 evenly spaced levels up to its largest entry."""
    step = x.abs().amax(-1, keepdim=True) / 7
    return (x / step).round() * step


torch.manual_seed(0)
images = torch.tensor(load_digits().data, dtype=torch.float32) / 16
hidden = torch.nn.functional.gelu((images - images.mean(0)) @ torch.randn(64, WIDTH))
rotation, gains, errors = ts.RandomRotation(WIDTH, seed=0), [1, 3, 10, 30], []
for gain in gains:
    x = hidden * torch.where(torch.arange(WIDTH) % 200 == 100, gain, 1)
    restored = rounded(x), rotation.inverse(rounded(rotation(x)))
    errors.append([((y - x).norm() / x.norm()).item() for y in restored])
    print("Outliers x {}: relative error {:.3f} plain, {:.3f} rotated".format(gain, *errors[-1]))

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(torch.stack([x, rotation(x)], 2).abs().amax(0), label=["Plain", "Rotated"], linewidth=0.8)
left.set(xlabel="Channel", ylabel="Largest activation")
right.semilogx(gains, errors, "o-", label=["Plain", "Rotated"])
right.set(
    xlabel="Size of the outlier channels", ylabel="Relative error at four bits", ylim=(0, None)
)
right.legend()
figure.savefig("quantisation.png", dpi=110)
