"""A scikit-learn estimator. It needs the `sklearn` extra."""

from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torchsketch.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

import torch

from .losses import L1, Loss
from .regression import regress
from .sampling import Coreset
from .sketches import Sketch

_INPUT = {"accept_sparse": ["csr", "csc", "coo"], "dtype": [np.float64, np.float32]}
_OPTIONS = "sketch", "ridge", "tol", "max_iter", "solver"


class RobustRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Linear regression under any torchsketch loss.

    Args:
        loss: A torchsketch loss. None means `L1()`.
        sketch: None for the exact fit, or a sketch or `Coreset` to solve on.
        fit_intercept: Whether to fit a constant term.

    `ridge`, `tol`, `max_iter` and `solver` are those of `regress`.

    Attributes:
        coef_: (d), or (k, d) for k targets.
        intercept_: A number, or (k).
        objective_, gap_, n_iter_: As in `Fit`.
    """

    def __init__(
        self,
        loss: Loss | None = None,
        sketch: Sketch | Coreset | None = None,
        fit_intercept: bool = True,
        *,
        ridge: float = 0.0,
        tol: float | None = None,
        max_iter: int | None = None,
        solver: str = "auto",
    ) -> None:
        self.loss = loss
        self.sketch = sketch
        self.fit_intercept = fit_intercept
        self.ridge = ridge
        self.tol = tol
        self.max_iter = max_iter
        self.solver = solver

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_INPUT)
        if sample_weight is not None:
            sample_weight = _check_sample_weight(sample_weight, X, ensure_non_negative=True)
        options = {name: getattr(self, name) for name in _OPTIONS} | {"weights": sample_weight}
        y = y.astype(X.dtype) if y.dtype.kind == "f" else y
        loss = L1() if self.loss is None else self.loss
        with torch.no_grad():
            fit = regress(X, y, loss, intercept=self.fit_intercept, **options)
        self.coef_, fields = fit.coef.numpy().T.copy(), (fit.intercept, fit.objective, fit.gap)
        self.intercept_, self.objective_, self.gap_ = (v.numpy().copy()[()] for v in fields)
        self.n_iter_ = max(1, int(fit.iterations.max()))
        return self

    def predict(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_INPUT) @ self.coef_.T + self.intercept_
