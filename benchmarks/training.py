"""A head's float32 training step, over that of a few lines of hand-written least squares."""

import torch

import torchsketch as ts
from benchmarks.measure import extra_memory, header, interleaved, row, seconds, student_table

LOSSES = {"L2": ts.L2(), "L1": ts.L1(), "Huber": ts.Huber(1.0), "Orlicz": ts.OrliczHead().loss}
SOLVES = {
    "solve": torch.linalg.solve,
    "Cholesky": lambda H, g: torch.cholesky_solve(g, torch.linalg.cholesky(H)),
}


def narrow(count, n, d):
    A, b = student_table(n, d, (count,), dtype=torch.float32)
    peers = {
        f"normal equations, {name}": lambda A, b, solve=solve: solve(A.mT @ A, A.mT @ b[..., None])
        for name, solve in SOLVES.items()
    }
    return f"{count} of {n} x {d}", (A, b), {}, peers


def wide(count, n, d, ridge=1.0):
    """Five-way classification, in the dual form of Bertinetto et al."""
    A = torch.randn(count, n, d).relu()
    b = torch.nn.functional.one_hot(torch.arange(n) % 5).float().repeat(count, 1, 1)

    def dual(A, b, solve):
        return A.mT @ solve(A @ A.mT + ridge * torch.eye(n, device=A.device), b)

    peers = {f"dual form, {k}": lambda A, b, f=f: dual(A, b, f) for k, f in SOLVES.items()}
    return f"{count} of {n} x {d}, five targets, ridge", (A, b), {"ridge": ridge}, peers


def scale_and_shift(A, b, w):
    a = A[..., 0]
    wa = w * a
    aa, a1, ones, ab, b1 = (v.sum(-1) for v in (wa * a, wa, w, wa * b, w * b))
    return (
        torch.stack([ones * ab - a1 * b1, aa * b1 - a1 * ab], -1) / (aa * ones - a1 * a1)[:, None]
    )


def depth(count, n):
    A, b = student_table(n, 1, (count,), dtype=torch.float32)
    tensors, peers = (A, b, (torch.rand(count, n) < 0.8).float()), {"closed form": scale_and_shift}
    return f"{count} of {n:,} x 1, intercept, mask", tensors, {"intercept": True}, peers


def step(solve, A, *rest):
    """The features get a gradient, from an upstream one that is ready made."""
    upstream = torch.randn_like(solve(A, *rest))
    return lambda: torch.autograd.grad(solve(A, *rest), A, upstream)


def compare(work, tensors, options, peers, device):
    A, *rest = (tensor.to(device) for tensor in tensors)
    heads = [ts.RegressionHead(loss, **options) for loss in LOSSES.values()]
    solves = [*peers.values(), *(lambda *given, head=head: head(*given).coef for head in heads)]
    times = interleaved([step(solve, A.requires_grad_(), *rest) for solve in solves])
    best, name = min(zip(times, peers, strict=False))
    row(work, name, seconds(best), *(f"{time / best:.2f}" for time in times[len(peers) :]))


def run(device):
    header("Work", "Hand-written L2", "Its time", *LOSSES)
    cases = [wide(8, 25, 640), wide(8, 25, 1600), narrow(16, 64, 6), narrow(256, 128, 16)]
    for case in (*cases, narrow(4096, 36, 2), depth(8, 307_200)):
        compare(*case, device)
    print()
    header(
        "Fit",
        "Extra memory, over A's",
        "With the backward pass, which makes a gradient of A's size",
    )
    A, b = student_table(10, 200_000, device=device)
    for name in ("L2", "L1", "Orlicz"):

        def solve(A, loss=LOSSES[name]):
            return ts.regress(A, b, loss, ridge=1.0).coef

        calls = lambda: solve(A), step(solve, A.detach().requires_grad_())
        calls[1]()
        row(f"{name}, 10 x 200,000", *(f"{extra_memory(f, device) / A.nbytes:.1f}" for f in calls))
