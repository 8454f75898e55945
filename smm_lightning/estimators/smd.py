"""Sieve minimum distance (Ai and Chen, 2003): the square of ψ's projection on splines."""

from smm_lightning.estimators.base import Estimator, identity_metric

SMD = Estimator(("kernel",), identity_metric, features="splines", ridge=1e-10)
