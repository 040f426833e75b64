"""Time and memory as n grows. It redraws docs/images/scaling.png."""

import matplotlib.pyplot as plt

import torchsketch as ts
from benchmarks.measure import extra_memory, header, row, seconds, student_table, timed

LOSSES = {"L2": ts.L2(), "L1": ts.L1(), "Huber": ts.Huber(1.0), "Orlicz": ts.OrliczHead().loss}


def run(device):
    sizes, widths = [10**k for k in range(2, 8)], [2, 5, 20, 50, 100, 200]
    whole, target = student_table(sizes[-1], 20, device=device)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    header("Loss", "10^6 x 20", "10^7 x 20", "Ratio", "Extra memory at 10^7, over A's")
    for name, loss in LOSSES.items():
        times = [
            timed(lambda n=n, f=loss: ts.regress(whole[:n], target[:n], f), 1.5)[0] for n in sizes
        ]
        memory = extra_memory(lambda f=loss: ts.regress(whole, target, f), device) / whole.nbytes
        row(name, *map(seconds, times[-2:]), f"{times[-1] / times[-2]:.1f}", f"{memory:.2f}")
        left.loglog(sizes, times, "o-", label=name)
        tables = (student_table(10**5, d, device=device) for d in widths)
        right.loglog(
            widths, [timed(lambda t=t, f=loss: ts.regress(*t, f), 0.5)[0] for t in tables], "o-"
        )
    left.set(xlabel="rows, with 20 columns", ylabel="seconds for the exact fit")
    right.set(xlabel="columns, with 100,000 rows")
    left.legend()
    figure.savefig("docs/images/scaling.png", dpi=90)
