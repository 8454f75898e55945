"""Functional generalised empirical likelihood (Kremer et al., 2022)."""

import torch
from torch import Tensor

from smm_lightning.estimators.base import Estimator, residual_metric


def exponential_tilt(product: Tensor) -> Tensor:
    """1 − exp(−Ψ): the dual of the Kullback–Leibler divergence."""
    return -torch.expm1(-product)


FGEL = Estimator(("game",), payoff=exponential_tilt, curvature=residual_metric)
