"""maml_torch.py THREADS: second-order MAML as a PyTorch loop over tasks, on stored windows."""

import sys
from itertools import pairwise

import job
import torch
from torch.nn import functional

TASKS, UNITS = job.MAML["cohort"], job.MAML["units"]


def loss(params: list[torch.Tensor], x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    for weight, bias in zip(params[:-2:2], params[1:-2:2], strict=True):
        x = functional.linear(x, weight, bias).relu()
    return functional.mse_loss(functional.linear(x, *params[-2:]), y)


def main(threads: str) -> None:
    torch.set_num_threads(int(threads))
    inputs, targets = map(torch.from_numpy, job.examples())
    layers = [torch.nn.Linear(*shape) for shape in pairwise((inputs.shape[-1], UNITS, UNITS, 1))]
    start = [param for layer in layers for param in layer.parameters()]
    optimizer = torch.optim.SGD(start, job.MAML["rate"])

    def step() -> int:
        total = 0
        for home in torch.randperm(job.CLIENTS)[:TASKS]:
            rows = torch.randint(inputs.shape[1], (2, job.MAML["batch_size"]))
            support, query = zip(inputs[home, rows], targets[home, rows], strict=True)
            params = start
            for _ in range(job.MAML["inner_steps"]):
                grads = torch.autograd.grad(loss(params, *support), params, create_graph=True)
                pairs = zip(params, grads, strict=True)
                params = [p.sub(g, alpha=job.MAML["inner_rate"]) for p, g in pairs]
            total = total + loss(params, *query)
        optimizer.zero_grad()
        (total / TASKS).backward()
        optimizer.step()
        return TASKS

    job.serve(step)


if __name__ == "__main__":
    main(*sys.argv[1:])
