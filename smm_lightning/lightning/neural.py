"""Neural-SMM, and the other estimators that train a network against an adversary."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from smm_lightning.data.batch import BatchAdapter
from smm_lightning.data.packing import agreed
from smm_lightning.lightning import flags, private
from smm_lightning.lightning.two_players import TwoPlayerModule
from smm_lightning.nets import DefaultAdversary
from smm_lightning.objectives.adversary import Adversary, AdversaryTraits
from smm_lightning.objectives.loss_term import ExtraLossFn
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import GameSettings
from smm_lightning.planning.adversary import plan_adversary
from smm_lightning.planning.instruments import plan_instruments
from smm_lightning.planning.record import Record
from smm_lightning.start.parametric import plan_parametric, unit_coordinates
from smm_lightning.training.game import Game
from smm_lightning.wrapping.calling import MomentFn, OutputAdapter
from smm_lightning.wrapping.networks import dtype_of, trainable

__all__ = ["SMMLitModule"]

OptimizerFactory = Callable[[Iterable[Any]], Optimizer]
SchedulerFactory = Callable[[Optimizer], Any]


class SMMLitModule(TwoPlayerModule):
    """Fits `model` to the causal function, by a game against `instrument_net`.

    After `Trainer().fit`, `model` itself holds the estimate, in eval mode. If the Trainer sets no
    limit, the fit ends when it has converged.

    Args:
        model: f. It is called as `model(t, x)` if it needs two inputs, else on `cat([t, x], -1)`.
            A mapping t or x, or a tuple x, is spread over a forward that asks for its parts.
        instrument_net: h, with one output per moment, called likewise. By default an MLP.
        objective: "smm"; "smm_cue", with no target network; "deepgmm"; "fgel"; or "least_squares".
        epsilon: ε, the variance of the transport, as a share of t's. Set it to that of the dose
            that acts around the recorded one, if that is known.
        reg: λ, the penalty on the adversary.
        gamma_t: Cost of transport in t; inf drops its terms. If t is looked up, as token ids are,
            it is that of y, unless gamma_y is finite.
        gamma_y: Cost of transport in y.
        gamma_z: Cost of transport in z.
        moment_fn: ψ(prediction, y); by default y − prediction.
        link: "identity", "logit" or "log". The model returns the linear predictor, and the
            prediction is its inverse link. Confounding must add to y, and not to the predictor.
        laplacian: "auto", "exact", "hutchinson", "antithetic" or "none".
        num_probes: Probes per row for "hutchinson" and "antithetic".
        lr: One learning rate for all of the model, under optimistic Adam. By default a wrapped
            LightningModule's own `configure_optimizers` is used. Without one the rate is 0.01, and
            0.00005 for the layers of a large model that come pretrained.
        adversary_lr: That of the adversary.
        betas: Decay of both optimizers' moments.
        weight_decay: Decoupled decay of a network's matrices. Parametric models get none.
        adapt_lr: Lower the rates over time and for wide layers, and rescale a parametric
            model's steps. False keeps the rates constant, as in the paper.
        optimizer: Makes the model's optimizer from its parameters, in place of the default.
        adversary_optimizer: The same for the adversary.
        scheduler: Makes a learning-rate scheduler from the model's optimizer.
        adversary_scheduler: The same for the adversary.
        scheduler_interval: Step the schedulers after each "step" or each "epoch".
        adversary_steps: Adversary steps per model step.
        adversary_first: Step the adversary before the model. By default the model goes first,
            since an adversary that has just seen the batch pulls it toward least squares.
        gradient_clip_val: Clip each player's gradient to this; by default the Trainer's.
        gradient_clip_algorithm: "norm" or "value".
        accumulate_grad_batches: Batches per step, as on the Trainer, but `max_steps` then still
            counts batches.
        average: Validate and deliver a running average of the weights.
        keep_best: Deliver the weights that scored best, not the last ones.
        control_function: Fit a network with a control function, unless held-out rows reject it.
            That is far more accurate where it holds, and is an assumption beyond the restriction.
        own_gradient: Let a network's own gradient, at treatments drawn given z and x, act as an
            instrument beside `instrument_net`.
        sparse_iv: Start a network from a sparse IV regression, and keep what training adds only
            if held-out rows show that the effect gains. On by default.
        treatment_model: The learner of E[t | z, x], in place of the default's curves and boosted
            trees. An unfitted object with scikit-learn's `fit` and `predict` or `predict_proba`
            gets z and x side by side, and an `nn.Module` is called as `instrument_net` is, on raw
            values. Copies of it are cross-fitted. Pass it again to resume.
        contamination: The largest share of rows that may be wrong in t or y. Rows that are clearly
            apart from what their other columns lead one to expect are left out, up to this share.
            0 keeps all rows. By default, gross outliers stop the fit before its first step.
        attack_strength: Train so that predictions hold when each coordinate of t is moved by up to
            this, in t's own units, as `FGSMRobustness` moves it. That biases them on purpose.
        attack_weight: The weight of a prediction's squared move, beside that of its squared error.
        covariates_as_instruments: Let functions of x that the model lacks act as instruments.
        warm_start: Solve a parametric model by GMM before the first step. Start a network whose
            treatment is high-dimensional with a fading share of least squares on E[y | z, x].
        standardize: Make ε, λ and γ unit-free. False is the paper's formula on raw values,
            without the control function, the own gradient, the start and the jackknife.
        batch_adapter: Maps a loader's batch to `(t, y, z)`, `(t, y, z, x)` or a mapping.
        output_adapter: Maps what the model returns, such as a dictionary, to the prediction.
        extra_loss: `extra_loss(model, batch)` gets the loader's own batch, and returns a scalar
            that is added to the model's loss. That loss is about half a mean square, in
            standard deviations of y.
        seed: Seed of the probes, the dropout masks and the default adversary; by default PyTorch's.
    """

    def __init__(
        self,
        model: nn.Module,
        instrument_net: nn.Module | None = None,
        *,
        objective: str = "smm",
        epsilon: float = 1e-3,
        reg: float = 1.0,
        gamma_t: float = 1.0,
        gamma_y: float = math.inf,
        gamma_z: float = math.inf,
        moment_fn: MomentFn | None = None,
        link: str = "identity",
        laplacian: str = "auto",
        num_probes: int = 1,
        lr: float | None = None,
        adversary_lr: float = 5e-3,
        betas: tuple[float, float] = (0.5, 0.9),
        weight_decay: float = 0.15,
        adapt_lr: bool = True,
        optimizer: OptimizerFactory | None = None,
        adversary_optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        adversary_scheduler: SchedulerFactory | None = None,
        scheduler_interval: str = "step",
        adversary_steps: int = 1,
        adversary_first: bool = False,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str = "norm",
        accumulate_grad_batches: int = 1,
        average: bool = True,
        keep_best: bool = True,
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
        super().__init__(model, GameSettings.pick(locals()), locals())
        if instrument_net is not None and not isinstance(instrument_net, nn.Module):
            raise TypeError(f"instrument_net must be a torch.nn.Module, got {instrument_net!r}.")
        self.instrument_net = instrument_net
        self._logged_at = -math.inf

    def _build_adversary(self, sizes: list[int]) -> None:
        own = self.instrument_net
        if own is None or (isinstance(own, DefaultAdversary) and own.sizes != sizes):
            self.instrument_net = DefaultAdversary(*sizes).to(self.device, dtype_of(self.model))

    def adversary(self) -> Adversary | None:
        if self.plan is None or not self.settings.estimator.instrumented:
            return None
        return self.settings.adversary(
            self.instrument_net, self.plan.adversary, self.plan.design.units
        )

    def _prepare(self, problem: Problem, settings: GameSettings) -> tuple[Problem, AdversaryTraits]:
        rows, ranks, units = problem.data.train.rows, problem.data.ranks, problem.design.units
        self._coordinates, self._logged_at, traits = None, -math.inf, AdversaryTraits()
        if settings.estimator.instrumented:
            self._build_adversary([len(units.u_mean), len(problem.moment.scale)])
            assert self.instrument_net is not None
            traits = agreed(plan_adversary(self.instrument_net, problem, settings), ranks)
            if set(map(id, trainable(self.instrument_net))) & set(map(id, trainable(self.model))):
                raise ValueError(
                    "model and instrument_net share trainable parameters. Give each its own."
                )
        problem = plan_instruments(problem, settings, linear=traits.parametric)
        if problem.moment.traits.parametric:
            adversary = (
                settings.adversary(self.instrument_net, traits, units)
                if traits.parametric
                else None
            )
            problem = plan_parametric(problem, settings, adversary)
            self._coordinates = ranks.first_object(unit_coordinates(problem.moment, rows)).cpu()
        return problem, traits

    def _start(self, problem: Problem, settings: GameSettings) -> Game:
        players = self._players(problem.data, settings)
        autocast = flags.autocast_dtype(self.trainer)
        if adversary := self.adversary():
            adversary.caller.autocast = autocast or adversary.caller.autocast
        return Game(problem, adversary, players, autocast)

    def training_step(self, batch: Any, batch_idx: int) -> torch.Tensor | None:
        return self._step(batch, batch_idx)

    # Compiling the whole module leaves this step alone. A compiled network stays compiled.
    # On `training_step` itself, torch 2.6 would unbind the decorated method.
    @torch.compiler.disable
    def _step(self, batch: Any, batch_idx: int) -> torch.Tensor | None:
        trainer, rows = self.trainer, self._training_rows(batch, batch_idx)
        with self._stepping():
            last = flags.ends_epoch(trainer, batch_idx)
            terms = self.engine.play(rows, batch, last=last, epoch=trainer.current_epoch)
        if terms or self.batches_per_step == 1:
            private.count_step(trainer)
        every, step = getattr(trainer, "log_every_n_steps", 0) or math.inf, trainer.global_step
        if terms and (step % every == 0 or step - self._logged_at > every):
            self._logged_at = step
            self._log_terms(terms)
        self.last_loss = terms["loss"] if terms else self._loss_for_hooks(batch)
        return self.last_loss

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # The default adversary is rebuilt here alone, from the shapes of its weights.
        ends = [state_dict.get(f"{prefix}instrument_net.layers.{i}.weight") for i in (0, 4)]
        if all(weight is not None for weight in ends):
            self._build_adversary([ends[0].shape[1], ends[1].shape[0]])
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _extras(self) -> dict[str, Any]:
        extras = super()._extras()
        if isinstance(self.instrument_net, DefaultAdversary):
            extras["adversary_sizes"] = self.instrument_net.sizes
        return extras

    def _restore(self, record: Record) -> None:
        super()._restore(record)
        own = "adversary_sizes" not in record.extras and self.settings.estimator.instrumented
        if own and record.plan and self.instrument_net is None:
            raise ValueError(
                "This checkpoint was fitted with your own instrument_net. Pass instrument_net=... "
                "to load it."
            )
