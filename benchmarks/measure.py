"""Timing, memory and table rows."""

import ctypes
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import torch


def timed(function, budget=2.0, most=50, warm=True):
    """The best time over about `budget` seconds of runs, and the last result."""
    if warm:
        function()
    times = []
    while not times or (sum(times) < budget and len(times) < most):
        start = time.perf_counter()
        result = function()
        if torch.accelerator.is_available():
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result


def interleaved(functions, rounds=5, budget=0.1):
    """Each function's best time. They take turns, so that a busy moment costs them all alike."""
    turns = [[timed(f, budget, 1000, turn == 0)[0] for f in functions] for turn in range(rounds)]
    return [min(times) for times in zip(*turns, strict=True)]


def timed_in_r(source, numbers, *arguments):
    """Run a script on a file of `numbers` and on `arguments`. It prints a time, then results."""
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder) / "numbers", Path(folder) / "fit.R"
        numbers.tofile(data)
        script.write_text(source)
        command = ["Rscript", script, data, *map(str, arguments)]
        printed = subprocess.run(command, capture_output=True, check=True).stdout
    taken, *results = map(float, printed.split())
    return taken, np.array(results)


def status(field):
    """A memory figure of this process, in bytes. Linux only."""
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def extra_memory(function, device):
    """How far a call raises peak memory, in bytes; NaN where that cannot be measured."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        function()
        return torch.cuda.max_memory_allocated() - before
    if device.type != "cpu" or not Path("/proc/self/clear_refs").exists():
        return float("nan")
    ctypes.CDLL(None).malloc_trim(0)  # Or the call would reuse freed pages unseen.
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    function()
    return status("VmHWM") - before


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def ratio(value):
    return f"{value:.0f}x" if value >= 100 else f"{value:.3g}x"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def compare(work, ours, peer, theirs, note=""):
    row(work, seconds(ours), peer, seconds(theirs), ratio(theirs / ours), note)


def comparison_header(note="Accuracy"):
    header("Work", "Ours", "Peer", "Peer's time", "Ratio", note)


def student_table(n, d, batch=(), device="cpu", dtype=torch.float64):
    """Gaussian columns, and a linear target with Student-t(2) noise."""
    A = torch.randn(*batch, n, d, dtype=dtype)
    b = A.sum(-1) + torch.distributions.StudentT(2.0).sample((*batch, n))
    return A.to(device), b.to(device)
