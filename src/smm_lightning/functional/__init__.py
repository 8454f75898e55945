"""The maths, as functions of tensors and networks."""

from smm_lightning.functional.objectives import kernel_smm_profile, smm_objective

__all__ = ["kernel_smm_profile", "smm_objective"]
