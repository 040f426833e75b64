import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchsketch as ts
from tests.reference import LOSSES, SCALE_FREE, SMOOTH, close, huber, numpy, orlicz

every = pytest.mark.parametrize("name", LOSSES)


@every
@pytest.mark.parametrize("scale", [0.01, 1, 1e6])
def test_equals_its_definition(name, scale, device):
    loss, definition = LOSSES[name]
    r, w = (
        scale * torch.randn(3, 50, dtype=torch.float64).to(device) ** 3,
        torch.rand(50).double().to(device),
    )
    w[0] = 0
    close(loss(r, weights=w, dim=1), [definition(row, numpy(w)) for row in numpy(r)])
    close(loss(r.T, 3 * r.T), definition(2 * numpy(r).ravel(), np.ones(150)))


@every
def test_a_weight_is_a_repeat(name):
    r, counts = torch.randn(9, dtype=torch.float64), torch.randint(4, (9,))
    close(LOSSES[name][0](r, weights=counts), LOSSES[name][0](r.repeat_interleave(counts)))


@every
def test_derivatives(name):
    r, w = (torch.rand(2, 6, dtype=torch.float64).sub(k).requires_grad_() for k in (0.5, -0.5))

    def call(r, w):
        return LOSSES[name][0](3 * r, weights=w, dim=-1)

    assert gradcheck(call, [r, w])
    assert name not in SMOOTH or gradgradcheck(call, [r, w], fast_mode=True)
    close(torch.vmap(torch.func.grad(call))(r, w), torch.autograd.grad(call(r, w).sum(), r)[0])


@every
def test_zero_has_a_zero_value_and_a_finite_gradient(name):
    r = torch.zeros(2, 5, requires_grad=True)
    value = LOSSES[name][0](r + torch.tensor([[0.0] * 5, [0, 0, 1, 0, 0]]), dim=1)
    value.sum().backward()
    assert value[0] == 0 and r.grad.isfinite().all()
    assert LOSSES[name][0](torch.zeros(0)) == 0
    assert LOSSES[name][0](torch.tensor([1.0, torch.nan])).isnan()


@pytest.mark.parametrize("name", SCALE_FREE)
def test_norms_neither_overflow_nor_underflow(name, any_device):
    r = torch.randn(100).to(any_device)
    for scale in (1e-30, 1e30):
        close(LOSSES[name][0](r * scale) / scale, LOSSES[name][0](r), 1e-5)


@pytest.mark.parametrize(
    "make",
    [
        ts.Huber,
        ts.Fair,
        ts.Quantile,
        lambda t: ts.PowerHuber(1.5, t),
        lambda t: ts.Orlicz(ts.Huber(t), "mean"),
        lambda t: ts.Orlicz(ts.Fair(t)),
    ],
)
def test_parameters_get_gradients(make):
    r, theta = torch.randn(20, dtype=torch.float64), torch.tensor(0.4, dtype=torch.float64)
    assert gradcheck(lambda t: make(t)(r), [theta.requires_grad_()])
    assert len(list(make(torch.nn.Parameter(theta)).parameters())) == 1


def test_huber_stands_in_for_torchs():
    x, y = torch.randn(2, 4, 5)
    close(ts.Huber(0.6)(x, y), torch.nn.HuberLoss("sum", 0.6)(x, y), 1e-6)
    compiled = torch.compile(ts.Orlicz(ts.Huber(0.6)), fullgraph=True, backend="eager")
    close(compiled(x, y), ts.Orlicz(ts.Huber(0.6))(x, y), 1e-6)


@pytest.mark.parametrize("reduction", ["sum", "mean"])
@pytest.mark.parametrize(
    ("f", "plain"),
    [
        (ts.Huber(1e-3), huber(1e-3)),
        (ts.PowerHuber(6, 0.5), huber(0.5, 6)),
        (ts.L1(), abs),
        (ts.L2(), np.square),
        (lambda t: (t - 0.5).clamp_min(0), lambda t: np.maximum(t - 0.5, 0)),
    ],
)
def test_orlicz_norms_of_awkward_functions(f, plain, reduction, device):
    for r in (torch.randn(5000).double() ** 5, torch.eye(5000)[0].double(), torch.ones(7).double()):
        expected = orlicz(plain, reduction == "mean")(r.numpy(), np.ones(len(r)))
        close(ts.Orlicz(f, reduction)(r.to(device)), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.Lp(0.5), "p must be at least 1, got 0.5"),
        (lambda: ts.Lp(float("nan")), "p must.*nan"),
        (lambda: ts.Huber(0), "delta must be positive.*0"),
        (lambda: ts.Huber(torch.tensor(-1.0)), "delta.*-1"),
        (lambda: ts.Fair(float("inf")), "c must"),
        (lambda: ts.Quantile(0), "tau.*0"),
        (lambda: ts.Quantile(1), "tau.*1"),
        (lambda: ts.PowerHuber(1, -1.0), "delta"),
        (lambda: ts.Orlicz(ts.Quantile(0.3)), "symmetric"),
        (lambda: ts.Orlicz(torch.sqrt), "convex"),
        (lambda: ts.Orlicz(lambda t: t.clamp_max(4)), "convex"),
        (lambda: ts.Orlicz(lambda t: t + 1), r"f\(0\)"),
        (lambda: ts.Orlicz(lambda t: t.sum()), "same shape"),
        (lambda: ts.Orlicz(ts.L1(), "max"), "reduction"),
        (lambda: ts.L1()(torch.ones(2), weights=[1, -1]), r"weights\[1\] is -1"),
        (lambda: ts.L1()(torch.ones(2), torch.ones(3)), "input.*target"),
        (lambda: ts.L1()(torch.ones(3, 1), torch.ones(3)), "larger shape"),
        (lambda: ts.L1()(torch.ones(2), dim=1), "dim"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
