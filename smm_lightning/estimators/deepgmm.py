"""DeepGMM (Bennett, Kallus and Schnabel, 2019): the penalty is Ψ(f̃)²/4."""

from functools import partial

from smm_lightning.estimators.base import Estimator, residual_metric

DEEPGMM = Estimator(("game",), partial(residual_metric, share=0.5))
