"""Sketches against their peers, and against the time to read or write their input."""

from functools import partial

import fht_cpu
import scipy.linalg
import torch

import torchsketch as ts
from benchmarks.measure import compare, comparison_header, extra_memory, interleaved, timed


def fht_srht(A, m):
    """An SRHT through fht-cpu, along the contiguous axis, where it is fastest.

    Its layout, signs, rows and workspace are all made beforehand.
    """
    n = A.shape[1]
    signs, rows = torch.randn(n).sign(), torch.randperm(n)[:m].sort().values
    work = torch.empty_like(A)

    def apply():
        torch.mul(A, signs, out=work)
        fht_cpu.fht(work.numpy())
        return work.index_select(1, rows)

    return apply


def run(device):
    comparison_header("Note")
    host = torch.randn(2**20, 64)
    A, upstream = host.to(device), torch.randn(2048, 64, device=device)
    peers = {
        "CountSketch": (
            "SciPy",
            partial(scipy.linalg.clarkson_woodruff_transform, host.numpy(), 2048),
        ),
        "SRHT": ("fht-cpu", fht_srht(host.T.contiguous(), 2048)),
    }
    for name, sketch in ("CountSketch", ts.SparseSketch(2048, 1)), ("SRHT", ts.SRHT(2048)):
        peer, call = peers[name]
        ours, theirs, read = interleaved([partial(sketch, A), call, A.sum], budget=0.4)
        memory = extra_memory(lambda S=sketch: S(A), device) / A.nbytes
        note = f"{ours / read:.2f} reads of the input; extra memory {memory:.1%} of it"
        compare(f"{name}, 2^20 x 64 to 2048", ours, peer, theirs, note)
        leaf = A.detach().requires_grad_()
        out = sketch(leaf)
        ours = timed(lambda y=out, x=leaf: torch.autograd.grad(y, x, upstream, retain_graph=True))[
            0
        ]
        compare(
            f"{name}, its backward pass",
            ours,
            "`torch.ones_like(A)`",
            timed(lambda: torch.ones_like(A))[0],
        )

    x, layer = torch.randn(4096, 4096), ts.SRHT(512, dim=-1)
    features, linear = x.to(device), torch.nn.Linear(4096, 512, bias=False, device=device)
    ours, work = timed(lambda: layer(features))[0], "SRHT feature layer, 4096 x 4096 to 512"
    with torch.no_grad():
        compare(work, ours, "`nn.Linear`", timed(lambda: linear(features))[0])
    compare(work, ours, "fht-cpu", timed(fht_srht(x, 512))[0])

    A = A[: 2**16]
    block = A.new_empty(512, 2048)  # Generating by blocks is torch's faster way.
    for name, sketch, fill in (
        ("Gaussian", ts.GaussianSketch(512), torch.Tensor.normal_),
        ("Cauchy", ts.CauchySketch(512), lambda t: t.uniform_(-1.5707963, 1.5707963).tan_()),
    ):
        whole = timed(lambda fill=fill: fill(A.new_empty(512, len(A))) @ A)[0]
        blocks = timed(lambda fill=fill: sum(fill(block) @ part for part in A.split(2048)))[0]
        ours = timed(lambda S=sketch: S(A))[0]
        compare(
            f"{name}, 2^16 x 64 to 512", ours, "torch, generate and multiply", min(whole, blocks)
        )
