"""What a fit shows, and leaves behind."""

import warnings
from contextlib import nullcontext

import pytest
from helpers import datamodule, each_module, fit, linear
from lightning.pytorch import Callback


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
