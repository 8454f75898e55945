"""The min-max training loop."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from smm_lightning.data.batch import Batch, as_batch
from smm_lightning.maths.derivatives import Smoothed
from smm_lightning.maths.seeds import mix_seed, seeded
from smm_lightning.preparation.adversary import Adversary
from smm_lightning.preparation.fit_data import FitData
from smm_lightning.preparation.moment import ModelMoment
from smm_lightning.preparation.plan import Rows
from smm_lightning.training.additions import Anchor, Controls, Damping, OwnGradient
from smm_lightning.training.loop import Loop
from smm_lightning.training.objective import TERMS, Objective, Turn
from smm_lightning.training.player import Player
from smm_lightning.training.stopping import has_converged, is_done


def scored_rows(moment: ModelMoment, data: FitData) -> Batch | None:
    """Return the rows on which a game's candidates are compared, if they need comparing.

    A network can overfit, so it is scored on held-out rows. A parametric model cannot, but a
    network adversary can, and then drags it toward least squares; the leave-one-out score on the
    training rows shows that. If neither can overfit, the long-run average is the estimate.
    """
    plan = moment.plan
    if not plan.parametric:
        return (data.validation or data.train).rows
    fixed = plan.adversary_parametric or data.extra or not moment.settings.estimator.instrumented
    return None if fixed or not data.train.complete else data.train.rows


def _is_plain(batches: Any) -> bool:
    """Whether a checkpoint can hold these and still load with weights_only=True."""
    return all(isinstance(leaf, Tensor | str | int | float) for leaf in tree_leaves(batches))


class Game(Loop):
    """Alternates steps of the model and of the adversary."""

    # Unlike L-BFGS, the game goes on improving in faint directions after the score cannot tell.
    tick, tolerance = 100, 1.0

    def __init__(
        self,
        moment: ModelMoment,
        data: FitData,
        adversary: Adversary | None,
        players: list[Player],
        autocast: torch.dtype | None,
    ) -> None:
        self.settings = settings = players[0].settings
        recency = 3.0 if moment.plan.parametric else 20.0
        super().__init__(
            moment, data, recency if settings.average else None, scored_rows(moment, data)
        )
        self.players, self.frozen.caller.autocast = players, autocast
        live = moment.calling(replace(moment.caller, autocast=autocast))
        self.period = period = moment.transport_period
        self.full = Objective(
            live.stretched(period), self.frozen.stretched(period), adversary, self.ranks
        )
        self.light = Objective(live.stretched(0), None, adversary, self.ranks)
        self.objective, self.terms = self.full, dict[str, Tensor]()
        self.controls = Controls(moment, data.train.rows)
        self.anchor = Anchor(self.plan, settings, self.course)
        self.damping = Damping(self.plan, settings)
        self.own = (
            OwnGradient(live, self.frozen, adversary, data)
            if self.course and adversary and settings.own_gradient
            else None
        )
        self.pending: list[Batch] = []
        # The loader's own form of those batches, if there is an extra loss.
        self.raw: list[Any] = []
        self.buffers = list(self.model.buffers()) if self.ranks.size > 1 else []
        self.waited = self.reviewed = self.restarted = 0
        self.term_signs = self.losses.new_tensor([-1, 1, 1])
        self.interval = max(25, len(self.scorer.rows) // 64 if self.scorer else 0)
        if self.plan.parametric and self.scorer and settings.warm_start:
            self.review()

    def step(self, batches: list[Batch]) -> dict[str, Tensor]:
        """One round of the paper's algorithm: f descends O(f, h), and h ascends it."""
        turns = [self._turn(batch, index) for index, batch in enumerate(batches)]
        terms = {}
        moves = [self._descend, self._ascend]
        for move in reversed(moves) if self.settings.adversary_first else moves:
            terms.update(move(turns))
        return terms

    def _next_objective(self) -> Objective:
        """Return O with the transport terms on a random share of the steps, and else without."""
        if not self.steps or not mix_seed(self.settings.seed, self.steps) % self.period:
            return self.full
        # While the control function leads, the adversary only keeps up.
        return (
            replace(self.light, adversary=None)
            if self._controlling() and self.steps > 25
            else self.light
        )

    def _descend(self, turns: list[Turn]) -> dict[str, Tensor]:
        means = self.players[0].step(map(self._model_loss, turns))
        self._misfit = means[1:-1]
        return {"loss": means[0]}

    def _ascend(self, turns: list[Turn]) -> dict[str, Tensor]:
        terms = {}
        for move in range(self.settings.adversary_steps if self.objective.adversary else 0):
            means = self.players[1].step(self._adversary_loss(turn, move) for turn in turns)
            terms = dict(zip(TERMS, means.unbind(), strict=False))
        return terms

    def _psi(self, rows: Rows, seed: tuple[int, ...], offset: Tensor | None) -> Smoothed:
        psi = self.objective.smoothed(rows, seed)
        return psi if offset is None else psi._replace(value=psi.value - offset)

    def _controlling(self) -> bool:
        return self.course is not None and self.course.phase == "control"

    def _turn(self, batch: Batch, index: int) -> Turn:
        rows = self.plan.convert(batch, self.moment.caller.dtype)
        seed = (self.settings.seed, self.steps, index)
        offset, control = self.controls(rows), self.anchor.control(rows)
        if control is not None and self._controlling():
            # The adversary sees the moment as it is only once the control function is under test.
            offset, control = control if offset is None else offset + control, None
        # A batch that is alone in its step goes through each network once, for both players.
        with torch.set_grad_enabled(len(self.pending) == 1):
            turn = self.objective.turn(rows, seed, self._psi(rows, seed, offset))
        turn.offset, turn.control = offset, control
        return turn

    def _with_additions(self, loss: Tensor, turn: Turn) -> Tensor:
        unit = 2 * (self.settings.reg + self.settings.epsilon)
        if self.own and not self._controlling():
            loss = loss.lerp(self.own.loss(turn), self.own.share)
        if share := self.anchor.weight(self.steps):
            gap = turn.psi.total() if turn.control is None else turn.psi.total() - turn.control
            loss = loss.add(gap.square().sum(1), alpha=share / unit)
        if turn.metric is not None and (share := self.damping.weight(self.steps - self.refreshed)):
            old = turn.first_psi if turn.offset is None else turn.first_psi - turn.offset
            loss = loss.add((turn.psi.value - old).square().sum(1), alpha=share / unit)
        return loss

    def _adversary_loss(self, turn: Turn, move: int) -> tuple[Tensor, Tensor]:
        h, weight = turn.h or self.objective.instrument(turn, move), turn.rows.weight
        turn.h = None
        sums = torch.stack(self.objective.adversary_terms(turn, h)).to(weight) @ weight
        return sums @ self.term_signs, torch.cat([sums, weight.sum(0, keepdim=True)])

    def _model_loss(self, turn: Turn) -> tuple[Tensor, Tensor]:
        settings, weight, h = self.settings, turn.rows.weight, None
        if not turn.psi.value.requires_grad:
            turn.psi = self._psi(turn.rows, turn.seed, turn.offset)
        if self.objective.adversary:
            reuse = len(self.pending) == 1 and not settings.adversary_first
            with torch.set_grad_enabled(reuse):
                h = self.objective.instrument(turn, 0)
            turn.h = h if reuse else None
        loss = self.objective.model_loss(turn, h and h.detach())
        if h is not None:
            loss = self._with_additions(loss, turn)
        elif self.course:
            loss = loss / (settings.reg + settings.epsilon)
        loss = loss.to(weight) @ weight
        if turn.seed[2] < len(self.raw):
            loss = loss + self.data.extra(self.raw[turn.seed[2]]) * weight.sum()
        misfit = [self.controls.misfit(turn)] if self.plan.covariates else []
        return loss, torch.cat([loss[None], *misfit, weight.sum(0, keepdim=True)])

    def play(self, batch: Batch, raw: Any, *, last: bool) -> dict[str, Tensor]:
        """Take in a batch; once enough have come, step both players and return the loss terms."""
        self.pending.append(batch)
        self.raw += [raw] if self.data.extra else []
        self.waited += 1
        if self.waited < self.settings.accumulate_grad_batches and not last:
            return {}
        self.follow_freezing()
        self.players[0].minimising = self._controlling()
        self.objective, versions = self._next_objective(), [b._version for b in self.buffers]
        seed = mix_seed(self.settings.seed, self.steps, self.ranks.rank)
        with seeded(seed, self.ranks.device) if self.plan.stochastic else nullcontext():
            terms = self.step(self.pending)
        for buffer, version in zip(self.buffers, versions, strict=True):
            if buffer._version != version:
                self.ranks.first(buffer)
        if scaling := self.players[0].scaling:
            scaling.update()
        if self.plan.covariates:
            self.controls.follow(self._misfit)
        self.losses += terms["loss"] * 0
        self.selection.update_average(self.steps - self.restarted)
        self.steps, self.pending, self.raw, self.waited = self.steps + 1, [], [], 0
        if last or self.settings.scheduler_interval == "step":
            for player in self.players:
                player.step_scheduler()
        if self.objective is self.full:
            self.terms = terms
        return {**self.terms, "loss": terms["loss"]}

    def review_if_due(self) -> None:
        # A short fit needs candidates too, however costly the scoring.
        least = 50 if self.course and not self._controlling() else 25
        if self.steps - self.reviewed >= max(least, min(self.interval, self.steps // 8)):
            self.reviewed, score = self.steps, self.review()
            if self.own:
                self.own.refresh()
            for player in () if score is None else self.players:
                player.step_scheduler(score)

    def restart(self) -> None:
        super().restart()
        self.restarted = self.steps
        for player in self.players:
            player.optimizer.state.clear()

    def converged(self) -> bool:
        return has_converged(self, self.anchor.weight(self.steps))

    def done(self) -> bool:
        return self.steps == self.reviewed and is_done(self)

    def unfinished(self) -> str:
        return (
            f"The fit has not converged: it was still drifting when it ended after {self.steps} "
            "steps. Raise max_epochs or max_steps, or set neither, so that it stops by itself."
        )

    def _groups(self) -> list[list[int]]:
        """Return the positions of the parameters in each group of the model's optimizer."""
        places = {id(p): index for index, p in enumerate(self.watched)}
        groups = self.players[0].optimizer.param_groups
        return [[places.get(id(p), -1) for p in group["params"]] for group in groups]

    def state_dict(self) -> dict[str, Any]:
        pending = [batch.as_mapping() for batch in self.pending]
        return {
            **super().state_dict(),
            "coefficients": self.controls.coefficients.clone(),
            "usual_weights": [player.usual_weight.clone() for player in self.players],
            "pending": self.ranks.gather(pending) if pending else [],
            "raw": self.ranks.gather(self.raw if _is_plain(self.raw) else []) if self.raw else [],
            "groups": self._groups(),
            "waited": self.waited,
            "reviewed": self.reviewed,
            "restarted": self.restarted,
            "own": self.own and [self.own.response, self.own.share],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.controls.coefficients.copy_(state["coefficients"])
        for player, weight in zip(self.players, state["usual_weights"], strict=True):
            player.usual_weight.copy_(weight)
        own = state["pending"][self.ranks.rank :: self.ranks.size]
        self.pending = [as_batch(columns) for batches in own for columns in batches]
        self.raw = [
            raw for own in state.get("raw", [])[self.ranks.rank :: self.ranks.size] for raw in own
        ]
        self.waited, self.reviewed = state["waited"], state["reviewed"]
        self.restarted = state["restarted"]
        if self.own and state["own"]:
            self.own.response, self.own.share = state["own"][0].to(self.losses), state["own"][1]
