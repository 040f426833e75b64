"""The Lp norms and the quantile loss."""

import math

from .. import _inputs
from .base import Loss, Setting
from .curves import Power
from .form import Form
from .piecewise import ABSOLUTE, Linear, Maximum
from .smooth import SQUARES, Norm


def lp_form(p: float) -> Form:
    """The Lp norm, to which a ridge is added as it is."""
    return ABSOLUTE if p == 1 else Maximum() if p == math.inf else Norm(Power(p))


class Lp(Loss):
    """The Lp norm, for 1 <= p <= inf. With p = inf, weights only say which entries count.

    >>> Lp(float("inf"))([3.0, -4.0]).item()
    4.0
    """

    def __init__(self, p: float) -> None:
        super().__init__()
        self.p = _inputs.real("p", p, 1)
        self.form = lp_form(self.p)

    def extra_repr(self) -> str:
        return "" if isinstance(self, L1 | L2) else super().extra_repr()


class L1(Lp):
    """The sum of absolute residuals. Its fit is a conditional median, which outliers in b miss.

    >>> L1()([3.0, -4.0]).item()
    7.0
    """

    def __init__(self) -> None:
        super().__init__(1)


class L2(Lp):
    """The Euclidean norm. Unlike `Lp(2)`, it takes a ridge on its square: classic ridge regression.

    >>> L2()([3.0, -4.0]).item()
    5.0
    """

    def __init__(self) -> None:
        super().__init__(2)
        self.form = SQUARES


class Quantile(Loss):
    """The sum of `r * (tau - (r < 0))`. Its fit leaves a share `tau` of the targets below it.

    With a list of levels, a fit has a leading axis with one quantile for each.

    >>> Quantile(0.75)([4.0, -4.0]).item()
    4.0
    """

    tau: Setting

    def __init__(self, tau: Setting = 0.5) -> None:
        super().__init__()
        self._hold("tau", tau, 1)
        self.form = Linear()
