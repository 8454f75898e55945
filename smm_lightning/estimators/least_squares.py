"""Least squares, which ignores the instrument: the confounded baseline."""

from smm_lightning.estimators.base import Estimator

LEAST_SQUARES = Estimator(("game", "kernel"), features="linear", ridge=1.0, instrumented=False)
