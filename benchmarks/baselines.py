"""What the speed figures are measured against."""

import torch
from lightning.pytorch import LightningModule


class LeastSquares(LightningModule):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def training_step(self, batch):
        inputs = torch.cat([batch[role] for role in "tx" if role in batch], 1)
        return torch.nn.functional.mse_loss(self.model(inputs), batch["y"])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch), batch_size=len(batch["y"]))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 3e-3)
