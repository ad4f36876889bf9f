"""dayahead_torch.py THREADS METHOD: the same networks in PyTorch, with fused LSTMs if it can."""

import sys

import job
import torch
import torch_training
from torch import nn
from torch.nn.functional import gelu

UNITS, BATCH, DAYS, DAY = job.DAYAHEAD_UNITS, job.DAYAHEAD_BATCH, 7, 24


def softmax(inputs: int, choices: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(inputs, UNITS), nn.Tanh(), nn.Linear(UNITS, choices), nn.Softmax(-1)
    )


class Attending(nn.Module):
    """Both directions. With `tokens` it reads a memory; without, it weighs its features."""

    def __init__(self, features: int, tokens: int = 0) -> None:
        super().__init__()
        width = features + 2 * UNITS * bool(tokens)
        self.cells = nn.ModuleList(nn.LSTMCell(width, UNITS) for _ in range(2))
        choices = tokens or features - 1
        self.weights = nn.ModuleList(softmax(UNITS + features, choices) for _ in range(2))

    def forward(
        self, inputs: torch.Tensor, start: tuple, memory: torch.Tensor | None = None
    ) -> tuple:
        outputs, ends = [], []
        for side, (cell, attend) in enumerate(zip(self.cells, self.weights, strict=True)):
            state, made, order = (start[0][side], start[1][side]), [], 1 - 2 * side
            for x in inputs.unbind(1)[::order]:
                weights = attend(torch.cat([state[0], x], -1))
                if memory is None:
                    parts = weights * x[:, :-1], x[:, -1:]
                else:
                    parts = x, (weights[:, None] @ memory)[:, 0]
                state = cell(torch.cat(parts, -1), state)
                made.append(state[0])
            outputs.append(torch.stack(made[::order], 1))
            ends.append(state)
        return torch.cat(outputs, -1), tuple(zip(*ends, strict=True))


class Forecaster(nn.Module):
    def __init__(self, method: str) -> None:
        super().__init__()
        self.method, n = method, job.DAYAHEAD_FEATURES[method]
        self.weighting = softmax(n, n)
        if method == "ensemble":
            self.patches, self.wide = (
                nn.Linear(6 * (n + 1), UNITS),
                nn.Linear(3 * n + 14, 4 * UNITS),
            )
            self.narrow, self.hidden = nn.Linear(4 * UNITS, UNITS), nn.Linear(6 * UNITS, 2 * UNITS)
            self.encoder = nn.LSTM(UNITS, UNITS, batch_first=True, bidirectional=True)
            self.decoder, self.out = Attending(UNITS, 4 * DAYS), nn.Linear(2 * UNITS + DAYS, 1)
        else:
            fused = nn.LSTM(n + 1, UNITS, batch_first=True, bidirectional=True)
            self.encoder = Attending(n + 1) if method == "anlf" else fused
            self.decoder, self.hidden = (
                Attending(n, DAYS * DAY),
                nn.Linear(DAY * 2 * UNITS, 4 * UNITS),
            )
            self.out = nn.Linear(4 * UNITS, DAY)

    def forward(self, load: torch.Tensor, features: torch.Tensor) -> torch.Tensor:
        if self.method != "anlf":
            features = features * self.weighting(features)
        past, future = features.split([DAYS * DAY, DAY], 1)
        days, inputs = past.unflatten(1, (DAYS, DAY)), torch.cat([past, load], -1)
        similar = (1 / (days - future[:, None]).norm(dim=2).sum(-1)).softmax(-1)
        if self.method == "ensemble":
            loads = load.reshape(BATCH, DAYS, DAY).transpose(1, 2)
            wide = gelu(self.wide(torch.cat([future, days[:, -1], days.mean(1), loads, loads], -1)))
            inputs, future = (
                gelu(self.patches(inputs.reshape(BATCH, 4 * DAYS, -1))),
                self.narrow(wide),
            )
        memory, state = self.encoder(inputs, tuple(torch.zeros(2, 2, BATCH, UNITS)))
        memory = (memory.unflatten(1, (DAYS, -1)) * similar[..., None, None]).flatten(1, 2)
        decoded = self.decoder(future, state, memory)[0]
        if self.method == "ensemble":
            return self.out(
                torch.cat([gelu(self.hidden(torch.cat([decoded, wide], -1))), loads], -1)
            )
        return self.out(self.hidden(decoded.flatten(1)).relu())


def main(threads: str, method: str) -> None:
    torch.set_num_threads(int(threads))
    model, load = Forecaster(method), torch.randn(BATCH, DAYS * DAY, 1)
    features = torch.randn(BATCH, (DAYS + 1) * DAY, job.DAYAHEAD_FEATURES[method])
    torch_training.serve(model, lambda: model(load, features).square().mean())


if __name__ == "__main__":
    main(*sys.argv[1:])
