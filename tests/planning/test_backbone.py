"""A frozen backbone runs once for each row, and the fit is the same."""

import pytest
import torch
from helpers import assert_same_weights, cut_short, each_module, fit, may_warn, mlp
from lightning.pytorch import Callback
from torch import nn
from torch.utils.checkpoint import checkpoint

from smm_lightning import IVDataModule, SMMLitModule, summarize


class Reader(nn.Module):
    """Large enough not to count as small. It counts the rows that it runs on."""

    rows = 0

    def __init__(self):
        super().__init__()
        self.words, self.mix = nn.Embedding(20_000, 8), nn.Linear(8, 8)

    def forward(self, ids):
        Reader.rows += len(ids)
        return {"hidden": self.mix(self.words(ids)).tanh()}


class Sales(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.reader, self.head = Reader().requires_grad_(False), mlp(9, 16, 1)

    def read(self, ids):
        return self.reader(ids)["hidden"].mean(1)

    def forward(self, price, ids):
        return self.head(torch.cat([price, self.read(ids)], 1))


class Projected(Sales):
    def __init__(self):
        super().__init__()
        self.projection = nn.Linear(8, 8)

    def read(self, ids):
        return self.projection(super().read(ids))


class Bypassed(Sales):
    def forward(self, price, ids):
        return super().forward(price, ids) + self.read(ids)[:, :1]


class RareProduct(Sales):
    def forward(self, price, ids):
        return self.head(torch.cat([price, self.read(ids) * (1 + (price > 9))], 1))


class Normalised(Sales):
    def __init__(self):
        super().__init__()
        self.norm = nn.LayerNorm(8)

    def read(self, ids):
        return self.norm(super().read(ids))


class Checkpointed(Sales):
    def forward(self, price, ids):
        inputs = torch.cat([price, self.read(ids)], 1)
        if not self.training:
            return self.head(inputs)
        return checkpoint(self.head, inputs, use_reentrant=False)


class Strict(Sales):
    def read(self, ids):
        found = super().read(ids)
        assert found.isfinite().all()
        return found


def listings(n=300):
    generator = torch.Generator().manual_seed(0)
    ids = torch.randint(30, (n, 5), generator=generator)
    cost, taste = torch.randn(2, n, 1, generator=generator)
    price = (cost + taste).index_fill(0, torch.tensor([7, 8, 9]), 10.0)
    return IVDataModule(price, taste - price + ids[:, :1] / 30, cost, ids, batch_size=30)


@each_module
@pytest.mark.parametrize("model", [Sales, Projected])
@cut_short
@may_warn("The instruments explain")
def test_skipping_the_backbone_changes_no_weight(kind, model, monkeypatch):
    def fitted():
        options, steps = ({}, 20) if kind is SMMLitModule else ({"max_iter": 3}, 1)
        return fit(kind(model(), seed=0, **options), listings(), max_steps=steps)

    skipping = fitted()
    monkeypatch.setattr("smm_lightning.planning.inputs.find_backbone", lambda *_: None)
    assert skipping.plan.model.backbone.modules == ["reader"]
    assert_same_weights(skipping.model, fitted().model, 1e-3)
    assert not torch.equal(skipping.model.head[0].weight, model().head[0].weight)


@pytest.mark.parametrize("model", [Bypassed, RareProduct, Normalised, Checkpointed])
@cut_short
def test_a_backbone_is_run_if_skipping_it_could_change_anything(model):
    module = fit(SMMLitModule(model()), listings(), max_steps=2)
    assert module.plan.model.backbone is None


@cut_short
def test_a_backbone_is_skipped_without_a_nan_in_its_place():
    assert fit(SMMLitModule(Strict()), listings(), max_steps=2).plan.model.backbone is not None


@cut_short
def test_the_backbone_runs_on_each_step_s_rows_and_on_no_others():
    class Count(Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                Reader.rows = 0

    module = fit(SMMLitModule(Sales()), listings(), max_epochs=16, callbacks=[Count()])
    assert module.record.test_result != "untested"
    assert Reader.rows == 15 * 240


@cut_short
def test_a_thawed_backbone_runs_again_and_is_trained():
    class Thaw(Callback):
        def on_train_epoch_end(self, trainer, module):
            module.model.reader.mix.requires_grad_()

    data, module = listings(), SMMLitModule(Sales(), keep_best=False)
    fit(module, data, max_epochs=2, callbacks=[Thaw()])
    assert not torch.equal(module.model.reader.mix.weight, Sales().reader.mix.weight)
    assert not module.plan.model.backbone.modules


@cut_short
@may_warn("restriction is rejected")
def test_a_loaded_module_predicts_and_summarises_as_the_fitted_one():
    data = listings()
    module = fit(SMMLitModule(Sales()), data, max_steps=5)
    module.trainer.save_checkpoint("fit.ckpt")
    loaded = SMMLitModule.load_from_checkpoint("fit.ckpt", model=Sales(), weights_only=True)
    ids, summary = torch.randint(30, (3, 7)), summarize(loaded, data)
    assert summary.predict(1.0, ids).value.isfinite().all()
    torch.testing.assert_close(loaded(torch.ones(3, 1), ids), module.model(torch.ones(3, 1), ids))
    torch.testing.assert_close(summary.to_frame().values, summarize(module, data).to_frame().values)
