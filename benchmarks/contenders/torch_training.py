"""Times the training step of a PyTorch model on one stored batch."""

from collections.abc import Callable

import job
import torch


def serve(model: torch.nn.Module, loss: Callable[[], torch.Tensor], steps: int = 5) -> None:
    params = [param for param in model.parameters() if param.requires_grad]
    # Without a step, so that the weights do not fade into slow denormal numbers.
    optimizer = torch.optim.AdamW(params, 1e-12, fused=True)

    def run() -> int:
        for _ in range(steps):
            optimizer.zero_grad()
            loss().backward()
            torch.nn.utils.clip_grad_norm_(params, 1.0)
            optimizer.step()
        return steps

    job.serve(run)
