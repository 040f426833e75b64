"""Regression: `regress`, its result, the tall strategies and sums of losses."""

from .api import regress
from .combined import lasso, regress_combined
from .fit import Fit

__all__ = ["Fit", "lasso", "regress", "regress_combined"]
