"""A sweep for cliffs: the automatic strategy against our own direct solve, and L2 against lstsq."""

import itertools
from unittest import mock

import torch

import torchsketch as ts
from benchmarks.measure import header, row, seconds, student_table, timed
from torchsketch.reductions.tall import strategy

LOSSES = {"L2": ts.L2(), "L1": ts.L1(), "Huber": ts.Huber(1.0)}
ROWS = [100, 1000, 3000, 10**4, 3 * 10**4, 10**5, 3 * 10**5, 10**6, 10**7]
COLUMNS = [2, 8, 30, 100, 300, 1000]


def cases():
    """Each shape once, with the types and memory orders taking turns."""
    styles = itertools.cycle(itertools.product([torch.float64, torch.float32], "CF"))
    for d, n, count in itertools.product(COLUMNS, ROWS, [1, 16, 256]):
        if n >= 2 * d and count * n * d <= 3e7 and count * n * d * d <= 4e9:
            yield n, d, count, *next(styles)


def run(device):
    header("Loss", "Shape", "Automatic", "Other", "Its time", "Automatic over other")
    ratios = []
    for n, d, count, dtype, order in cases():
        A, b = student_table(n, d, (count,), device, dtype)
        A = A.mT.contiguous().mT if order == "F" else A
        shape = f"{count} of {n} x {d}, {str(dtype)[6:]}, {order}"
        for name, loss in LOSSES.items():

            def fit(A=A, b=b, loss=loss):
                return ts.regress(A, b, loss)

            with mock.patch.object(strategy, "solve", wraps=strategy.solve) as spy:
                fit()
            if not spy.called and name != "L2":
                continue  # The automatic choice is the direct solve.
            ours, others = timed(fit, 0.2, warm=False)[0], {}
            if spy.called:
                with mock.patch.object(strategy, "is_tall", return_value=False):
                    others["direct"] = timed(fit, 0.2, warm=False)[0]
                ratios.append(ours / others["direct"])
            if name == "L2":
                others["lstsq"] = timed(
                    lambda A=A, b=b: torch.linalg.lstsq(A, b[..., None], driver="gels"),
                    0.1,
                    warm=False,
                )[0]
            for other, theirs in others.items():
                if ours > theirs:
                    row(name, shape, seconds(ours), other, seconds(theirs), f"{ours / theirs:.2f}")
    print(
        f"\nOver {len(ratios)} tall choices, the ratio is {min(ratios):.2f} to {max(ratios):.2f}."
    )
