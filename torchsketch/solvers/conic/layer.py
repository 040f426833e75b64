"""Calling cvxpylayers safely.

It ignores the solver's status, zeroes small upstream gradients, can give zeros for second
derivatives, and has layers that cannot be copied or shared between threads. So layers live in a
bounded cache behind a lock, and derivatives pass through the functions here.
"""

import math
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, cast

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from ..._transforms import opaque, private_graph, tracked, transforming
from .cones import Shape, build, fingerprint

CACHED_LAYERS = 16
_cache: OrderedDict[Hashable, "Layer"] = OrderedDict()
_lock = threading.RLock()


def _settings(max_iter: int) -> dict[str, Any]:
    """Ask for all the accuracy there is; accept 1e-8 where Clarabel can go no further."""
    names = "tol_gap_abs", "tol_gap_rel", "tol_feas"
    tolerances = dict.fromkeys(names, 1e-13) | {f"reduced_{name}": 1e-8 for name in names}
    return {**tolerances, "max_iter": max_iter}


class Layer:
    """One compiled problem. Tensors are batched CPU float64, in the order of `names`."""

    def __init__(
        self, shape: Shape, z: Any, parameters: dict[str, Any], constraints: list[Any]
    ) -> None:
        self.z, self.parameters = z, parameters
        with warnings.catch_warnings(), torch.inference_mode(False):
            warnings.simplefilter("ignore")  # They concern how cvxpy compiles the problem.
            self.problem = build(shape, z, parameters, constraints)
            if not self.problem.is_dcp(dpp=True) or self.problem.is_mixed_integer():
                raise ValueError(
                    "constraints must be convex and continuous, under cvxpy's DCP rules"
                )
            used = {parameter.id for parameter in self.problem.parameters()}
            self.names = [name for name, parameter in parameters.items() if parameter.id in used]
            given = [parameters[name] for name in self.names]
            self.layer = CvxpyLayer(self.problem, given, [z], solver="DIFFCP")

    def run(self, tensors: list[Tensor], max_iter: int) -> Tensor:
        threads = torch.get_num_threads()
        options = {"solve_method": "Clarabel", "n_jobs_forward": threads, **_settings(max_iter)}
        if any(tensor.requires_grad for tensor in tensors):
            # The default, LSQR, left errors of up to 8% in gradients; a dense solve is cubic in n.
            options |= {"n_jobs_backward": threads, "mode": "lsmr"}
        with _lock:
            return cast(Tensor, self.layer(*tensors, solver_args=options)[0])

    def verify(self, max_iter: int, *tensors: Tensor) -> list[Tensor]:
        """Solve each member through cvxpy itself, which does say whether it succeeded."""
        solutions: list[Any] = []
        solved: list[list[bool]] = []
        with _lock, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The status says the same.
            for member in zip(*tensors, strict=True):
                for name, value in zip(self.names, member, strict=True):
                    self.parameters[name].value = value.numpy()
                try:
                    self.problem.solve(
                        cp.CLARABEL, warm_start=False, ignore_dpp=True, **_settings(max_iter)
                    )
                    status, z = self.problem.status, self.z.value
                except cp.SolverError:
                    status, z = "failed", None
                if status.startswith("infeasible"):
                    raise ValueError(f"constraints are infeasible, for batch member {len(solved)}")
                solved.append([status.startswith("optimal")])
                solutions.append(np.full(self.z.shape, np.nan) if z is None else z)
        return [torch.from_numpy(np.stack(solutions)), torch.tensor(solved, device="cpu")]


def _divided(constraint: Any, scale: float) -> Any:
    """The same constraint in units of `scale`. Clarabel itself rescales by 1e4 at most."""
    if isinstance(constraint, cp.constraints.Inequality):
        return constraint.expr / scale <= 0
    return (
        constraint.expr / scale == 0
        if isinstance(constraint, cp.constraints.Equality)
        else constraint
    )


def layer_for(shape: Shape, constraints: Callable[[Any], Any] | None, scale: float) -> Layer:
    """The cached layer. `constraints` sees coefficients in the caller's units, of about `scale`."""
    z, parameters, listed = cp.Variable(shape.width), {}, []
    key: Hashable = shape
    if constraints is not None:
        parameters["units"] = cp.Parameter(shape.counted, pos=True)
        made = constraints(cp.multiply(parameters["units"], z[: shape.counted]))
        listed = list(made) if isinstance(made, list | tuple) else [made]
        if not all(isinstance(item, cp.Constraint) for item in listed):
            raise ValueError(f"constraints must return a list of cvxpy constraints, got {made!r}")
        listed = [_divided(item, 1024.0 ** round(math.log(scale, 1024))) for item in listed]
        key = shape, fingerprint(listed, {z.id: 0, parameters["units"].id: 1})
    with _lock:
        if key not in _cache:
            _cache[key] = Layer(shape, z, parameters, listed)
            if len(_cache) > CACHED_LAYERS:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        return _cache[key]


class _Call:
    """One solve, and its graph inside cvxpylayers if that can be kept for the backward pass."""

    def __init__(self, layer: Layer, max_iter: int, keep: bool) -> None:
        self.layer, self.max_iter, self.keep = layer, max_iter, keep
        self.graph: tuple[Tensor, list[Tensor]] | None = None

    def _record(self, tensors: tuple[Tensor, ...]) -> tuple[Tensor, list[Tensor]]:
        with private_graph():
            leaves = [tensor.clone().requires_grad_() for tensor in tensors]
            return self.layer.run(leaves, self.max_iter), leaves

    def solve(self, *tensors: Tensor) -> list[Tensor]:
        if not self.keep:
            return [self.layer.run(list(tensors), self.max_iter)]
        self.graph = self._record(tensors)
        return [self.graph[0].detach()]

    def gradients(self, grad: Tensor, *tensors: Tensor) -> list[Tensor]:
        kept = self.graph is not None and len(grad) == len(self.graph[0])
        z, leaves = self.graph if self.graph is not None and kept else self._record(tensors)
        size = grad.abs().amax(1, keepdim=True)
        with _lock:
            found = torch.autograd.grad(
                z, leaves, grad / size.masked_fill(size == 0, 1), retain_graph=True
            )
        return [g * size.view(-1, *[1] * (g.ndim - 1)) for g in found]


class _Final(torch.autograd.Function):
    """A gradient that depends on `sources` in a way that cannot be differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        raise NotImplementedError("cvxpylayers has first derivatives only; use solver='torch'")

    jvp = backward


class _Solution(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(call: _Call, z: Tensor, *tensors: Tensor) -> Tensor:
        return z.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        tensors = ctx.saved_tensors
        found = opaque(ctx.call.gradients, grad, *tensors)
        return None, None, *(_Final.apply(g, grad, *tensors) for g in found)  # type: ignore[no-untyped-call]

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise NotImplementedError("cvxpylayers has no forward mode; use solver='torch'")


def solve(layer: Layer, tensors: list[Tensor], max_iter: int) -> Tensor:
    """z (B, width), differentiable once. The caller must check it."""
    call = _Call(layer, max_iter, keep=tracked(*tensors) and not transforming())
    z = opaque(call.solve, *tensors)[0]
    return cast(Tensor, _Solution.apply(call, z, *tensors) if tracked(*tensors) else z)  # type: ignore[no-untyped-call]
