"""The Lightning hooks that the neural and the kernel module share."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn

from smm_lightning.callbacks.first_stage import FirstStageRefresh
from smm_lightning.callbacks.mmr import MMRValidation
from smm_lightning.callbacks.notices import Notices
from smm_lightning.callbacks.supervisor import Supervisor
from smm_lightning.data.batch import Batch, as_batch, as_field, as_inputs, as_rows
from smm_lightning.data.frames import ColumnEncoder, encode_inputs
from smm_lightning.data.ranks import moved
from smm_lightning.data.stream import without_padding
from smm_lightning.errors import FitWarning
from smm_lightning.integration import flags, private
from smm_lightning.integration.reading import read_fit_data, refuse_changed_data
from smm_lightning.maths.seeds import seeded
from smm_lightning.maths.vectors import assign, flatten
from smm_lightning.modules.record import KEY, Record
from smm_lightning.moments import ScaledMoment
from smm_lightning.optim import OptimisticAdam
from smm_lightning.preparation.fit_data import FitData
from smm_lightning.preparation.model import plan_model
from smm_lightning.preparation.moment import ModelMoment
from smm_lightning.preparation.plan import Plan, pack, unpack
from smm_lightning.preparation.rounding import rounding_doubt
from smm_lightning.preparation.settings import Settings
from smm_lightning.training.extra import SCORED_ROWS, ExtraLoss
from smm_lightning.training.loop import Loop
from smm_lightning.training.verdicts import uses_control_function
from smm_lightning.wrapping.calibration import batch_norms
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.master import MasterWeights
from smm_lightning.wrapping.networks import dtype_of, trainable
from smm_lightning.wrapping.probing import find_forms

log = logging.getLogger("lightning.pytorch.smm_lightning")

# The arguments that a fit depends on, and a checkpoint cannot store.
FUNCTIONS = ("moment_fn", "output_adapter", "extra_loss")


class IVModule(LightningModule):
    """Prepares a fit, keeps its record and delivers its estimate. Its `engine` is the `Loop`."""

    # How many rows an extra loss is kept for.
    _extra_rows = SCORED_ROWS
    # Whether the loop trains on the batches of `training_step`, or reads the loader itself.
    steps_on_batches = True

    def __init__(self, model: nn.Module, settings: Settings, arguments: Mapping[str, Any]) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
        for name in ("batch_adapter", *FUNCTIONS):
            if arguments[name] is not None and not callable(arguments[name]):
                raise TypeError(f"{name} must be a function, got {arguments[name]!r}.")
        self.model, self.moment_fn, self.extra_loss = (
            model,
            arguments["moment_fn"],
            arguments["extra_loss"],
        )
        self.batch_adapter, self.output_adapter = (
            arguments["batch_adapter"],
            arguments["output_adapter"],
        )
        self.automatic_optimization = False
        self.record = Record()
        self.engine: Any = None
        # Fits on the same rows can share their kernel features through this.
        self.shared_cache: dict[str, Any] | None = None
        # The accelerator's class or name, and the device of the latest fit. Refits run there too.
        self.fitted_on: tuple[Any, torch.device] | None = None
        self.last_loss: Tensor | None = None
        self._data: FitData | None = None
        self._master: MasterWeights | None = None
        self._training_layers: list[str] = []
        self._hand_over = False
        self.configure(settings)

    def configure(self, settings: Any) -> None:
        """Set the hyperparameters. Only plain values are saved, so checkpoints load safely."""
        self.settings = settings
        private.set_hparams(self, {k: v for k, v in vars(settings).items() if not callable(v)})

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning hands over the Trainer before it fills in a missing epoch limit.
        if name == "trainer" and value is not None:
            flags.open_limit(value)
        super().__setattr__(name, value)

    @property
    def plan(self) -> Plan | None:
        return self.record.plan

    @property
    def encoders(self) -> dict[str, ColumnEncoder]:
        """How the training frame's columns were encoded, if there was one."""
        return {role: ColumnEncoder(v) for role, v in self.record.extras.get("columns", {}).items()}

    def caller(self) -> Caller:
        """Return the way to call the user's model."""
        forms = self.plan.forms if self.plan else ("float", "float")
        return replace(Caller.of(self.model, forms, self.output_adapter), link=self.settings.link)

    def _trained(self) -> nn.Module:
        """Return the network that a fit changes: the model, or its master weights."""
        if self.plan is None or not self.plan.precise:
            return self.model
        master = self._master or MasterWeights(self.model, self.record.extras.get("exact_weights"))
        self._master = master if self._data else None
        return master.network

    def _publish(self) -> None:
        if self._master:
            self._master.push()

    def moment(self) -> ModelMoment:
        """Return the fitted model with its moment."""
        if self.plan is None:
            raise ValueError("The module has not been fitted. Call Trainer().fit first.")
        self._require_callables()
        self._move_plan(self.device)
        settings = replace(self.settings, seed=self.record.seed)
        network = self._trained()
        caller = replace(self.caller(), network=network, dtype=dtype_of(network))
        return ModelMoment(caller, self.moment_fn, self.plan, settings)

    @torch.compiler.disable
    def forward(self, t: Any, x: Any = None) -> Tensor:
        """Predict f(t), or f(t, x), on the outcome's scale. Frames are encoded as in training."""
        t, x = encode_inputs(self.encoders, t, x)
        t, x = as_rows("t", t).to(self.device), x if x is None else as_field("x", x).to(self.device)
        caller = self.caller()
        if self.plan is None and len(t):
            caller.forms = find_forms(caller, t, x, "model")
        return caller.raw(t, x)

    def _callables(self) -> list[str]:
        return [name for name in FUNCTIONS if getattr(self, name) is not None]

    def _require_callables(self) -> None:
        present = self._callables() + ["extra_loss"] * (self._data is None)
        if missing := [name for name in self.record.callables if name not in present]:
            raise ValueError(
                f"This module was fitted with its own {missing[0]}, which a checkpoint does not "
                f"store. Pass {missing[0]}=... again."
            )

    def _move_plan(self, device: torch.device) -> None:
        if self.plan and self.plan.moment_scale.device != device:
            self.record.plan = unpack(pack(self.plan), device)

    def configure_callbacks(self) -> list[Callback]:
        # The last hook before Lightning refuses these flags, with advice that misleads here.
        flags.refuse_gradient_flags(self.trainer)
        present = flags.callbacks_of(self.trainer)
        defaults = [self._first_stage_refresh(), MMRValidation(), Supervisor(), Notices()]
        return [new for new in defaults if not any(isinstance(c, type(new)) for c in present)]

    def _first_stage_refresh(self) -> FirstStageRefresh:
        return FirstStageRefresh()

    def _prepare(self, moment: ModelMoment, data: FitData) -> ModelMoment:
        """Complete the plan, and set up whatever the optimizers need."""
        raise NotImplementedError

    def _start(self, moment: ModelMoment, data: FitData) -> Loop:
        raise NotImplementedError

    def _allows_master_weights(self) -> bool:
        """Whether nothing of the user's needs the model's own parameters to be the trained ones."""
        return self.extra_loss is None

    def configure_model(self) -> None:
        """Let a wrapped LightningModule build its layers, once."""
        if isinstance(self.model, LightningModule) and not list(self.model.parameters()):
            self.model.configure_model()

    @torch.enable_grad()
    def setup(self, stage: str) -> None:
        self._data = self._master = self.engine = None
        self._require_callables()
        self._hand_over = False
        if not list(self.model.parameters()):
            self.configure_model()
        if stage != "fit":
            return
        trainer, ranks = self.trainer, flags.ranks_of(self.trainer)
        flags.check_trainer(trainer)
        layers = dict(self.named_modules())
        for name in self._training_layers:
            layers[name].training = True
        trainer.precision_plugin.convert_module(self).to(ranks.device)
        seed = ranks.gather(self.settings.seed)[0]
        with seeded(seed, ranks.device), torch.compiler.set_stance("force_eager"):
            data, settings = read_fit_data(self, seed), replace(self.settings, seed=seed)
            if self.extra_loss is not None:
                data.extra = ExtraLoss(self.extra_loss, self.model, data.stream, self._extra_rows)
            caller, thaws = replace(self.caller(), forms=("float", "float")), flags.thaws(trainer)
            moment = plan_model(
                caller,
                self.moment_fn,
                settings,
                data,
                thaws=thaws,
                master=self._allows_master_weights(),
            )
            moment = self._prepare(moment, data)
        plan = unpack(ranks.gather(pack(moment.plan))[0], ranks.device)
        self.record, self._data = Record(plan, seed=seed, callables=self._callables()), data
        self.fitted_on, data.jacobian = (type(trainer.accelerator), ranks.device), moment.known
        if encoders := getattr(getattr(trainer, "datamodule", None), "encoders", None):
            self.record.extras["columns"] = {role: e.levels for role, e in encoders.items()}
        if plan.precise:
            exact = list(moment.caller.network.parameters())
            assign(list(self.model.parameters()), exact)
            self.record.extras["exact_weights"] = flatten(exact)
        data.start = [p.detach().clone() for p in trainable(self.model)] if plan.controlled else []
        if self.settings.laplacian == "auto" and trainer.is_global_zero:
            log.info('laplacian="auto" chose "%s" for this model.', moment.plan.laplacian)

    def on_fit_start(self) -> None:
        private.stop_buffer_broadcasts(self.trainer)

    @torch.enable_grad()
    def on_train_start(self) -> None:
        assert self._data is not None
        self._training_layers = [name for name, layer in self.named_modules() if layer.training]
        for norm in (*batch_norms(self), *batch_norms(self._trained())):
            norm.eval()
        batches = getattr(self.settings, "accumulate_grad_batches", 1)
        self._data.budget = flags.step_budget(self.trainer) / batches
        with seeded(self.record.seed, self.device):
            self.engine = self._start(self.moment(), self._data)
        if self.record.progress is not None:
            self.engine.load_state_dict(moved(self.record.progress, self.device))
            self._publish()

    def on_train_epoch_start(self) -> None:
        trainer, every = self.trainer, getattr(self.trainer, "reload_dataloaders_every_n_epochs", 0)
        if every and trainer.current_epoch and not trainer.current_epoch % every:
            refuse_changed_data(self, self.engine.data, self.engine.plan.units)

    @contextmanager
    def _stepping(self) -> Iterator[None]:
        """Surround a step of the loop. Autocast is switched on again inside the networks only."""
        if master := self._master:
            master.pull()
            for rounded, exact in zip(master.rounded, master.exact, strict=True):
                exact.requires_grad_(rounded.requires_grad)
        with flags.full_precision(self.device):
            yield
        self._publish()

    def _training_rows(self, batch: Any, batch_idx: int) -> Batch:
        rows = as_batch(batch, self.batch_adapter)
        if self.trainer.world_size > 1:
            return without_padding(rows, self.trainer.train_dataloader, batch_idx)
        return rows

    def _log_terms(self, terms: dict[str, Any]) -> None:
        # They are the same on all ranks already.
        for name, value in {} if self.trainer.barebones else terms.items():
            self.log(f"train_{name}", value, batch_size=1)

    def on_validation_start(self) -> None:
        self._move_plan(self.device)
        if self.engine is not None:
            self.engine.require_finite()
            self.engine.selection.hold_average()
            self._publish()

    def on_validation_end(self) -> None:
        if self.engine is not None:
            self.engine.selection.release_average()
            self._publish()

    def on_test_start(self) -> None:
        self._move_plan(self.device)

    def on_validation_model_zero_grad(self) -> None:
        """The gradients live in one reused buffer, so there is nothing to free."""

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """`MMRValidation` and `FGSMRobustness` do the work."""

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """`MMRValidation` and `FGSMRobustness` do the work."""

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(*as_inputs(batch, self.batch_adapter))

    def _close(self) -> None:
        """Deliver the weights, and leave nothing of the fit on the device."""
        self._publish()
        self.record.extras = self._extras()
        self.engine = self._data = self._master = self.last_loss = None
        self.eval().zero_grad()
        self.record.progress = moved(self.record.progress, torch.device("cpu"))
        self.record.extras = moved(self.record.extras, torch.device("cpu"))
        self._move_plan(torch.device("cpu"))
        for optimizer in self.trainer.optimizers:
            if isinstance(optimizer, OptimisticAdam):
                optimizer.release()

    def on_train_end(self) -> None:
        self.engine.require_finite()
        self.record = self._current_record()
        doubts, ending = self.engine.finish(), self.engine.ending()
        if self._master:
            self._publish()
            names = [
                name for role in "tx" if role in self.encoders for name in self.encoders[role].names
            ]
            rounding = rounding_doubt(
                self.engine.moment, self.caller(), self.engine.data.train.rows, names
            )
            doubts += [rounding] if rounding else []
        self._close()
        self._hand_over = private.runs_in_child(self.trainer)
        if self.trainer.is_global_zero and not flags.is_dev_run(self.trainer):
            log.info(ending)
            for doubt in doubts:
                warnings.warn(doubt, FitWarning, stacklevel=1)

    def on_fit_end(self) -> None:
        # A finished fit that was resumed took no step, and `sync_batchnorm` has swapped layers.
        self._close()

    def interrupt(self) -> None:
        """After an error, leave the best or last good weights in the model."""
        resumable = self.trainer.world_size == 1 and self.engine.is_finite()
        self.record.progress = self.engine.state_dict() if resumable else None
        self.record.converged, self.record.verdict = False, self.engine.verdict()
        self.engine.abandon()
        self._close()

    def _extras(self) -> dict[str, Any]:
        extras = dict(self.record.extras)
        if isinstance(self.moment_fn, ScaledMoment):
            extras["moment_scale"] = self.moment_fn.scale
        if self._master:
            extras["exact_weights"] = self._master.weights()
        return extras

    def _current_record(self) -> Record:
        record = replace(self.record, extras=self._extras())
        if self.engine is not None:
            record.progress, record.converged = self.engine.state_dict(), self.engine.converged()
            record.verdict = self.engine.verdict()
        return record

    def _restore(self, record: Record) -> None:
        self.record = record
        if isinstance(self.moment_fn, ScaledMoment) and "moment_scale" in record.extras:
            self.moment_fn.scale = record.extras["moment_scale"]

    def adopt(self, fitted: "IVModule") -> None:
        """Take over the settings, record and weights of a fitted copy."""
        self.configure(fitted.settings)
        self._restore(fitted.record)
        self.to(dtype_of(fitted.model)).load_state_dict(fitted.state_dict())
        self._training_layers, self.fitted_on = fitted._training_layers, fitted.fitted_on
        self.eval()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = self._current_record()
        if self.engine is not None:
            self.engine.require_finite()
            # A monitored checkpoint holds the weights that were scored; any other, the estimate.
            monitored = any(getattr(c, "monitor", None) for c in self.trainer.checkpoint_callbacks)
            with self.engine.selection.holding(None if monitored else self.engine.estimate()):
                self._publish()
                record.extras = self._extras()
                for name, value in self.model.state_dict(prefix="model.").items():
                    if isinstance(value, Tensor):
                        checkpoint["state_dict"][name] = value.clone()
            self._publish()
        checkpoint[KEY] = record.dump()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = Record.load(checkpoint.get(KEY))
        if (
            self._data is not None
            and record.plan
            and uses_control_function(record.verdict)
            and not record.plan.law
        ):
            # A fit of format 1 resumes with the law that was just learnt.
            record.plan = self.plan
        self._restore(record)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # A spawned fit returns nothing but this to the parent process.
        if self._hand_over:
            destination[prefix + KEY] = (
                self.record.dump(),
                self._training_layers,
                dtype_of(self),
                self.trainer.strategy.root_device,
            )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if (stored := state_dict.pop(prefix + KEY, None)) is not None:
            record, self._training_layers, dtype, device = stored
            self.fitted_on = device.type, device
            self._restore(Record.load(record))
            self.to(dtype).eval()
        super()._load_from_state_dict(state_dict, prefix, *args)
