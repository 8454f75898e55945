"""The error curve under attacks on the treatment."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from smm_lightning.data.batch import Batch
from smm_lightning.data.ranks import Ranks
from smm_lightning.errors import check_choice, check_count, check_number
from smm_lightning.lightning.evaluation import EvaluationCallback, caller_of
from smm_lightning.maths.attacks import RowError, pgd, within
from smm_lightning.wrapping.calling import apply_moment
from smm_lightning.wrapping.networks import evaluating

__all__ = ["FGSMRobustness"]


class _TwoLogits(nn.Module):
    """A classifier on the unit box whose loss, at label 0, rises with the regression's error."""

    def __init__(self, error: RowError, origin: Tensor, span: Tensor | float, t: Tensor) -> None:
        super().__init__()
        self.error, self.origin, self.span = error, origin, span
        # torchattacks finds the device through the parameters.
        self.marker = nn.Parameter(t.new_zeros(()), requires_grad=False)
        with torch.no_grad():
            self.scale = error(t).mean().clamp_min(1e-30)

    def forward(self, box: Tensor) -> Tensor:
        # The logarithm keeps the softmax from saturating, and leaves the gradient's sign alone.
        logit = (self.error(self.origin + self.span * box) / self.scale).log1p()
        return torch.stack([torch.zeros_like(logit), logit], 1)


def run_attack(
    make: Callable[..., Any], error: RowError, t: Tensor, strength: float, options: dict[str, Any]
) -> Tensor:
    """Return t after the attack `make(model, eps=..., **options)`.

    Each row gets a box of its own, centred on it and wide enough that the attack's clamping to
    [0, 1] never binds. In the box, the strength is `eps` = 1/4.
    """
    span = 4 * strength
    origin = t - span / 2
    attack = make(_TwoLogits(error, origin, span, t).eval(), eps=0.25, **options)
    if hasattr(attack, "alpha") and hasattr(attack, "steps") and "alpha" not in options:
        attack.alpha = 0.25 * min(1.0, 2.5 / attack.steps)
    labels = torch.zeros(len(t), dtype=torch.long, device=t.device)
    return t + span * (attack(torch.full_like(t, 0.5), labels).detach() - 0.5)


class FGSMRobustness(EvaluationCallback):
    """Measures the mean squared error when each treatment is moved so as to raise it.

    The error is against `"f_true"` where the batch has it, and against y otherwise. It is logged
    as `val_fgsm_<strength>` or `test_fgsm_<strength>`.

    Args:
        epsilons: Attack strengths: the largest change of any coordinate, in t's own units.
        attack: "fgsm", "pgd", or an attack class of `torchattacks`, such as `torchattacks.BIM`.
        steps: Steps of "pgd".
        attack_options: Further arguments for a `torchattacks` class. Its `eps` is set to 0.25,
            which stands for the full strength, and `alpha` is on that scale.
        bounds: The valid range (low, high) of t; each may be one value per coordinate.
        during_fit: Also run in the validation of `fit`.

    Attributes:
        results: Each strength's error, from the latest run on the first loader.
    """

    def __init__(
        self,
        epsilons: Sequence[float] = (0.0, 0.05, 0.1, 0.2, 0.5, 1.0),
        *,
        attack: str | Callable[..., Any] = "fgsm",
        steps: int = 10,
        attack_options: dict[str, Any] | None = None,
        bounds: tuple[Any, Any] | None = None,
        during_fit: bool = False,
    ) -> None:
        super().__init__()
        if not len(epsilons):
            raise ValueError("epsilons must hold at least one attack strength.")
        self.epsilons = tuple(dict.fromkeys(map(float, epsilons)))
        for strength in self.epsilons:
            check_number("Each of epsilons", strength, zero=True)
        if not callable(attack):
            check_choice("attack", attack, ("fgsm", "pgd"))
        check_count("steps", steps)
        if (
            bounds is not None
            and not (torch.as_tensor(bounds[0]) <= torch.as_tensor(bounds[1])).all()
        ):
            raise ValueError(f"bounds must be (low, high) with low <= high, got {bounds!r}.")
        self.attack, self.steps, self.attack_options = attack, steps, attack_options or {}
        self.bounds, self.during_fit = bounds, during_fit
        self.results: dict[float, float] = {}

    def active(self, trainer: Trainer) -> bool:
        return trainer.state.fn != "fit" or (self.during_fit and not trainer.sanity_checking)

    def _attacked(self, error: RowError, t: Tensor, strength: float) -> Tensor:
        if not strength:
            return t
        if callable(self.attack):
            moved = run_attack(self.attack, error, t, strength, self.attack_options)
            return moved.clamp(*within(t, strength, self.bounds))
        steps = self.steps if self.attack == "pgd" else 1
        return pgd(error, t, strength, steps=steps, bounds=self.bounds)

    def collect(self, module: Any, batch: Batch) -> Tensor:
        caller = caller_of(module)
        if caller.max_rows and len(batch) > caller.max_rows:
            parts = batch.split(caller.max_rows)
            return torch.stack([self.collect(module, part) for part in parts]).sum(0)
        # Tensors made in inference mode cannot take part in autograd, but their clones can.
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            evaluating(module),
        ):
            rows = Batch(**{name: value.clone() for name, value in batch.columns().items()})
            t, weight = rows.t.to(caller.dtype), rows.weights().double()
            target = (rows.y if rows.f_true is None else rows.f_true).to(caller.dtype)

            def error(t: Tensor) -> Tensor:
                return apply_moment(caller(t, rows.x), target, None).square().mean(1)

            errors = [error(self._attacked(error, t, s)).detach() for s in self.epsilons]
        return torch.cat([torch.stack(errors).double() @ weight, weight.sum()[None]])

    def figures(
        self, module: Any, parts: list[Tensor], ranks: Ranks, key: tuple[str, int]
    ) -> dict[str, Tensor]:
        zeros = torch.zeros(len(self.epsilons) + 1, dtype=torch.float64, device=ranks.device)
        sums = ranks.sum(sum(parts, zeros))
        if not sums[-1]:
            return {}
        errors = dict(zip(self.epsilons, sums[:-1] / sums[-1], strict=True))
        if key[1] == 0:
            self.results = {strength: float(error) for strength, error in errors.items()}
        name = (
            self.attack
            if isinstance(self.attack, str)
            else getattr(self.attack, "__name__", "attack")
        )
        return {f"{name.lower()}_{strength:g}": error for strength, error in errors.items()}
