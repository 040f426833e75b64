"""Importing, and the first fit of a process with an empty and with a warm kernel cache."""

import os
import subprocess
import sys
import tempfile

from benchmarks.measure import header, row, seconds

PROGRAM = """
import sys, time, torch
A = torch.randn(int(sys.argv[2]), 5, dtype=torch.float64)
start = time.perf_counter()
import torchsketch as ts
middle = time.perf_counter()
ts.regress(A, A.sum(1) + A[:, 0] ** 3, getattr(ts, sys.argv[1])())
print(middle - start, time.perf_counter() - middle)
"""


def run(device):
    header("First fit", "Import after torch", "Empty cache", "Later process")
    for loss, n in ("L2", 100), ("L1", 100), ("Huber", 100), ("L1", 10**5):
        with tempfile.TemporaryDirectory() as cache:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
            command = [sys.executable, "-c", PROGRAM, loss, str(n)]
            cold, warm = (
                subprocess.check_output(command, env=environment).split() for _ in range(2)
            )
        row(f"{loss}, {n:,} x 5", *(seconds(float(value)) for value in (warm[0], cold[1], warm[1])))
