"""Regression: `regress`, its result, the tall strategies, sums of losses and hyperplanes."""

from .api import regress
from .combined import lasso, regress_combined
from .fit import Fit
from .hyperplane import Hyperplane, l1_hyperplane

__all__ = ["Fit", "Hyperplane", "l1_hyperplane", "lasso", "regress", "regress_combined"]
