"""Ingesting rows, and how state, memory and `solve` grow with n."""

import subprocess
import sys
import time

import scipy.linalg
import torch

import torchsketch as ts
from benchmarks.measure import (
    compare,
    comparison_header,
    header,
    row,
    seconds,
    status,
    student_table,
    timed,
)

CHUNK = 100_000


def stream_generated(n, device):
    """One table row, from a process of its own, so that its peak memory is the stream's."""
    stream, spent = ts.StreamingRegression(n, 10, size=50_000).to(device), 0.0
    for first in range(0, n, CHUNK):
        A = torch.randn(CHUNK, 10).double()
        b = A.sum(1) + torch.randn(CHUNK) / torch.rand(CHUNK).clamp_min(1e-9).sqrt()
        start = time.perf_counter()
        stream.update(range(first, first + CHUNK), A.to(device), b.to(device))
        spent += (time.perf_counter() - start) * (first > 0)  # The first call loads the kernel.
    solving, fit = timed(stream.solve)
    peak = f"{status('VmHWM') / 1e9:.2f} GB" if sys.platform == "linux" else ""
    state, error = f"{stream.state.nbytes / 1e6:.1f} MB", f"{(fit.coef - 1).abs().max():.3f}"
    row(f"{n:.0e}", state, seconds(spent * n / (n - CHUNK)), seconds(solving), peak, error)


def run(device):
    comparison_header("Note")
    A, b = student_table(10**6, 10)
    chunks = [chunk.numpy() for chunk in torch.cat([A, b[:, None]], 1).split(CHUNK)]
    theirs = timed(lambda: [scipy.linalg.clarkson_woodruff_transform(c, 2048) for c in chunks])[0]
    stream = ts.StreamingRegression(10**6, 10, size=50_000).to(device)
    parts = [t.to(device).split(CHUNK) for t in (torch.arange(10**6), A, b)]
    ours = timed(lambda: [stream.update(*part) for part in zip(*parts, strict=True)])[0]
    note = "50,000 rows of state against the peer's 2048"
    compare("Ingest 10^6 x 10, in chunks of 10^5", ours, "SciPy CountSketch", theirs, note)
    print()
    header(
        "Rows",
        "State",
        "Ingest",
        "`solve()`",
        "Peak memory of the process",
        "Largest coefficient error",
    )
    for n in (10**6, 10**7, 10**8):
        subprocess.run(
            [sys.executable, "-m", "benchmarks.streams", str(n), str(device)], check=True
        )


if __name__ == "__main__":
    stream_generated(int(sys.argv[1]), torch.device(sys.argv[2]))
