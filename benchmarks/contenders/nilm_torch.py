"""nilm_torch.py THREADS METHOD: networks of the same sizes in PyTorch, without augmentation."""

import sys
from itertools import pairwise

import job
import torch
import torch_training
from torch import nn

UNITS, PATCH, WINDOW, CONTEXT = (job.NILM[k] for k in ("units", "patch", "window", "context"))
TOKENS, BATCH, FEATURES, DETAILS = WINDOW + 2 * CONTEXT, job.NILM["batch_size"], 4, 12
MIDDLE = slice(CONTEXT, CONTEXT + WINDOW)


class Dilated(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        width, levels = 2 * UNITS, range(CONTEXT.bit_length())
        self.first = nn.Sequential(
            nn.Linear(PATCH * FEATURES, 3 * UNITS), nn.ReLU(), nn.Linear(3 * UNITS, width)
        )
        self.convs = nn.ModuleList(nn.Conv1d(width, width, 3, 1, 2**n, 2**n) for n in levels)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in levels)
        self.mixes = nn.ModuleList(nn.Linear(width, width) for _ in levels)
        self.last = nn.Linear(width, UNITS)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = self.first(x)
        for norm, conv, mix in zip(self.norms, self.convs, self.mixes, strict=True):
            x = x + mix(conv(norm(x).mT).mT.relu())
        return self.last(x[:, MIDDLE])


class Convolutional(nn.Module):
    def __init__(self, units: int = UNITS) -> None:
        super().__init__()
        filters = [count * units // 32 for count in (30, 30, 40, 50, 50, 50)]
        shapes = zip(pairwise((PATCH * FEATURES, *filters)), (10, 8, 6, 5, 5, 5), strict=True)
        self.convs = nn.ModuleList(
            nn.Conv1d(*widths, size, 1, size // 2) for widths, size in shapes
        )
        self.last, self.along = nn.Linear(filters[-1], units), nn.Linear(TOKENS, WINDOW)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = x.mT
        for conv in self.convs:
            x = conv(x)[..., :TOKENS].relu()
        x = self.last(x.mT)
        return x[:, MIDDLE] + self.along(x.mT).mT


class Recurrent(nn.Module):
    def __init__(self, units: int = UNITS) -> None:
        super().__init__()
        self.lstm = nn.LSTM(
            PATCH * FEATURES, units, job.NILM["layers"], batch_first=True, bidirectional=True
        )
        self.last = nn.Linear(2 * units, units)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.last(self.lstm(x)[0][:, MIDDLE])


class SGN(nn.Module):
    def __init__(self, encoder: type[nn.Module], units: int = job.SGN_UNITS) -> None:
        super().__init__()
        self.parts = nn.ModuleList(
            nn.Sequential(
                encoder(units), nn.Linear(units, units), nn.ReLU(), nn.Linear(units, PATCH)
            )
            for _ in range(2 * job.NILM_APPLIANCES)
        )

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return loss([part(features.reshape(BATCH, TOKENS, -1)) for part in self.parts])


def loss(made: list[torch.Tensor]) -> torch.Tensor:
    power, logits = torch.stack(made[::2]), torch.stack(made[1::2])
    return power.abs().mean() + nn.functional.softplus(logits).mean()


class Head(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.forward_ = nn.Sequential(
            nn.Linear(UNITS, 2 * UNITS), nn.ReLU(), nn.Linear(2 * UNITS, UNITS)
        )
        self.norm, self.hidden = nn.LayerNorm(UNITS), nn.Linear(UNITS, UNITS)
        self.last = nn.Linear(2 * UNITS, PATCH + DETAILS + FEATURES)

    def forward(self, x: torch.Tensor, details: torch.Tensor) -> torch.Tensor:
        x = self.norm(x + self.forward_(x))
        made = self.last(torch.cat([self.hidden(x).relu(), x], -1))
        return made[..., :PATCH] + (details * made[..., None, PATCH:]).sum(-1)


class MATNilm(nn.Module):
    def __init__(self, encoder: nn.Module) -> None:
        super().__init__()
        self.encoder, self.own = encoder, nn.Parameter(torch.randn(job.NILM_APPLIANCES, 1, UNITS))
        self.attention = nn.ModuleList(
            nn.MultiheadAttention(UNITS, 2, batch_first=True) for _ in "ta"
        )
        self.norms = nn.ModuleList(nn.LayerNorm(UNITS) for _ in "ta")
        self.details = nn.Conv1d(FEATURES, DETAILS, 5, padding=2)
        self.heads = nn.ModuleList(Head() for _ in range(2 * job.NILM_APPLIANCES))

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        x = self.encoder(features.reshape(BATCH, TOKENS, -1))[:, None] + self.own
        for attention, norm in zip(self.attention, self.norms, strict=True):
            flat = x.flatten(0, 1)
            read = attention(flat, flat, flat, need_weights=False)[0]
            x = norm(flat + read).view(x.shape).transpose(1, 2)
        details = torch.cat([self.details(features.mT).mT.relu(), features], -1)
        details = details.unflatten(1, (TOKENS, PATCH))[:, MIDDLE]
        return loss([head(x[:, number // 2], details) for number, head in enumerate(self.heads)])


def main(threads: str, method: str) -> None:
    torch.set_num_threads(int(threads))
    encoder = {"matnilm": Dilated, "conv": Convolutional, "lstm": Recurrent}[method.split("_")[-1]]
    model = SGN(encoder) if method.startswith("sgn") else MATNilm(encoder())
    features = torch.randn(BATCH, TOKENS * PATCH, FEATURES)
    torch_training.serve(model, lambda: model(features), muon=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
