import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torchsketch as ts
from tests.reference import close, table
from torchsketch.sklearn import RobustRegressor


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "options", [{}, {"loss": ts.Huber(1.0)}, {"loss": ts.L2(), "sketch": ts.Coreset(500, seed=0)}]
)
def test_check_estimator(options):
    results = check_estimator(RobustRegressor(**options))
    assert sum(result["status"] == "passed" for result in results) > 50


def test_matches_scikit_learn_with_weights_sparse_input_and_names():
    X, y = (t.numpy() for t in table(200, 3))
    w = np.linspace(0.1, 2, 200)
    theirs = QuantileRegressor(quantile=0.8, alpha=0).fit(X, y, w)
    for given in (scipy.sparse.csr_array(X), pd.DataFrame(X, columns=list("abc"))):
        ours = RobustRegressor(ts.Quantile(0.8)).fit(given, y, sample_weight=w)
        close(ours.predict(given), theirs.predict(X), 1e-8)
    assert list(ours.feature_names_in_) == list("abc")


def test_grid_search_in_a_pipeline_picks_the_robust_loss():
    X, y = (t.numpy() for t in table(200, 3))
    y[::5] += 100
    grid = {"robustregressor__loss": [ts.L2(), ts.L1()]}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), RobustRegressor()), grid, scoring="neg_mean_absolute_error"
    )
    assert isinstance(search.fit(X, y).best_params_["robustregressor__loss"], ts.L1)
