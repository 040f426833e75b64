"""Low-rank approximation, best-fit hyperplanes and CUR."""

from .cur import CUR, cur
from .hyperplane import Hyperplane, l1_hyperplane
from .low_rank import low_rank

__all__ = ["CUR", "Hyperplane", "cur", "l1_hyperplane", "low_rank"]
