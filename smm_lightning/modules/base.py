"""The Lightning hooks that the neural and the kernel module share."""

import logging
import warnings
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from smm_lightning.callbacks.first_stage import FirstStageRefresh
from smm_lightning.callbacks.mmr import MMRValidation
from smm_lightning.callbacks.supervisor import Supervisor
from smm_lightning.data.batch import Batch, BatchAdapter, as_batch, as_inputs, as_rows
from smm_lightning.data.stream import Stream, without_padding
from smm_lightning.errors import FitWarning
from smm_lightning.integration import flags, private
from smm_lightning.maths.seeds import seeded
from smm_lightning.modules.record import KEY, Record
from smm_lightning.moments import ScaledMoment
from smm_lightning.preparation.fit_data import FitData
from smm_lightning.preparation.model import plan_model
from smm_lightning.preparation.moment import ModelMoment
from smm_lightning.preparation.plan import Plan, pack, unpack
from smm_lightning.preparation.settings import Settings
from smm_lightning.training.loop import Loop
from smm_lightning.training.verdicts import VERDICTS, leans
from smm_lightning.wrapping.calibration import batch_norms
from smm_lightning.wrapping.calling import Caller, MomentFn
from smm_lightning.wrapping.networks import dtype_of, trainable
from smm_lightning.wrapping.probing import find_forms

log = logging.getLogger("lightning.pytorch.smm_lightning")


class IVModule(LightningModule):
    """Prepares a fit, keeps its record and delivers its estimate. A `Loop` trains."""

    def __init__(
        self,
        model: nn.Module,
        settings: Settings,
        moment_fn: MomentFn | None,
        batch_adapter: BatchAdapter | None,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
        for name, value in (("moment_fn", moment_fn), ("batch_adapter", batch_adapter)):
            if value is not None and not callable(value):
                raise TypeError(f"{name} must be a function, got {value!r}.")
        self.model, self.moment_fn, self.batch_adapter = model, moment_fn, batch_adapter
        self.automatic_optimization = False
        self.record = Record()
        self.engine: Any = None
        # Fits on the same rows can share their kernel features through this.
        self.shared_cache: dict[str, Any] | None = None
        self._data: FitData | None = None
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
            flags.note_limits(value)
        super().__setattr__(name, value)

    @property
    def plan(self) -> Plan | None:
        return self.record.plan

    def caller(self) -> Caller:
        return Caller.of(self.model, self.plan.forms) if self.plan else Caller.of(self.model)

    def moment(self) -> ModelMoment:
        """Return the fitted model with its moment."""
        if self.plan is None:
            raise ValueError("The module has not been fitted. Call Trainer().fit first.")
        self._require_callables()
        self._move_plan(self.device)
        settings = replace(self.settings, seed=self.record.seed)
        return ModelMoment(self.caller(), self.moment_fn, self.plan, settings)

    @torch.compiler.disable
    def forward(self, t: Any, x: Any = None) -> Tensor:
        """Predict f(t), or f(t, x)."""
        t, x = as_rows("t", t).to(self.device), x if x is None else as_rows("x", x).to(self.device)
        caller = self.caller()
        if self.plan is None and len(t):
            caller.forms = find_forms(caller, t, x, "model")
        return caller.raw(t, x)

    def _callables(self) -> list[str]:
        return ["moment_fn"] * (self.moment_fn is not None)

    def _require_callables(self) -> None:
        if missing := [name for name in self.record.callables if name not in self._callables()]:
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
        defaults = [self._first_stage_refresh(), MMRValidation(), Supervisor()]
        return [new for new in defaults if not any(isinstance(c, type(new)) for c in present)]

    def _first_stage_refresh(self) -> FirstStageRefresh:
        return FirstStageRefresh()

    def _prepare(self, moment: ModelMoment, data: FitData) -> ModelMoment:
        """Complete the plan, and set up whatever the optimizers need."""
        raise NotImplementedError

    def _start(self, moment: ModelMoment, data: FitData) -> Loop:
        raise NotImplementedError

    def _read_data(self) -> FitData:
        trainer, ranks = self.trainer, flags.ranks_of(self.trainer)

        def stream(loader: Any, limit: float) -> Stream:
            batches = flags.batch_limit(trainer, loader, limit)
            shard = private.shards_loaders(trainer)
            return Stream(loader, self.batch_adapter, ranks, shard=shard, max_batches=batches)

        train_loader, val_loader = private.fit_loaders(trainer)
        train, validation = stream(train_loader, trainer.limit_train_batches), None
        sample = train.sample("the training data", in_step=True)
        if sample is None:
            raise ValueError("The training data has no rows with a positive weight.")
        if val_loader is not None:
            validation = stream(val_loader, trainer.limit_val_batches).sample("the validation data")
        cache = {} if self.shared_cache is None else self.shared_cache
        brief, shown = flags.is_dev_run(trainer), trainer.progress_bar_callback is not None
        return FitData(
            train,
            sample,
            validation,
            ranks,
            cache,
            brief=brief,
            shows_progress=shown and trainer.is_global_zero,
        )

    @torch.enable_grad()
    def setup(self, stage: str) -> None:
        self._require_callables()
        self._hand_over = False
        if stage != "fit":
            return
        trainer, ranks = self.trainer, flags.ranks_of(self.trainer)
        flags.check_trainer(trainer)
        # Lightning warns that such checkpoints hold the state after the step. A resume needs that.
        warnings.filterwarnings("ignore", "Using ModelCheckpoint with manual optimization")
        self._data = self.engine = None
        layers = dict(self.named_modules())
        for name in self._training_layers:
            layers[name].training = True
        trainer.precision_plugin.convert_module(self).to(ranks.device)
        seed = ranks.gather(self.settings.seed)[0]
        with seeded(seed, ranks.device), torch.compiler.set_stance("force_eager"):
            data = self._read_data()
        with seeded(seed, ranks.device), torch.compiler.set_stance("force_eager"):
            settings = replace(self.settings, seed=seed)
            moment = plan_model(self.model, self.moment_fn, settings, data.train, ranks)
            moment = self._prepare(moment, data)
        plan = unpack(ranks.gather(pack(moment.plan))[0], ranks.device)
        self.record = Record(plan, seed=seed, callables=self._callables())
        self._data = data
        data.start = [p.detach().clone() for p in trainable(self.model)] if plan.controlled else []
        if self.settings.laplacian == "auto" and trainer.is_global_zero:
            log.info('laplacian="auto" chose "%s" for this model.', moment.plan.laplacian)

    def on_fit_start(self) -> None:
        private.stop_buffer_broadcasts(self.trainer)

    @torch.enable_grad()
    def on_train_start(self) -> None:
        assert self._data is not None
        self._training_layers = [name for name, layer in self.named_modules() if layer.training]
        for norm in batch_norms(self):
            norm.eval()
        self._data.budget = flags.step_budget(self.trainer) / getattr(
            self.settings, "accumulate_grad_batches", 1
        )
        with seeded(self.record.seed, self.device):
            self.engine = self._start(self.moment(), self._data)
        if self.record.progress is not None:
            moved = tree_map_only(Tensor, lambda v: v.to(self.device), self.record.progress)
            self.engine.load_state_dict(moved)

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

    def on_validation_end(self) -> None:
        if self.engine is not None:
            self.engine.selection.release_average()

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
        self.engine = self._data = None
        self.eval().zero_grad()

    def on_train_end(self) -> None:
        self.engine.require_finite()
        self.record = self._current_record()
        doubts = self.engine.finish()
        if self.plan and self.plan.controlled and self.trainer.is_global_zero:
            log.info("Control function: %s.", VERDICTS[self.record.verdict])
        self._close()
        self._hand_over = private.runs_in_child(self.trainer)
        speaks = self.trainer.is_global_zero and not flags.is_dev_run(self.trainer)
        for doubt in doubts if speaks else ():
            warnings.warn(doubt, FitWarning, stacklevel=1)

    def interrupt(self) -> None:
        """After an error, leave the best or last good weights in the model."""
        resumable = self.trainer.world_size == 1 and self.engine.is_finite()
        self.record.progress = self.engine.state_dict() if resumable else None
        self.record.converged, self.record.verdict = False, self.engine.verdict()
        self.engine.abandon()
        self._close()

    def _extras(self) -> dict[str, Any]:
        scaled = isinstance(self.moment_fn, ScaledMoment)
        return {"moment_scale": self.moment_fn.scale} if scaled else {}  # type: ignore[union-attr]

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
        self._training_layers = fitted._training_layers
        self.eval()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.engine is not None:
            self.engine.require_finite()
            # A monitored checkpoint holds the weights that were scored; any other, the estimate.
            monitored = any(getattr(c, "monitor", None) for c in self.trainer.checkpoint_callbacks)
            with self.engine.selection.holding(None if monitored else self.engine.estimate()):
                for name, value in self.model.state_dict(prefix="model.").items():
                    if isinstance(value, Tensor):
                        checkpoint["state_dict"][name] = value.clone()
        checkpoint[KEY] = self._current_record().dump()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = Record.load(checkpoint.get(KEY))
        if self._data is not None and record.plan and leans(record.verdict) and not record.plan.law:
            # A fit of format 1 resumes with the law that was just learnt.
            record.plan = self.plan
        self._restore(record)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # A spawned fit returns nothing but this to the parent process.
        if self._hand_over:
            destination[prefix + KEY] = self.record.dump(), self._training_layers, dtype_of(self)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if (stored := state_dict.pop(prefix + KEY, None)) is not None:
            record, self._training_layers, dtype = stored
            self._restore(Record.load(record))
            self.to(dtype).eval()
        super()._load_from_state_dict(state_dict, prefix, *args)
