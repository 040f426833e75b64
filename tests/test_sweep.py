"""A slice of `make sweep`, and proof that its checks can fail."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchsketch as ts
from tests import sweep
from tests.checker import Judge, independent_columns
from tests.reference import LOSSES, numpy, table

SLICE = 16


@pytest.fixture(scope="module")
def names():
    return list(itertools.islice(sweep.table_names(), SLICE))


@pytest.mark.parametrize("index", range(SLICE))
def test_no_fit_or_gradient_is_wrong(index, names):
    losses = list(LOSSES)[index % 2 :: 2]
    records = sweep.sweep_table(names[index], losses)
    assert len(records) >= 4 * len(losses)
    failures = [item.line for item in records if item.verdict in (sweep.WRONG, sweep.RAISED)]
    assert not failures, "\n".join(failures)


def test_a_tall_maximum_whose_optimum_is_not_unique():
    """The rows that decide one optimum need not decide another."""
    records = sweep.sweep_table("modeldata/check_times", ["Linf"])
    assert {item.verdict for item in records} == {sweep.RIGHT}


def claim(judge, x, **changes):
    """What a fit at x would say if it took x for the optimum."""
    fields = {"coef": x[:-1], "intercept": x[-1], "objective": judge.cost(x), "gap": 0.0}
    fields |= {"converged": True} | changes
    return SimpleNamespace(**{name: np.asarray(value) for name, value in fields.items()})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", LOSSES)
def test_each_false_claim_is_caught(name, dtype):
    judge = Judge(name, *table(50, 3), intercept=True, dtype=dtype)
    best = judge.best.astype(dtype).astype(np.float64)
    off = best + 0.1
    excess = judge.cost(off) / judge.optimum - 1

    def verdict(x, warned=False, **changes):
        return sweep.classify((claim(judge, x, **changes), None, warned), judge)[0]

    assert verdict(best) == sweep.RIGHT
    assert verdict(off, True, converged=False, gap=2 * excess) == sweep.WARNED
    assert sweep.classify(ValueError(), judge)[0] == sweep.RAISED
    assert verdict(best, objective=judge.optimum * (1 - 1e-6)) == sweep.WRONG
    assert verdict(best, intercept=np.nan) == sweep.WRONG
    assert verdict(off, gap=np.nan) == sweep.WRONG
    assert verdict(off, True, converged=False, gap=excess / 2) == sweep.WRONG
    assert verdict(off, converged=False, gap=2 * excess) == sweep.WRONG


def test_rank_is_judged_at_the_rounding_of_the_type():
    A = numpy(table(50, 3)[0]) * [1e-9, 1, 1e9]
    A = np.c_[A, A[:, 1] / 3].astype(np.float32).astype(np.float64)
    assert [len(independent_columns(A, np.finfo(t).eps)) for t in (np.float32, float)] == [3, 4]


@pytest.mark.parametrize(
    ("along", "slope", "verdict"),
    [
        (np.sin, 1.0, sweep.RIGHT),
        (np.sin, 1.001, sweep.WRONG),
        (abs, 0.0, sweep.NO_DERIVATIVE),
        (lambda t: abs(t - 3e-6), -1.0, sweep.RIGHT),
        (lambda t: np.nan, 0.0, sweep.NO_DERIVATIVE),
    ],
)
def test_differences_tell_a_kink_from_a_wrong_slope(along, slope, verdict):
    assert sweep.against_differences(along, slope, 1.0)[0] == verdict


def test_a_wrong_gradient_fails_the_sweep(monkeypatch, capsys):
    arguments, regress = ["MASS/Boston", "--loss", "L2"], ts.regress
    monkeypatch.setattr(sweep, "GRADIENT_SHARE", 1.0)
    monkeypatch.setattr(sweep, "ROUTES", [sweep.REFERENCE])
    assert sweep.main(arguments) == 0

    def steeper(A, b, *args, **options):
        return regress(A, torch.lerp(b.detach(), b, 2.0), *args, **options)

    monkeypatch.setattr(ts, "regress", steeper)
    assert sweep.main(arguments) == 1
    assert "silently wrong: MASS/Boston --loss L2 (gradient;" in capsys.readouterr().out
