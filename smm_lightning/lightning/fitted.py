"""A model with the record of its fit: all that a module does outside `fit`."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from smm_lightning.data.batch import Batch, as_field
from smm_lightning.data.fit_data import FitData
from smm_lightning.data.inputs import as_inputs
from smm_lightning.data.packing import pack, unpack
from smm_lightning.errors import FitWarning
from smm_lightning.lightning import private
from smm_lightning.lightning.flags import as_loaders
from smm_lightning.lightning.layout import refuse_truncated, take_hyperparameters
from smm_lightning.lightning.wrapped import forward_hooks, project_of
from smm_lightning.maths.devices import HOST, as_far_as_possible, for_float64, has_float64
from smm_lightning.moments import ScaledMoment
from smm_lightning.nuisance.own_learner import check_learner
from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.moment import Moment
from smm_lightning.objectives.settings import Settings
from smm_lightning.planning.record import KEY, Plan, Record
from smm_lightning.readers.encoding import ColumnEncoder, encode_as
from smm_lightning.readers.inputs import encode_inputs
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.networks import MasterWeights, dtype_of
from smm_lightning.wrapping.probing import find_forms
from smm_lightning.wrapping.representation import represent

# The arguments that a fit depends on, and a checkpoint cannot store.
FUNCTIONS = ("moment_fn", "output_adapter", "extra_loss")
# Those that only training needs.
FOR_TRAINING = ("extra_loss", "treatment_model")


class FittedModule(LightningModule):
    """Holds the model, its settings and its record, and predicts."""

    # A refit runs none of the model's own hooks, but for those that serve its data.
    is_refit = False
    _has_layers = False

    def __init__(self, model: nn.Module, settings: Settings, arguments: Mapping[str, Any]) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
        for name in ("batch_adapter", *FUNCTIONS):
            if arguments[name] is not None and not callable(arguments[name]):
                raise TypeError(f"{name} must be a function, got {arguments[name]!r}.")
        self.model = model
        self.moment_fn = arguments["moment_fn"]
        if isinstance(self.moment_fn, ScaledMoment):
            # A fit sets its scale, which another module with the same object must not see.
            self.moment_fn = copy.copy(self.moment_fn)
        self.extra_loss = arguments["extra_loss"]
        self.batch_adapter = arguments["batch_adapter"]
        self.output_adapter = arguments["output_adapter"]
        check_learner(arguments["treatment_model"])
        # In a tuple, a network is no submodule, and stays out of checkpoints and optimizers.
        self._learner = (arguments["treatment_model"],)
        self.record = Record()
        # The accelerator's class or name, and the device of the latest fit. Refits run there too.
        self.fitted_on: tuple[Any, torch.device] | None = None
        self._data: FitData | None = None
        self._master: MasterWeights | None = None
        self._training_layers: list[str] = []
        self._hand_over = self._interrupted = False
        # The lower precision of a running Trainer, above which a large model is never called.
        self._autocast: torch.dtype | None = None
        self.configure(settings)
        forward_hooks(self)

    def __getattr__(self, name: str) -> Any:
        """A project's callbacks look for its layers and attributes on the Trainer's module."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            project = project_of(vars(self).get("_modules", {}).get("model"))
            if name.startswith("_") or hasattr(type(self), name) or not hasattr(project, name):
                raise
            return getattr(project, name)

    @private.class_only
    def load_from_checkpoint(
        cls: Any,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **options: Any,
    ) -> Any:
        """As Lightning's, also for a checkpoint that a wrapped LightningModule can load."""
        refuse_truncated(checkpoint_path)
        if hparams_file is not None:
            arguments = checkpoint_path, map_location, hparams_file, strict, weights_only
            return super().load_from_checkpoint(*arguments, **options)
        checkpoint = private.read_checkpoint(checkpoint_path, map_location, weights_only)
        take_hyperparameters(checkpoint)
        return private.build_module(cls, checkpoint, strict, **options)

    def configure(self, settings: Any) -> None:
        """Set the hyperparameters. Only plain values are saved, so checkpoints load safely."""
        self.settings = settings
        plain = {k: v for k, v in vars(settings).items() if not callable(v)}
        private.set_hparams(self, plain)

    @property
    def treatment_model(self) -> Any:
        """The user's learner of E[t | z, x], as it was passed. Only copies of it are fitted."""
        return self._learner[0]

    @property
    def plan(self) -> Plan | None:
        return self.record.plan

    @property
    def encoders(self) -> dict[str, ColumnEncoder]:
        """How the training frame's columns were encoded, if there was one."""
        return {
            role: ColumnEncoder.of(v) for role, v in self.record.extras.get("columns", {}).items()
        }

    def caller(self) -> Caller:
        """Return the way to call the user's model."""
        forms = self.plan.model.forms if self.plan else ("float", "float")
        caller = replace(Caller.of(self.model, forms, self.output_adapter), link=self.settings.link)
        if self.plan and (most := self.plan.model.max_rows):
            caller.max_rows, caller.autocast = most, self._autocast or caller.autocast
            caller.backbone = self.plan.model.backbone
        return caller

    def representation(
        self, caller: Caller | None = None, *, for_moments: bool = False
    ) -> Callable[[Batch], Batch]:
        """Return what gives rows the features of any input that is no table.

        Those of t cost a pass through the model, and are not needed `for_moments`.
        """
        if self.plan is None or not self.plan.model.representations:
            return Batch.without_features
        self._move_plan(self.device)
        found = self.plan.model.representations
        wanted = [each for each in found if each.role == "x" or each.backbone or not for_moments]
        return partial(represent, caller or self.caller(), wanted)

    def _trained(self) -> nn.Module:
        """Return the network that a fit changes: the model, or its master weights."""
        if self.plan is None or not self.plan.model.precise:
            return self.model
        master = self._master or MasterWeights(self.model, self.record.extras.get("exact_weights"))
        self._master = master if self._data else None
        return master.network

    def moment(self) -> Moment:
        """Return the fitted model with its moment."""
        if self.plan is None:
            raise ValueError("The module has not been fitted. Call Trainer().fit first.")
        self._require_callables()
        self._move_plan(self.device)
        network = self._trained()
        caller = replace(self.caller(), network=network, dtype=dtype_of(network))
        return self.settings.moment(caller, self.moment_fn, self.plan.model, self.plan.design.units)

    def adversary(self) -> Adversary | None:
        """Return any instrument network, as the fit calls it."""
        return None

    def forward(self, t: Any, x: Any = None) -> Tensor:
        """Predict f(t), or f(t, x), on the outcome's scale. Frames are encoded as in training."""
        return self._predict(t, x)

    @torch.compiler.disable
    def _predict(self, t: Any, x: Any) -> Tensor:
        (t,), x = encode_inputs(self.encoders, [t], x)
        device = for_float64(self.device)
        t = as_field("t", t).to(device)
        x = x if x is None else as_field("x", x).to(device)
        caller = self.caller()
        if self.plan is None and len(t):
            caller.forms = find_forms(caller, t, x, "model")
        output = caller.raw(t, x)
        return output.to(self.device) if isinstance(output, Tensor) else output

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(*as_inputs(batch, self.batch_adapter))

    def _callables(self) -> list[str]:
        return [name for name in (*FUNCTIONS, "treatment_model") if getattr(self, name) is not None]

    def _require_callables(self) -> None:
        present = [*self._callables(), *(FOR_TRAINING if self._data is None else ())]
        if missing := [name for name in self.record.callables if name not in present]:
            raise ValueError(
                f"This module was fitted with its own {missing[0]}, which a checkpoint does not "
                f"store. Pass {missing[0]}=... again."
            )

    def _move_plan(self, device: torch.device) -> None:
        device = for_float64(device)
        if self.plan and self.plan.model.moment_scale.device != device:
            # Tensors from a validation's inference mode could never enter a gradient again.
            with torch.inference_mode(False):
                self.record.plan = unpack(pack(self.plan), device)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if has_float64(device):
            return super().transfer_batch_to_device(batch, device, dataloader_idx)
        return as_far_as_possible(batch, device)

    @property
    def working_device(self) -> torch.device:
        """Where a summary runs the model. Lightning moves a module to the host after each run."""
        return self.fitted_on[1] if self.fitted_on and self.device == HOST else self.device

    def configure_model(self) -> None:
        """Let a wrapped LightningModule build its layers, once."""
        if (project := project_of(self.model)) and not self._has_layers:
            project.configure_model()
        self._has_layers = True

    def on_validation_start(self) -> None:
        self._move_plan(self.device)
        encode_as(as_loaders(self.trainer.val_dataloaders), self.encoders)

    def on_test_start(self) -> None:
        self._move_plan(self.device)
        encode_as(as_loaders(self.trainer.test_dataloaders), self.encoders)

    def on_predict_start(self) -> None:
        encode_as(as_loaders(self.trainer.predict_dataloaders), self.encoders)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """`MMRValidation` and `FGSMRobustness` do the work."""

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """`MMRValidation` and `FGSMRobustness` do the work."""

    def _extras(self) -> dict[str, Any]:
        extras = dict(self.record.extras)
        if isinstance(self.moment_fn, ScaledMoment):
            extras["moment_scale"] = self.moment_fn.scale
        if self._master:
            extras["exact_weights"] = self._master.weights()
        return extras

    def _restore(self, record: Record) -> None:
        self.record = record
        if isinstance(self.moment_fn, ScaledMoment) and "moment_scale" in record.extras:
            self.moment_fn.scale = record.extras["moment_scale"]

    def _widen(self, dtype: torch.dtype) -> None:
        """Follow a copy that a Trainer with `precision="64-true"` has converted."""
        if dtype == torch.float64:
            self.double()

    def adopt(self, fitted: "FittedModule") -> None:
        """Take over the settings, record and weights of a fitted copy."""
        self.configure(fitted.settings)
        self._restore(fitted.record)
        self._widen(dtype_of(fitted.model))
        self.load_state_dict(fitted.state_dict())
        self._training_layers, self.fitted_on = fitted._training_layers, fitted.fitted_on
        self.eval()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # A spawned fit returns nothing but this to the parent process.
        if self._hand_over:
            destination[prefix + KEY] = (
                self.record.dump(),
                self._training_layers,
                dtype_of(self),
                self.trainer.strategy.root_device,
                self._interrupted,
            )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if (stored := state_dict.pop(prefix + KEY, None)) is not None:
            record, self._training_layers, dtype, device, interrupted = stored
            self.fitted_on = device.type, device
            self._restore(Record.load(record))
            self._widen(dtype)
            self.eval()
            if interrupted:
                message = "SIGTERM ended the fit before it had converged. Resume from a checkpoint."
                warnings.warn(message, FitWarning, stacklevel=1)
        super()._load_from_state_dict(state_dict, prefix, *args)
