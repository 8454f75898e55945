"""Clusters that are too few, or that were not declared."""

import torch

from smm_lightning.diagnostics.evidence import Evidence
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.linalg import (
    flat,
)
from smm_lightning.maths.variance import cluster_sums, design_effect
from smm_lightning.regression.features import soft_steps

# Undeclared groups are reported from this design effect on, if it is this many errors above one.
NOTABLE, ERRORS = 1.5, 4.0
FEW_CLUSTERS = 30


def few_clusters(evidence: Evidence) -> str | None:
    if evidence.rows.cluster is None:
        return None
    count = min(len(labels.unique()) for labels in flat(evidence.rows.cluster).T)
    if count >= FEW_CLUSTERS:
        return None
    return f"With only {count} clusters, the clustered errors tend to be too small."


def undeclared_clusters(evidence: Evidence) -> str | None:
    """Return a warning if rows with the same z share a residual that no curve in t and x removes.

    Under the moment restriction, the mean of such a group's residuals is only their own noise.
    """
    rows, units = evidence.rows, evidence.design.units
    if rows.cluster is not None or rows.frequency_weight is not None:
        return None
    (z, x), weight = units.split(units.instruments(rows)), rows.shares()
    index = (z @ torch.arange(1, z.shape[1] + 1).to(z).sqrt()).unique(return_inverse=True)[1]
    count, t = int(index.max()) + 1, units.treatments(rows)
    if not 4 * (t.shape[1] + x.shape[1]) + 8 < count < len(rows) / 2:
        return None
    steps = min(3, count // (4 * (t.shape[1] + x.shape[1])) - 1)
    terms = soft_steps(torch.cat([t, x], 1), steps)
    y, shares = flat(rows.y)[:, :1].double(), cluster_sums(weight, index)
    means = cluster_sums(weight[:, None] * terms, index) / shares[:, None]
    # Two-stage least squares, with the groups as instruments, finds the most favourable curve.
    ones = torch.ones_like(y)
    residual = y - LinearIV.on(rows, Columns(y, terms, means[index], ones)).predict(terms, ones)
    effect = design_effect(weight[:, None] * residual / shares[index, None].sqrt(), index)
    if effect < max(NOTABLE, 1 + ERRORS * (2 / count) ** 0.5):
        return None
    return (
        f"The instrument takes {count:,} values, and rows with the same value have residuals that "
        f"move together: about {effect:.2g} of them count as one. If they belong to one store, "
        "school or person, name it with cluster=, or the fit is biased toward least squares and "
        "its errors are too small. If not, the instrument may be invalid."
    )
