"""What the user sees of a running fit."""

import importlib.util
import warnings
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import RichProgressBar, TQDMProgressBar
from tqdm.auto import tqdm

from smm_lightning.data.fit_data import FitData
from smm_lightning.data.parts import widths
from smm_lightning.errors import FitWarning, listed
from smm_lightning.lightning import flags
from smm_lightning.objectives.settings import Settings
from smm_lightning.training.state import PHASES

# So many columns of a role are named.
MAX_NAMED = 3
_ROLES = {"t": "treatment", "y": "outcome", "z": "instrument", "x": "covariate"}
# Lightning's warnings that hold for no fit of this package, by how they start.
_BESIDE_THE_POINT = (
    # Such checkpoints hold the state after the step, which is what a resume needs.
    "Using ModelCheckpoint with manual optimization",
    # The modules log at their first step, and count steps across epochs.
    "The number of training batches .* is smaller than the logging interval",
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
    # That is how a data module says that it has no validation rows.
    "Total length of `list` across ranks is zero",
    # The batches that were used are skipped.
    "You're resuming from a checkpoint that ended before the epoch ended",
    # The modules only keep float64 off a device that lacks it.
    "You have overridden `transfer_batch_to_device`",
)
_OUR_VALIDATION_STEP = "You defined a `validation_step` but have no `val_dataloader`"


def _columns(data: FitData, role: str) -> str:
    names = list(map(str, data.encoders[role].columns)) if role in data.encoders else []
    count = len(names) or sum(widths(getattr(data.train.rows, role)))
    kind = _ROLES[role] if count == 1 else f"{_ROLES[role]}s"
    return f"{kind} {', '.join(names)}" if 0 < len(names) <= MAX_NAMED else f"{count:,} {kind}"


def what_was_read(data: FitData) -> str:
    """Of a loader without a length, only the rows that were sampled from are known."""
    train, rows = data.train, data.train.rows
    count = f"{train.total:,}"
    if not train.complete and data.stream.length() is None:
        count = f"at least {count}"
    parts = [_columns(data, role) for role in _ROLES if getattr(rows, role) is not None]
    if rows.fixed_effects is not None:
        parts.append("fixed effects")
    if rows.cluster is not None:
        parts.append("clusters")
    return f"Fitting on {count} training rows: {'; '.join(parts)}."


def what_is_assumed(data: FitData, settings: Settings) -> str:
    given = "" if data.train.rows.x is None else ", given the covariates"
    if not settings.estimator.instrumented:
        return f"Least squares ignores the instrument, and assumes no confounding{given}."
    return (
        "This assumes that the instrument affects the outcome only through the treatment, and is "
        f"unrelated to the outcome's other causes{given}."
    )


def _is_default(bar: Any) -> bool:
    """Whether a progress bar is the one that Lightning adds by itself, as far as can be told."""
    kind = RichProgressBar if importlib.util.find_spec("rich") else TQDMProgressBar
    if type(bar) is not kind:
        return False
    return all(
        vars(bar).get(name) == value for name, value in vars(kind()).items() if name != "_trainer"
    )


class Notices(Callback):
    """Shows one line of progress, and says what a fit ignores. The modules add it.

    Lightning's own bar counts epochs toward a limit. So in a fit without one it is switched off,
    unless the user has set it up. `validates` says that the user has a `validation_step`.
    """

    def __init__(self, *, validates: bool) -> None:
        self.replaced: Any = None
        self.line: Any = None
        self.warned = False
        # The step at which the fit began, until its gradients have been looked at.
        self.first_step: int | None = None
        # Lightning warns before it calls any hook of a callback. The filters go with the run.
        before = list(warnings.filters)
        for start in (*_BESIDE_THE_POINT, *([] if validates else [_OUR_VALIDATION_STEP])):
            warnings.filterwarnings("ignore", start)
        self.filters = [entry for entry in warnings.filters if entry not in before]

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        bar = trainer.progress_bar_callback
        if flags.has_no_limit(trainer) and _is_default(bar):
            self.replaced = bar
            self.replaced.disable()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.first_step = (pl_module.record.progress or {}).get("steps", 0)
        if self.replaced and trainer.is_global_zero:
            # Redirected to a file, it prints nothing.
            self.line = tqdm(
                desc="Fitting", bar_format="{desc} [{elapsed}]", leave=False, disable=None
            )

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any, **__: Any
    ) -> None:
        self._show_progress(trainer, pl_module.engine)
        if (
            self.first_step is not None
            and pl_module.engine.selector.stopping.checked_at > self.first_step
        ):
            self._report_untrained(trainer, pl_module)
        loss, own = (outputs or {}).get("loss"), pl_module.last_loss
        if (
            loss is not None
            and not self.warned
            and (own is None or loss.data_ptr() != own.data_ptr())
        ):
            self.warned = True
            warnings.warn(
                "The loss that your training_step returns gets no gradient: the module has already "
                "stepped. Pass the added term as extra_loss=.",
                FitWarning,
                stacklevel=1,
            )

    def _show_progress(self, trainer: Trainer, engine: Any) -> None:
        stopping = engine.selector.stopping
        shown = {"phase": PHASES[stopping.phase]}
        if stopping.score is not None:
            shown["held-out score"] = f"{stopping.score:.4g}"
        if self.line is None:
            trainer.progress_bar_metrics.update(shown)  # type: ignore[arg-type]
        elif not self.line.disable:
            state = ", ".join(f"{name}: {value}" for name, value in shown.items())
            text = f"Fitting until converged: {engine.position()}, {state}"
            self.line.set_description_str(text, False)
            self.line.update()

    def _report_untrained(self, trainer: Trainer, pl_module: Any) -> None:
        self.first_step, names = None, pl_module.engine.untrained()
        if names and trainer.is_global_zero:
            warnings.warn(
                f"These trainable parameters have had no gradient, so they are not being fitted: "
                f"{listed(names, 4)}. Look for a detach or no_grad in forward, or a "
                "reentrant checkpoint whose inputs need no gradient. Freeze those that are unused.",
                FitWarning,
                stacklevel=1,
            )

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.first_step is not None and pl_module.engine.steps > self.first_step:
            self._report_untrained(trainer, pl_module)
        if self.line is not None:
            self.line.close()
        self.line = None

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if self.replaced and trainer.is_global_zero:
            self.replaced.enable()
        kept = [entry for entry in warnings.filters if entry not in self.filters]
        warnings.filters[:], self.replaced, self.filters = kept, None, []  # type: ignore[index]

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.first_step = None
        self.on_train_end(trainer, pl_module)
        self.teardown(trainer, pl_module, "fit")
