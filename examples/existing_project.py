"""Add SMM to a project that has its own LightningModule and data module."""

import lightning.pytorch as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from smm_lightning import SMMLitModule  # new


class SalesModel(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 32), nn.SiLU(), nn.Linear(32, 1))

    def forward(self, price):
        return self.net(price)

    def training_step(self, batch):
        price, _, sales = batch
        return nn.functional.mse_loss(self(price), sales)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=1e-2)


class SalesData(pl.LightningDataModule):
    """Popularity raises both price and sales. A unit of price truly costs one unit of sales."""

    def __init__(self):
        super().__init__()
        cost, popularity, noise = torch.randn(3, 2000, 1)
        price = cost + popularity
        self.rows = TensorDataset(price, cost, -price + popularity + 0.1 * noise)

    def train_dataloader(self):
        return DataLoader(self.rows, batch_size=100, shuffle=True)


def fit(module):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    pl.Trainer(max_epochs=70, **quiet).fit(module, SalesData())


pl.seed_everything(0)
before, after = SalesModel(), SalesModel()
fit(before)
fit(SMMLitModule(after, batch_adapter=lambda b: (b[0], b[2], b[1])))  # new: (t, y, z)

for name, model in [("least squares", before), ("SMM", after)]:
    low, high = model(torch.tensor([[-1.0], [1.0]])).flatten().tolist()
    print(f"Effect of price by {name}: {(high - low) / 2:.2f}")
