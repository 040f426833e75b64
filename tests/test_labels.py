"""Data frames: rows go by position, with a warning, and columns by name."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils._pytree import tree_map

import torchsketch as ts
from tests.reference import close, table


@pytest.fixture
def data():
    A, b = (t.numpy() for t in table(60, 3))
    return pd.DataFrame(A * [1, 10, 100], columns=list("abc")), pd.Series(b)


def least_squares(X, y):
    return np.linalg.lstsq(np.asarray(X), np.asarray(y), rcond=None)[0]


CALLS = {
    "regress": lambda X, y: ts.regress(X, y),
    "head": lambda X, y: ts.L2Head()(X, y),
    "lasso": lambda X, y: ts.lasso(X, y, 0.0),
    "combined": lambda X, y: ts.regress_combined([(X, y, ts.L2())]),
    "stream": lambda X, y: ts.StreamingRegression(60, 3, ts.L2()).update(range(60), X, y).solve(),
}


@pytest.mark.parametrize("call", CALLS)
def test_one_index_in_two_orders_goes_by_position_and_warns(call, data):
    X, y = data
    with pytest.warns(ts.LabelWarning, match="index.*position.*reindex") as caught:
        fit = CALLS[call](X, y.sort_values())
    assert [warning.filename for warning in caught] == [__file__]
    close(fit.coef, least_squares(X, y.sort_values()), 1e-7)


def test_weights_losses_and_repeated_labels_warn_too(data):
    X, y = data
    w, twice = y.abs().sort_values(), np.arange(60) // 2
    for call in (
        lambda: ts.regress(X, y, weights=w),
        lambda: ts.regress(X.to_numpy(), y, weights=w),
        lambda: ts.l1_hyperplane(X, weights=w),
        lambda: ts.L1()(X["a"], y[::-1]),
        lambda: ts.regress(X.set_axis(twice), y.set_axis(twice[::-1])),
    ):
        with pytest.warns(ts.LabelWarning):
            call()


def test_equal_or_unrelated_indexes_are_quiet(data):
    X, y = data
    dated = X.set_axis(pd.date_range("2020", periods=60))
    for A, b in ((X[::-1], y[::-1]), (X[:-1], y[1:]), (dated, y), (X, y.to_numpy()[::-1])):
        close(ts.regress(A, b).coef, least_squares(A, b))


@pytest.mark.parametrize("labels", [list("abc"), [0, 1, 2], pd.date_range("2020", periods=3)])
@pytest.mark.parametrize("call", CALLS)
def test_prediction_matches_columns_by_name(call, labels, data):
    X, y = data[0].set_axis(labels, axis=1), data[1]
    fit, expected = CALLS[call](X, y), X.to_numpy() @ least_squares(X, y)
    torch.save(fit, file := io.BytesIO())
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    mixed = X.iloc[:, [2, 0, 1]]
    for copy in (fit, saved, pickle.loads(pickle.dumps(fit)), tree_map(torch.clone, fit)):
        close(copy.predict(mixed), expected, 1e-7)
    close(fit.predict(mixed.assign(note="text")), expected, 1e-7)
    close(fit.predict(mixed.iloc[4]), expected[4], 1e-7)
    with pytest.warns(ts.LabelWarning, match="'x', 'y', 'z'.*by position"):
        close(fit.predict(X.set_axis(list("xyz"), axis=1)), expected, 1e-7)
    with pytest.raises(ValueError, match="3 columns"):
        fit.predict(X.iloc[:, :2])


def test_terms_match_columns_by_name(data):
    X, y = data
    terms = [(X[:30], y[:30], ts.Huber(1e6)), (X[30:][["c", "a", "b"]], y[30:], ts.Huber(1e6))]
    close(ts.regress_combined(terms).coef, least_squares(X, y), 1e-7)


def test_a_stream_matches_columns_across_updates_merges_and_saves(data):
    X, y = data
    first, second, resumed = (ts.StreamingRegression(60, 3, ts.L2()) for _ in range(3))
    first.update(range(20), X[:20], y[:20])
    second.update(range(20, 40), X[20:40][["b", "c", "a"]], y[20:40])
    resumed.load_state_dict(first.merge(second).state_dict())
    resumed.update(range(40, 60), X[40:][["c", "b", "a"]], y[40:])
    close(resumed.solve().coef, least_squares(X, y))
