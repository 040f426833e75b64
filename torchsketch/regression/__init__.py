"""Regression: `regress`, its result, the tall strategies, sums of losses and hyperplanes."""

from .api import regress
from .combined import lasso, regress_combined
from .fit import Fit, MMFit
from .hyperplane import Hyperplane, l1_hyperplane
from .mm import regress_mm

__all__ = [
    "Fit",
    "Hyperplane",
    "MMFit",
    "l1_hyperplane",
    "lasso",
    "regress",
    "regress_combined",
    "regress_mm",
]
