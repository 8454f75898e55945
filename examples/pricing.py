"""A price for each segment, with item embeddings. Cost moves the price, and is the instrument."""

import torch
from lightning.pytorch import Trainer
from torch import nn

from smm_lightning import IVDataModule, SMMLitModule, summarize

ROWS, ITEMS = 10_000, 200
SEGMENTS = {"business": 1.25, "family": 1.5, "student": 1.75}  # the sales lost to a unit of price


class Sales(nn.Module):
    def __init__(self):
        super().__init__()
        self.item, self.segment = nn.Embedding(ITEMS, 8), nn.Embedding(len(SEGMENTS), 2)
        self.head = nn.Sequential(nn.Linear(14, 32), nn.SiLU(), nn.Linear(32, 1))

    def forward(self, price, item_id, segment_id, features):
        parts = [price[:, None] - 5, self.item(item_id), self.segment(segment_id), features]
        return 7.5 + self.head(torch.cat(parts, 1))[:, 0]


torch.manual_seed(1)
x = {
    "item_id": torch.randint(ITEMS, (ROWS,)),
    "segment_id": torch.randint(len(SEGMENTS), (ROWS,)),
    "features": torch.randn(ROWS, 3),
}
appeal = torch.randn(ITEMS)[x["item_id"]]
slope = torch.tensor([*SEGMENTS.values()])[x["segment_id"]]
cost, demand, noise = torch.randn(3, ROWS)
price = 5 + cost + 0.7 * demand + 0.3 * appeal  # sellers see the demand, and we do not
sales = 15 + appeal + x["features"][:, 0] - slope * price + demand + 0.3 * noise

module, data = SMMLitModule(Sales()), IVDataModule(price, sales, cost, x)
Trainer(logger=False, enable_checkpointing=False).fit(module, data)
summary = summarize(module, data)
print("price effect:", summary.average_derivative())  # the true one is -1.5


def revenue(t, y):
    return t * y


best = summary.best_treatment(torch.arange(3.5, 6.6, 0.1), x, reward=revenue)
prices = torch.stack([best[x["segment_id"] == index].median() for index in range(len(SEGMENTS))])
for (name, loss), own in zip(SEGMENTS.items(), prices, strict=True):
    print(f"{name}: {own:.1f} (the best is {15 / (2 * loss):.1f})")
gain = summary.policy_value(lambda x: prices[x["segment_id"]], reward=revenue)
print("gain in revenue per row:", gain)
