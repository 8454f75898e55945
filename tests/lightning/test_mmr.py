import dense
import pytest
import torch
from helpers import confounded, cut_short, datamodule, fit, linear, loader, mlp, trainer
from lightning.pytorch.callbacks import EarlyStopping

from smm_lightning import MMR, IVDataModule, MMRValidation, SMMLitModule


def draw(n, width=2):
    z = torch.randn(n, width, dtype=torch.float64)
    return z[:, :1].sin() + torch.randn(n, 2, dtype=torch.float64), z


@pytest.mark.parametrize("unbiased", [False, True])
@pytest.mark.parametrize("bandwidth", [None, 0.2])
def test_metric_is_over_all_rows_and_not_a_mean_of_batches(bandwidth, unbiased):
    (psi, z), weight, metric = draw(300), torch.rand(300), MMR(bandwidth, unbiased=unbiased)
    for rows in torch.arange(300).split(70):
        metric.update(psi[rows], z[rows], weight[rows])
    expected = dense.mmr(psi, z, bandwidth or dense.median_distance(z), weight, unbiased)
    torch.testing.assert_close(metric.compute(), expected, rtol=1e-8, atol=0)


def test_low_rank_form_agrees_with_the_dense_one():
    (psi, z), metric = draw(4500, 1), MMR(1.0)
    metric.update(psi, z)
    torch.testing.assert_close(metric.compute(), dense.mmr(psi, z, 1.0), rtol=1e-6, atol=0)


def test_a_mostly_constant_binary_instrument_has_a_bandwidth():
    psi, z, metric = draw(100)[0], (torch.arange(100) < 10).double(), MMR()
    metric(psi, z)
    torch.testing.assert_close(metric.compute(), dense.mmr(psi, z[:, None], 1.0))
    metric.reset()
    with pytest.raises(ValueError, match="no rows"), pytest.warns(UserWarning, match="update"):
        metric.compute()


def test_callback_figures_match_their_definitions():
    rows, model = confounded(150, dtype=torch.float64), linear().double()
    callback = MMRValidation(bandwidth=1.0, hsic=True)
    module = SMMLitModule(model, standardize=False)
    (logged,) = trainer(callbacks=[callback]).validate(module, loader(rows, 32), verbose=False)
    psi, kernel = (rows["y"] - model(rows["t"])).detach(), dense.gram(rows["z"], 1.0)
    centring = torch.eye(150).double() - 1 / 150
    residual_kernel = centring @ dense.gram(psi, dense.median_distance(psi)) @ centring
    whitened = torch.linalg.solve(kernel / 150 + 1e-4 * torch.eye(150), kernel @ psi)
    expected = {
        "val_mmr": dense.mmr(psi, rows["z"], 1.0),
        "val_violation": (psi * whitened).sum() / 150**2,
        "val_hsic": (kernel * residual_kernel).mean(),
        "val_mse": psi.square().mean(),
    }
    assert logged == pytest.approx({name: float(v) for name, v in expected.items()}, rel=1e-5)


def test_test_reports_the_causal_error():
    rows, model = confounded(50), linear()
    data = IVDataModule(**rows, test_data={**rows, "f_true": 2 * rows["t"] + 1})
    (logged,) = trainer().test(SMMLitModule(model), data, verbose=False)
    expected = (model(rows["t"]) - 2 * rows["t"] - 1).square().mean().item()
    assert logged["test_causal_mse"] == pytest.approx(expected, rel=1e-5)


@cut_short
def test_early_stopping_can_monitor_it_and_the_users_callback_is_kept():
    own, stopping = MMRValidation(hsic=True), EarlyStopping("val_hsic", min_delta=10, patience=2)
    module = fit(SMMLitModule(mlp(1, 8, 1)), datamodule(), callbacks=[own, stopping], max_epochs=9)
    assert module.trainer.current_epoch == 3
    assert [c for c in module.trainer.callbacks if isinstance(c, MMRValidation)] == [own]


def test_a_fit_reports_on_its_first_validation_rows(monkeypatch):
    monkeypatch.setattr("smm_lightning.lightning.mmr.FIT_ROWS", 100)
    module, run, rows = SMMLitModule(linear()), trainer(max_epochs=2), confounded(300, 1)
    run.fit(module, loader(confounded()), loader(rows, 64))
    first = loader({name: values[:100] for name, values in rows.items()})
    (expected,) = trainer().validate(module, first, verbose=False)
    for name in ("val_mmr", "val_violation"):
        assert run.callback_metrics[name].item() == pytest.approx(expected[name], rel=1e-4)


def test_sums_over_many_rows_agree_with_the_dense_form():
    rows, model = confounded(4500, dtype=torch.float64), linear().double()
    run = trainer(callbacks=[MMRValidation(bandwidth=1.0, unbiased=True)])
    (logged,) = run.validate(
        SMMLitModule(model, standardize=False), loader(rows, 900), verbose=False
    )
    psi = (rows["y"] - model(rows["t"])).detach()
    assert logged["val_mmr"] == pytest.approx(
        float(dense.mmr(psi, rows["z"], 1.0, torch.ones(4500).double(), True)), rel=1e-5
    )
