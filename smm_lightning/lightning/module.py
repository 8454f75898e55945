"""The hooks of a fit that the neural and the kernel module share."""

import logging
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Callback
from torch import Tensor, nn

from smm_lightning.data.batch import Batch, as_batch
from smm_lightning.data.fit_data import FitData
from smm_lightning.data.packing import agreed
from smm_lightning.data.ranks import moved
from smm_lightning.data.sample import Sample
from smm_lightning.data.stream import without_padding
from smm_lightning.errors import FitWarning
from smm_lightning.inference.checks import AFTER_FIT, BEFORE_FIT, ON_ROWS, diagnose
from smm_lightning.inference.evidence import Evidence, FitEvidence
from smm_lightning.lightning import flags, layout, private
from smm_lightning.lightning.first_stage import FirstStageRefresh
from smm_lightning.lightning.fitted import FittedModule
from smm_lightning.lightning.mmr import MMRValidation
from smm_lightning.lightning.notices import Notices, what_is_assumed, what_was_read
from smm_lightning.lightning.own_optimizer import refuse_gradient_hooks
from smm_lightning.lightning.reading import read_fit_data, refuse_changed_data
from smm_lightning.lightning.supervisor import Supervisor
from smm_lightning.lightning.wrapped import call_hook, overrides, project_of
from smm_lightning.maths.seeds import seeded
from smm_lightning.maths.vectors import assign, flatten, on_host
from smm_lightning.nuisance.outlier_detector import OutlierDetector
from smm_lightning.nuisance.own_learner import UNUSED_LEARNER
from smm_lightning.nuisance.trimming import refuse_gross_outliers, trim_data, trimming_note
from smm_lightning.objectives.adversary import AdversaryTraits
from smm_lightning.objectives.loss_term import ExtraLoss
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import Settings
from smm_lightning.optim import OptimisticAdam
from smm_lightning.planning.inputs import represent_data
from smm_lightning.planning.migrations import OLD_OPTIONS, migrated_options
from smm_lightning.planning.model import plan_model
from smm_lightning.planning.panel import absorb
from smm_lightning.planning.record import KEY, Plan, Record, complete_for_resuming
from smm_lightning.readers.encoding import encode_as
from smm_lightning.training.schedule import LEAST_SCORED
from smm_lightning.training.solver import Solver
from smm_lightning.wrapping.calibration import batch_norms
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.networks import evaluating, trainable
from smm_lightning.wrapping.pretrained import pretrained_places

log = logging.getLogger("lightning.pytorch.smm_lightning")


class IVModule(FittedModule):
    """Prepares a fit, keeps its record and delivers its estimate. Its `engine` is the `Solver`."""

    # How many rows an extra loss is kept for.
    _extra_rows = LEAST_SCORED
    # Whether the solver trains on the batches of `training_step`, or reads the loader itself.
    steps_on_batches = True
    # A bootstrap's refit must not keep the weights of the fit whose error it measures.
    is_resampled = False

    def __init__(self, model: nn.Module, settings: Settings, arguments: Mapping[str, Any]) -> None:
        super().__init__(model, settings, arguments)
        self.automatic_optimization = False
        self.engine: Any = None
        # Fits on the same rows can share their kernel features through this.
        self.shared_cache: dict[str, Any] | None = None
        self.last_loss: Tensor | None = None
        self._added: list[Callback] = []
        # The state of the latest fit's `Supervisor`, for a checkpoint that is saved after the fit.
        self.data_position: dict[str, Any] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning hands over the Trainer before it fills in a missing epoch limit.
        if name == "trainer" and value is not None:
            flags.open_limit(value)
        super().__setattr__(name, value)

    def _publish(self) -> None:
        if self._master:
            self._master.push()

    def configure_callbacks(self) -> list[Callback]:
        own: Any = []
        if overrides(self.model, "configure_callbacks") and not self.is_refit:
            own = call_hook(self, "configure_callbacks") or []
        own = list(own) if isinstance(own, Sequence) else [own]
        present = flags.callbacks_of(self.trainer) + own
        notices = Notices(validates=overrides(self.model, "validation_step"))
        defaults = [self._first_stage_refresh(), MMRValidation(), Supervisor(), notices]
        self._added = [
            new for new in defaults if not any(isinstance(c, type(new)) for c in present)
        ]
        # Next, Lightning would refuse to clip or accumulate for a module that steps by itself.
        self.automatic_optimization = True
        return own + self._added

    def leave_trainer(self) -> None:
        """Take back the callbacks and the open limit, as the Trainer's next module may be any."""
        self.automatic_optimization = False
        flags.restore_limit(self.trainer)
        flags.remove_callbacks(self.trainer, self._added)
        self._added = []

    def _first_stage_refresh(self) -> FirstStageRefresh:
        return FirstStageRefresh()

    def _prepare(self, problem: Problem, settings: Any) -> tuple[Problem, AdversaryTraits]:
        """Complete the plan, and set up whatever the optimizers need."""
        raise NotImplementedError

    def _start(self, problem: Problem, settings: Any) -> Solver:
        raise NotImplementedError

    @property
    def batches_per_step(self) -> int:
        """How many batches advance the Trainer's `global_step` by one."""
        return self.trainer.accumulate_grad_batches if self.steps_on_batches else 1

    def _running_settings(self) -> Any:
        """Return the settings, with any that the Trainer gives."""
        return self.settings

    def _allows_master_weights(self) -> bool:
        """Whether nothing of the user's needs the model's own parameters to be the trained ones."""
        return self.extra_loss is None

    def _trim(self, data: FitData) -> OutlierDetector | None:
        """Leave out the rows that do not belong, if some may be wrong."""
        if self.settings.contamination is None:
            # Before the plan, which would scale the user's model to those rows.
            refuse_gross_outliers(data)
        if not (share := self.settings.contamination):
            return None
        detector = trim_data(data, share)
        self._say(trimming_note(detector, share))
        return detector

    def _absorb(self, data: FitData) -> None:
        if not any(s and s.rows.fixed_effects is not None for s in (data.train, data.validation)):
            return
        if self.moment_fn is not None or self.settings.link != "identity":
            raise ValueError(
                "Fixed effects add to the mean of y, so they cannot be absorbed under a link or a "
                "moment_fn. Model y or its logarithm directly, or pass the levels as covariates."
            )
        absorb(data)

    def _with_pretrained(self, problem: Problem) -> Problem:
        """Find a large model's backbones. What an earlier fit of this module trained is none."""
        places = self.plan.model.pretrained if self.plan else []
        traits = problem.moment.traits
        if (
            self.plan is None
            and traits.max_rows
            and self.steps_on_batches
            and not traits.parametric
        ):
            places = pretrained_places(self.model)
            if flags.thaws(self.trainer):
                places += pretrained_places(self.model, frozen=True)
        return problem.with_traits(pretrained=problem.data.ranks.first_object(places))

    def _evidence(self, problem: Problem, train: Sample, validation: Sample | None) -> Evidence:
        assert self.plan is not None
        names = {role: encoder.names for role, encoder in self.encoders.items()}
        return Evidence(
            problem.moment,
            problem.design,
            train,
            validation,
            self.plan.detector,
            names,
            self.record.test_result,
            self.caller(),
        )

    def _say(self, message: str) -> None:
        if self.trainer.is_global_zero:
            log.info(message)

    def _warn(self, messages: list[str]) -> None:
        for message in messages if self.trainer.is_global_zero else ():
            warnings.warn(message, FitWarning, stacklevel=1)

    @torch.enable_grad()
    def setup(self, stage: str) -> None:
        self.automatic_optimization = False
        self._data = self._master = self.engine = None
        self._require_callables()
        private.log_hparams(self, project_of(self.model), flags.datamodule_of(self.trainer))
        self._hand_over = self._interrupted = False
        self._autocast = flags.autocast_dtype(self.trainer) if self.steps_on_batches else None
        self.configure_model()
        if stage == "fit" or self.fitted_on is None:
            self.fitted_on = type(self.trainer.accelerator), self.trainer.strategy.root_device
        if stage != "fit":
            return
        trainer = self.trainer
        flags.check_trainer(trainer)
        refuse_gradient_hooks(self.model)
        layers = dict(self.named_modules())
        for name in self._training_layers:
            layers[name].training = True
        trainer.precision_plugin.convert_module(self).to(trainer.strategy.root_device)
        evidence, settings, plan = self._plan_fit(), self.settings, self.plan
        assert plan is not None
        assert self._data is not None
        self._say(what_was_read(self._data))
        self._say(what_is_assumed(self._data, settings))
        if settings.contamination is not None:
            self._warn(diagnose(ON_ROWS, evidence))
        if settings.estimator.instrumented:
            self._warn(diagnose(BEFORE_FIT, evidence))
        if self.treatment_model is not None and plan.design.treatment_model is None:
            self._warn([UNUSED_LEARNER])
        if plan.model.discrete and settings.estimator.transports and settings.gamma_t < math.inf:
            log.debug("The model has no gradient in t, so y is transported in its place.")
        for each in plan.model.representations:
            log.debug(f"{each.role} is read by {each.axes.shape[1]} of the model's own features.")
            if each.backbone:
                log.debug("Its frozen backbone runs once for each batch, in eval mode.")
        if self.settings.laplacian == "auto":
            log.debug(f'laplacian="auto" chose "{plan.model.laplacian}" for this model.')

    @torch.enable_grad()
    def _plan_fit(self, *, represents: bool = True) -> Evidence:
        """Read the data and start a new record. Without `represents`, every input is a table."""
        trainer, ranks = self.trainer, flags.ranks_of(self.trainer)
        seed = ranks.gather(self.settings.seed)[0]
        with seeded(seed, self.device), torch.compiler.set_stance("force_eager"):
            data, settings = read_fit_data(self, seed), replace(self.settings, seed=seed)
            data.learner = self.treatment_model
            detector = self._trim(data)
            self._absorb(data)
            if self.extra_loss is not None:
                data.extra = ExtraLoss(self.extra_loss, self.model, data.stream, self._extra_rows)
            caller = replace(Caller.of(self.model, adapter=self.output_adapter), link=settings.link)
            caller.autocast, thaws = self._autocast or caller.autocast, flags.thaws(trainer)
            problem = plan_model(
                caller,
                self.moment_fn,
                settings,
                data,
                thaws=thaws,
                represents=represents,
                master=self._allows_master_weights(),
            )
            # Planning may set some of these rows aside.
            samples = data.train, data.validation
            problem, adversary = self._prepare(self._with_pretrained(problem), settings)
        moment = problem.moment
        plan = agreed(Plan(problem.design, moment.traits, adversary, detector), ranks)
        self.record, self._data = Record(plan, seed=seed, callables=self._callables()), data
        data.jacobian = moment.known
        if data.encoders:
            self.record.extras["columns"] = {role: e.state() for role, e in data.encoders.items()}
        if plan.model.precise:
            exact = list(moment.caller.network.parameters())
            assign(list(self.model.parameters()), exact)
            self.record.extras["exact_weights"] = flatten(exact)
        if plan.design.controlled and not plan.model.representations:
            data.start = on_host(trainable(self.model))
        return self._evidence(problem, *samples)

    def teardown(self, stage: str) -> None:
        self._autocast = None

    def on_fit_start(self) -> None:
        private.stop_buffer_broadcasts(self.trainer)

    @torch.enable_grad()
    def on_train_start(self) -> None:
        assert self._data is not None
        self._training_layers = [name for name, layer in self.named_modules() if layer.training]
        for norm in (*batch_norms(self), *batch_norms(self._trained())):
            norm.eval()
        self._data.limit = flags.limit_of(self.trainer, self.batches_per_step)
        self._data.encoders = self.encoders
        moment, settings = self.moment(), replace(self._running_settings(), seed=self.record.seed)
        assert self.plan is not None
        if self.trainer.ckpt_path and self.plan.model.representations:
            # The checkpoint's features are not those that the data has just been given.
            represent_data(self._data, self.representation())
            self._data.cache.pop("scoring", None)
        with seeded(settings.seed, self.device):
            self.engine = self._start(Problem(moment, self.plan.design, self._data), settings)
        # The solver holds these weights from here on, and they would be a second copy.
        progress, self.record.progress, self._data.start = self.record.progress, None, []
        self.engine.begin(progress, keeps_weights=not self.is_resampled)
        self._publish()
        if self.trainer.ckpt_path and progress is None:
            message = (
                "This checkpoint holds weights, but not the state of their fit, which had failed. "
                "The fit starts anew from those weights, and tests its control function again."
            )
            self._warn([message])

    def on_train_epoch_start(self) -> None:
        trainer, every = self.trainer, getattr(self.trainer, "reload_dataloaders_every_n_epochs", 0)
        encode_as(flags.as_loaders(trainer.train_dataloader), self.engine.data.encoders)
        if every and trainer.current_epoch and not trainer.current_epoch % every:
            refuse_changed_data(self, self.engine.data, self.engine.design.units)

    @contextmanager
    def _stepping(self) -> Iterator[None]:
        """Surround a step of the solver. Autocast is switched on again inside the networks only."""
        if master := self._master:
            master.pull()
            for rounded, exact in zip(master.rounded, master.exact, strict=True):
                exact.requires_grad_(rounded.requires_grad)
        with flags.full_precision(self.device):
            yield
        self._publish()

    def trimmed(self, rows: Batch) -> Batch:
        """During a fit, give the rows that do not belong a weight of zero, and absorb effects."""
        if not (self.engine and self.plan):
            return rows
        rows = self.plan.detector(rows) if self.plan.detector else rows
        levels = self.plan.design.levels_of_y
        return levels.out_of("y", rows) if levels else rows

    def _rows_of(self, batch: Any) -> Batch:
        return self.trimmed(as_batch(batch, self.batch_adapter).to(self.engine.ranks.device))

    def _training_rows(self, batch: Any, batch_idx: int) -> Batch:
        rows = self._rows_of(batch)
        if self.engine.traits.representations:
            with flags.full_precision(self.device):
                rows = self.representation(for_moments=True)(rows)
        if self.trainer.world_size > 1:
            return without_padding(rows, self.trainer.train_dataloader, batch_idx)
        return rows

    def _loss_for_hooks(self, batch: Any) -> Tensor | None:
        """A project's hook expects a loss of every batch, also of one that takes no step."""
        if self.is_refit or not overrides(self.model, "on_train_batch_end"):
            return None
        rows = self._rows_of(batch)
        with torch.no_grad(), evaluating(self.engine.model):
            return self.engine.moment.residual(rows).square().mean() / 2

    def _log_terms(self, terms: dict[str, Any]) -> None:
        # They are the same on all ranks already.
        for name, value in {} if self.trainer.barebones else terms.items():
            self.log(f"train_{name}", value, batch_size=1)

    def on_validation_start(self) -> None:
        super().on_validation_start()
        if self.engine is not None:
            self.engine.hold_estimate()
            self._publish()

    def on_validation_end(self) -> None:
        if self.engine is not None:
            self.engine.weights.release()
            self._publish()

    def on_validation_model_zero_grad(self) -> None:
        """The gradients live in one reused buffer, so there is nothing to free."""

    def _close(self) -> None:
        """Deliver the weights, and leave nothing of the fit on the device."""
        self._publish()
        self.record.extras, self._hand_over = self._extras(), private.runs_in_child(self.trainer)
        self.engine = self._data = self._master = self.last_loss = None
        self.eval().zero_grad()
        self.record.progress = moved(self.record.progress, torch.device("cpu"))
        self.record.extras = moved(self.record.extras, torch.device("cpu"))
        self._move_plan(torch.device("cpu"))
        for optimizer in self.trainer.optimizers:
            if isinstance(optimizer, OptimisticAdam):
                optimizer.release()

    def on_train_end(self) -> None:
        engine = self.engine
        engine.require_finite()
        self.record = self._current_record()
        engine.finish()
        self._publish()
        evidence = self._evidence(engine.problem, engine.data.train, engine.data.validation)
        messages = diagnose(AFTER_FIT, FitEvidence(**vars(evidence), solver=engine))
        self._close()
        if self.trainer.is_global_zero and not flags.is_dev_run(self.trainer):
            if note := self.record.extras["start_note"]:
                log.debug(note)
            log.info(engine.ending())
            self._warn(messages)

    def on_fit_end(self) -> None:
        # A finished fit that was resumed took no step, and `sync_batchnorm` has swapped layers.
        self._close()

    def interrupt(self, *, together: bool) -> None:
        """After an error, which all ranks may have met `together`, keep the best weights."""
        resumable, self._autocast = self.engine.is_finite(), None
        self.record.progress = self.engine.state_dict(together=together) if resumable else None
        self.record.converged, self.record.test_result = False, self.engine.selector.test_result()
        self.engine.abandon()
        self._interrupted = True
        self._close()

    def _extras(self) -> dict[str, Any]:
        extras = super()._extras()
        if self.engine is not None:
            extras["start_note"] = self.engine.start_note()
            extras["start_misfit"] = self.engine.selector.stopping.start_misfit
        return extras

    def _current_record(self) -> Record:
        record = replace(self.record, extras=self._extras())
        if self.engine is not None:
            record.progress, record.converged = self.engine.state_dict(), self.engine.converged()
            record.test_result = self.engine.selector.test_result()
        return record

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = self._current_record()
        if self.engine is not None:
            self.engine.require_finite()
            self._write_estimate(checkpoint["state_dict"], record)
        checkpoint[KEY] = record.dump()
        if "callbacks" in checkpoint:
            checkpoint["callbacks"] = self.data_position | checkpoint["callbacks"]
        layout.hand_to_project(self, checkpoint)

    def _write_estimate(self, state_dict: dict[str, Any], record: Record) -> None:
        """Put the estimate in place of the live weights, and leave the model itself alone."""
        weights, trained, estimate = self.engine.weights, self.engine.model, self.engine.estimate()
        assert record.progress is not None
        if estimate is not weights.best and not self.engine.final:
            # The record's own copies, so that the file holds them once.
            average = record.progress["average"] or []
            estimate = [*average, *record.progress["live"][len(average) :]]
        chosen = dict(zip(map(id, weights.tensors()), estimate, strict=True))
        own, theirs = ([*net.parameters(), *net.buffers()] for net in (self.model, trained))
        values = {id(a): chosen[id(b)] for a, b in zip(own, theirs, strict=True) if id(b) in chosen}
        for name, tensor in self.model.state_dict(prefix="model.", keep_vars=True).items():
            if id(tensor) in values:
                state_dict[name] = values[id(tensor)].to(tensor.dtype)
        if self._master:
            exact = [chosen.get(id(p), p).cpu() for p in trained.parameters()]
            record.extras["exact_weights"] = flatten(exact)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = Record.load(checkpoint.get(KEY))
        layout.take_from_project(self, checkpoint)
        layout.take_adversarys_optimizer(checkpoint, record.progress)
        if record.progress and record.plan and record.plan.model.precise:
            layout.take_masters_optimizer(checkpoint, record.progress, self.device)
        if private.trainer_of(self) is None:
            # Lightning has just built this module, and has dropped the keywords that it lacks.
            options = migrated_options(checkpoint.get("hyper_parameters", {}))
            renamed = {name: options[name] for name in OLD_OPTIONS.values() if name in options}
            self.configure(replace(self.settings, **renamed))
        if self._data is not None and self.plan:
            # The checkpoint's fit may have read the same data in another way.
            represents = not record.plan or bool(record.plan.model.representations)
            columns = record.extras.get("columns", own := self.record.extras.get("columns", {}))
            if columns != own or (self.plan.model.representations and not represents):
                self.record.extras["columns"] = columns
                self._plan_fit(represents=represents)
            complete_for_resuming(record, self.plan)
        self._restore(record)
