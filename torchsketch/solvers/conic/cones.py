"""Each built-in loss as a parametrised cvxpy problem, in cones that cvxpylayers can differentiate.

Power cones have no derivative there, so powers go through second-order cones. Products of
parameters are left to the caller, to form in torch.
"""

from collections.abc import Hashable
from fractions import Fraction
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.utilities.power_tools import gm_constrs

from ...losses.curves import Curve, FairCurve, Hyperbola, Power
from ...losses.form import Form


class Shape(NamedTuple):
    """Everything about a problem but its numbers and its constraints."""

    form: Form
    n: int
    width: int
    counted: int
    ridged: bool
    pinned: bool
    """Whether some coordinates are held at zero, since the table has no such column."""


def _power_cones(size: Any, power: Any, s: Any, p: float) -> list[Any]:
    """size^p <= power s^(p - 1), with 1 / p rounded to a fraction."""
    share = (1 / Fraction(p)).limit_denominator(1024)
    share = min(max(share, Fraction(1, 1024)), Fraction(1023, 1024))
    return list(gm_constrs(size, [power, s], (share, 1 - share)))


def _perspective(curve: Curve, r: Any, s: Any) -> tuple[Any, list[Any]]:
    """An expression that can be as small as s f(r / s), with theta = 1, and its constraints."""
    n = r.shape[0]
    spread = s * np.ones(n)
    if isinstance(curve, Hyperbola):
        return 2 * (cp.norm(cp.vstack([spread, r / np.sqrt(2)]), 2, axis=0) - s), []
    size = cp.Variable(n)
    if isinstance(curve, FairCurve):
        # The function increases in `size`, so the optimum brings that down to abs(r).
        return size + cp.rel_entr(spread, spread + size), [size >= r, size >= -r]
    assert isinstance(curve, Power)
    # Split abs(r) into a part that pays the power and a part that pays the slope.
    power, rest = cp.Variable(n), cp.Variable(n, nonneg=True)
    cones = _power_cones(size, power, spread, curve.p)
    return power / curve.p + rest, [*cones, size + rest >= r, size + rest >= -r]


def build(shape: Shape, z: Any, parameters: dict[str, Any], constraints: list[Any]) -> Any:
    """The problem in the variable z. It adds the parameters that it uses to `parameters`."""
    form, n, width, counted, ridged, pinned = shape

    def given(name: str, *size: int, nonneg: bool = False) -> Any:
        parameters[name] = cp.Parameter(size, nonneg=nonneg)
        return parameters[name]

    r = given("b", n) - given("A", n, width) @ z
    if form.kind == "squares":
        cost, extra = cp.sum_squares(r), []
    elif form.kind in ("linear", "max"):
        size = cp.Variable(n if form.kind == "linear" else 1)
        cost, extra = cp.sum(size), [size >= r, size >= -r]
        cost = cost if form.p else cost + given("tilt", width) @ z
    elif form.p == 2:
        cost, extra = cp.norm2(r) * np.sqrt(n), []
    elif form.p:
        # In terms of the mean of the powers, every variable is of unit size; cvxpy's are not.
        size, power, s = cp.Variable(n), cp.Variable(n), cp.Variable()
        extra = [*_power_cones(size, power, s * np.ones(n), form.p), size >= r, size >= -r]
        cost, extra = n * s, [*extra, cp.sum(power) / n <= s]
    else:
        residual, s = cp.Variable(n), cp.Variable()
        each, extra = _perspective(form.curve, residual, s)
        total = given("w", n, nonneg=True) @ each
        cost = total if form.kind == "sum" else s * given("s", 1, nonneg=True)[0]
        extra += [residual == r, s == given("s", 1)[0] if form.kind == "sum" else total <= s]
    if ridged:
        coef = z[:counted]
        cost = (
            cost
            + given("ridge", counted, nonneg=True) @ cp.square(coef)
            + given("pull", counted) @ coef
        )
    if pinned:
        extra.append(cp.multiply(given("pinned", width), z) == 0)
    return cp.Problem(cp.Minimize(cost), extra + constraints)


def fingerprint(node: Any, known: dict[int, int]) -> Hashable:
    """A key that two cvxpy expressions share only if they mean the same.

    A caller's function may close over data that changes, so its identity is no key for a cache.
    """
    if isinstance(node, cp.Parameter) and node.id not in known:
        raise ValueError("constraints must not hold a cvxpy Parameter; use its value")
    if isinstance(node, cp.Variable | cp.Parameter):
        return known.setdefault(node.id, len(known)), node.shape, repr(node.attributes)
    if isinstance(node, cp.Constant):
        node = node.value
    if hasattr(node, "toarray") or isinstance(node, np.ndarray | np.generic):
        array = np.asarray(node.toarray() if hasattr(node, "toarray") else node)
        return array.shape, array.dtype.str, array.tobytes()
    if isinstance(node, list | tuple):
        return tuple(fingerprint(part, known) for part in node)
    if not hasattr(node, "args"):
        return repr(node)
    data = list(node.get_data() or [])
    if isinstance(node, cp.Constraint):
        data = [part for part in data if not (isinstance(part, int) and part == node.id)]
    return type(node).__name__, fingerprint(data, known), fingerprint(node.args, known)
