"""Fit rows that are spread over processes.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/sharded_fit.py
"""

import torch
import torch.distributed as dist

import torchsketch as ts


def main():
    rank, world = dist.get_rank(), dist.group.WORLD
    torch.manual_seed(rank)
    A = torch.randn(50_000 * (rank + 1), 3, dtype=torch.float64, requires_grad=True)
    b = (
        A.detach() @ torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
        + torch.empty(len(A)).cauchy_()
    )

    for loss in (ts.L1(), ts.Huber(1.0)):
        fit = ts.regress(A, b, loss, intercept=True, group=world)
        (gradient,) = torch.autograd.grad(fit.coef.sum(), A)
        print(
            f"rank {rank}, {loss}: coef {fit.coef.detach().numpy().round(4)}, gap {fit.gap:.0e}, "
            f"gradient on {gradient.any(1).sum()} of its {len(A)} rows"
        )


dist.init_process_group("gloo")
main()  # Its results refer to the group, which can only end once they are gone.
dist.destroy_process_group()
