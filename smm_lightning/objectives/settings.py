"""The modules' hyperparameters, checked when they are set. The modules document them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import torch

from smm_lightning.data.units import Units
from smm_lightning.errors import check_choice, check_count, check_number
from smm_lightning.maths.derivatives import LAPLACIANS, transport_step
from smm_lightning.objectives.adversary import Adversary, AdversaryTraits
from smm_lightning.objectives.basis import DEFAULT_RIDGE
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.estimators import ESTIMATORS, Estimator
from smm_lightning.objectives.moment import ModelTraits, Moment, Transport
from smm_lightning.optim import check_betas
from smm_lightning.wrapping.calling import LINKS, Caller, MomentFn

S = TypeVar("S", bound="Settings")

# Small transport terms are taken on a random share of the steps, while their multiple stays small.
MAX_PERIOD, MAX_TRANSPORT = 16, 0.02


@dataclass(frozen=True)
class Settings:
    """What both solvers share."""

    objective: str
    epsilon: float
    reg: Any
    gamma_t: float
    gamma_y: float
    gamma_z: float
    laplacian: str
    num_probes: int
    weight_decay: float
    keep_best: bool
    control_function: bool
    own_gradient: bool
    sparse_iv: bool
    contamination: float | None
    attack_strength: float
    attack_weight: float
    link: str
    covariates_as_instruments: bool
    warm_start: bool
    standardize: bool
    seed: int

    @classmethod
    def pick(cls: type[S], arguments: Mapping[str, Any]) -> S:
        """Take the fields from a constructor's arguments."""
        values = {field.name: arguments[field.name] for field in fields(cls)}
        if values["seed"] is None:
            values["seed"] = torch.initial_seed() % 2**63
        # A logger's file of hyperparameters holds infinity as text.
        values |= {k: math.inf for k, v in values.items() if isinstance(v, str) and v == "inf"}
        # NumPy scalars would keep a checkpoint from loading with weights_only=True.
        return cls(**{k: v.item() if hasattr(v, "item") else v for k, v in values.items()})

    def __post_init__(self) -> None:
        for name in ("gamma_t", "gamma_y", "gamma_z"):
            check_number(name, getattr(self, name), infinite=True)
        check_choice("laplacian", self.laplacian, LAPLACIANS)
        check_choice("link", self.link, LINKS)
        check_count("num_probes", self.num_probes)
        check_number("weight_decay", self.weight_decay, zero=True)
        check_count("seed", self.seed, 0)
        check_number("attack_strength", self.attack_strength, zero=True)
        check_number("attack_weight", self.attack_weight)
        if self.contamination is None:
            return
        check_number("contamination", self.contamination, zero=True)
        if self.contamination > 0.5:
            raise ValueError(
                "contamination is the largest share of rows that may be wrong, and must lie in "
                f"[0, 0.5]; got {self.contamination!r}."
            )

    def transport_period(self, design: Design, traits: ModelTraits) -> int:
        """In how many steps the solver takes the transport terms once, with that multiple of ε."""
        return 1

    @property
    def loss_unit(self) -> float:
        """The weight at which half a mean square is on the scale of the solver's objective."""
        return 1.0

    def _step(self, name: str) -> float | None:
        step = transport_step(self.epsilon, getattr(self, name), name)
        return step if self.estimator.transports else None

    def moment(
        self, caller: Caller, moment_fn: MomentFn | None, traits: ModelTraits, units: Units
    ) -> Moment:
        """Return a model's moment under these settings."""
        in_t, in_y = self._step("gamma_t"), self._step("gamma_y")
        if traits.discrete:
            in_t, in_y = None, in_y or in_t
        pairs = (in_t, units.t_scale), (in_y, units.y_scale)
        steps = [step * unit if step else None for step, unit in pairs]
        transport = Transport(
            self.epsilon, steps, self.num_probes, (in_t or 0) ** 2 > MAX_TRANSPORT
        )
        return Moment(caller, moment_fn, traits, self.estimator, transport)

    def _check_objective(self, solver: str) -> None:
        names = [name for name, estimator in ESTIMATORS.items() if solver in estimator.solvers]
        check_choice("objective", self.objective, names)

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.objective]

    @property
    def refined(self) -> bool:
        """Whether the additions to the paper's formula apply."""
        return self.estimator.transports and self.standardize


@dataclass(frozen=True)
class GameSettings(Settings):
    """Settings of the min-max solver."""

    lr: float | None
    adversary_lr: float
    betas: tuple[float, float]
    adapt_lr: bool
    adversary_steps: int
    adversary_first: bool
    scheduler_interval: str
    gradient_clip_val: float | None
    gradient_clip_algorithm: str
    accumulate_grad_batches: int
    average: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_objective("game")
        for name in ("epsilon", "adversary_lr", *["lr"] * (self.lr is not None)):
            check_number(name, getattr(self, name))
        check_number("reg", self.reg, zero=True)
        check_betas(self.betas)
        check_count("adversary_steps", self.adversary_steps)
        check_count("accumulate_grad_batches", self.accumulate_grad_batches)
        check_choice("scheduler_interval", self.scheduler_interval, ("step", "epoch"))
        check_choice("gradient_clip_algorithm", self.gradient_clip_algorithm, ("norm", "value"))
        if self.gradient_clip_val is not None:
            check_number("gradient_clip_val", self.gradient_clip_val)
        gamma = min(self.gamma_t, self.gamma_y, self.gamma_z)
        if not self.reg and self.estimator.transports and gamma == math.inf:
            raise ValueError("With reg=0 and every gamma infinite, nothing bounds the adversary.")

    def adversary(self, network: Any, traits: AdversaryTraits, units: Units) -> Adversary:
        """Return an instrument network as the fit calls it."""
        caller = replace(Caller.of(network, traits.forms), max_rows=traits.max_rows)
        return Adversary(caller, traits, units, self._step("gamma_z"), self.num_probes)

    def transport_period(self, design: Design, traits: ModelTraits) -> int:
        """A high-dimensional treatment has many coordinates to move, so its terms are not small."""
        if (design.high_dimensional and not traits.discrete) or not self.may_thin_transport:
            return 1
        size = self.epsilon / min(self.gamma_t, self.gamma_y) / min(max(self.reg, 1e-30), 1)
        rare = self.gamma_z == math.inf and size > 0
        return max(1, min(MAX_PERIOD, int(MAX_TRANSPORT / size))) if rare else 1

    @property
    def loss_unit(self) -> float:
        return 1 / (self.reg + self.epsilon) if self.estimator.instrumented else 1.0

    @property
    def may_thin_transport(self) -> bool:
        """Whether the transport terms may be taken on fewer steps, or from one side."""
        return self.refined and self.laplacian == "auto" and not self.estimator.continuous


@dataclass(frozen=True)
class KernelSettings(Settings):
    """Settings of the kernel solver."""

    kernel: Any
    bandwidth: float | None
    rank_tolerance: float
    max_rank: int
    stages: int | None
    max_iter: int
    jackknife: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_objective("kernel")
        check_number("epsilon", self.epsilon)
        check_number("rank_tolerance", self.rank_tolerance)
        check_count("max_rank", self.max_rank)
        check_count("max_iter", self.max_iter)
        for name in ("reg", "bandwidth"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        if self.stages is not None:
            check_count("stages", self.stages)
        if not callable(self.kernel):
            check_choice("kernel", self.kernel, ("rbf", "linear"))
        if self.bandwidth is not None and self.kernel != "rbf":
            raise ValueError('bandwidth applies to kernel="rbf" only.')
        if self.gamma_z != math.inf:
            raise ValueError("Kernel-SMM needs gamma_z=inf. SMMLitModule can transport z.")

    @property
    def most_stages(self) -> int:
        return self.stages or 12

    @property
    def linear(self) -> bool:
        """Whether the adversary is linear in the instruments and covariates."""
        return self.kernel == "linear" and self.estimator.features == "kernel"

    @property
    def ridge(self) -> float:
        """What is added to G: λ/ε for SMM and λ for VMM."""
        if self.estimator.ridge is not None:
            return self.estimator.ridge
        if self.reg is None:
            return DEFAULT_RIDGE
        return self.reg / self.epsilon if self.estimator.transports else self.reg
