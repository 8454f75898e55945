"""Text and pictures as t or x, which a fit reads through the model's own layers."""

import logging

import pytest
import torch
from helpers import ROOT, assert_same_weights, cut_short, each_module, fit, may_warn, mlp, trainer
from torch import nn
from torch.utils.data import DataLoader

from smm_lightning import IVDataModule, SMMLitModule, summarize
from smm_lightning.data.batch import as_batch
from smm_lightning.data.parts import as_columns, as_parts
from smm_lightning.wrapping.calling import Caller

WORDS = 40
APPEAL = torch.randn(WORDS, generator=torch.Generator().manual_seed(0)).index_fill(
    0, torch.tensor(0), 0
)


def words():
    """A frozen table whose first column is each word's appeal."""
    table = torch.randn(WORDS, 6, generator=torch.Generator().manual_seed(1))
    table[:, 0] = APPEAL
    return nn.EmbeddingBag.from_pretrained(table, mode="sum", padding_idx=0)


class Titles(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.head = words(), mlp(6, 16, 1)

    def forward(self, input_ids, attention_mask=None):
        return self.head(self.words(input_ids) / 2)


class Whole(Titles):
    def forward(self, t):
        return super().forward(**t)


class Sales(nn.Module):
    def __init__(self, reader, width):
        super().__init__()
        self.reader, self.head, self.rows = reader, mlp(1 + width, 16, 1), 0

    def forward(self, price, x):
        self.rows += len(price)
        return self.head(torch.cat([price, self.reader(x)], 1))


def shown_titles(n):
    """A randomised arm and a hidden taste decide which title is shown."""
    ids, (arm, taste) = torch.randint(1, WORDS, (n, 4)), torch.randn(2, n, 1)
    ids = ids[APPEAL[ids].sum(1).argsort()][(arm + taste)[:, 0].argsort().argsort()]
    truth = APPEAL[ids].sum(1, keepdim=True) / 2
    return {"t": ids, "y": truth + taste, "z": arm}, truth


def priced_titles(n):
    """The price follows the title's appeal, which no line in its ids can tell."""
    ids, (cost, taste) = torch.randint(1, WORDS, (n, 4)), torch.randn(2, n, 1)
    appeal = APPEAL[ids].sum(1, keepdim=True) / 2
    price = cost + taste + appeal
    return {"t": price, "y": appeal - price + taste, "z": cost, "x": ids}


def padded(ids, length):
    return nn.functional.pad(ids, (0, length - ids.shape[1]))


def tokenized(ids):
    return {"input_ids": ids, "attention_mask": (ids > 0).long()}


@may_warn("more treatments")
def test_token_ids_as_treatment_are_fitted_with_the_defaults(caplog):
    caplog.set_level(logging.DEBUG, "lightning.pytorch")
    rows, truth = shown_titles(3000)
    module = fit(SMMLitModule(Titles()), IVDataModule(**rows), check_val_every_n_epoch=1000)
    assert (module(rows["t"]) - truth).square().mean() < 0.05
    assert "y is transported in its place" in caplog.text
    assert "t is read by 16 of the model's own features" in caplog.text
    assert summarize(module, IVDataModule(**rows)).first_stage_f > 100


FORMS = {
    "padded": (Titles, lambda ids, batch: padded(ids, 4 + batch % 3)),
    "spread": (Titles, lambda ids, batch: tokenized(padded(ids, 4 + batch % 3))),
    "whole": (Whole, lambda ids, batch: tokenized(ids)),
}


@each_module
@pytest.mark.parametrize("form", FORMS)
@cut_short
def test_each_form_that_a_tokenizer_gives_is_the_same_fit(kind, form):
    rows = shown_titles(240)[0]

    def fitted(model, shape):
        parts = enumerate(zip(*(values.split(40) for values in rows.values()), strict=True))
        batches = [(shape(t, batch), y, z) for batch, (t, y, z) in parts]
        options = {"max_iter": 5} if kind is not SMMLitModule else {}
        module = kind(model(), seed=0, **options)
        return fit(module, DataLoader(batches, batch_size=None), max_steps=6)

    plain, other = fitted(Titles, lambda ids, _: ids), fitted(*FORMS[form])
    assert_same_weights(other.model, plain.model, 1e-3)
    torch.testing.assert_close(
        other(FORMS[form][1](rows["t"], 1)), other.model.head(words()(rows["t"]) / 2)
    )


@pytest.mark.parametrize("shape", [lambda ids: ids, tokenized])
@cut_short
@may_warn("more treatments")
def test_a_summary_compares_two_titles_and_refuses_a_derivative(shape):
    rows = shown_titles(200)[0]
    first = rows["t"][:2]
    second = rows["t"][2:4]
    data = IVDataModule(**rows | {"t": shape(rows["t"])})
    module = fit(SMMLitModule(Titles()), data, max_steps=3)
    summary = summarize(module, data, bootstrap_draws=5, trainer_options={"max_steps": 1})
    found = summary.effect(shape(first), shape(second))
    expected = (module(shape(second)) - module(shape(first)))[:, 0]
    torch.testing.assert_close(found.value.float(), expected.detach())
    for ask in (summary.average_derivative, summary.to_frame):
        with pytest.raises(ValueError, match="has no derivative"):
            ask()
    with pytest.raises(ValueError, match="Pad both to one length"):
        summary.effect(shape(first), shape(padded(second, 6)))


def test_contamination_refuses_a_treatment_in_parts():
    rows = shown_titles(100)[0]
    with pytest.raises(ValueError, match="leave contamination out"):
        fit(
            SMMLitModule(Titles(), contamination=0.1),
            IVDataModule(**rows | {"t": tokenized(rows["t"])}),
        )


@each_module
@cut_short
def test_the_treatment_model_reads_a_title_by_its_features(kind):
    rows = priced_titles(1500)
    module = fit(kind(Sales(words(), 6)), IVDataModule(**rows), max_steps=1)
    given = module.plan.design.convert(module.representation()(as_batch(rows)), training=False)
    usual = given.conditional.usual * module.plan.design.units.t_scale
    appeal = APPEAL[rows["x"]].sum(1, keepdim=True) / 2
    assert (usual - appeal).var() < 0.03 * appeal.var()


def trained_words():
    return words().requires_grad_()


@cut_short
def test_features_stay_those_of_the_first_weights_in_a_checkpoint_too():
    rows, start = priced_titles(300), trained_words()
    module = fit(
        SMMLitModule(Sales(trained_words(), 6), keep_best=False), IVDataModule(**rows), max_steps=20
    )
    module.trainer.save_checkpoint("fit.ckpt")
    loaded = SMMLitModule.load_from_checkpoint(
        "fit.ckpt", model=Sales(trained_words(), 6), weights_only=True
    )
    assert not torch.allclose(loaded.model.reader.weight, start.weight, atol=0.01)
    features, first = as_columns(loaded.representation()(as_batch(rows)).x), start(rows["x"])
    assert torch.corrcoef(torch.cat([features, first], 1).T).diagonal(6).min() > 0.9999
    assert_same_weights(loaded.model, module.model)


@cut_short
def test_a_fit_resumes_exactly_whatever_weights_its_model_was_built_with():
    rows = priced_titles(300)

    def run(steps, path=None):
        model, fitting = Sales(trained_words(), 6), trainer(max_steps=steps)
        if path:
            nn.init.normal_(model.reader.weight)
        module = SMMLitModule(model, seed=0, accumulate_grad_batches=2)
        fitting.fit(module, IVDataModule(**rows, batch_size=30, seed=0), ckpt_path=path)
        fitting.save_checkpoint(f"{steps}.ckpt")
        return module.record.progress["live"]

    run(7)
    torch.testing.assert_close(run(14, "7.ckpt"), run(14), rtol=0, atol=0)


@cut_short
def test_the_summary_gives_the_effect_at_new_titles_of_any_padding():
    rows = priced_titles(1500)
    data = IVDataModule(**rows)
    module = fit(SMMLitModule(Sales(words(), 6)), data, max_steps=300, check_val_every_n_epoch=99)
    summary, titles = summarize(module, data), priced_titles(5)["x"]
    found, longer = (summary.effect(0, 1, x).value for x in (titles, padded(titles, 7)))
    torch.testing.assert_close(found, longer)
    torch.testing.assert_close(found[:1], summary.effect(0, 1, titles[0]).value)
    assert found.tolist() == pytest.approx([-1] * 5, abs=0.3)


@cut_short
def test_a_users_adversary_still_gets_the_covariates_themselves():
    module = SMMLitModule(Sales(words(), 6), mlp(1 + 4, 8, 1))
    fit(module, IVDataModule(**priced_titles(200)), max_steps=2)
    assert len(module.plan.design.units.u_mean) == 1 + 6


@pytest.mark.parametrize("shape", [(1, 20, 20), (400,)])
def test_a_fit_on_fewer_pictures_than_pixels_starts_at_once_and_finds_the_instrument(
    shape, recwarn
):
    cost, taste = torch.randn(2, 200, 1)
    model = Sales(nn.Sequential(nn.Flatten(), mlp(400, 32, 32)), 32)
    data = IVDataModule(cost + taste, -cost, cost, torch.randn(200, *shape), batch_size=32)
    module = fit(SMMLitModule(model), data, max_steps=1)
    assert model.rows < 20 * 200
    assert not any("instrument is weak" in str(warning.message) for warning in recwarn)
    assert summarize(module, data).first_stage_f > 50


def test_a_model_that_ignores_a_binary_treatment_is_refused():
    class Deaf(Sales):
        def forward(self, price, x):
            return super().forward(torch.zeros_like(price), x)

    rows = priced_titles(100)
    with pytest.raises(ValueError, match="or ignores it"):
        fit(SMMLitModule(Deaf(words(), 6)), IVDataModule(**rows | {"t": rows["t"].sign()}))


@may_warn("restriction is rejected")
def test_a_released_fit_that_read_ids_as_a_table_resumes_so():
    """The fixture has 60 steps of this fit."""
    data = IVDataModule(**priced_titles(300), seed=0)
    module = SMMLitModule(Sales(words(), 6), seed=0)
    path = ROOT / "tests" / "fixtures" / "ids-2e9da4a.ckpt"
    trainer(max_steps=520, check_val_every_n_epoch=999).fit(module, data, ckpt_path=path)
    assert not module.plan.model.representations
    assert summarize(module, data).average_derivative().value.item() == pytest.approx(-1, abs=0.3)


def test_a_tensor_of_covariates_goes_to_the_parameter_that_the_text_leaves_open():
    def forward(input_ids, attention_mask, age):
        return (input_ids * attention_mask).sum(1) + age[:, 0]

    found = Caller.of(forward)(as_parts(tokenized(torch.tensor([[2, 3, 0]]))), torch.ones(1, 1))
    assert found.tolist() == [[6]]
