"""The min-max solver."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from smm_lightning.data.batch import Batch, as_batch
from smm_lightning.data.ranks import moved
from smm_lightning.maths.seeds import mix_seed, seeded
from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import GameSettings
from smm_lightning.start.applicability import can_solve
from smm_lightning.start.equations import equations_of
from smm_lightning.start.gmm import GMM
from smm_lightning.training.objective import MicroBatch, Objective
from smm_lightning.training.player import Player, Sums
from smm_lightning.training.schedule import game_schedule
from smm_lightning.training.solver import Solver
from smm_lightning.wrapping.calibration import changing_buffers

# A lower learning rate than this asks for weights to be kept, and slows the start in proportion.
SCRATCH_RATE = 1e-3


class Pending(NamedTuple):
    """A batch that waits for its step, with the loader's own form of it for an extra loss."""

    batch: Batch
    raw: Any


def _is_plain(batches: Any) -> bool:
    """Whether a checkpoint can hold these and still load with weights_only=True."""
    return all(isinstance(leaf, Tensor | str | int | float) for leaf in tree_leaves(batches))


class Game(Solver):
    """Alternates steps of the model and of the adversary."""

    settings: GameSettings

    def __init__(
        self,
        problem: Problem,
        adversary: Adversary | None,
        players: list[Player],
        autocast: torch.dtype | None,
    ) -> None:
        settings = players[0].settings
        super().__init__(
            problem, settings, game_schedule(problem, settings, adversary), adversary, autocast
        )
        self.players, self.model_player, self.adversary_player = players, players[0], players[-1]
        self.reached = self.model_player.reached
        self.period = period = settings.transport_period(self.design, self.traits)
        # A network that takes the transport terms at every step saves their second pass.
        one_sided = (
            settings.may_thin_transport
            and settings.num_probes == 1
            and self.traits.laplacian == "antithetic"
            and self.design.high_dimensional
            and not self.traits.parametric
        )
        self.stochastic = self.traits.stochastic or bool(adversary and adversary.traits.stochastic)
        self.with_transport = Objective(
            self.live.stretched(period),
            self.frozen.stretched(period),
            adversary,
            self.ranks,
            settings.reg,
            one_sided,
        )
        self.without_transport = Objective(
            self.live.stretched(0), None, adversary, self.ranks, settings.reg
        )
        self.objective, self.figures = self.with_transport, dict[str, Tensor]()
        self.pending: list[Pending] = []
        self.waited = 0
        self.networks = [self.model, *([adversary.caller.network] if adversary else [])]
        self._alone = True
        self._first_size, self.selector.stopping.has_moved = self._size(), False

    def begin(self, progress: dict[str, Any] | None, *, keeps_weights: bool) -> None:
        super().begin(progress, keeps_weights=keeps_weights)
        adversary = self.with_transport.adversary
        is_solvable = self.terms.are_in_gmm and can_solve(self.problem, self.settings, adversary)
        if self.selector.stopping.solved or not is_solvable:
            return
        equations = equations_of(self.problem, self.settings, adversary)
        gmm = GMM(self.moment, self.design, equations, self.data.train)
        gmm.iterate()
        if not math.isfinite(gmm.latest.loss):
            raise self.divergence()
        self.ranks.first_of_each(gmm.parameters)
        self.selector.keep_solution(self.steps)
        self.refresh_target()

    def play(self, batch: Batch, raw: Any, *, last: bool, epoch: int = 0) -> dict[str, Tensor]:
        """Take in a batch; once enough have come, step both players and return the loss terms."""
        self.pending.append(Pending(batch, raw if self.data.extra else None))
        self.waited += 1
        if self.waited < self.settings.accumulate_grad_batches and not last:
            return {}
        self.follow_freezing()
        self.objective = self._next_objective()
        seed = mix_seed(self.settings.seed, self.steps, self.ranks.rank)
        with seeded(seed, self.ranks.device) if self.stochastic else nullcontext():
            figures = self.step()
        if self.ranks.size > 1:
            self.ranks.first_of_each([b for net in self.networks for b in changing_buffers(net)])
        self._after_step(figures["loss"])
        for player in self.players:
            player.advance_schedulers("step", self.steps)
            if last:
                player.advance_schedulers("epoch", epoch + 1)
        if self.objective is self.with_transport:
            self.figures = figures
        return {**self.figures, "loss": figures["loss"]}

    def step(self) -> dict[str, Tensor]:
        """One iteration of the paper's algorithm: f descends O(f, h), and h ascends it."""
        pieces = self._pieces()
        self._alone = len(pieces) == 1
        parts = [self._evaluate(pending, index) for index, pending in enumerate(pieces)]
        if self.settings.adversary_first:
            return {**self._ascend(parts), **self._descend(parts)}
        return {**self._descend(parts), **self._ascend(parts)}

    def _pieces(self) -> list[Pending]:
        """Halve a large model's batches if each row goes through it twice, to keep their memory."""
        objective = self.objective
        doubles = objective is self.with_transport and not objective.one_sided
        if not (self.traits.max_rows and doubles and self.traits.laplacian == "antithetic"):
            return self.pending
        return [
            Pending(half, raw)
            for batch, raw in self.pending
            for half in batch.split(-(-len(batch) // 2))
        ]

    def _evaluate(self, pending: Pending, index: int) -> MicroBatch:
        dtype, seed = self.moment.caller.dtype, (self.settings.seed, self.steps, index)
        rows = self.design.convert(pending.batch, dtype)
        part = MicroBatch(
            rows=rows, phase=self.selector.phase, step=self.steps, seed=seed, raw=pending.raw
        )
        part.offset = self.terms.offset(part)
        if any(term.needs_slope for term in self.terms):
            part.shift = torch.zeros_like(rows.batch.t, dtype=dtype, requires_grad=True)
        # A batch that is alone in its step goes through each network once, for both players.
        with torch.set_grad_enabled(self._alone):
            return self.objective.evaluate(part)

    def _descend(self, parts: list[MicroBatch]) -> dict[str, Tensor]:
        least_squares = self.selector.phase == "control"
        means = self.model_player.step(self._model_passes(parts), least_squares=least_squares)
        self.terms.update(means)
        return {"loss": means["loss"]}

    def _ascend(self, parts: list[MicroBatch]) -> dict[str, Tensor]:
        figures: dict[str, Tensor] = {}
        for move in range(self.settings.adversary_steps if self.objective.adversary else 0):
            figures = self.adversary_player.step(self._adversary_sums(part, move) for part in parts)
        return figures

    def _model_passes(self, parts: list[MicroBatch]) -> Iterator[Sums]:
        """Yield the model's loss in parts. Each frees its graph before the next is built."""
        for part in parts:
            yield self._model_sums(part)
            psi, plain = part.psi.detach().total(), part.plain.detach()
            for loss in self.terms.losses(part, psi, plain, calls_model=True):
                yield Sums(loss, torch.zeros_like(loss), {"loss": loss})

    def _model_sums(self, part: MicroBatch) -> Sums:
        if not part.plain.requires_grad:
            self.objective.through_model(part)
        psi, weight = part.psi.total(), part.rows.weight
        losses = list(self.terms.losses(part, psi, part.plain, calls_model=False))
        if self.objective.adversary:
            reuse = self._alone and not self.settings.adversary_first
            with torch.set_grad_enabled(reuse):
                h = self.objective.instrument(part, 0)
            part.h, part.instrument = h if reuse else None, h.value.detach()
            moments = self.objective.model_loss(part, h.detach()).to(weight) @ weight
            losses.append(self.terms.moment_weight(part.phase) * moments)
        loss = sum(losses[1:], losses[0])
        return Sums(loss, weight.sum(), {"loss": loss, **self.terms.sums(part, psi)})

    def _adversary_sums(self, part: MicroBatch, move: int) -> Sums:
        h = self.objective.instrument(part, move) if part.h is None else part.h
        part.h, weight = None, part.rows.weight
        figures = self.objective.adversary_terms(part, h)
        sums = {name: term.to(weight) @ weight for name, term in figures.items()}
        loss = sums["transport_penalty"] + sums["norm_penalty"] - sums["moment"]
        return Sums(loss, weight.sum(), sums)

    def _next_objective(self) -> Objective:
        """Return O with the transport terms on a random share of the steps, and else without."""
        if not self.steps or not mix_seed(self.settings.seed, self.steps) % self.period:
            return self.with_transport
        if self.selector.phase == "control" and self.steps > 25:
            # While the control function leads, the adversary only keeps up.
            return replace(self.without_transport, adversary=None)
        return self.without_transport

    def _after_step(self, loss: Tensor) -> None:
        if scaling := self.model_player.scaling:
            scaling.update()
        self.losses += loss * 0
        self.weights.update_average(self.steps - self.selector.stopping.started_at)
        self.steps, self.pending, self.waited = self.steps + 1, [], 0

    @torch.no_grad()
    def _size(self) -> Tensor:
        """Return a figure that changes with any weight."""
        return torch.stack([p.to(self.ranks.device).sum(dtype=torch.float64) for p in self.watched])

    def check_if_due(self) -> None:
        if self.selector.is_due(self.steps):
            stopping = self.selector.stopping
            stopping.has_moved = stopping.has_moved or not self._size().equal(self._first_size)
            stopping.follow_rate(self.model_player.scheduled_rate(), self.steps)
            if (score := self.check()) is not None:
                for player in self.players:
                    player.report_score(score)

    def relative_rates(self) -> dict[int, float]:
        groups = self.model_player.optimizer.param_groups
        rates = [float(g.get("max_lr") or g.get("initial_lr") or g["lr"]) for g in groups]
        fastest = max(*rates, SCRATCH_RATE)
        pairs = zip(groups, rates, strict=True)
        return {id(p): rate / fastest for group, rate in pairs for p in group["params"]}

    def restart(self) -> None:
        for player in self.players:
            player.optimizer.state.clear()

    def converged(self) -> bool:
        return super().converged() and not self._never_moved()

    def _never_moved(self) -> bool:
        """A parametric model may have been solved by its warm start."""
        solved = self.traits.parametric and self.settings.warm_start
        return not solved and not self.selector.stopping.has_moved

    def unfinished(self) -> str:
        if self._never_moved() and self.selector.stopping.checked_at:
            return (
                f"The fit has not converged: {self.steps} steps never moved the model's weights. "
                "Check that the optimizer holds them, and that its rate is above zero."
            )
        return (
            f"The fit has not converged: it was still drifting when it ended after {self.steps} "
            "steps. Raise max_epochs or max_steps, or set neither, so that it stops by itself."
        )

    def _groups(self) -> list[list[int]]:
        """Return the positions of the parameters in each group of the model's optimizer."""
        places = {id(p): index for index, p in enumerate(self.watched)}
        groups = self.model_player.optimizer.param_groups
        return [[places.get(id(p), -1) for p in group["params"]] for group in groups]

    def state_dict(self, *, together: bool = True) -> dict[str, Any]:
        waiting = self.pending if together or self.ranks.size == 1 else []
        batches = [pending.batch.as_mapping() for pending in waiting]
        raw = [pending.raw for pending in waiting if pending.raw is not None]
        return {
            **super().state_dict(),
            "usual_weights": [player.usual_weight.clone() for player in self.players],
            "pending": self.ranks.gather(batches) if batches else [],
            "raw": self.ranks.gather(raw if _is_plain(raw) else []) if raw else [],
            "groups": self._groups(),
            "waited": self.waited,
            # The Trainer saves the model's optimizer.
            "adversary": self.adversary_player.state_dict() if len(self.players) > 1 else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._first_size = self._size()
        for player, weight in zip(self.players, state["usual_weights"], strict=True):
            player.usual_weight.copy_(weight)
        if len(self.players) > 1 and state.get("adversary"):
            self.adversary_player.load_state_dict(state["adversary"])
        if "optimizer" in state:
            self.model_player.optimizer.load_state_dict(state["optimizer"])
        share = slice(self.ranks.rank, None, self.ranks.size)
        state = moved(
            {name: state.get(name, []) for name in ("pending", "raw", "waited")}, self.ranks.device
        )
        read = self.data.stream.reader.represent
        batches = [read(as_batch(columns)) for own in state["pending"][share] for columns in own]
        raw = [item for own in state["raw"][share] for item in own] or [None] * len(batches)
        self.pending = [Pending(*pair) for pair in zip(batches, raw, strict=True)]
        self.waited = state["waited"]
