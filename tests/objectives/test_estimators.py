"""The estimators' formulas are tested through the loops, in `tests/solvers`."""

import pytest
from helpers import MODULES, cut_short, datamodule, linear, warm_and_cold

from smm_lightning import SMMLitModule, summarize
from smm_lightning.objectives.estimators import ESTIMATORS, Estimator, identity_metric


@pytest.mark.parametrize("kind", MODULES)
@cut_short
def test_a_new_estimator_is_one_line_in_the_table(kind, monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "projection", Estimator(("game", "kernel"), identity_metric))
    data = datamodule(val_fraction=0)
    for module in warm_and_cold(kind, data, objective="projection"):
        assert summarize(module, data).params[0].item() == pytest.approx(2, abs=0.15)


def test_each_loop_offers_its_own_estimators():
    with pytest.raises(ValueError, match="'fgel', 'least_squares'; got 'vmm'"):
        SMMLitModule(linear(), objective="vmm")
