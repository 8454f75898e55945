import io

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import confounded, fit, linear
from matplotlib import pyplot

from smm_lightning import IVDataModule, KernelSMMLitModule, summarize
from smm_lightning.plots import plot_attack_curve, plot_effects, plot_fit, plot_residuals


@pytest.fixture
def summary():
    data = IVDataModule(**confounded(), x=torch.randn(400, 1), val_fraction=0)
    yield summarize(fit(KernelSMMLitModule(linear(2), kernel="linear"), data), data)
    pyplot.close("all")


def test_the_fit_is_drawn_with_its_band(summary):
    ax = plot_fit(summary, x=[1.0])
    t, curve = ax.lines[0].get_data()
    expected = summary.band(t, [1.0])
    np.testing.assert_allclose(curve, expected.value)
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx(
        (expected.low.min().item(), expected.high.max().item())
    )


def test_residual_means_are_drawn_by_bin(summary):
    means = plot_residuals(summary, bins=4).containers[0].lines[0].get_ydata()
    assert len(means) == 4
    assert abs(sum(means)) < 1e-3 < abs(means[0])


def test_the_attack_curve_is_drawn_in_order():
    assert plot_attack_curve({0.5: 2.0, 0.0: 1.0}).lines[0].get_xydata().tolist() == [
        [0, 1],
        [0.5, 2],
    ]
    with pytest.raises(ValueError, match="no results"):
        plot_attack_curve({})


def test_dollar_signs_in_names_and_labels_are_drawn_as_they_are():
    frame = pd.DataFrame({f"${name}_^$": values[:, 0] for name, values in confounded().items()})
    frame["band"] = ["$0_to_$50", "$50-$100"] * 200
    roles = dict(zip(("treatment", "outcome", "instruments", "covariates"), frame, strict=True))
    data = IVDataModule.from_dataframe(frame, **roles)
    summary = summarize(fit(KernelSMMLitModule(linear(2), kernel="linear"), data), data)
    drawn = io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        for ax in (plot_fit(summary), plot_residuals(summary), plot_effects(summary, "band")):
            ax.figure.savefig(drawn, format="svg")
    pyplot.close("all")
    for text in ("$t_^$", "$y_^$", "$z_^$", "$0_to_$50", "$50-$100"):
        assert f">{text}<" in drawn.getvalue()
