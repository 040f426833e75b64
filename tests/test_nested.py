"""Nested tensors of tasks with unequal row counts."""

import pytest
import torch

import torchsketch as ts
from tests.reference import all_close, close, table

pytestmark = pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
ROWS = [21, 9, 33]
CALLS = {
    "L2": lambda A, b, w: ts.regress(A, b, weights=w, intercept=True),
    "L1": lambda A, b, w: ts.L1Head()(A, b, w),
    "mean": lambda A, b, w: ts.OrliczHead(ridge=0.1)(A, b, w),
    "lasso": lambda A, b, w: ts.lasso(A, b, 0.3, weights=w),
    "sum": lambda A, b, w: ts.regress_combined([(A, b, ts.L1(), w), (A, b, ts.Huber())]),
}


@pytest.fixture(params=[torch.jagged, torch.strided], ids=str)
def nest(request):
    return lambda parts: torch.nested.as_nested_tensor(list(parts), layout=request.param)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_each_task_is_fitted_alone(name, weighted, nest, device):
    As, bs = zip(
        *([t.requires_grad_() for t in table(n, 3, (), device)] for n in ROWS), strict=True
    )
    ws = [torch.rand_like(b) + 0.5 if weighted else None for b in bs]
    fit = CALLS[name](nest(As), nest(bs), nest(ws) if weighted else None)
    loop = [CALLS[name](*task) for task in zip(As, bs, ws, strict=True)]
    close(fit.objective, torch.stack([one.objective for one in loop]), 1e-8)
    results = fit.predict(nest(As)).unbind(), [f.predict(A) for f, A in zip(loop, As, strict=True)]
    all_close(*results, 1e-7)
    all_close(*(torch.autograd.grad(torch.cat(r).sin().sum(), As + bs) for r in results), 1e-6)


def test_losses_planes_and_decompositions(nest):
    As, bs = zip(*(table(n, 4) for n in ROWS), strict=True)
    loss = ts.Orlicz(ts.Huber(), "mean")
    close(loss(nest(bs), dim=1), torch.stack([loss(b) for b in bs]))
    close(ts.l1_hyperplane(nest(As)).cost, torch.stack([ts.l1_hyperplane(A).cost for A in As]))
    for call in (ts.low_rank, ts.cur):
        whole = call(nest(As), 1, seed=0)
        for i, A in enumerate(As):
            all_close([field.unbind()[i] for field in whole], call(A, 1, seed=0), 1e-9)


def test_bad_nests(nest):
    As, bs = zip(*(table(n, 3) for n in ROWS), strict=True)
    for call, message in (
        (lambda: ts.regress(nest(As), nest(bs[::-1])), "task 0 has 21 rows in A, but 33 in b"),
        (lambda: ts.regress(nest(As), nest(bs[:2])), "3 tasks, but b has 2"),
        (lambda: ts.regress(nest(As).transpose(1, 2), nest(bs)), "differ only in their rows"),
        (lambda: ts.SRHT(4)(nest(As)), "nested tensor here; pad"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
