"""Models as people write them."""

import operator

import pytest
import torch
from helpers import (
    confounded,
    cut_short,
    datamodule,
    each_module,
    fit,
    linear,
    may_warn,
    mlp,
    slow,
    trainer,
    vector,
)
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from smm_lightning import (
    FGSMRobustness,
    IVDataModule,
    KernelSMMLitModule,
    SMMLitModule,
    StandardizedMLP,
    summarize,
)
from smm_lightning.functional import kernel_smm_profile, smm_objective


class Named(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(5, 2), mlp(5, 12, 1)

    def predict(self, price, item, features):
        assert item.dtype == torch.int64
        return self.head(torch.cat([price[:, None], self.table(item), features], 1))[:, 0]

    def forward(self, price, item, features):
        return self.predict(price, item, features)


class Whole(Named):
    def forward(self, price, x):
        return {"sales": self.predict(price, x["item"], x["features"])}


def shop(n=400):
    rows, item, features = confounded(n), torch.arange(n) % 5, torch.randn(n, 2)
    return {**rows, "y": rows["y"] + item[:, None], "x": {"item": item, "features": features}}


@pytest.mark.parametrize("kind", [SMMLitModule, slow(KernelSMMLitModule)])
@cut_short
def test_every_form_of_covariates_gives_the_same_fit(kind):
    rows, found = shop(), []
    pick = {"output_adapter": operator.itemgetter("sales")}
    for model, x, options in [
        (Named, rows["x"], {}),
        (Named, tuple(rows["x"].values()), {}),
        (Whole, rows["x"], pick),
    ]:
        module, data = kind(model(), seed=0, **options), IVDataModule(**{**rows, "x": x})
        module.model.table.weight.data = torch.linspace(-1, 1, 10).view(5, 2)
        fit(module, data, max_steps=4 if kind is KernelSMMLitModule else 30)
        attack = FGSMRobustness((0.0, 0.5))
        trainer(callbacks=[attack]).validate(module, data, verbose=False)
        assert attack.results[0.5] > attack.results[0.0]
        found.append(module(rows["t"], x))
        torch.testing.assert_close(torch.cat(trainer().predict(module, data)), found[-1])
    torch.testing.assert_close(found[1:], found[:1] * 2, rtol=0, atol=0)


@cut_short
def test_an_instrument_net_takes_the_parts_too():
    module = fit(SMMLitModule(Named(), Named()), IVDataModule(**shop()), max_steps=3)
    assert not torch.equal(vector(module.instrument_net.head), vector(Named().head))


def test_an_output_that_is_no_tensor_names_the_adapter():
    with pytest.raises(TypeError, match="output_adapter="):
        fit(SMMLitModule(Whole()), IVDataModule(**shop()))


class LastWord(nn.Module):
    """Reads left-padded sentences, which padding on the right would break."""

    def __init__(self):
        super().__init__()
        self.slope, self.level = nn.Parameter(torch.zeros(())), nn.Embedding(4, 1)

    def forward(self, t, words):
        return self.slope * t + self.level(words[:, -1])


@pytest.mark.parametrize("wrap", [lambda w: w, lambda w: {"words": w}], ids=["tensor", "mapping"])
@each_module
@cut_short
@may_warn("not identified")
def test_padding_may_differ_by_batch(kind, wrap):
    rows, word = confounded(800), 1 + torch.arange(800) % 3

    def collate(index):
        words = F.pad(word[index, None], (1 + index[0] % 4, 0))
        return rows["t"][index], rows["y"][index] + word[index, None], rows["z"][index], wrap(words)

    data = DataLoader(range(800), 50, shuffle=True, collate_fn=collate)
    summary = summarize(fit(kind(LastWord()), data, max_epochs=3), data)
    assert summary.effect(0, 1).value.item() == pytest.approx(2, abs=0.15)
    assert summary.predict(0, wrap(torch.tensor([[0, 0, 3]]))).value.item() == pytest.approx(
        4, abs=0.3
    )


@each_module
@cut_short
def test_recurrent_layers_never_run_backward_in_eval_mode_under_cudnn(kind):
    class Strict(nn.Module):
        def __init__(self):
            super().__init__()
            self.rnn, self.head = nn.GRU(1, 4, batch_first=True), linear(4)

        def forward(self, t):
            states = self.rnn(t[:, :, None])[0]
            if states.requires_grad and torch.backends.cudnn.enabled and not self.rnn.training:
                states.register_hook(lambda _: pytest.fail("cuDNN would refuse this"))
            return self.head(states[:, -1])

    data, attack = datamodule(), FGSMRobustness((0.1,), during_fit=True)
    fit(kind(Strict()), data, max_steps=4, callbacks=[attack])
    assert attack.results[0.1] > 0


@cut_short
def test_a_standardized_mlp_finds_its_width():
    rows = shop()
    model = fit(SMMLitModule(StandardizedMLP()), IVDataModule(**rows), max_steps=2).model
    fresh, inputs = StandardizedMLP(), torch.randn(3, 4)
    fresh.load_state_dict(model.state_dict())
    assert torch.equal(fresh(inputs), model(inputs))
    assert model.input_mean[1].item() == pytest.approx(2, abs=0.2)


def test_the_functional_objectives_take_covariates():
    rows, x = confounded(30, dtype=torch.float64), torch.randn(30, 1).double()
    f, h, (t, y, z) = mlp(2, 4, 1).double(), mlp(2, 4, 1, seed=1).double(), rows.values()
    options = {"epsilon": 0.1, "reg": 0.2}

    def closed(network):
        return lambda first: network(torch.cat([first, x], 1))

    expected = smm_objective(closed(f), closed(h), t, y, z, gamma_z=2.0, **options)
    for form in (x, {"a": x}):
        torch.testing.assert_close(
            smm_objective(f, h, t, y, z, x=form, gamma_z=2.0, **options), expected
        )
    torch.testing.assert_close(
        kernel_smm_profile(f, t, y, z, x=x, bandwidth=1.0, **options),
        kernel_smm_profile(closed(f), t, y, torch.cat([z, x], 1), bandwidth=1.0, **options),
    )
