"""The Sinkhorn Method of Moments (Kremer and Schölkopf, 2024): ψ is smoothed; V = ε J Γ⁻¹ Jᵀ."""

from dataclasses import replace

from smm_lightning.estimators.base import Estimator

SMM = Estimator(("game", "kernel"), lambda moment, rows: moment.metric(rows), transports=True)
SMM_CUE = replace(SMM, loops=("game",), continuous=True)
