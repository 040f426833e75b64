"""M-estimators: sums of a function that is curved near 0 and grows linearly far out.

They are from Andoni, Lin, Sheng, Zhong and Zhong, "Subspace Embedding and Linear Regression with
Orlicz Norm". Each depends on the scale of the residuals; wrap it in `Orlicz` to remove that.
"""

import sys

from .. import _inputs
from .base import Loss, Setting
from .curves import CappedPower, FairCurve, Hyperbola
from .piecewise import ABSOLUTE
from .smooth import Smooth


class Huber(Loss):
    """The sum of `r^2 / 2` up to `delta`, and `delta * (abs(r) - delta / 2)` beyond.

    >>> Huber(1.0)([1.0, -3.0]).item()
    3.0
    """

    delta: Setting

    def __init__(self, delta: Setting = 1.0) -> None:
        super().__init__()
        self._hold("delta", delta)
        self.form = Smooth(CappedPower(2.0))


class PowerHuber(Loss):
    """The sum of `abs(r)^p / p` up to `delta`, and of its tangent beyond. p = 1 is the L1 norm."""

    delta: Setting

    def __init__(self, p: float = 1.5, delta: Setting = 1.0) -> None:
        super().__init__()
        self.p = _inputs.real("p", p, 1, sys.float_info.max)
        self._hold("delta", delta)
        self.form = Smooth(CappedPower(self.p))
        if self.p == 1:
            self.form, self._parameter = ABSOLUTE, None


class L1L2(Loss):
    """The sum of `2 * (sqrt(1 + r^2 / 2) - 1)`."""

    def __init__(self) -> None:
        super().__init__()
        self.form = Smooth(Hyperbola())


class Fair(Loss):
    """The sum of `c^2 * (abs(r) / c - log(1 + abs(r) / c))`."""

    c: Setting

    def __init__(self, c: Setting = 1.0) -> None:
        super().__init__()
        self._hold("c", c)
        self.form = Smooth(FairCurve())
