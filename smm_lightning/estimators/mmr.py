"""The maximum moment restriction (Zhang et al., 2020): only the kernel's norm bounds h."""

from smm_lightning.estimators.base import Estimator

MAXIMUM_MOMENT = Estimator(("kernel",), ridge=1.0)
