"""Sketches of the last axis and of pytrees, and rotations, against reading or copying the input."""

from functools import partial

import torch
from dattri.func import projection as dattri
from trak import projectors as trak

import torchsketch as ts
from benchmarks.measure import (
    compare,
    comparison_header,
    extra_memory,
    header,
    interleaved,
    row,
    seconds,
    timed,
)

M = 4096


def as_leaves(x):
    """Like a network's gradients: 64 weight matrices, each with a bias."""
    parts = x.split([2**18 - 512, 512] * (x.shape[1] // 2**18), 1)
    return [part.clone().view(len(x), -1, 512) for part in parts]


def reads(device):
    header("8 x 2^24 to 4096", "Time", "Reads of the float32 input", "Extra memory over it")
    x, count = torch.randn(8, 2**24, device=device), ts.SparseSketch(M, 1, dim=-1)
    half = x.bfloat16()
    work = {
        "CountSketch": partial(count, x),
        "By `project`, from 128 leaves": partial(count.project, as_leaves(x), 1),
        "In bfloat16": partial(count, half),
        "`nnz=8`": partial(ts.SparseSketch(M, 8, dim=-1), x),
        "SRHT": partial(ts.SRHT(M, dim=-1), x),
    }
    read, *times = interleaved([x.sum, *work.values()], budget=0.2)
    for (name, call), time in zip(work.items(), times, strict=True):
        memory = extra_memory(call, device) / x.nbytes
        row(name, seconds(time), f"{time / read:.1f}", f"{memory:.1%}")


def distortion(x, y):
    """The root mean square error of the rows' cosines."""
    x, y = (torch.nn.functional.normalize(v.cpu()) for v in (x, y))
    return float((x @ x.T - y @ y.T).square().mean().sqrt())


def projectors(device):
    """Their dense projectors would take about 20 minutes at 2^24 columns, so all get 2^18.

    Stored whole, their matrix takes 4 GB even there. dattri's `random_mask` is not a peer, since it
    keeps m coordinates and loses a gradient whose mass is on a few.
    """
    comparison_header("Error of a cosine: ours, theirs")
    x, cpu = torch.randn(8, 2**18) * torch.randn(2**18).exp(), torch.device("cpu")
    ours, y = timed(partial(ts.SparseSketch(M, 1, dim=-1), x.to(device)))
    for name, module in ("traker", trak), ("dattri", dattri):
        for how, block in ("stored whole", M), ("by default", 100):
            kind = module.ProjectionType.rademacher
            peer = module.BasicProjector(x.shape[1], M, 0, kind, cpu, block_size=block)
            theirs, z = timed(partial(peer.project, x, 0), warm=False)
            errors = f"{distortion(x, y):.3f}, {distortion(x, z):.3f}"
            compare("CountSketch, 8 x 2^18 to 4096", ours, f"{name}, {how}", theirs, errors)
            del peer

    x = torch.randn(8, 2**24, device=device)
    rows, signs = torch.randint(M, x.shape[1:], device=device), x[0].sign()
    theirs = timed(lambda: x.new_zeros(8, M).index_add_(1, rows, x * signs))[0]
    ours = timed(partial(ts.SparseSketch(M, 1, dim=-1), x))[0]
    compare("CountSketch, 8 x 2^24 to 4096", ours, "`index_add_`, stored hashes", theirs, "Alike")


def rotations(device):
    header("`RandomRotation`", "Time", "Over a copy")
    for shape in (512, 13_696), (512, 10_944), (256, 29_568), (512, 8209), (1024, 4096):
        x, rotation = torch.randn(shape, device=device), ts.RandomRotation(shape[1])
        copy, ours = interleaved([x.clone, partial(rotation, x)])
        row(f"{shape[0]} x {shape[1]:,}", seconds(ours), f"{ours / copy:.1f}")


def run(device):
    for table in reads, projectors, rotations:
        table(device)
        print()
