"""The return to education among working married women, with their parents' schooling as instrument.

The data is from Mroz (1987), as shipped by linearmodels. Two-stage least squares gives 0.0614.
"""

from lightning.pytorch import Trainer, seed_everything
from linearmodels.datasets import mroz
from torch import nn

from smm_lightning import IVDataModule, SMMLitModule, summarize

seed_everything(0)
data = IVDataModule.from_dataframe(
    mroz.load(),
    treatment="educ",
    outcome="lwage",
    instruments=["fatheduc", "motheduc"],
    covariates=["exper", "expersq"],
    drop_missing=True,  # women who do not work have no wage
    val_fraction=0,  # a linear model needs no held-out rows
    batch_size=512,
)
module = SMMLitModule(nn.Linear(3, 1), nn.Linear(4, 1))
Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False).fit(module, data)
print(summarize(module, data))
