"""Calling cvxpylayers. Its layers cannot be copied or shared between threads, so they live in a
bounded cache behind a lock.
"""

import contextlib
import functools
import threading
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp.cones import psd_dim, unvec_symm
from torch import Tensor

from ...losses.form import Form
from .cones import Cones, cost

_lock = threading.RLock()


class Shape(NamedTuple):
    """Everything about a problem but its numbers."""

    form: Form
    n: int
    width: int
    ridged: bool
    extra: int = 0
    cones: tuple[tuple[str, int], ...] = ()
    pattern: tuple[tuple[int, ...], ...] = ()
    """The rows of the constraints' entries, and their columns."""


def _inside(slack: Any, cones: tuple[tuple[str, int], ...]) -> list[Any]:
    constraints, start = [], 0
    for kind, rows in (cone for cone in cones if cone[1]):
        s = slack[start : (start := start + rows)]
        if kind == "s":
            side = psd_dim(rows)
            unpack = np.stack([unvec_symm(e, side).ravel() for e in np.eye(rows)], 1)
            constraints.append(cp.reshape(unpack @ s, (side, side), "C") >> 0)
        elif kind in ("q", "ep"):
            constraints.append(cp.SOC(s[0], s[1:]) if kind == "q" else cp.ExpCone(*s))
        else:
            constraints.append(s == 0 if kind == "z" else s >= 0)
    return constraints


@functools.lru_cache(16)
def _layer(shape: Shape) -> tuple[Any, list[str]]:
    """The layer, which gives z and the duals of the residuals and constraints; its parameters."""
    form, n, width, ridged, extra, kinds, pattern = shape
    cones, z, r = Cones(n), cp.Variable(width + extra), cp.Variable(n)
    ties = [r == cones.given("b", n) - cones.given("A", n, width) @ z[:width]]
    objective = cost(form, r, cones)
    if ridged:
        objective += cones.given("ridge", width, nonneg=True) @ cp.square(z[:width])
        objective += cones.given("pull", width) @ z[:width]
    if kinds:
        (rows, columns), q = map(np.array, pattern), sum(size for _, size in kinds)
        gather = scipy.sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), (q, len(rows))
        )
        slack, terms = cp.Variable(q), cp.multiply(cones.given("G", len(rows)), z[columns])
        ties.append(slack == cones.given("h", q) - gather @ terms)
        cones.require(*_inside(slack, kinds))
    problem = cp.Problem(cp.Minimize(objective), ties + cones.constraints)
    outputs = [z, *(tie.dual_variables[0] for tie in ties)]
    with warnings.catch_warnings(), torch.inference_mode(False):
        warnings.simplefilter("ignore")  # They concern how cvxpy compiles the problem.
        layer = CvxpyLayer(problem, list(cones.parameters.values()), outputs, solver="DIFFCP")
    return layer, list(cones.parameters)


def run(shape: Shape, values: dict[str, Tensor], max_iter: int) -> list[Tensor]:
    """Solve a batch. cvxpylayers ignores the solver's status, so these may be anything."""
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
    options = {"solve_method": "Clarabel", "n_jobs_forward": torch.get_num_threads()}
    with _lock, torch.device("cpu"):
        layer, names = _layer(shape)
        found = layer(
            *map(values.get, names), solver_args=options | tolerances | {"max_iter": max_iter}
        )
    return [part.reshape(len(values["b"]), -1).nan_to_num(0, 0, 0) for part in found]


def require_feasible(shape: Shape, G: Tensor, h: Tensor) -> None:
    """Ask cvxpy itself, which does give a status, about one member's scaled constraints."""
    z = cp.Variable(shape.width + shape.extra)
    matrix = scipy.sparse.csr_array((G.numpy(), shape.pattern), (len(h), z.size))
    problem = cp.Problem(cp.Minimize(0), _inside(h.numpy() - matrix @ z, shape.cones))
    with _lock, warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
        warnings.simplefilter("ignore")  # The status says the same.
        problem.solve(cp.CLARABEL)
        if problem.status.startswith("infeasible"):
            raise ValueError("constraints are infeasible, for batch member 0 and any others")
