"""Fit a memory-mapped table in one pass: `python examples/stream_file.py [table.npy]`.

The last column is the target. With no file, it writes a table of two million rows to try.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from tqdm import trange

import torchsketch as ts

CHUNK = 100_000


def write_example(path: Path, n: int = 2_000_000) -> Path:
    table = np.lib.format.open_memmap(path, "w+", np.float32, (n, 5))
    rng = np.random.default_rng(0)
    for start in range(0, n, CHUNK):
        A = rng.normal(size=(CHUNK, 4))
        table[start : start + CHUNK] = np.c_[A, A @ [1, 2, 3, 4] + rng.standard_cauchy(CHUNK)]
    table.flush()
    return path


def fit_file(path: Path) -> None:
    table = np.load(path, mmap_mode="r")
    stream = ts.StreamingRegression(len(table), table.shape[1] - 1)
    for start in trange(0, len(table), CHUNK, unit="chunk"):
        chunk = table[start : start + CHUNK]
        stream.update(range(start, start + len(chunk)), chunk[:, :-1], chunk[:, -1])
    print(f"{table.nbytes / 1e6:.0f} MB of data in {stream.state.nbytes / 1e6:.1f} MB of state")
    print("coefficients:", stream.solve().coef.numpy().round(2))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        fit_file(Path(sys.argv[1]) if len(sys.argv) > 1 else write_example(Path(folder) / "t.npy"))
