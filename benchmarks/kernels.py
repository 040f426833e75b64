"""What a forward pass would ask of a GPU, counted without one. It times nothing."""

import os
import subprocess
import sys

import pytest
import torch

import torchsketch as ts
from benchmarks.measure import header, row, student_table
from tests.gpu.counting import compiled, counting

ORLICZ = ts.OrliczHead().loss
SKETCHES = {
    "CountSketch": (ts.SparseSketch(256, 1), "CountSketch"),
    "SRHT": (ts.SRHT(256), "SRHT"),
    "Gaussian": (ts.GaussianSketch(256), "Gaussian"),
    "Cauchy": (ts.CauchySketch(256), "Cauchy"),
}
FITS = {
    "L2": (ts.L2(), {}, "L2"),
    "L1": (ts.L1(), {}, "L1"),
    "Huber": (ts.Huber(), {}, "Huber and Orlicz"),
    "Orlicz": (ORLICZ, {}, "Huber and Orlicz"),
    "L1, intercept": (ts.L1(), {"intercept": True}, "L1"),
    "Orlicz, intercept": (ORLICZ, {"intercept": True}, "Huber and Orlicz"),
    "Huber, ridge": (ts.Huber(), {"ridge": 0.1}, "Huber and Orlicz"),
    "L1, ridge": (ts.L1(), {"ridge": 0.1}, "L1"),
}


def cells(backend, call, *tensors):
    os.environ["TORCHSKETCH_KERNELS"] = backend
    call(*(tensor[:1] for tensor in tensors))  # The kernels' trials.
    with counting() as count:
        call(*tensors)
    return count.launches, len(count.reads), f"{count.bytes / tensors[0].nbytes:.3g}"


def main():
    from tests.gpu.interpreter import interpret

    interpret(pytest.MonkeyPatch())
    torch.manual_seed(0)
    usage = [compiled(target) for target in ("sm_80", "sm_90", "gfx942")]
    counts = "Launches", "Reads", "Bytes over A's"
    header("Work", *counts, "Registers", *(f"{name}, portable" for name in counts))

    def registers(work):
        return ", ".join(str(max(kernel[1] for kernel in target[work])) for target in usage)

    A = torch.randn(1, 2**14, 64)
    for name, (sketch, work) in SKETCHES.items():
        row(name, *cells("triton", sketch, A), registers(work), *cells("torch", sketch, A))
    A, b = student_table(256, 8, (64,), dtype=torch.float32)
    for name, (loss, options, work) in FITS.items():

        def fit(A, b, loss=loss, options=options):
            return ts.regress(A.requires_grad_(), b, loss, **options)

        row(name, *cells("triton", fit, A[:2], b[:2]), registers(work), *cells("torch", fit, A, b))


def run(device):
    """Triton interprets only if told so before it is imported."""
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    subprocess.run([sys.executable, "-m", __name__], env=hidden, check=True)


if __name__ == "__main__":
    main()
