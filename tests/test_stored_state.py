"""Seeds and saved state are stored data. If one of these fails, fix the code: never the fixture."""

import json
import pickle

import joblib
import pytest
import torch

import torchsketch as ts
from tests.reference import ROOT, close
from tests.released import data, modules, output
from tests.sketches.test_contract import SKETCHES

FIXTURES = ROOT / "tests" / "fixtures"
RELEASED = FIXTURES / "released_v1"
SAVED = torch.load(RELEASED / "tensors.pt", weights_only=True)


def columns(name, device="cpu"):
    sketch = SKETCHES[name](m=5, seed=2026)
    eye = torch.eye(4, dtype=torch.float64, device=device)
    return torch.cat([sketch(eye), sketch(eye, offset=2**33 + 1)], 1)


def head(seed, delta):
    loss = ts.Orlicz(ts.Huber(torch.nn.Parameter(torch.tensor(delta))), "mean")
    return ts.OrliczHead(loss, sketch=ts.Coreset(100, seed=seed), ridge=torch.tensor(delta / 100))


def stream():
    return ts.StreamingRegression(3000, 2, size=600, seed=7)


@pytest.mark.parametrize("name", SKETCHES)
@pytest.mark.interpreted
def test_a_seed_gives_the_same_matrix(name, device):
    close(columns(name, device), json.loads((FIXTURES / "sketches.json").read_text())[name], 1e-12)


@pytest.mark.parametrize("n", [5, 64, 1500])
@pytest.mark.interpreted
def test_a_seed_gives_the_same_rotation(n, device):
    rotated = ts.RandomRotation(n, seed=2026)(torch.arange(1.0, n + 1, device=device).double())
    saved = json.loads((FIXTURES / "rotations.json").read_text())[str(n)]
    close(rotated[:: 1 + n // 8], saved, 1e-12)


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


@pytest.mark.parametrize("name", SAVED["states"])
def test_released_pickles_and_states_give_their_outputs(name, device):
    pickled, fresh = pickle.loads((RELEASED / "modules.pkl").read_bytes())[name], modules(2)[name]
    fresh.load_state_dict(SAVED["states"][name])
    assert type(pickled) is type(fresh) and repr(pickled) == repr(fresh)
    for module in (pickled, pickle.loads(pickle.dumps(pickled)), fresh):
        close(output(module.to(device), device), SAVED["outputs"][name], 1e-7)


def test_a_released_fit_predicts():
    assert isinstance(SAVED["fit"], ts.Fit) and SAVED["fit"].converged.all()
    close(SAVED["fit"].predict(data()[0][:5]), SAVED["predicted"])


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_a_released_estimator_predicts_and_fits_again():
    model, predicted, results = joblib.load(RELEASED / "estimator.joblib")
    A, b = (t.numpy() for t in data())
    close(model.predict(A[:5]), predicted)
    close(model.fit(A, b).predict(A[:5]), predicted, 1e-7)
    assert [type(result) for result in results] == [ts.Fit, ts.Hyperplane, ts.CUR]


def test_the_released_import_for_new_sketches():
    from torchsketch._kernels.apply import Matrix

    class TwoSigns(ts.Sketch):
        def _matrix(self):
            return Matrix("sparse", self.m, factor=0.5**0.5, parameter=2.0)

    close(TwoSigns(8, seed=0).to_dense(5), ts.SparseSketch(8, 2, seed=0).to_dense(5))
