"""Instrumental-variable regression for PyTorch Lightning, by the Sinkhorn Method of Moments."""

from importlib import metadata

from smm_lightning.errors import FitWarning
from smm_lightning.lightning.datamodule import IVDataModule
from smm_lightning.lightning.first_stage import FirstStageRefresh
from smm_lightning.lightning.kernel import KernelSMMLitModule
from smm_lightning.lightning.mmr import MMRValidation
from smm_lightning.lightning.neural import SMMLitModule
from smm_lightning.lightning.old_pickles import load_summary
from smm_lightning.lightning.robustness import FGSMRobustness
from smm_lightning.lightning.summary import summarize
from smm_lightning.lightning.tuning import tune
from smm_lightning.metrics import MMR
from smm_lightning.nets import StandardizedMLP, TabularMLP

try:
    __version__ = metadata.version("smm-lightning")
except metadata.PackageNotFoundError:
    # A checkout that is on the path, and not installed.
    __version__ = "0+unknown"

__all__ = [
    "MMR",
    "FGSMRobustness",
    "FirstStageRefresh",
    "FitWarning",
    "IVDataModule",
    "KernelSMMLitModule",
    "MMRValidation",
    "SMMLitModule",
    "StandardizedMLP",
    "TabularMLP",
    "load_summary",
    "summarize",
    "tune",
]
