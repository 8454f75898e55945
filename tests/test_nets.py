"""The ready-made model for tables."""

import copy
import pickle

import pytest
import torch
from helpers import assert_same_weights, cut_short, steps, trainer

from smm_lightning import IVDataModule, SMMLitModule, StandardizedMLP, TabularMLP


def calibrated(inputs, **options):
    model = TabularMLP(inputs.shape[1], **options)
    model.calibrate(inputs, None, torch.full((len(inputs),), 1 / len(inputs)).double())
    return model


def test_its_first_layer_is_piecewise_linear_between_each_columns_quantiles():
    inputs = torch.stack([torch.arange(101.0) ** 2, torch.arange(101) % 2, torch.ones(101)], 1)
    model, new = calibrated(inputs, hidden=(), bins=4), torch.tensor([[1000.0, 1, 1], [-5, 0, 3]])
    plain = model(new)
    model.bin_weight.data = torch.tensor([[1.0, 2, 4, 8, 16]])
    through = torch.tensor([[1, (1000 - 625) / (2500 - 625), 0, 0, 1], [0, 0, 0, 0, 0]])
    torch.testing.assert_close(model(new) - plain, (through - 0.5) @ model.bin_weight.T)


def test_it_starts_as_a_standardized_mlp():
    inputs, plain = torch.randn(200, 3).exp(), StandardizedMLP(3)
    model = calibrated(inputs)
    plain.load_state_dict(model.state_dict(), strict=False)
    assert torch.equal(model(inputs), plain(inputs))


@cut_short
def test_a_fitted_one_loads_into_a_new_one_copies_and_resumes():
    rows = steps(400)
    data = IVDataModule(*(rows[role] for role in "tyzx"), batch_size=80)

    def run(epochs, path=None):
        torch.manual_seed(0)
        module, fitting = SMMLitModule(TabularMLP()), trainer(max_epochs=epochs)
        fitting.fit(module, data, ckpt_path=path)
        fitting.save_checkpoint(f"{epochs}.ckpt")
        return module

    run(2)
    assert_same_weights(run(4, "2.ckpt"), module := run(4))
    assert module.model.bin_weight.any()
    loaded = SMMLitModule.load_from_checkpoint("4.ckpt", model=TabularMLP(), weights_only=True)
    inputs = torch.cat([rows["t"], rows["x"]], 1)
    for model in (
        loaded.model,
        copy.deepcopy(module.model),
        pickle.loads(pickle.dumps(module.model)),
    ):
        assert torch.equal(model(inputs), module.model(inputs))


def test_a_wide_table_gets_fewer_bins_and_no_bins_are_refused():
    assert len(calibrated(torch.randn(100, 1000)).bin_columns) == 4000
    with pytest.raises(ValueError, match="bins"):
        TabularMLP(bins=0)
