import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchsketch.backends.cpu import CPU

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if os.environ.get("PYTEST_XDIST_WORKER"):
    torch.set_num_threads(1)

_MISSING = {"cuda": not torch.cuda.is_available(), "mps": not torch.backends.mps.is_available()}


def _backends(*accelerators):
    marks = {name: pytest.mark.skipif(_MISSING[name], reason=f"no {name}") for name in accelerators}
    return ["numba", "unfused", "torch", *(pytest.param(n, marks=m) for n, m in marks.items())]


def _use(backend, monkeypatch):
    monkeypatch.setenv("TORCHSKETCH_KERNELS", "torch" if backend == "torch" else "auto")
    monkeypatch.setattr(CPU, "fuses", backend != "unfused")
    return torch.device(backend if backend in _MISSING else "cpu")


@pytest.fixture(params=_backends("cuda"))
def device(request, monkeypatch):
    """The CPU with all kernels, without the fused ones, and with none; any GPU with float64."""
    return _use(request.param, monkeypatch)


@pytest.fixture(params=_backends("cuda", "mps"))
def any_device(request, monkeypatch):
    """As `device`, for tests that keep to float32."""
    return _use(request.param, monkeypatch)


@pytest.fixture
def portable(monkeypatch):
    _use("torch", monkeypatch)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
