"""rgan_torch.py THREADS METHOD: the same two steps in PyTorch, with fused LSTMs."""

import sys

import job
import torch
from torch import nn
from torch.nn.functional import gelu

UNITS, WINDOW, BATCH = (job.RGAN[name] for name in ("units", "window", "batch_size"))
NOISE, GIVEN, WARM_UP = 8, 22, job.RGAN["window"] // 2


class Stack(nn.Module):
    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.first = nn.Linear(inputs + GIVEN, UNITS)
        self.lstms = nn.ModuleList(
            nn.LSTM(UNITS, UNITS, batch_first=True) for _ in range(job.RGAN["layers"])
        )
        self.last = nn.Sequential(
            nn.Linear(2 * UNITS, 2 * UNITS), nn.GELU(), nn.Linear(2 * UNITS, 1)
        )

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = first = gelu(self.first(torch.cat([x, torch.ones(*x.shape[:2], GIVEN)], -1)))
        for lstm in self.lstms:
            x = x + lstm(x)[0]
        return self.last(torch.cat([x, first], -1))


def main(threads: str, method: str) -> None:
    torch.set_num_threads(int(threads))
    generator, critic, real = Stack(NOISE), Stack(2), torch.randn(BATCH, WINDOW, 1)
    optimizers = {
        net: torch.optim.Adam(net.parameters(), 1e-12, fused=True) for net in (generator, critic)
    }

    def fake(count: int) -> torch.Tensor:
        return generator(torch.randn(count, WARM_UP + WINDOW, NOISE))[:, WARM_UP:]

    def score(rows: torch.Tensor) -> torch.Tensor:
        return critic(torch.cat([rows, rows.diff(dim=1, prepend=rows[:, :1])], -1)).sum((1, 2))

    def update(network: nn.Module, loss: torch.Tensor) -> None:
        optimizers[network].zero_grad()
        loss.backward(inputs=list(network.parameters()))
        optimizers[network].step()

    def run() -> int:
        with torch.no_grad():
            made = fake(BATCH)
        between = torch.lerp(made, real, torch.rand(BATCH, 1, 1)).requires_grad_()
        (slopes,) = torch.autograd.grad(score(between).sum(), between, create_graph=True)
        penalty = (slopes.flatten(1).norm(dim=1) - 1).relu().square().mean()
        fakes, reals = score(torch.cat([made, real])).chunk(2)
        update(critic, (fakes - reals).mean() + penalty)
        first, second = fake(2 * BATCH).chunk(2)
        energy = (first - real).abs() + (second - real).abs() - (first - second).abs()
        update(generator, energy.mean() - score(first).mean())
        return 1

    job.serve(run)


if __name__ == "__main__":
    main(*sys.argv[1:])
