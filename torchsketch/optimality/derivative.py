"""Derivatives of an optimum, from its optimality conditions. No solver is ever unrolled.

With r = b - A x and phi the loss's gradient in r, the optimum has A^T phi = 2 ridge x. Let J be
phi's Jacobian, H = A^T J A + 2 ridge, v = H^-1 (the gradient that reaches x) and u = A v. Then

    b gets J u,    A gets phi v^T - (J u) x^T,    the ridge gets -2 x v,

and weights and the loss's parameter get the gradient of u . phi. All of that is written in
differentiable operations on x, so higher derivatives follow from the same rule. H is formed in
the solver's basis T, where it is well conditioned; any constant T gives the same derivatives.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._transforms import (
    full_precision,
    pullback,
    readable,
    refuse_nested_forward,
    tracked,
)
from ..losses.curves import Power
from ..losses.form import Expansion, Form
from ..problem.basis import kept_columns
from ..problem.table import Table

HESSIAN_ENTRIES = 2**22
_STIFFNESS = 0.52
"""A curvature of eps^-0.52 stands for a constraint: more would trade its bias for rounding."""


class Term(NamedTuple):
    """One loss of an objective, in the shapes of `Problem`."""

    form: Form
    design: Table
    b: Tensor
    w: Tensor
    theta: Tensor
    hint: Tensor | None = None
    """From the solver: a smoothed term's mu, a linear loss's dual, or a norm's value."""


class _Layout(NamedTuple):
    forms: tuple[Form, ...]
    designs: tuple[Table, ...]
    smoothed: bool


def gram(design: Table, T: Tensor, curvature: Tensor) -> Tensor:
    """(A T)^T diag(curvature) (A T) over all ranks, for curvatures (G, k, n)."""
    total = None
    for rows, block in design.blocks(HESSIAN_ENTRIES // curvature.shape[1]):
        Q = (block @ T)[:, None]
        part = (Q.mT * curvature[..., None, rows]) @ Q
        total = part if total is None else total + part
    assert total is not None
    return design.shards.total(total)


def _solve(H: Tensor, g: Tensor, dropped: Tensor) -> Tensor:
    """H^+ g. A direction with no curvature, where the optimum is not unique, gets no gradient."""
    eps = torch.finfo(H.dtype).eps
    top = H.detach().diagonal(dim1=-2, dim2=-1).amax(-1, keepdim=True)
    top = top.masked_fill(top == 0, 1)
    H, g = H + torch.diag_embed(dropped * top), g[..., None]
    L, failed = torch.linalg.cholesky_ex(H)
    flat = top * eps**0.85
    if not readable(H) or (failed.any() | (L.diagonal(dim1=-2, dim2=-1) ** 2 < 100 * flat).any()):
        curvatures, directions = torch.linalg.eigh(H.detach().nan_to_num(0, 0, 0))
        null = directions * (curvatures < flat)[..., None, :] @ directions.mT
        L, g = torch.linalg.cholesky_ex(H + top[..., None] * null).L, g - null @ g
    half = torch.linalg.solve_triangular(L, g, upper=False)
    return cast(Tensor, torch.linalg.solve_triangular(L.mT, half, upper=True)[..., 0])


class _Point:
    """The optimum, with what both directions of differentiation need."""

    def __init__(self, layout: _Layout, tensors: Sequence[Any]) -> None:
        self.x, basis, rank, self.ridge, *rest = tensors
        self.smoothed, self.shards = layout.smoothed, layout.designs[0].shards
        self.dropped = ~kept_columns(basis, rank)
        self.T = basis.masked_fill(self.dropped, 0)
        self.given: list[Table] = []
        self.terms: list[Term] = []
        for i, (form, design) in enumerate(zip(layout.forms, layout.designs, strict=True)):
            values, shift, b, w, theta, hint = rest[6 * i : 6 * i + 6]
            self.given.append(design.holding(values, shift))
            self.terms.append(Term(form, self.given[-1].formed(), b, w[:, None], theta, hint))
        self.r = [term.b - term.design.times(self.x) for term in self.terms]
        self.P = (
            None if self.ridge is None else (self.T.mT * 2 * self.ridge[:, None] @ self.T)[:, None]
        )
        self.locals = [self.expand(term, r) for term, r in zip(self.terms, self.r, strict=True)]
        parts = [self.hessian(*pair) for pair in zip(self.terms, self.locals, strict=True)]
        self.H = sum(parts[1:], parts[0] if self.P is None else parts[0] + self.P)

    def hessian(self, term: Term, local: Expansion) -> Tensor:
        H = gram(term.design, self.T, local.curvature)
        if local.left is None or local.right is None:
            return H
        sides = term.design.pull(torch.cat([local.left, local.right], 1))
        left, right = (self.shards.total(sides) @ self.T).chunk(2, 1)
        cross = left[..., None] * right[..., None, :]
        return cast(Tensor, H - cross - cross.mT)

    def stiffness(self, r: Tensor) -> Tensor:
        """A curvature that holds a residual at zero, nearly, against the ridge's pull."""
        assert self.P is not None
        pull = self.P.detach().diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
        eps = torch.finfo(r.dtype).eps
        return cast(Tensor, pull / (self.P.shape[-1] - pull).clamp_min(eps) / eps**_STIFFNESS)

    def expand(self, term: Term, r: Tensor) -> Expansion:
        form, _, b, w, theta, hint = term
        shards, eps = self.shards, torch.finfo(r.dtype).eps
        if self.smoothed:
            assert hint is not None
            return form.expand_smoothed(r, w, theta, hint)
        if form.kind == "squares":
            return Expansion(2 * w * r, 2 * w)
        if form.kind == "linear":
            return self.expand_linear(term, r)
        if form.kind == "sum" and (
            self.P is not None or not isinstance(form.curve, Power) or form.curve.p == 2
        ):
            return form.expand(r, w, theta, theta, shards)
        # A norm has a tip at r = 0, and powers have no usable curvature there. The fit then moves
        # as one that keeps r at zero, with the multiplier that balances the ridge.
        size, scale = (shards.max(v.detach().abs() * (w > 0)) for v in (r, b))
        perfect = size <= (64 * eps if self.P is None else eps**0.6) * scale
        tame = readable(r) and not perfect.any()
        safe, sigma = r if tame else torch.where(perfect, 1.0, r), theta
        if form.kind == "norm":
            unit = form.unit(theta)
            if hint is not None and tame and not (torch.is_grad_enabled() or tracked()):
                sigma = hint / unit
            else:
                sigma = form.value(safe, w, theta, shards, hint if tame else None) / unit
        local = form.expand(safe, w, theta, sigma, shards)
        if tame:
            return local
        score, curvature = w * (r - r.detach()), w
        if self.P is not None:
            stiffness = self.stiffness(r)
            H = (stiffness[..., None] * gram(term.design, self.T, w) + self.P).detach()
            pull = _solve(H, (2 * self.ridge[:, None] * self.x) @ self.T, self.dropped)
            score = stiffness * (score + (w * term.design.times(pull @ self.T.mT)).detach())
            curvature = stiffness * w
        sides = (v if v is None else v.masked_fill(perfect, 0) for v in local[2:])
        score, curvature = (
            torch.where(perfect, score, local.score),
            torch.where(perfect, curvature, local.curvature),
        )
        return Expansion(score, curvature, *sides)

    def expand_linear(self, term: Term, r: Tensor) -> Expansion:
        """With a ridge: rows whose dual is between the slopes stay at zero, and the rest pull."""
        form, _, b, w, theta, dual = term
        assert dual is not None
        low, high = form.slopes(theta.detach())
        eps = torch.finfo(r.dtype).eps
        active = torch.minimum(dual - low, high - dual) > eps**0.33 * (high - low)
        size = self.shards.sum((w * (b - r)).detach().abs()) / self.terms[0].design.all_rows
        stiffness = self.stiffness(r) + torch.where(size > 0, eps**-_STIFFNESS / size, 1)
        curvature = stiffness * w.detach() ** 2 * active
        dual = torch.where(active, dual, torch.where(2 * dual > low + high, high, low))
        tilt = self.shards.share(theta - theta.detach())
        return Expansion(w * (dual + form.factor * tilt) + curvature * (r - r.detach()), curvature)

    def gradients(self, grad: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
        """One for each saved tensor."""
        v = _solve(self.H, grad @ self.T, self.dropped) @ self.T.mT
        if self.smoothed or (self.P is not None and self.terms[0].form.kind in ("linear", "norm")):
            # Stiff rows round away the rest of H. Term by term they do not, so refine on that.
            left = grad if self.ridge is None else grad - 2 * self.ridge[:, None] * v
            for term, local in zip(self.terms, self.locals, strict=True):
                pushed = term.design.pull(local.times(term.design.times(v), self.shards))
                left = left - self.shards.total(pushed)
            v = v + _solve(self.H, left @ self.T, self.dropped) @ self.T.mT
        out = [None, None, None, -2 * (self.x * v).sum(1) if needed[3] else None]
        for i, (term, r, local) in enumerate(zip(self.terms, self.r, self.locals, strict=True)):
            values, _, _, weights, theta, _ = needed[4 + 6 * i : 10 + 6 * i]
            u = term.design.times(v)
            push = local.times(u, self.shards)
            sides = torch.cat([local.score, -push], 1), torch.cat([v, self.x], 1)
            out += [self.given[i].outer(*sides) if values else None, None, push]
            for name, wanted in ("w", weights), ("theta", theta):

                def score(
                    value: Tensor, name: str = name, term: Term = term, r: Tensor = r
                ) -> Tensor:
                    return self.expand(term._replace(**{name: value}), r).score  # type: ignore[arg-type]

                found = pullback(score, getattr(term, name), u) if wanted else None
                out.append(found[:, 0] if name == "w" and found is not None else found)
            out.append(None)
        return out


class _Stationary(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(layout: Any, x: Tensor, *_: Tensor | None) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.layout = inputs[0]()
        ctx.save_for_backward(output, *inputs[2:])
        ctx.save_for_forward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        if ctx.layout.designs[0].shards.group is not None and torch.is_grad_enabled():
            raise NotImplementedError("a fit over a group has first derivatives only")
        with full_precision(grad.device):
            point = _Point(ctx.layout, ctx.saved_tensors)
            return None, *point.gradients(grad, ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, _: Any, *tangents: Tensor | None) -> Tensor:
        """The backward map is linear, so its own backward map is the forward one."""
        refuse_nested_forward()
        saved = [t if t is None else forward_ad.unpack_dual(t).primal for t in ctx.saved_tensors]
        point = _Point(ctx.layout, saved)
        needed = [tangent is not None for tangent in tangents]

        def paired(grad: Tensor) -> Tensor:
            pairs = zip(point.gradients(grad, needed), tangents, strict=True)
            products = [
                (g * t).sum().to(grad.dtype) for g, t in pairs if g is not None and t is not None
            ]
            return torch.stack(products).sum()

        return pullback(paired, torch.zeros_like(point.x), point.x.new_ones(()))


def stationary(
    x: Tensor,
    basis: Tensor,
    rank: Tensor,
    ridge: Tensor | None,
    terms: Sequence[Term],
    smoothed: bool = False,
) -> Tensor:
    """The optimum `x`, made differentiable in the terms and the ridge."""
    blank = x.new_empty(0).detach()
    patterns = [t.design.pattern and t.design.pattern.holding(blank) for t in terms]
    designs = [
        replace(t.design, values=blank, shift=None, pattern=p)
        for t, p in zip(terms, patterns, strict=True)
    ]
    layout = _Layout(tuple(term.form for term in terms), tuple(designs), smoothed)
    tensors = [
        v for t in terms for v in (t.design.values, t.design.shift, t.b, t.w, t.theta, t.hint)
    ]
    # Inside a function, the layout is one opaque argument to `torch.func`.
    return cast(Tensor, _Stationary.apply(lambda: layout, x, basis, rank, ridge, *tensors))  # type: ignore[no-untyped-call]
