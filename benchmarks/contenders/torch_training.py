"""Times the training step of a PyTorch model on one stored batch."""

import collections
from collections.abc import Callable

import job
import torch

# Hardly a step, so that the weights do not fade into slow denormal numbers.
_RATE = 1e-12


class Muon(torch.optim.Optimizer):
    """As in meterax. PyTorch's own works in bfloat16, which is slow on a CPU."""

    def __init__(self, kernels: list[torch.Tensor]) -> None:
        super().__init__(kernels, {})
        self.shapes = collections.defaultdict(list)
        for kernel in kernels:
            self.shapes[kernel.shape].append(kernel)
        self.momenta = dict.fromkeys(self.shapes, 0)

    @torch.no_grad()
    def step(self) -> None:
        for shape, kernels in self.shapes.items():
            grads = torch.stack([kernel.grad.flatten(1) for kernel in kernels])
            self.momenta[shape] = grads + 0.9 * self.momenta[shape]
            x = grads + 0.9 * self.momenta[shape]
            tall = x.shape[1] > x.shape[2]
            x = (x.mT if tall else x) / (x.norm(dim=(1, 2), keepdim=True) + 1e-8)
            for _ in range(5):
                gram = x @ x.mT
                x = 3.4445 * x + (-4.775 * gram + 2.0315 * gram @ gram) @ x
            for kernel, change in zip(kernels, x.mT if tall else x, strict=True):
                kernel.add_(change.reshape(shape), alpha=-_RATE)


def serve(
    model: torch.nn.Module, loss: Callable[[], torch.Tensor], steps: int = 5, muon: bool = False
) -> None:
    params = [param for param in model.parameters() if param.requires_grad]
    others = [param for param in params if not muon or param.ndim < 2]
    optimizers = [torch.optim.AdamW(others, _RATE, fused=True)]
    optimizers += [Muon([param for param in params if param.ndim > 1])] if muon else []

    def run() -> int:
        for _ in range(steps):
            model.zero_grad()
            loss().backward()
            torch.nn.utils.clip_grad_norm_(params, 1.0)
            for optimizer in optimizers:
                optimizer.step()
        return steps

    job.serve(run)
