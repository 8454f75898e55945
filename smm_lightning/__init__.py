"""Instrumental-variable regression for PyTorch Lightning, by the Sinkhorn Method of Moments."""

from importlib import metadata

from smm_lightning.callbacks.first_stage import FirstStageRefresh
from smm_lightning.callbacks.mmr import MMRValidation
from smm_lightning.callbacks.robustness import FGSMRobustness
from smm_lightning.errors import FitWarning
from smm_lightning.metrics import MMR
from smm_lightning.modules.datamodule import IVDataModule
from smm_lightning.modules.kernel import KernelSMMLitModule
from smm_lightning.modules.neural import SMMLitModule
from smm_lightning.nets import StandardizedMLP, TabularMLP
from smm_lightning.workflows.load_summary import load_summary
from smm_lightning.workflows.summary import summarize
from smm_lightning.workflows.tuning import tune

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
