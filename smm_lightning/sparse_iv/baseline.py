"""The function that a network is shrunk toward: the sparse regression, and trees for its level."""

from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.folds import FOLDS
from smm_lightning.regression.boosting import grow_trees
from smm_lightning.regression.trees import Trees
from smm_lightning.sparse_iv.search import Regression
from smm_lightning.sparse_iv.terms import Variables, has_role, is_causal, is_line


@dataclass
class Baseline:
    """A regression, trees on x for what it leaves, and the mean square of what both leave."""

    regression: Regression
    trees: Trees | None
    noise: Tensor

    @classmethod
    def of(cls, regression: Regression) -> "Baseline":
        dictionary, trees = regression.dictionary, None
        residual, x = dictionary.y - regression(dictionary.sample), dictionary.sample["x"]
        if dictionary.nuisances.level.any() and (
            trees := grow_trees(x, residual, dictionary.sampling)
        ):
            residual = residual - trees(x, dictionary.sampling.folds)
        return cls(regression, trees, dictionary.weight @ residual.square().mean(1))

    def at(self, batches: list[Batch], inputs: Variables | None = None) -> Tensor:
        """Return f on batches of new rows with the same x, whose `inputs` may be known."""
        f, dictionary = self.regression.only(is_causal), self.regression.dictionary
        in_t, inputs = (
            f.only(lambda term: has_role(term, "t")),
            inputs or dictionary.inputs(batches[0]),
        )
        level = f.only(lambda term: not has_role(term, "t"))(inputs)
        if self.trees:
            # The rows take turns among the folds, which costs less than the mean of all.
            turns = torch.arange(len(level), device=level.device) % FOLDS
            level = level + self.trees(inputs["x"], turns)
        return level + torch.stack([in_t(dictionary.with_treatment(inputs, b)) for b in batches])

    def variance(self, batches: list[Batch], inputs: Variables) -> Tensor:
        """Return that of its curves in t there."""
        curves = self.regression.only(lambda term: has_role(term, "t") and not is_line(term))
        dictionary = curves.dictionary
        errors = torch.stack([curves.errors(dictionary.with_treatment(inputs, b)) for b in batches])
        if inputs["x"].shape[1]:
            errors = errors - curves.errors(dictionary.at_usual(inputs, batches[0]))
        return self.noise * errors.square().sum(2, keepdim=True)
