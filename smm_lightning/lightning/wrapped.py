"""Running the hooks and steps of a wrapped LightningModule, as a Trainer would run them."""

import inspect
from functools import partial, update_wrapper
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.core.hooks import DataHooks, ModelHooks
from lightning.pytorch.utilities.model_helpers import is_overridden

from smm_lightning.lightning import private
from smm_lightning.wrapping.networks import unwrap


def _hooks_of(kind: type) -> set[str]:
    return {name for name in vars(kind) if not name.startswith("_")}


# A refit needs these as much as the fit did.
DATA_HOOKS = _hooks_of(DataHooks)
OPTIMIZER_HOOKS = {"optimizer_step", "lr_scheduler_step", "configure_gradient_clipping"}
STEPS = {"validation_step", "test_step", "predict_step"}
# A module calls `configure_model` itself, before it examines the model.
HOOKS = (_hooks_of(ModelHooks) | DATA_HOOKS | OPTIMIZER_HOOKS | STEPS) - {"configure_model"}
# In these the wrapped module goes first: it may build its layers, or still see the estimate.
BEFORE_OURS = ("setup", "on_validation_end")


def project_of(model: Any) -> LightningModule | None:
    """Return the user's model, if it is a LightningModule."""
    model = unwrap(model)
    return model if isinstance(model, LightningModule) else None


def overrides(model: Any, hook: str) -> bool:
    return is_overridden(hook, project_of(model))


def call_hook(module: Any, name: str, *args: Any, **options: Any) -> Any:
    """Call a hook of the module's model, in which `self.log` and `self.trainer` work."""
    project: Any = project_of(module.model)
    project.trainer = private.trainer_of(module)
    with private.in_hook(project, name):
        try:
            return getattr(project, name)(*args, **options)
        except Exception as error:
            if name.startswith("on_train") and hasattr(error, "add_note"):
                error.add_note(
                    f"{type(module).__name__} takes the place of your training_step, so this hook "
                    "cannot rely on what that collects or returns."
                )
            raise


def _both(module: Any, name: str, *args: Any, **options: Any) -> Any:
    """A hook that returns something has one owner: a user's subclass, or else the model."""
    own = getattr(type(module), name)
    if module.is_refit and name not in DATA_HOOKS:
        return own(module, *args, **options)
    is_subclassed = not own.__module__.startswith(("smm_lightning.", "lightning."))
    answers = inspect.signature(getattr(LightningModule, name)).return_annotation is not None
    if answers or name in OPTIMIZER_HOOKS:
        hook = partial(own, module) if is_subclassed else partial(call_hook, module, name)
        return hook(*args, **options)
    calls = [partial(call_hook, module, name)]
    if own is not getattr(LightningModule, name):
        calls.insert(name in BEFORE_OURS, partial(own, module))
    for hook in calls:
        hook(*args, **options)
    return None


def forward_hooks(module: LightningModule) -> None:
    """Give the module each hook that its model has. Lightning sees that hook's signature."""
    if (project := project_of(module.model)) is None:
        return
    module.prepare_data_per_node = project.prepare_data_per_node
    if not project.strict_loading:
        module.strict_loading = False
    for name in HOOKS:
        own = getattr(type(module), name)
        replaces = name in STEPS and not own.__module__.startswith("smm_lightning.")
        if is_overridden(name, project) and not replaces:
            setattr(
                module, name, update_wrapper(partial(_both, module, name), getattr(project, name))
            )
