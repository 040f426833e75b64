"""Row scores, well-conditioned bases and coresets."""

from .coreset import Coreset
from .scores import leverage_scores, lewis_weights, well_conditioned_basis

__all__ = ["Coreset", "leverage_scores", "lewis_weights", "well_conditioned_basis"]
