"""Lightning's hooks around the step of the model's optimizer."""

from typing import Any

from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor
from torch.optim import Optimizer

from smm_lightning.lightning import flags
from smm_lightning.training.player import StepHooks


class LightningHooks(StepHooks):
    """Calls the callbacks' and the module's. Only the user's `own` optimizer is theirs to step."""

    def __init__(self, module: Any, *, own: bool) -> None:
        self.module, self.trainer = module, module.trainer
        self.watchers = flags.gradient_watchers(self.trainer)
        self.steps = own and is_overridden("optimizer_step", module)
        self.schedules = own and is_overridden("lr_scheduler_step", module)
        self.clips = is_overridden("configure_gradient_clipping", module)
        self.loss: Tensor | None = None

    def _notify(self, hook: str, *args: Any) -> None:
        for owner in self.watchers:
            context = () if owner is self.module else (self.trainer, self.module)
            getattr(owner, hook)(*context, *args)

    def before_backward(self, optimizer: Optimizer, loss: Tensor, weight: Tensor) -> None:
        if self.watchers or self.steps:
            self.loss = loss.detach() / weight
            self._notify("on_before_zero_grad", optimizer)
            self._notify("on_before_backward", self.loss)

    def before_step(self, optimizer: Optimizer) -> None:
        self._notify("on_after_backward")
        self._notify("on_before_optimizer_step", optimizer)
        if self.clips:
            limit, algorithm = self.trainer.gradient_clip_val, self.trainer.gradient_clip_algorithm
            self.module.configure_gradient_clipping(
                optimizer, gradient_clip_val=limit, gradient_clip_algorithm=algorithm
            )

    def step(self, optimizer: Optimizer) -> None:
        if not self.steps:
            return super().step(optimizer)
        place = self.trainer.current_epoch, self.trainer.fit_loop.batch_idx
        return self.module.optimizer_step(*place, optimizer, lambda: self.loss)

    def schedule(self, scheduler: Any, metric: float | None) -> None:
        if not self.schedules:
            return super().schedule(scheduler, metric)
        return self.module.lr_scheduler_step(scheduler, metric)
