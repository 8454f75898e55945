"""Intervals at a given x."""

import pytest
import torch
from helpers import fit, may_warn

from benchmarks.experiments import one_sided
from smm_lightning import IVDataModule, KernelSMMLitModule, StandardizedMLP, summarize
from smm_lightning.inference.pointwise import Field
from smm_lightning.inference.sieve import log_evidence


def test_the_evidence_is_that_of_a_dense_normal_density():
    others, own, moments = torch.randn(12, 3).double(), torch.randn(12, 5).double(), torch.randn(12)
    sizes = torch.tensor([0.0, 0.3, 2.0]).double()
    covariances = torch.eye(12) + others @ others.T + sizes[:, None, None] ** 2 * (own @ own.T)
    dense = torch.distributions.MultivariateNormal(0 * moments.double(), covariances)
    expected = dense.log_prob(moments.double())
    found = log_evidence(others, own, moments.double(), sizes)
    torch.testing.assert_close(found, expected - expected[0])


def test_a_field_has_unit_variance_everywhere_and_follows_the_columns_that_matter():
    columns = torch.randn(1000, 6).double()
    field = Field.of(columns, columns[:, 2:3].sign(), 40)
    assert field.metric.argmax() == 2
    assert field.metric[2] > 5 * field.metric.sort().values[-2]
    features = field(torch.cat([columns[:5], 50 * columns[:5]]), new=True)
    assert features.square().sum(1).tolist() == pytest.approx([1] * 10)
    assert features[5:, -1].min() > 0.9


@may_warn("does not move the treatment")
def test_effects_and_predictions_at_given_x_cover_across_a_jump():
    rows, test = one_sided(3000, 0), one_sided(500, 1)
    del rows["effect"]
    data = IVDataModule(**rows)
    summary = summarize(fit(KernelSMMLitModule(StandardizedMLP()), data), data)
    for found, truth in (
        (summary.effect(0, 1, test["x"]), test["effect"][:, 0]),
        (summary.predict(test["t"], test["x"]), test["f_true"][:, 0]),
    ):
        assert ((found.low < truth) & (truth < found.high)).double().mean() > 0.88
        # Far down in x, hardly anyone takes the offer up.
        unbounded = found.std_error.isinf()
        assert (test["x"][unbounded, 0] < -1.5).all()
        assert found.std_error[~unbounded].mean() < 0.7
    band = summary.band(torch.tensor([0.0, 1.0]), test["x"][0])
    single = summary.predict(torch.tensor([0.0, 1.0]), test["x"][0])
    torch.testing.assert_close(band.std_error, single.std_error)
    assert (band.high > single.high).all()
