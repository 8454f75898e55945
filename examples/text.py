"""A listing's text as a covariate. Each batch is padded to its own longest text.

The model has the interface of a Hugging Face one: named inputs, and an output with `logits`.
"""

from types import SimpleNamespace

import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from smm_lightning import SMMLitModule

WORDS, SALE = 20, 7


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(WORDS, 8)
        self.head = nn.Sequential(nn.Linear(9, 32), nn.SiLU(), nn.Linear(32, 1))

    def forward(self, price, input_ids, attention_mask):
        text = (self.words(input_ids) * attention_mask[:, :, None]).sum(1) / 2
        return SimpleNamespace(logits=self.head(torch.cat([price, text], 1)))


def listing():
    """The word 'sale' doubles the effect of the price."""
    words = 1 + torch.randperm(WORDS - 1)[: torch.randint(3, 9, ())]
    cost, demand, noise = torch.randn(3)
    price = 0.7 * (cost + demand)
    return words, price, -(1 + (words == SALE).any()) * price + demand + 0.3 * noise, cost


def collate(listings):
    words, *columns = zip(*listings, strict=True)
    ids = pad_sequence(words, batch_first=True)
    return *map(torch.stack, columns), {"input_ids": ids, "attention_mask": (ids > 0).long()}


torch.manual_seed(0)
train, validation = ([listing() for _ in range(rows)] for rows in (4000, 1000))
module = SMMLitModule(Reader(), output_adapter=lambda output: output.logits)
Trainer(logger=False, enable_checkpointing=False).fit(
    module,
    DataLoader(train, 128, shuffle=True, collate_fn=collate),
    DataLoader(validation, 500, collate_fn=collate),
)
price, _, _, x = collate(validation)
effects = (module(price + 0.5, x) - module(price - 0.5, x)).detach()
on_sale = (x["input_ids"] == SALE).any(1)
print(f"price effect, plain: {effects[~on_sale].mean():.2f} (true -1)")
print(f"price effect, with 'sale': {effects[on_sale].mean():.2f} (true -2)")
