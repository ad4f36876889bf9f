"""lsr_torch.py THREADS METHOD: a training step of the same network, on a ready-made batch."""

import copy
import sys

import job
import torch
import torch_training
from torch import nn
from torch.nn import functional as F

FEATURES, STEPS = 4, 10
BATCH, WINDOW = job.LSR_BATCH["batch_size"], job.LSR_BATCH["window"]


def conv(inputs: int, outputs: int) -> nn.Module:
    return nn.Conv1d(inputs, outputs, 3, padding=1)


def each(count: int, make) -> nn.ModuleList:
    return nn.ModuleList(make() for _ in range(count))


class Fusion(nn.Module):
    def __init__(self, width, depth, blocks, modules, embedding, queue) -> None:
        super().__init__()
        layers, sizes = [], (FEATURES, embedding // 4, embedding // 2, embedding)
        for i in range(3):
            layers += [conv(*sizes[i : i + 2]), nn.BatchNorm1d(sizes[i + 1]), nn.ReLU()]
        head = nn.Linear(embedding, embedding), nn.ReLU(), nn.Linear(embedding, embedding)
        self.encoder = nn.Sequential(*layers, nn.AdaptiveAvgPool1d(1), nn.Flatten(), *head)
        self.twin = copy.deepcopy(self.encoder).requires_grad_(False)
        self.queue = F.normalize(torch.randn(queue, embedding))
        count, self.fine = depth * blocks * modules, width // job.LSR_FACTOR
        self.first, self.convs = conv(FEATURES, width), each(2 * count, lambda: conv(width, width))
        self.gates = each(
            count, lambda: nn.Sequential(nn.Linear(embedding, width), nn.Linear(width, width))
        )
        self.spread, self.last = conv(width, width), conv(self.fine, 1)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        queries = F.normalize(self.encoder(features))
        with torch.no_grad():
            keys = F.normalize(self.twin(features))
            torch._foreach_lerp_(
                list(self.twin.parameters()), list(self.encoder.parameters()), 0.01
            )
        logits = torch.cat([(queries * keys).sum(1, keepdim=True), queries @ self.queue.T], 1)
        contrast = F.cross_entropy(logits / 0.07, torch.zeros(BATCH, dtype=torch.long))
        self.queue = torch.cat([self.queue[BATCH:], keys])
        x = first = self.first(features).relu()
        for i, gate in enumerate(self.gates):
            change = self.convs[2 * i](x).relu() * gate(queries).sigmoid()[..., None]
            x = self.convs[2 * i + 1](x + change).relu()
        fine = self.spread(first + x).unflatten(1, (self.fine, -1)).transpose(2, 3).flatten(2)
        return self.last(fine).square().mean() + 0.002 * contrast


class Arbitrary(nn.Module):
    def __init__(self, width, depth, cells) -> None:
        super().__init__()
        self.first, self.last = conv(FEATURES, width), conv(width, width)
        self.blocks = each(
            depth, lambda: nn.Sequential(conv(width, width), nn.ReLU(), conv(width, width))
        )
        place = (part for n in (3, width, width) for part in (nn.Linear(n, width), nn.GELU()))
        self.place = nn.Sequential(*place, nn.Linear(width, width))
        self.from_load = nn.Linear(width, width, bias=False)
        hidden = (part for _ in range(2) for part in (nn.ReLU(), nn.Linear(width, width)))
        self.decoder = nn.Sequential(*hidden, nn.ReLU(), nn.Linear(width, 1))
        self.cells = 2 * torch.rand(2, BATCH, 1, cells, 3) - 1

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        x = first = self.first(features)
        for block in self.blocks:
            x = x + block(x)
        load = self.from_load((first + self.last(x)).transpose(1, 2))[:, :, None]
        offsets = self.cells[0, ..., :1]
        neighbour = torch.where(offsets < 0, load.roll(1, 1), load.roll(-1, 1))
        own, other = (
            self.decoder(near + self.place(cells))
            for near, cells in zip((load, neighbour), self.cells, strict=True)
        )
        return torch.lerp(own, other, offsets.abs() / 2).square().mean()


def main(threads: str, method: str) -> None:
    torch.set_num_threads(int(threads))
    model = {"unsupervised": Fusion, "arbitrary": Arbitrary}[method](**job.LSR[method])
    features = torch.randn(BATCH, FEATURES, WINDOW)
    torch_training.serve(model, lambda: model(features), STEPS)


if __name__ == "__main__":
    main(*sys.argv[1:])
