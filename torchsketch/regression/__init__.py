"""Regression: `regress`, its result, the tall strategies and sums of losses."""

from .api import regress
from .fit import Fit

__all__ = ["Fit", "regress"]
