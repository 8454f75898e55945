"""The function that a network starts from: the sparse regression, and trees for its level."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.folds import FOLDS
from smm_lightning.regression.boosting import grow_trees
from smm_lightning.regression.trees import Trees
from smm_lightning.sparse_iv.search import Regression
from smm_lightning.sparse_iv.terms import Term, has_role, is_causal


def _has_t(term: Term) -> bool:
    return has_role(term, "t")


@dataclass
class Baseline:
    """A regression, and trees on x for what it leaves."""

    regression: Regression
    trees: Trees | None

    @classmethod
    def of(cls, regression: Regression) -> "Baseline":
        dictionary, sample = regression.dictionary, regression.dictionary.sample
        if not dictionary.nuisances.level.any():
            return cls(regression, None)
        residual = dictionary.y - regression(sample)
        return cls(regression, grow_trees(sample["x"], residual, dictionary.sampling))

    @cached_property
    def _in_x(self) -> Regression:
        return self.regression.only(lambda term: is_causal(term) and not _has_t(term))

    @cached_property
    def _range(self) -> tuple[Tensor, Tensor]:
        return self._in_x(self.regression.dictionary.sample).aminmax(dim=0)

    def at(self, batches: list[Batch]) -> Tensor:
        """Return f on batches of new rows with the same x.

        The terms in x alone stay within their range on the sample. A product with a rare dummy
        rests on a few rows, and can be far off on any other that has it.
        """
        dictionary = self.regression.dictionary
        inputs, in_t = dictionary.inputs(batches[0]), self.regression.only(_has_t)
        level = self._in_x(inputs).clamp(*self._range)
        if self.trees:
            # The rows take turns among the folds, which costs less than the mean of all.
            turns = torch.arange(len(level), device=level.device) % FOLDS
            level = level + self.trees(inputs["x"], turns)
        return level + torch.stack([in_t(dictionary.with_treatment(inputs, b)) for b in batches])
