"""How well a fit ranks effects, on rows that it has not learnt from (Yadlowsky et al., 2021)."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.influence import Influence
from smm_lightning.inference.projection import Scores, regress_scores
from smm_lightning.inference.query import evaluate
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import running_sum, with_constant
from smm_lightning.maths.variance import cluster_sums, numbered

# The shares of the rows at which the curve is given.
SHARES = torch.linspace(0.05, 1, 20, dtype=torch.float64)
# Predicted effects that differ by less than this share of the predictions' size are tied.
TIED = 1e-5


@dataclass(repr=False)
class Targeting:
    """What `Summary.targeting` returns. Its intervals hold 95%.

    Attributes:
        rate: The rank-weighted average effect (AUTOC): how far the mean effect of the rows that
            rank highest is above that of all, averaged over where the line is drawn. It is zero
            for a ranking by chance.
        calibration: The slope of the true effects on the predicted ones. It is one if their
            differences are right, and less if they are overdone.
        qini: The gain for each row of the data from treating the top `shares`, with a uniform band.
        shares: Those shares.
        name: That of the effect.
        rows: How many held-out rows all this is of.
    """

    rate: Estimate
    calibration: Estimate
    qini: Estimate
    shares: Tensor
    name: str
    rows: int

    def to_frame(self) -> Any:
        """Return the Qini curve as a pandas frame, by the share that is treated."""
        frame = self.qini.to_frame([round(share, 2) for share in self.shares.tolist()])
        return frame.rename_axis("share")

    def __repr__(self) -> str:
        verdict = "ranks" if self.rate.low > 0 else "is not shown to rank"
        return (
            f"On {self.rows:,} held-out rows, the fit {verdict} effects better than chance.\n"
            f"Rank-weighted average effect: {self.rate}\nCalibration: {self.calibration}"
        )


def _predicted(scores: Scores, rows: Batch) -> Tensor:
    """A slope is taken at treatments that all rows share, as a row's own holds its confounding."""
    ((query, places, _),), caller = scores.effects, scores.analysis.moment.caller
    points = spread(rows.t.sort(0).values, 7)[1:-1] if query.t is None else rows.t[:1]
    copies = [replace(rows, t=point.expand_as(rows.t)) for point in points]
    effects = [evaluate(query, caller, query.batches(own)[0])[:, places[0]] for own in copies]
    return torch.stack(effects).mean(0)


def _spans(predicted: Tensor, shares: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the share of the rows that rank above each, without and with its ties."""
    ordered, order = predicted.sort(descending=True)
    is_new = torch.cat([ordered[:1] > torch.inf, -ordered.diff() > tolerance])
    ranks = numbered(is_new.long().cumsum(0))[1][order.argsort()]
    sizes = cluster_sums(shares, ranks)
    below = running_sum(sizes)
    return (below - sizes).clamp_min(0)[ranks], below[ranks]


def _means(values: Tensor, rows: Batch, *, textbook: bool) -> Influence:
    ones = torch.ones_like(values[:, :1])
    means, noise, pulls = regress_scores(values, ones, rows, textbook=textbook)
    return Influence(means[0], noise.spread(pulls), noise.covariance(pulls))


def targeting(scores: Scores) -> Targeting:
    analysis = scores.analysis
    if len(scores.names) > 1:
        raise ValueError(f"targeting ranks one effect, and this fit has {scores.names}.")
    if analysis.rows.x is None:
        raise ValueError("targeting ranks rows by their covariates, and this fit has none.")
    held_out, textbook = analysis.held_out()[scores.picks], analysis.textbook
    rows, values = scores.rows[held_out], scores.of_sample()[held_out]
    predicted, shares = _predicted(scores, rows), rows.shares()
    tolerance = TIED * analysis.moment.predict(rows).abs().max() / analysis.design.units.t_scale[0]
    is_flat = predicted.max() - predicted.min() <= tolerance
    above, up_to = _spans(predicted, shares, tolerance if is_flat else 0 * tolerance)

    # A row counts as often as it is among the top: −log(rank) − 1, averaged over its ties.
    weights = (above.xlogy(above) - up_to.xlogy(up_to)) / (up_to - above)
    centred = values - shares @ values
    rate = _means(weights[:, None] * centred, rows, textbook=textbook)
    grid = SHARES.to(shares)
    treated = ((grid - above[:, None]) / (up_to - above)[:, None]).clamp(0, 1)
    qini = _means(treated * values, rows, textbook=textbook)
    design = with_constant((predicted - shares @ predicted)[:, None] * ~is_flat)
    slopes, noise, pulls = regress_scores(values, design, rows, textbook=textbook)
    calibration = Influence(
        slopes[:, 0], noise.spread(pulls), unidentified=torch.stack([is_flat] * 2)
    )
    return Targeting(
        replace(rate, covariance=None).estimate(0.95).pick(0),
        calibration.estimate(0.95).pick(1),
        qini.estimate(0.95),
        grid,
        scores.names[0],
        len(rows),
    )
