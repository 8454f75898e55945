"""The function that a network is shrunk toward: the sparse regression, and trees for its level."""

from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.folds import FOLDS
from smm_lightning.regression.boosting import grow_trees
from smm_lightning.regression.trees import Trees
from smm_lightning.sparse_iv.search import Regression
from smm_lightning.sparse_iv.terms import has_role, is_causal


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

    def at(self, batches: list[Batch]) -> Tensor:
        """Return f on batches of new rows with the same x."""
        f, dictionary = self.regression.only(is_causal), self.regression.dictionary
        inputs, in_t = dictionary.inputs(batches[0]), f.only(lambda term: has_role(term, "t"))
        level = f.only(lambda term: not has_role(term, "t"))(inputs)
        if self.trees:
            # The rows take turns among the folds, which costs less than the mean of all.
            turns = torch.arange(len(level), device=level.device) % FOLDS
            level = level + self.trees(inputs["x"], turns)
        return level + torch.stack([in_t(dictionary.with_treatment(inputs, b)) for b in batches])
