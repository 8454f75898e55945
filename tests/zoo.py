"""Models that users bring. Each takes four treatment columns, in some shape."""

import lightning.pytorch as pl
import torch
from torch import nn
from torch.nn.utils import parametrizations, spectral_norm, weight_norm


def stack(*middle, first=None, outputs=1):
    return nn.Sequential(first or nn.Linear(4, 12), *middle, nn.Linear(12, outputs))


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Linear(2, 8), nn.Linear(16, 1)
        self.block = nn.TransformerEncoderLayer(8, 2, 8, 0.0, "gelu", batch_first=True)

    def forward(self, t):
        return self.head(self.block(self.embed(t)).flatten(1))


class Recurrent(nn.Module):
    def __init__(self, batch_first=True):
        super().__init__()
        self.lstm, self.head = nn.LSTM(2, 8, batch_first=batch_first), nn.Linear(8, 1)

    def forward(self, t):
        return self.head(self.lstm(t)[0][:, -1])


class Embedded(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.body = nn.Embedding(3, 2), stack(nn.SiLU(), first=nn.Linear(6, 12))

    def forward(self, t, x):
        return self.body(torch.cat([t, self.table(x)], 1))


class Unused(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.spare = stack(nn.SiLU()), nn.Linear(3, 3)

    def forward(self, t):
        return self.body(t)


class Lit(pl.LightningModule):
    def __init__(self, width=12):
        super().__init__()
        self.save_hyperparameters()
        self.body = stack(nn.SiLU())

    def forward(self, t):
        return self.body(t)

    def training_step(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


def frozen():
    model = stack(nn.SiLU())
    model[0].weight.requires_grad_(False)
    return model


MODELS = {
    "linear": lambda: nn.Linear(4, 1),
    "in-place ReLU": lambda: stack(nn.ReLU(inplace=True)),
    "dropout": lambda: stack(nn.SiLU(), nn.Dropout(0.1)),
    "BatchNorm": lambda: stack(nn.BatchNorm1d(12), nn.SiLU()),
    "LayerNorm": lambda: stack(nn.LayerNorm(12), nn.SiLU()),
    "Hardsigmoid": lambda: stack(nn.Hardsigmoid(), nn.Linear(12, 12), nn.SiLU()),
    "transformer": Transformer,
    "CNN": lambda: stack(nn.SiLU(), nn.Flatten(), first=nn.Conv2d(1, 3, 3, padding=1)),
    "LSTM": Recurrent,
    "embedding": Embedded,
    "lazy": lambda: stack(nn.SiLU(), first=nn.LazyLinear(12)),
    "weight norm": lambda: stack(nn.SiLU(), first=parametrizations.weight_norm(nn.Linear(4, 12))),
    "legacy weight norm": lambda: stack(nn.SiLU(), first=weight_norm(nn.Linear(4, 12))),
    "spectral norm": lambda: stack(
        nn.SiLU(), first=parametrizations.spectral_norm(nn.Linear(4, 12))
    ),
    "legacy spectral norm": lambda: stack(nn.SiLU(), first=spectral_norm(nn.Linear(4, 12))),
    "partly frozen": frozen,
    "unused parameters": Unused,
    "flat output": lambda: nn.Sequential(stack(nn.SiLU()), nn.Flatten(0)),
    "several outcomes": lambda: stack(nn.SiLU(), outputs=2),
    "LightningModule": Lit,
    "compiled": lambda: torch.compile(stack(nn.SiLU()), backend="aot_eager"),
}
SHAPES = {"transformer": (2, 2), "LSTM": (2, 2), "CNN": (1, 2, 2)}


def rows_for(name, n, seed=0, dtype=torch.float32):
    """A confounded design, on which least squares has an error of 1/2."""
    generator = torch.Generator().manual_seed(1000 + seed)
    z, u, noise = torch.randn(3, n, 4, generator=generator, dtype=dtype)
    t, outcomes = (z + u) / 2, 2 if name == "several outcomes" else 1
    truth = t[:, :outcomes] - 0.5 * t[:, 2:3]
    rows = {"t": t.reshape(n, *SHAPES.get(name, (4,))), "z": z}
    if name == "embedding":
        rows["x"] = torch.randint(3, (n, 1), generator=generator)
        truth = truth + 0.5 * rows["x"]
    return {**rows, "y": truth - u[:, :1] + 0.1 * noise[:, :outcomes], "f_true": truth}
