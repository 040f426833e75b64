"""All that uses cvxpy and cvxpylayers, which are imported with it."""

from .frame import solve
from .region import region_of, with_region

__all__ = ["region_of", "solve", "with_region"]
