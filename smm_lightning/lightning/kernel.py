"""Kernel-SMM, and the other estimators whose adversary has a closed form."""

import math
from typing import Any

import torch
from torch import nn

from smm_lightning.data.batch import BatchAdapter
from smm_lightning.data.sample import SAMPLE_ROWS
from smm_lightning.lightning import flags, private
from smm_lightning.lightning.first_stage import FirstStageRefresh
from smm_lightning.lightning.module import IVModule
from smm_lightning.maths.kernels import Kernel
from smm_lightning.objectives.adversary import AdversaryTraits
from smm_lightning.objectives.loss_term import ExtraLossFn
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import KernelSettings
from smm_lightning.planning.instruments import plan_instruments
from smm_lightning.start.parametric import plan_parametric
from smm_lightning.training.stages import Stages
from smm_lightning.wrapping.calling import MomentFn, OutputAdapter
from smm_lightning.wrapping.networks import trainable

__all__ = ["KernelSMMLitModule"]


class KernelSMMLitModule(IVModule):
    """Fits `model` to the causal function, against an adversary in a kernel's function space.

    Each epoch is one stage: a solve on all rows, with the weighting set by the stage before. The
    fit ends itself. The model runs in eval mode and in full precision throughout.

    Args:
        model: f, as for `SMMLitModule`.
        objective: "smm"; "vmm"; "mmr"; "smd", sieve minimum distance; or "least_squares".
        epsilon: ε, the variance of the transport.
        reg: λ; by default 0.001·ε for "smm" and 0.001 for "vmm".
        kernel: "rbf"; "linear", which includes a constant; or a function that returns the kernel
            matrix of two sets of rows.
        bandwidth: σ of the RBF kernel; by default the median distance between distinct points.
        rank_tolerance: The low-rank factor may miss this share of any k(z, z).
        max_rank: A cap on that factor's rank.
        stages: Run exactly this many stages. By default the fit ends when it has converged, after
            at most 12 stages.
        max_iter: Iterations per stage, of L-BFGS or of a parametric model's Gauss–Newton.
        weight_decay: A network's loss gets this times ‖matrices‖² / (2n).
        jackknife: For a parametric model, leave each row out of its own adversary. That removes
            the pull of a rich kernel toward least squares.

    The other arguments are those of `SMMLitModule`. `gamma_z` must be infinite.
    """

    settings: KernelSettings
    _extra_rows = SAMPLE_ROWS
    steps_on_batches = False

    def __init__(
        self,
        model: nn.Module,
        *,
        objective: str = "smm",
        epsilon: float = 1e-4,
        reg: float | None = None,
        kernel: str | Kernel = "rbf",
        bandwidth: float | None = None,
        gamma_t: float = 1.0,
        gamma_y: float = math.inf,
        gamma_z: float = math.inf,
        moment_fn: MomentFn | None = None,
        link: str = "identity",
        laplacian: str = "auto",
        num_probes: int = 1,
        rank_tolerance: float = 1e-10,
        max_rank: int = 512,
        stages: int | None = None,
        max_iter: int = 100,
        weight_decay: float = 0.02,
        keep_best: bool = True,
        jackknife: bool = True,
        control_function: bool = True,
        own_gradient: bool = True,
        sparse_iv: bool = True,
        treatment_model: Any = None,
        contamination: float | None = None,
        attack_strength: float = 0.0,
        attack_weight: float = 0.3,
        covariates_as_instruments: bool = False,
        warm_start: bool = True,
        standardize: bool = True,
        batch_adapter: BatchAdapter | None = None,
        output_adapter: OutputAdapter | None = None,
        extra_loss: ExtraLossFn | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(model, KernelSettings.pick(locals()), locals())

    def _callables(self) -> list[str]:
        return super()._callables() + ["kernel"] * callable(self.settings.kernel)

    def _first_stage_refresh(self) -> FirstStageRefresh:
        return FirstStageRefresh(every_n_epochs=1)

    def _prepare(
        self, problem: Problem, settings: KernelSettings
    ) -> tuple[Problem, AdversaryTraits]:
        problem = plan_instruments(
            problem, settings, linear=settings.linear, bandwidth=settings.bandwidth
        )
        if problem.moment.traits.parametric:
            problem = plan_parametric(problem, settings, None)
        return problem, AdversaryTraits()

    def configure_optimizers(self) -> Any:
        # Each stage runs an L-BFGS of its own. Lightning's loop only needs an optimizer to exist.
        return torch.optim.SGD(trainable(self.model), lr=0.0)

    def _start(self, problem: Problem, settings: KernelSettings) -> Stages:
        return Stages(problem, settings)

    def training_step(self, batch: Any, batch_idx: int) -> torch.Tensor | None:
        self._step(batch_idx)
        self.last_loss = self._loss_for_hooks(batch)
        return self.last_loss

    @torch.compiler.disable
    def _step(self, batch_idx: int) -> None:
        trainer = self.trainer
        private.count_step(trainer)
        due = flags.ends_epoch(trainer, batch_idx) or trainer.global_step == trainer.max_steps
        if due and not self.engine.done():
            with self._stepping():
                profile = self.engine.run_stage(
                    1 if flags.is_dev_run(trainer) else self.settings.max_iter
                )
            self._log_terms({"loss": profile})
