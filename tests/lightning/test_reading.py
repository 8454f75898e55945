"""Every reader of the data sees what `training_step` sees."""

import pytest
import torch
from helpers import confounded, cut_short, each_module, fit, linear, loader, warm_and_cold
from lightning.pytorch import Callback, LightningDataModule
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    RandomSampler,
    TensorDataset,
    get_worker_info,
)

from smm_lightning import KernelSMMLitModule, SMMLitModule, summarize

ROWS = confounded()


def slope(module):
    return module.model.weight.item()


@pytest.mark.parametrize(
    "hook", ["on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"]
)
@pytest.mark.parametrize("owner", ["data", "module"])
@each_module
@cut_short
def test_the_transfer_hooks_apply(kind, owner, hook):
    def to_dollars(self, batch, *_):
        return [batch[0], batch[1] / 100, batch[2]] if self.trainer.training else batch

    members = {"train_dataloader": lambda _: loader({**ROWS, "y": 100 * ROWS["y"]})}
    data = type(
        "Data", (LightningDataModule,), members | ({hook: to_dollars} if owner == "data" else {})
    )()
    hooked = type("Module", (kind,), {hook: to_dollars} if owner == "module" else {})
    for module in warm_and_cold(hooked, data):
        assert slope(module) == pytest.approx(2, abs=0.15)
    assert summarize(module, data).std_errors[0].item() == pytest.approx(0.05, abs=0.02)


class Opened(Dataset):
    rows = None

    def __len__(self):
        return 400

    def __getitem__(self, index):
        return tuple(column[index] for column in self.rows.values())


def open_rows(_):
    get_worker_info().dataset.rows = ROWS


def test_workers_and_their_start_up_are_kept():
    data = DataLoader(Opened(), 100, num_workers=1, worker_init_fn=open_rows)
    assert slope(fit(KernelSMMLitModule(linear()), data, max_epochs=1)) == pytest.approx(
        2, abs=0.15
    )


@each_module
def test_a_trial_run_reads_few_rows(kind):
    class Counted(Dataset):
        reads = 0

        def __len__(self):
            return 10**6

        def __getitem__(self, index):
            Counted.reads += 1
            return tuple(column[index % 400] for column in ROWS.values())

    fit(kind(linear()), DataLoader(Counted(), 100), fast_dev_run=True)
    assert Counted.reads < 1000


@pytest.mark.parametrize("combine", [dict, CombinedLoader])
@each_module
@cut_short
def test_several_loaders_are_combined(kind, combine):
    data = combine({name: DataLoader(column, 100) for name, column in ROWS.items()})
    for module in warm_and_cold(kind, data):
        assert slope(module) == pytest.approx(2, abs=0.15)


def test_a_list_of_batches_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match=r"DataLoader\(batches, batch_size=None\)"):
        fit(SMMLitModule(linear()), list(loader(ROWS)))


def test_a_list_of_batches_serves_the_kernel_loop_and_summaries():
    batches = list(loader(ROWS))
    summary = summarize(fit(KernelSMMLitModule(linear()), batches), batches)
    assert summary.params[0].item() == pytest.approx(2, abs=0.15)


def test_the_seed_of_a_batch_sampler_counts():
    class First(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            firsts.append(batch[0][0].item())

    firsts, rows = [], TensorDataset(*ROWS.values())
    for seed in (1, 1, 2):
        sampler = RandomSampler(rows, generator=torch.Generator().manual_seed(seed))
        data = DataLoader(rows, batch_sampler=BatchSampler(sampler, 100, False))
        fit(SMMLitModule(linear()), data, max_steps=1, callbacks=[First()])
    assert firsts[0] == firsts[1] != firsts[2]


@each_module
def test_reloaded_data_of_another_distribution_is_refused(kind):
    class Data(LightningDataModule):
        def train_dataloader(self):
            rows = confounded(seed=self.trainer.current_epoch)
            return loader({**rows, "y": rows["y"] * (3 if self.trainer.current_epoch > 1 else 1)})

    module = kind(linear(), **({"stages": 5} if kind is KernelSMMLitModule else {}))
    with pytest.raises(ValueError, match="Call fit once for each data set"):
        fit(module, Data(), max_epochs=4, reload_dataloaders_every_n_epochs=1)
    assert module.trainer.current_epoch == 2
    assert slope(module) == pytest.approx(2, abs=0.15)
