"""The kernel variational method of moments (Bennett and Kallus, 2020): V = ψψᵀ."""

from smm_lightning.estimators.base import Estimator, residual_metric

VMM = Estimator(("kernel",), residual_metric)
