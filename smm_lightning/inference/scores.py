"""Each row's debiased score of some average effects, shifted so that they average to those."""

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.headline import Effects


class Scores:
    """Scores of the `effects`, one column each. `warnings` are the reasons not to trust them."""

    def __init__(self, analysis: Analysis, effects: list[Effects]) -> None:
        self.analysis, self.effects = analysis, effects
        self.scorers = [analysis.scorer(e.query) for e in effects]
        self.estimate, self.warnings = analysis.answer_all(effects, 0.95)
        self.names = [name for e in effects for name in e.names]
        # Those of the analysis's `all_rows` that have scores.
        self.picks = analysis.in_averages
        self.rows = analysis.all_rows[self.picks]

    def _of(self, part: Sample, rows: Batch) -> Tensor:
        pairs = zip(self.scorers, self.effects, strict=True)
        return torch.cat([score(part, rows)[:, e.places] for score, e in pairs], 1)

    def of_sample(self) -> Tensor:
        """Return those of the `rows`."""
        parts = self.analysis.parts
        scores = torch.cat([self._of(p, rows) for p in parts for rows in p.rows.split(2**13)])
        scores = scores[self.picks]
        return scores + self.estimate.value - self.rows.shares() @ scores

    def in_order(self) -> Tensor:
        """Return those of all the user's rows, and NaN for any that are not averaged."""
        value, total = self.estimate.value, self.analysis.parts[0].length
        scores, weight = value.new_full((total, len(value)), torch.nan), value.new_zeros(total)
        for part in self.analysis.parts:
            for rows, places in part.placed_blocks():
                picks = self.analysis.averaged(rows)
                scores[places[picks]] = self._of(part, rows)[picks]
                weight[places[picks]] = rows.weights().double()[picks]
        return scores + value - weight @ scores.nan_to_num() / weight.sum()
