"""Options that have two names."""

import pytest
from helpers import assert_same_weights, datamodule, each_module, fit, mlp
from jsonargparse import ArgumentParser

from smm_lightning import SMMLitModule

each_pair = pytest.mark.parametrize(
    ("name", "alias"), [("control_function", "control_variate"), ("sparse_iv", "floor")]
)


@each_pair
@each_module
@pytest.mark.filterwarnings("error")
def test_either_name_sets_the_option_and_both_are_refused(kind, name, alias):
    assert getattr(kind(mlp(1, 4, 1)).settings, name) is True
    for key in (name, alias):
        module = kind(mlp(1, 4, 1), **{key: False})
        assert getattr(module.settings, name) is module.hparams[key] is False
    with pytest.raises(ValueError, match=f"{name} and {alias} are two names"):
        kind(mlp(1, 4, 1), **{name: True, alias: True})


def test_both_names_give_one_fit():
    fits = [
        fit(SMMLitModule(mlp(1, 4, 1), **{key: False}), datamodule(), max_steps=5)
        for key in ("control_function", "control_variate")
    ]
    assert_same_weights(*fits)
    assert not fits[1].plan.design.controlled


@each_pair
def test_either_name_overrides_the_one_in_a_checkpoint(name, alias):
    for stored, given in ((name, alias), (alias, name)):
        module = SMMLitModule(mlp(1, 4, 1), **{stored: False})
        fit(module, datamodule(), max_steps=1).trainer.save_checkpoint("fit.ckpt")
        for options in ({}, {given: True}):
            loaded = SMMLitModule.load_from_checkpoint("fit.ckpt", model=mlp(1, 4, 1), **options)
            assert getattr(loaded.settings, name) is bool(options)


@each_pair
def test_a_configuration_file_takes_either_name_also_after_it_was_saved(name, alias):
    parser = ArgumentParser()
    parser.add_class_arguments(SMMLitModule, skip={"model"})
    for key in (name, alias):
        saved = parser.dump(parser.parse_string(f"{key}: false"))
        module = SMMLitModule(mlp(1, 4, 1), **parser.parse_string(saved).as_dict())
        assert getattr(module.settings, name) is False
