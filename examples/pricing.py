"""Price elasticity with item and store embeddings. Cost moves the price, and is the instrument."""

import torch
from lightning.pytorch import Trainer
from torch import nn

from smm_lightning import IVDataModule, SMMLitModule

ROWS, ITEMS, STORES = 10_000, 200, 10


class Sales(nn.Module):
    def __init__(self):
        super().__init__()
        self.item, self.store = nn.Embedding(ITEMS, 8), nn.Embedding(STORES, 2)
        self.head = nn.Sequential(nn.Linear(14, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, price, item_id, store_id, features):
        parts = [price[:, None], self.item(item_id), self.store(store_id), features]
        return self.head(torch.cat(parts, 1))[:, 0]


torch.manual_seed(0)
x = {
    "item_id": torch.randint(ITEMS, (ROWS,)),
    "store_id": torch.randint(STORES, (ROWS,)),
    "features": torch.randn(ROWS, 3),
}
appeal = torch.randn(ITEMS)[x["item_id"]] + torch.randn(STORES)[x["store_id"]] / 2
cost, demand, noise = torch.randn(3, ROWS)
price = 0.7 * cost + 0.7 * demand + 0.5 * appeal  # sellers see the demand, and we do not
sales = appeal + x["features"][:, 0] - 1.5 * price + demand + 0.3 * noise

model = Sales()
Trainer(logger=False, enable_checkpointing=False).fit(
    SMMLitModule(model), IVDataModule(price, sales, cost, x)
)
with torch.no_grad():
    effect = (model(price + 0.5, **x) - model(price - 0.5, **x)).mean()
print(f"price effect: {effect:.2f} (true -1.5; least squares finds about -0.8)")
