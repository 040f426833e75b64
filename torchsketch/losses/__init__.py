"""Losses: norms, M-estimators and Orlicz norms."""

from .base import Loss
from .estimators import L1L2, Fair, Huber, PowerHuber
from .norms import L1, L2, Lp, Quantile
from .orlicz import Orlicz

__all__ = ["L1", "L1L2", "L2", "Fair", "Huber", "Loss", "Lp", "Orlicz", "PowerHuber", "Quantile"]
