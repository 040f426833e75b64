"""Seeds and saved state are stored data. If one of these fails, fix the code: never the fixture."""

import json

import pytest
import torch

import torchsketch as ts
from tests.reference import ROOT, close
from tests.sketches.test_contract import SKETCHES

FIXTURES = ROOT / "tests" / "fixtures"


def columns(name, device="cpu"):
    sketch = SKETCHES[name](m=5, seed=2026)
    eye = torch.eye(4, dtype=torch.float64, device=device)
    return torch.cat([sketch(eye), sketch(eye, offset=2**33 + 1)], 1)


def data():
    i = torch.arange(3000, dtype=torch.float64)
    A = torch.stack([(i * 0.37).sin(), (i * 0.11).cos()], 1)
    return A, A @ A.new_tensor([2, -1]) + (i * 1.7).tan() / 10


def head(seed, delta):
    loss = ts.Orlicz(ts.Huber(torch.nn.Parameter(torch.tensor(delta))), "mean")
    return ts.OrliczHead(loss, sketch=ts.Coreset(100, seed=seed), ridge=torch.tensor(delta / 100))


def stream():
    return ts.StreamingRegression(3000, 2, size=600, seed=7)


@pytest.mark.parametrize("name", SKETCHES)
def test_a_seed_gives_the_same_matrix(name, device):
    close(columns(name, device), json.loads((FIXTURES / "sketches.json").read_text())[name], 1e-12)


def test_a_saved_head_loads(device):
    saved, fresh = torch.load(FIXTURES / "head_v1.pt", weights_only=True), head(0, 1.0)
    fresh.load_state_dict(saved["state"])
    close(fresh.to(device)(*(t.to(device) for t in data())).coef, saved["coef"], 1e-7)


def test_a_saved_stream_loads_and_goes_on(device):
    saved, fresh = torch.load(FIXTURES / "stream_v1.pt", weights_only=True), stream().to(device)
    A, b = (t.to(device) for t in data())
    fresh.load_state_dict(saved["state"])
    close(fresh.solve().coef, saved["coef"], 1e-7)
    # Deleting the same rows empties it only if they still hash to the same places.
    assert fresh.update(range(3000), -A, -b).state.abs().max() < 1e-6


@pytest.mark.parametrize("make", [stream, lambda: head(0, 1.0), lambda: ts.SRHT(4), ts.Huber])
def test_a_newer_version_is_refused(make):
    state = make().state_dict()
    assert state["format_version"] == 1
    with pytest.raises(ValueError, match="format version 2.*upgrade"):
        make().load_state_dict({**state, "format_version": torch.tensor(2)})


def test_another_sketchs_state_is_refused():
    sketch = ts.SRHT(4, seed=1)
    with pytest.raises(ValueError, match="m is 4 here but 8"):
        sketch.load_state_dict(ts.SRHT(8, seed=2).state_dict())
    assert sketch.seed == 1
