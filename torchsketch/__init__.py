"""Sketching and robust regression as differentiable PyTorch layers."""

from ._errors import ConvergenceWarning, RankWarning
from .heads import L1Head, L2Head, OrliczHead, RegressionHead
from .losses import L1, L1L2, L2, Fair, Huber, Loss, Lp, Orlicz, PowerHuber, Quantile
from .regression import Fit, regress
from .sampling import Coreset, leverage_scores, lewis_weights, well_conditioned_basis
from .sketches import (
    FJLT,
    SRHT,
    CauchySketch,
    GaussianSketch,
    OrliczEmbedding,
    Sketch,
    SparseSketch,
    StableSketch,
    hadamard,
)

__version__ = "0.1.0"
