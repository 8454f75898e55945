"""The min-max training loop."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.batch import Batch
from smm_lightning.fitting.adversary import Adversary
from smm_lightning.fitting.engine import Engine, Study
from smm_lightning.fitting.plan import MAX_TREATMENTS, Plan
from smm_lightning.fitting.player import Player
from smm_lightning.fitting.problem import Problem, probe_signs
from smm_lightning.fitting.scoring import Score
from smm_lightning.fitting.settings import GameSettings
from smm_lightning.functional import games
from smm_lightning.functional.derivatives import Smoothed, smooth
from smm_lightning.functional.linalg import regress
from smm_lightning.functional.objectives import instrument_penalty
from smm_lightning.networks import mix_seed, seeded
from smm_lightning.optim import OptimisticAdam

# With a control variate, the model starts as a control-function fit: its loss has the extra term
# α·mean(ψ − Cc)²/2, and α halves every so many steps.
ANCHOR_HALF_LIFE = 500
# A network on wide treatments, such as images, starts with this much least squares instead. The
# adversary's signal alone is too coarse to teach it features.
WIDE_ANCHOR = 0.3
LR_HALF_LIFE = 1500
ADVERSARY_DECAY = 0.5
# The loss also has the term DAMPING·mean(f − f̃)²/2 while the first stage is recent. It calms the
# game's oscillation, and vanishes when the model stops moving.
DAMPING = 0.3
RECENT = 100
MIN_STEPS = 2000
PATIENCE = 1000
TERMS = ("moment", "transport_penalty", "norm_penalty")


@dataclass
class _Rows:
    """One micro-batch, with what both players need of it."""

    batch: Batch
    index: int
    weight: Tensor
    total: Tensor
    z: Tensor
    x: Tensor | None
    controls: Tensor
    psi: Smoothed
    first_psi: Tensor
    metric: Tensor | None
    h: Smoothed | None = None


def default_optimizer(
    parameters: list[Tensor],
    settings: GameSettings,
    plan: Plan,
    coordinates: Tensor | None,
    *,
    adversary: bool,
    scheduled: bool,
) -> OptimisticAdam:
    """Return a player's optimistic Adam; `coordinates` precondition a parametric model."""
    parametric = plan.adversary_parametric if adversary else plan.parametric
    decay = ADVERSARY_DECAY if adversary and settings.weight_decay else settings.weight_decay
    # Decay must fade as data accumulates, or it would bias a fit on millions of rows.
    decay *= min(1.0, (5000 / plan.rows) ** 0.5)
    # From a warm start, two parametric players have only noise left to remove.
    polishing = plan.parametric and plan.adversary_parametric and settings.warm_start
    half_life = LR_HALF_LIFE / (10 if polishing else 1)
    return OptimisticAdam(
        parameters,
        settings.adversary_lr if adversary else settings.lr,
        betas=settings.betas,
        weight_decay=0.0 if parametric else decay,
        half_life=half_life if settings.adapt_lr and not scheduled else None,
        scale_by_width=settings.adapt_lr,
        preconditioner=coordinates if settings.adapt_lr and not adversary else None,
    )


def scored_rows(problem: Problem, study: Study) -> Batch | None:
    """Return the rows on which a game's candidates are compared, if they need comparing.

    A network can overfit, so it is scored on held-out rows. A parametric model cannot, but a
    network adversary can, and then drags it toward least squares; the leave-one-out score on the
    training rows shows that. If neither can overfit, the long-run average is the estimate.
    """
    plan = problem.plan
    if not plan.parametric:
        return (study.validation or study.train).rows
    fixed = plan.adversary_parametric or problem.settings.objective == "least_squares"
    return None if fixed or not study.train.complete else study.train.rows


class Game(Engine):
    """Alternates steps of the adversary and of the model."""

    def __init__(
        self,
        problem: Problem,
        study: Study,
        settings: GameSettings,
        adversary: Adversary | None,
        players: list[Player],
        autocast: torch.dtype | None,
    ) -> None:
        recency = 3.0 if problem.plan.parametric else 20.0
        super().__init__(
            problem, study, recency if settings.average else None, scored_rows(problem, study)
        )
        self.settings, self.adversary, self.players = settings, adversary, players
        self.live = problem.calling(replace(problem.caller, autocast=autocast))
        self.frozen.caller.autocast = autocast
        self.pending: list[Batch] = []
        self.waited = self.reviewed = 0
        wide = len(self.plan.units.t_mean) > MAX_TREATMENTS and not self.plan.parametric
        wide_anchor = WIDE_ANCHOR if wide and settings.refined and settings.warm_start else 0.0
        self.first_anchor = 1.0 if self.plan.control_variate else wide_anchor
        self.term_signs = self.losses.new_tensor([-1, 1, 1])
        self.interval = max(25, len(self.scorer.rows) // 64 if self.scorer else 0)
        rows = study.train.rows
        controls = self.plan.controls(rows, self.plan.units.instruments(rows))
        coefficients = regress(problem.evaluate(rows), controls, rows.shares())
        self.coefficients = coefficients.to(problem.caller.dtype)
        if self.plan.parametric and self.scorer and settings.warm_start:
            self.review()

    def _signs(self, index: int, *stream: int) -> Any:
        return probe_signs(mix_seed(self.settings.seed, self.steps, index, *stream), self.ranks)

    def _moment(self, batch: Batch, index: int, controls: Tensor) -> Smoothed:
        psi = self.live.smoothed(batch, self._signs(index))
        if not controls.shape[1]:
            return psi
        return psi._replace(value=torch.addmm(psi.value, controls, self.coefficients, alpha=-1))

    def _evaluate(self, batch: Batch, index: int, *, for_model: bool) -> _Rows:
        dtype, objective = self.live.caller.dtype, self.settings.objective
        u = self.plan.units.instruments(batch)
        z, x = self.adversary.inputs(batch, u) if self.adversary else (u, None)
        controls = self.plan.controls(batch, u).to(dtype)
        with torch.set_grad_enabled(for_model):
            psi = self._moment(batch, index, controls)
        first_psi, metric = psi.value, None
        if objective == "smm":
            first_psi, metric = self.frozen.metric(batch)
        elif objective == "smm_cue":
            first_psi, metric = self.live.metric(batch)
        elif objective == "deepgmm":
            metric = games.outer(self.frozen.residual(batch)) / 2
        weight = batch.weights().to(dtype)
        if batch.weight is not None:
            weight = weight / self.plan.units.mean_weight
        return _Rows(
            batch,
            index,
            weight,
            weight.sum(0, keepdim=True),
            z,
            x,
            controls,
            psi,
            first_psi,
            metric,
        )

    def _instrument(self, rows: _Rows, turn: int) -> Smoothed:
        assert self.adversary is not None
        return smooth(
            self.adversary,
            [rows.z, rows.x],
            [self.adversary.step, None],
            self.plan.adversary_laplacian,
            num_probes=self.settings.num_probes,
            signs=self._signs(rows.index, turn),
            stochastic=self.plan.stochastic,
        )

    def _moment_term(self, psi: Smoothed, h: Smoothed) -> Tensor:
        moment = games.moment_term(psi, h)
        return games.exponential_tilt(moment) if self.settings.objective == "fgel" else moment

    def _penalty(self, rows: _Rows, h: Tensor) -> Tensor:
        """Return the penalty that the first stage puts on h, per row."""
        if rows.metric is None:
            return torch.zeros_like(rows.weight)
        penalty = games.quadratic_penalty(rows.metric, h)
        if self.adversary and (step := self.adversary.step):
            return penalty + instrument_penalty(
                self.adversary, rows.first_psi, rows.z, rows.x, step
            )
        return penalty

    def _adversary_losses(self, parts: list[_Rows], turn: int) -> Iterator[tuple[Tensor, Tensor]]:
        for rows in parts:
            # Alone in its step, a batch has been through the adversary already.
            h = rows.h if rows.h and not turn else self._instrument(rows, turn)
            terms = [
                self._moment_term(rows.psi.detach(), h),
                self._penalty(rows, h.value),
                games.norm_penalty(h.value, self.settings.reg),
            ]
            sums = torch.stack(terms).to(rows.weight) @ rows.weight
            yield sums @ self.term_signs, torch.cat([sums, rows.total])

    def _model_loss(self, rows: _Rows) -> Tensor:
        """Return the terms of the objective that depend on the model, per row."""
        if self.adversary is None:
            return rows.psi.total().square().sum(1) / 2
        reuse = len(self.pending) == 1 and not self.settings.adversary_first
        with torch.set_grad_enabled(reuse):
            h = self._instrument(rows, 0)
        rows.h = h if reuse else None
        loss = self._moment_term(rows.psi, h.detach())
        if self.settings.objective == "smm_cue":
            first_psi, metric = self.live.metric(rows.batch, create_graph=True)
            rows.first_psi, rows.metric = first_psi, metric
            loss = loss - self._penalty(rows, h.value.detach())
            rows.first_psi, rows.metric = first_psi.detach(), metric.detach()
        return loss

    def _model_losses(self, parts: list[_Rows]) -> Iterator[tuple[Tensor, Tensor]]:
        unit = 2 * (self.settings.reg + self.settings.epsilon)
        anchor, damping = self.anchor() / unit, self._damping() / unit
        for rows in parts:
            if not rows.psi.value.requires_grad:
                rows.psi = self._moment(rows.batch, rows.index, rows.controls)
            loss, psi = self._model_loss(rows), rows.psi.total()
            if anchor:
                loss = loss.add(psi.square().sum(1), alpha=anchor)
            if damping:
                old = torch.addmm(rows.first_psi, rows.controls, self.coefficients, alpha=-1)
                loss = loss.add((rows.psi.value - old).square().sum(1), alpha=damping)
            loss = loss.to(rows.weight) @ rows.weight
            misfit = rows.controls.T @ (rows.weight[:, None] * psi.detach())
            yield loss, torch.cat([loss[None], misfit.flatten(), rows.total])

    def _step_adversary(self, parts: list[_Rows]) -> dict[str, Tensor]:
        logs = {}
        for turn in range(self.settings.adversary_steps if self.adversary else 0):
            terms = self.players[1].step(self._adversary_losses(parts, turn))
            logs = dict(zip(TERMS, terms.unbind(), strict=False))
        return logs

    def _damping(self) -> float:
        applies = self.settings.objective == "smm" and self.settings.adapt_lr
        recent = self.steps - self.refreshed <= RECENT
        return DAMPING if applies and recent and not self.plan.parametric else 0.0

    def anchor(self) -> float:
        """Return α, the weight of the control-function loss."""
        halvings = self.steps / ANCHOR_HALF_LIFE
        # A remnant that shrinks with the data holds the directions that the instruments cannot see.
        floor = min(0.01, 3 / self.plan.rows**0.5) if self.plan.control_variate else 0.0
        return max(self.first_anchor * 0.5**halvings if halvings < 12 else 0.0, floor)

    def play(self, batch: Batch, *, last: bool) -> dict[str, Tensor]:
        """Take in a batch; once enough have come, step both players and return the loss terms."""
        self.pending.append(batch)
        self.waited += 1
        if self.waited < self.settings.accumulate_grad_batches and not last:
            return {}
        seed = mix_seed(self.settings.seed, self.steps, self.ranks.rank)
        with seeded(seed, self.ranks.device) if self.plan.stochastic else nullcontext():
            # A single batch goes through the model once, and serves both players.
            alone = len(self.pending) == 1
            parts = [self._evaluate(b, i, for_model=alone) for i, b in enumerate(self.pending)]
            if self.settings.adversary_first:
                logs = self._step_adversary(parts)
                means = self.players[0].step(self._model_losses(parts))
            else:
                means = self.players[0].step(self._model_losses(parts))
                logs = self._step_adversary(parts)
        if scaling := self.players[0].scaling:
            scaling.update()
        if len(self.coefficients):
            # The controls are white, so this rate is stable for every batch.
            rate = 1 / (10 + len(self.coefficients))
            self.coefficients.add_(means[1:-1].view_as(self.coefficients), alpha=rate)
        self.losses += means[0] * 0
        self.tracker.update_average(self.steps)
        self.steps, self.pending, self.waited = self.steps + 1, [], 0
        if last or self.settings.scheduler_interval == "step":
            for player in self.players:
                player.step_scheduler()
        return {"loss": means[0], **logs}

    def review_if_due(self) -> None:
        # A short fit needs candidates too, however costly the scoring.
        if self.steps - self.reviewed >= min(self.interval, max(25, self.steps // 8)):
            self.reviewed = self.steps
            score: Score | None = self.review()
            for player in self.players if score else ():
                player.step_scheduler(score and score.value)

    def _settled(self, quiet: float, errors: float) -> bool:
        """Whether the last `quiet` steps brought no progress, or moved by under `errors`."""
        if self.scorer:
            return self.steps - self.tracker.progress_at >= quiet
        assert self.plan.precision is not None
        return self.tracker.drift(self.steps - quiet, self.plan.precision) < errors

    def converged(self) -> bool:
        faded = self.anchor() < (0.2 if self.plan.control_variate else 0.02)
        return faded and self._settled(max(100, self.steps / 5), 0.5)

    def done(self) -> bool:
        if self.steps < MIN_STEPS or self.steps != self.reviewed:
            return False
        return self._settled(max(PATIENCE, self.steps / 3), 0.15)

    def unfinished(self) -> str:
        return (
            f"The fit has not converged: it was still drifting when it ended after {self.steps} "
            "steps. Raise max_epochs or max_steps, or set neither, so that it stops by itself."
        )

    def state_dict(self) -> dict[str, Any]:
        pending = [batch.columns() for batch in self.pending]
        return {
            **super().state_dict(),
            "coefficients": self.coefficients.clone(),
            "usual_weights": [player.usual_weight.clone() for player in self.players],
            "pending": self.ranks.gather(pending) if pending else [],
            "waited": self.waited,
            "reviewed": self.reviewed,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.coefficients = state["coefficients"].to(self.coefficients).clone()
        for player, weight in zip(self.players, state["usual_weights"], strict=True):
            player.usual_weight.copy_(weight)
        own = state["pending"][self.ranks.rank :: self.ranks.size]
        self.pending = [Batch(**columns) for batches in own for columns in batches]
        self.waited, self.reviewed = state["waited"], state["reviewed"]
