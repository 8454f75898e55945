"""Finding the covariates at which the instrument does not move the treatment."""

from typing import Any

import torch
from torch import Tensor

from smm_lightning.inference.debiased import Debiased
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import running_sum
from smm_lightning.maths.seeds import seeded
from smm_lightning.nuisance.learner import Learner

# Rows are unmoved if z explains nothing of their t, or under the first share of what it usually
# does, and if they are enough to rule out the second share.
NEGLIGIBLE, RULED_OUT = 0.005, 0.05
# A subgroup's average is not identified if this share of its rows is unmoved.
MAX_SHARE = 0.05


class Compliance:
    """Ranks rows by how far z moves μ, and checks that on their own t."""

    def __init__(self, debiased: Debiased) -> None:
        rows = debiased.rows
        self.sieve = debiased.sieve
        self.inflation = debiased.design.design_effect
        assert debiased.covariates is not None
        usual, self.weight = debiased.covariates[:, : debiased.means.shape[1]], rows.shares()
        pull, columns = rows.panel.within(debiased.means - usual), self.sieve.columns(rows.x)
        self.explained = pull * rows.panel.within(debiased.design.units.treatments(rows) - usual)
        few = spread(torch.arange(len(rows), device=columns.device), 2**13)
        # A cluster's own z says nothing about how far z can move others with its x.
        sampling = debiased.design.sampling(rows[few])
        with seeded(0, columns.device):
            self.pull = Learner().fit(columns[few], pull[few].abs(), sampling)[0]
        self.ranks = self.pull(columns)
        self.margin = 2 * (self.inflation * self.weight.square() @ self.explained.square()).sqrt()
        self.limits = self._limits(self.weight > 0)
        self.unmoved = (self.ranks <= self.limits).any(1)

    def _limits(self, picks: Tensor) -> Tensor:
        """Return, for each treatment, the highest rank up to which the picked rows are unmoved."""
        ranks, order = self.ranks[picks].sort(0)
        weight = self.weight[picks][order]
        values, total = weight * self.explained[picks].gather(0, order), running_sum(weight)
        mean, usual = running_sum(values) / total, self.weight @ self.explained
        margin = 2 * (self.inflation * running_sum(values.square())).sqrt() / total
        unmoved = (mean < margin.maximum(NEGLIGIBLE * usual)) & (mean + margin < RULED_OUT * usual)
        # If z hardly moves any row, it is weak, and none stands out.
        unmoved &= usual > 2 * self.margin
        # A handful of rows can show no noise by chance, and equal ranks cannot be told apart.
        unmoved[:30] = False
        unmoved[:-1] &= ranks.diff(dim=0) > 0
        return ranks.where(unmoved, -torch.inf).amax(0)

    def unmoved_at(self, x: Any) -> Tensor:
        return (self.pull(self.sieve.columns(x)) <= self.limits).any(1)

    def is_unmoved(self, picks: Tensor) -> bool:
        """Whether a notable share of the picked rows is, by their own t too."""
        unmoved = (self.ranks <= self.limits.maximum(self._limits(picks))).any(1)
        return bool(self.weight[picks & unmoved].sum() >= MAX_SHARE * self.weight[picks].sum())


UNMOVED = (
    "The instrument does not move the treatment at some of these rows: they have no compliers, or "
    "all the same z. The data say nothing of their effect, so its interval has no bounds. "
    "Summary.identified marks the other rows."
)
NO_VARIATION = (
    "The covariates determine the instrument, as a cutoff in a running variable does, so it does "
    "not vary given x. The effect then rests on how smooth the model is in x, and its intervals "
    "can miss. For a regression discontinuity, keep the rows near the cutoff, give x as the "
    "distance from it and that distance times z, and fit an nn.Linear by "
    'KernelSMMLitModule(kernel="linear"). If groups of rows share both z and x, name them with '
    "cluster=."
)
