"""Low-rank approximation and CUR."""

from .cur import CUR, cur
from .low_rank import low_rank

__all__ = ["CUR", "cur", "low_rank"]
