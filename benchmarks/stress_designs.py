"""Designs that meet the moment restriction, but are unlike the published ones.

Each maps (rows, seed) to "t", "y", "z", "f_true" and perhaps "x".
"""

import torch
from torch import nn

from smm_lightning import StandardizedMLP


class Draws:
    """Columns of random numbers from one seeded stream."""

    def __init__(self, n, seed):
        self.n, self.generator = n, torch.Generator().manual_seed(seed)

    def normal(self, width=1):
        return torch.randn(self.n, width, generator=self.generator)

    def uniform(self, width=1):
        return torch.rand(self.n, width, generator=self.generator)

    def integers(self, count, width=1):
        return torch.randint(count, (self.n, width), generator=self.generator)


def design(t, z, truth, noise, x=None):
    rows = {"t": t, "y": truth + noise, "z": z, "f_true": truth}
    return rows if x is None else {**rows, "x": x}


def no_effect(n, seed):
    """The treatment does nothing, and the confounder reaches y through a parabola."""
    draw = Draws(n, seed)
    z, u = draw.normal(), draw.normal()
    t = 0.35 * z + u + 0.5 * draw.normal()
    return design(t, z, torch.zeros_like(t), u + 0.6 * (u**2 - 1) + 0.5 * draw.normal())


def scaled(n, seed):
    """The confounder's effect on y grows with the instrument, and changes sign."""
    draw = Draws(n, seed)
    z, u = 6 * draw.uniform() - 3, draw.normal()
    t = z + u + 0.1 * draw.normal()
    return design(t, z, t.sin(), (1 + z / 2) * u + 0.1 * draw.normal())


def tian_c(n, seed):
    """Scenario C of Tian and Burgess: the confounder modifies the instrument's effect on t."""
    draw = Draws(n, seed)
    z, u = draw.normal() / 2, draw.normal()
    t = (1.5 + 0.4 * u) * (z + 5) + u + draw.normal() - 10
    return design(t, z, t**2 / 10, u + draw.normal())


def polygenic(n, seed):
    """Twenty genetic variants explain 5% of an exposure whose effect has a threshold."""
    draw = Draws(n, seed)
    z, u = sum((draw.uniform(20) < 0.25).float() for _ in range(2)), draw.normal()
    t = 0.0816 * (z - 0.5).sum(1, keepdim=True) + 0.69 * (u + draw.normal())
    return design(t, z, 0.6 * t.relu(), 0.7 * (u + draw.normal()))


def wide(n, seed):
    """One instrument and twenty covariates, of which three matter."""
    draw = Draws(n, seed)
    x, u = draw.normal(20), draw.normal()
    first, second, _, fourth = x[:, :4].split(1, 1)
    z = draw.normal() + 0.4 * fourth
    t = 0.8 * z + 0.5 * second.abs() + u
    truth = t.abs() - 0.5 * t * first.tanh() + (1.5 * second).cos() + fourth
    return design(t, z, truth, u + 0.3 * draw.normal(), x)


def items(n, seed):
    """Prices of 500 items; x is the item's id, then eight irrelevant columns."""
    draw, levels = Draws(n, seed), Draws(500, 5).normal()
    item, z, u = draw.integers(500), draw.normal(), draw.normal()
    t, x = 0.7 * (z + u), torch.cat([item, draw.normal(8)], 1)
    return design(t, z, levels[item[:, 0]] - 1.5 * t, u + 0.3 * draw.normal(), x)


def text(n, seed):
    """x is a padded sentence. Any of five words raises the level and doubles the slope."""
    draw = Draws(n, seed)
    length = 3 + draw.integers(6) + (draw.uniform() < 0.01) * 4
    words = (1 + draw.integers(49, 12)) * (torch.arange(12) < length)
    marked = torch.isin(words, torch.tensor([7, 12, 23, 31, 44])).any(1, keepdim=True)
    z, u = draw.normal(), draw.normal()
    t = 0.7 * (z + u)
    return design(t, z, 2 * marked - (1 + marked) * t, 1.5 * u + 0.3 * draw.normal(), words)


def twisted(n, seed):
    """The confounder enters t with a scale that depends on z, and y through its square."""
    generator = torch.Generator().manual_seed(seed)
    z = 6 * torch.rand(n, 1, generator=generator) - 3
    u, first, second = torch.randn(3, n, 1, generator=generator)
    t = z + (1 + z / 4) * u + 0.3 * first
    return design(t, z, t.sin(), 0.7 * u + 0.5 * (u**2 - 1) + 0.3 * second)


def sharp(n, seed):
    """TabCF's design A9 × B5 (GepingChen/TabCF): a wave of several periods over a wide range."""
    draw = Draws(n, seed)
    z, hidden = 3 * draw.uniform(), draw.normal()
    t = 2 * z + z**2 / 4 + (1 + 0.15 * z) * (hidden + draw.normal())
    return design(t, z, 3 * (2 * t).sin() + 2 * t, draw.normal() - 3 * hidden)


class ItemModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(500, 8)
        self.head = nn.Sequential(nn.Linear(17, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, t, x):
        return self.head(torch.cat([t, self.table(x[:, 0].long()), x[:, 1:]], 1))


class TextModel(nn.Module):
    """A one-layer BERT with random weights, which needs the `transformers` package."""

    def __init__(self):
        from transformers import BertConfig, BertModel

        super().__init__()
        sizes = {"vocab_size": 50, "hidden_size": 16, "intermediate_size": 32}
        shape = {"num_hidden_layers": 1, "num_attention_heads": 2, "max_position_embeddings": 16}
        self.bert = BertModel(BertConfig(**sizes, **shape), add_pooling_layer=False)
        self.head = nn.Sequential(nn.Linear(17, 32), nn.GELU(), nn.Linear(32, 1))

    def forward(self, t, x):
        words = x.long()
        summary = self.bert(words, attention_mask=(words > 0).long()).last_hidden_state[:, 0]
        return self.head(torch.cat([t, summary], 1))


ROWS = {
    "no_effect": 50_000,
    "scaled": 4000,
    "tian_c": 10_000,
    "polygenic": 50_000,
    "wide": 10_000,
    "items": 12_500,
    "text": 4800,
}


def model_for(name, rows):
    if name in ("items", "text"):
        return ItemModel() if name == "items" else TextModel()
    return StandardizedMLP(sum(rows[role].shape[1] for role in "tx" if role in rows))
