"""Pytrees, against the dense matrix times their concatenation."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.utils._pytree import tree_leaves, tree_map

import torchsketch as ts
from tests.reference import close
from tests.sketches.test_contract import build, every
from torchsketch.sketches import base, leaves

N = 12 + 1 + 30 + 5


def tree(*batch, dtypes=(torch.float64,) * 3):
    """With a scalar, an empty, a transposed and a strided leaf."""
    first, second, third = dtypes
    return {
        "w": torch.randn(*batch, 3, 4).to(first),
        "more": [torch.randn(batch).to(second), torch.randn(*batch, 0, 2).to(first)],
        "t": (torch.randn(*batch, 6, 5).to(third).mT, torch.randn(*batch, 10).to(second)[..., ::2]),
    }


def flat(tensors, batch):
    return torch.cat([v.flatten().view(*batch, -1).double() for v in tree_leaves(tensors)], -1)


@pytest.fixture(params=["joined", "cut"])
def pieces(request, monkeypatch):
    if request.param == "cut":
        monkeypatch.setattr(leaves, "COPIED", 4)
        monkeypatch.setattr(leaves, "SMALL", 2)
        monkeypatch.setattr(base, "_LONGEST", 7)


@every
@pytest.mark.parametrize("batch", [(), (2, 3)])
@pytest.mark.interpreted(name=["count", "rotation"], batch=[(2, 3)])
def test_equals_the_dense_matrix_and_its_transpose(name, batch, pieces, device):
    sketch = build(name, N, m=5, seed=0).to(device)
    given, dense = tree_map(lambda v: v.to(device), tree(*batch)), sketch.to_dense(N, torch.float64)
    close(y := sketch.project(given, len(batch)), flat(given, batch) @ dense.T, 1e-12)
    back = sketch.unproject(y, given, len(batch))
    assert tree_map(torch.Tensor.size, back) == tree_map(torch.Tensor.size, given)
    close(flat(back, batch), y @ dense, 1e-12)


@every
@pytest.mark.parametrize("widest", [torch.bfloat16, torch.float32, torch.float64])
def test_mixed_types_are_summed_in_the_widest_and_at_least_float32(name, widest, pieces):
    sketch = build(name, N, m=5, seed=0)
    given = tree(4, dtypes=(torch.float16, widest, torch.bfloat16))
    with torch.autocast("cpu"):
        y = sketch.project(given, 1)
    assert y.dtype == torch.promote_types(widest, torch.float32)
    expected = flat(given, (4,)) @ sketch.to_dense(N, torch.float64).T
    close(y, expected, 100 * torch.finfo(y.dtype).eps)
    back = sketch.unproject(y, given, 1)
    assert tree_map(lambda v: v.dtype, back) == tree_map(lambda v: v.dtype, given)


@every
def test_derivatives_and_transforms(name, pieces):
    sketch, given = build(name, N, m=5, seed=0), tree(2)
    inputs = [v.requires_grad_() for v in tree_leaves(given)]
    y = sketch.project(given, 1)
    assert gradcheck(lambda *v: sketch.project(v, 1), inputs, check_forward_ad=True, fast_mode=True)
    close(torch.vmap(sketch.project)(given), y)
    pulled = torch.autograd.grad(y, inputs, y, materialize_grads=True)
    close(flat(torch.vmap(sketch.unproject)(y, given), (2,)), flat(pulled, (2,)))
    point = y.detach().requires_grad_()
    assert gradcheck(lambda y: flat(sketch.unproject(y, given, 1), (2,)), [point], fast_mode=True)


@pytest.mark.parametrize("name", ["count", "learned", "rotation", "diagonal"])
def test_compiles_whole(name):
    torch.compiler.reset()
    sketch, given = build(name, N, seed=0), tree(2)

    def there_and_back(given):
        return flat(sketch.unproject(sketch.project(given, 1), given, 1), (2,))

    close(
        torch.compile(there_and_back, fullgraph=True, backend="aot_eager")(given),
        there_and_back(given),
    )


def test_per_sample_gradients_and_a_models_own():
    model, x, sketch = torch.nn.Linear(5, 3), torch.randn(7, 5), ts.SparseSketch(8, seed=0)

    def loss(weights, x):
        return torch.func.functional_call(model, weights, x).square().sum()

    weights = dict(model.named_parameters())
    each = sketch.project(torch.vmap(torch.func.grad(loss), (None, 0))(weights, x), 1)
    loss(weights, x[2]).backward()
    close(sketch.project(p.grad for p in model.parameters()), each[2], 1e-5)
    assert [v.shape for v in sketch.unproject(each[2], model.parameters())] == [(3, 5), (3,)]


@pytest.mark.parametrize("batch", [1, 2, 9, 70])
def test_many_long_leaves(batch):
    sketch, types = ts.SparseSketch(40, 2, seed=0), (torch.float32, torch.bfloat16)
    given = [torch.randn(batch, 3, size).to(types[size % 2]) for size in (700, 1, 2000, 333, 90)]
    given[3] = given[3].mT
    close(sketch.project(given, 1), flat(given, (batch,)) @ sketch.to_dense(9372).double().T, 1e-5)


def test_other_leaves_and_an_empty_batch():
    sketch, x = ts.SRHT(4, seed=0), torch.randint(2**40, (6,))
    expected = sketch(x.double())
    close(sketch.project([x[:2], x[2:].numpy()]), expected, 1e-14)
    close(sketch.project(x.double().view(2, 3).to_sparse()), expected, 1e-14)
    assert sketch.project(tree(0), 1).shape == (0, 4)
    assert sketch.project([torch.ones(0)]).tolist() == [0] * 4


def test_columns_past_two_to_the_31():
    sketch, last = ts.SRHT(512, seed=0), torch.randn(9, 3)
    zeros = torch.zeros(2**19, dtype=torch.bfloat16)
    y = sketch.project([zeros] * (2**12 + 1) + [last])
    close(y, sketch(last.flatten(), offset=2**31 + 2**19), 1e-6)
    assert not torch.allclose(y, sketch(last.flatten(), offset=2**19))


@pytest.mark.parametrize(
    ("tensors", "axes", "message"),
    [
        ({"a": torch.ones(2), "b": [None]}, 0, r"tensors\['b'\]\[0\] is None"),
        ([torch.ones(2), np.ma.masked_equal([1.0, 2.0], 1)], 0, r"tensors\[1\] has masked"),
        ({"a": torch.ones(2, 3), "b": torch.ones(3, 2)}, 1, r"\['b'\] has shape \(3, 2\).*\['a'\]"),
        ([torch.ones(2), torch.ones(())], 1, r"tensors\[1\].*too few axes"),
        ([torch.ones(2), torch.ones(2, device="meta")], 0, r"tensors\[1\] is on meta"),
        ([torch.ones(2, dtype=torch.complex64)], 0, r"tensors\[0\].*complex"),
        ({"a": "text"}, 0, r"tensors\['a'\] must hold real"),
        ([], 0, "at least one tensor"),
        ([torch.ones(2)], -1, "batch_dims"),
    ],
)
def test_bad_leaves_are_named(tensors, axes, message):
    with pytest.raises(ValueError, match=message):
        ts.SRHT(4).project(tensors, axes)


def test_sizes_must_match():
    with pytest.raises(ValueError, match=r"y must have shape \(2, 4\)"):
        ts.SRHT(4).unproject(torch.ones(4), [torch.ones(2, 3)], 1)
    with pytest.raises(ValueError, match="n=5 entries.*has 6"):
        ts.LearnedSketch(4, 5).project([torch.ones(2, 3)])
