"""What a fit shows, and leaves behind."""

import io
import logging
import re
import warnings
from contextlib import nullcontext
from functools import partial

import pandas as pd
import pytest
from helpers import confounded, cut_short, datamodule, each_module, fit, linear, mlp
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import TQDMProgressBar
from tqdm.auto import tqdm

from smm_lightning import IVDataModule, SMMLitModule
from smm_lightning.lightning import flags, notices


class Fail(Callback):
    def on_train_batch_end(self, *_):
        raise KeyError


@each_module
@pytest.mark.parametrize("fails", [False, True])
def test_a_run_hides_needless_warnings_and_leaves_the_filters_as_they_were(kind, fails):
    data, callbacks = datamodule(val_fraction=0), [Fail()] * fails
    # Libraries that are first imported during a fit may add filters of their own.
    fit(kind(linear()), data, max_steps=1)
    with warnings.catch_warnings(record=True) as shown:
        warnings.resetwarnings()
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with pytest.raises(KeyError) if fails else nullcontext():
            fit(kind(linear()), data, max_steps=1, callbacks=callbacks)
        assert data.val_dataloader() == []
        assert warnings.filters == before
    assert not any("Total length" in str(warning.message) for warning in shown)


@cut_short
def test_lightnings_bar_shows_the_phase_and_the_score(capsys, monkeypatch):
    # tqdm cuts its line to the terminal's width.
    monkeypatch.setenv("COLUMNS", "200")
    bar = TQDMProgressBar()
    module = SMMLitModule(mlp(1, 8, 8, 1))
    fit(module, datamodule(), max_steps=60, callbacks=[bar], enable_progress_bar=True)
    assert re.search(r"phase=testing the control .*held-out score=\d", capsys.readouterr().out)


@cut_short
def test_so_does_the_line_of_a_fit_without_a_limit(monkeypatch):
    shown = io.StringIO()
    monkeypatch.setattr(shown, "isatty", lambda: True)
    monkeypatch.setattr(notices, "tqdm", partial(tqdm, file=shown, mininterval=0))
    monkeypatch.setattr(flags, "most_batches", lambda _: 60)
    fit(SMMLitModule(mlp(1, 8, 8, 1)), datamodule(), enable_progress_bar=True)
    assert re.search(r"steps, phase: [a-z ]+, held-out score: \d", shown.getvalue())


def test_a_default_fit_says_what_it_read_and_assumed_and_how_it_ended(caplog):
    caplog.set_level(logging.INFO, "lightning.pytorch")
    frame = pd.DataFrame({name: values[:, 0] for name, values in confounded().items()})
    data = IVDataModule.from_dataframe(frame, treatment="t", outcome="y", instruments="z")
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        fit(SMMLitModule(linear()), data.train_dataloader())
    read, assumed, ended = (r.message for r in caplog.records if "smm_lightning" in r.name)
    assert read == "Fitting on 320 training rows: treatment t; outcome y; instrument z."
    assert "only through the treatment" in assumed
    assert ended.startswith("Converged")
    assert not any("validation_step" in str(warning.message) for warning in shown)
