"""Depth up to scale and shift, trained on maps with missing and corrupt pixels.

A prediction is aligned to its map before the two are compared, and a least-squares alignment
follows the corrupt pixels. Run `python -m examples.depth`, which saves depth.png.
"""

import torch
from torch import nn
from torch.nn.functional import interpolate

import torchsketch as ts
from examples.training import report, train

SIDE = 64


def scenes(count):
    """Pixels whose haze shows their depth; the true depth; and a sensor's map, with its mask."""
    smooth = interpolate(torch.rand(count, 2, 5, 5), SIDE, mode="bicubic").flatten(2)
    depth, paint = 3 * smooth[:, 0].clamp(0, 1), smooth[:, 1]
    haze = torch.exp(-depth[..., None] * torch.tensor([0.3, 0.6, 1.2]))
    pixels = paint[..., None] * haze + 1 - haze * 0.9
    sensed = (0.5 + torch.rand(count, 1)) * depth + torch.randn(count, 1)
    # Dark paint returns no echo a third of the time, which the sensor reads as very far.
    sensed += 30 * ((paint < 0.35) & (torch.rand_like(depth) < 1 / 3))
    return pixels, depth, sensed, (torch.rand_like(depth) < 0.8).float()


def hand_written(a, b, w):
    aa, a1, ones, ab, b1 = (v.sum(-1, True) for v in (w * a * a, w * a, w, w * a * b, w * b))
    return ((ones * ab - a1 * b1) * a + aa * b1 - a1 * ab) / (aa * ones - a1 * a1)


def robust(a, b, w):
    return ts.regress(a[..., None], b, ts.L1(), weights=w, intercept=True).predict(a[..., None])


if __name__ == "__main__":
    results = {}
    for name, align in ("Hand-written L2", hand_written), ("L1 head", robust):
        torch.manual_seed(0)
        held_out, truth, *_ = scenes(32)

        def loss_of(net, align=align):
            pixels, _, sensed, mask = scenes(8)
            return (mask * (align(net(pixels)[..., 0], sensed, mask) - sensed).abs()).mean()

        def error_of(net, pixels=held_out, truth=truth):
            aligned = hand_written(net(pixels)[..., 0], truth, torch.ones_like(truth))
            return (aligned - truth).abs().mean()

        net = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 1))
        results[name] = train(net, loss_of, error_of, 1000, 1e-2)
    report(results, "mean depth error", "depth.png")
