"""Fits that must come out the same on any number of ranks. As a script, it runs them and saves."""

import os
import signal
import sys
from contextlib import nullcontext
from unittest.mock import patch

import torch
import torch.distributed as dist
from helpers import confounded, fit, linear, loader, mlp, steps, trainer, vector
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.ensemble import ExtraTreesRegressor
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from smm_lightning import (
    MMR,
    FGSMRobustness,
    IVDataModule,
    KernelSMMLitModule,
    MMRValidation,
    SMMLitModule,
    TabularMLP,
)
from smm_lightning.data.ranks import Ranks, probe_signs
from smm_lightning.data.sample import draw_sample
from smm_lightning.data.stream import Reader, Stream
from smm_lightning.linear_iv.strength import instrument_strength
from smm_lightning.maths.seeds import seeded


def weighted_rows(n, seed=0):
    rows, other = (confounded(n, part, torch.float64) for part in (seed, seed + 50))
    rows.update({name: torch.cat([rows[name], other[name]], 1) for name in "tz"})
    return {**rows, "weight": 0.5 + torch.arange(n) % 3}


class Dealt(IterableDataset):
    """Deals each global batch to the ranks in turn."""

    def __iter__(self):
        rank, size = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        for seed in range(4):
            yield {name: v[rank::size] for name, v in weighted_rows(60, seed).items()}


def network():
    return nn.Sequential(mlp(2, 6, 6), nn.BatchNorm1d(6), linear(6))


def data_for(source, ranks):
    if source == "datamodule":
        # The last batch has one row, so one of two ranks has none.
        return [
            IVDataModule(
                **weighted_rows(301), val_data=weighted_rows(41, 1), batch_size=60 // ranks
            )
        ]
    if source == "wrong rows":
        rows = weighted_rows(301)
        rows["y"][::25] = 9999
        return [IVDataModule(**rows, batch_size=60 // ranks)]
    if source == "panel":
        rows, codes = weighted_rows(451), torch.arange(451)[:, None] % torch.tensor([60, 7])
        rows["t"] = rows["t"] + rows["z"]
        for name in "yz":
            rows[name] = rows[name] + codes.sin().sum(1, keepdim=True)
        return [IVDataModule(**rows, fixed_effects=codes, batch_size=120 // ranks)]
    if source == "steps":
        with seeded(0, torch.device("cpu")):
            return [IVDataModule(*map(steps(900, pull=3).get, "tyzx"), batch_size=360 // ranks)]
    if source == "iterable":
        return [DataLoader(Dealt(), batch_size=None)]
    rows = [{name: weighted_rows(n, n)[name] for name in "tyz"} for n in (251, 41)]
    # Lightning's own sampler would shuffle on two ranks and not on one.
    rank = int(os.environ.get("LOCAL_RANK", 0))
    sampler = DistributedSampler(range(251), ranks, rank, shuffle=False)
    return [loader(rows[0], 60 // ranks, sampler=sampler), loader(rows[1], 60 // ranks)]


FITS = {
    "neural": (lambda: SMMLitModule(network()), "datamodule"),
    "neural, own loaders": (lambda: SMMLitModule(network(), mlp(2, 6, 1), gamma_z=1.0), "loaders"),
    "neural, iterable": (lambda: SMMLitModule(network(), accumulate_grad_batches=2), "iterable"),
    "neural, parametric": (lambda: SMMLitModule(linear(2), gradient_clip_val=1.0), "datamodule"),
    "kernel": (lambda: KernelSMMLitModule(network(), stages=2, max_iter=8), "datamodule"),
    "neural, beyond the sample": (lambda: SMMLitModule(network()), "datamodule"),
    "kernel, beyond the sample": (
        lambda: KernelSMMLitModule(network(), stages=1, max_iter=8),
        "datamodule",
    ),
    "neural, no control function": (
        lambda: SMMLitModule(network(), control_function=False),
        "datamodule",
    ),
    "kernel, no control function": (
        lambda: KernelSMMLitModule(network(), stages=1, max_iter=8, control_function=False),
        "datamodule",
    ),
    "kernel, with sparse IV": (
        lambda: KernelSMMLitModule(network(), stages=6, max_iter=2),
        "datamodule",
    ),
    "neural, wrong rows": (lambda: SMMLitModule(network(), contamination=0.2), "wrong rows"),
    "neural, attacked": (lambda: SMMLitModule(network(), attack_strength=0.3), "datamodule"),
    "neural, trees": (lambda: SMMLitModule(TabularMLP(5, hidden=(8, 8))), "steps"),
    "neural, own learner beyond the sample": (
        lambda: SMMLitModule(mlp(5, 6, 6, 1), treatment_model=ExtraTreesRegressor(3, max_depth=4)),
        "steps",
    ),
    "kernel, parametric": (lambda: KernelSMMLitModule(linear(2)), "loaders"),
    "neural, panel beyond the sample": (lambda: SMMLitModule(network()), "panel"),
    "kernel, panel": (lambda: KernelSMMLitModule(network(), stages=1, max_iter=8), "panel"),
    "kernel, parametric, panel beyond the sample": (lambda: KernelSMMLitModule(linear(2)), "panel"),
}


def fits(names, ranks, **options):
    results = {}
    for name in names:
        make, source = FITS[name]
        with seeded(0, torch.device("cpu")) if source == "steps" else nullcontext():
            module, run = make(), trainer(max_epochs=12, precision="64-true", **options)
        start = vector(module.model)
        with patch("smm_lightning.data.sample.SAMPLE_ROWS", 220 if "beyond" in name else 1000):
            run.fit(module, *data_for(source, ranks))
        results[name] = {
            "weights": vector(module),
            "moved": (vector(module.model)[-len(start) :] - start).abs().max(),
            "score": run.callback_metrics.get("val_score", torch.zeros(())),
            "has steps": bool(model := module.plan.design.treatment_model) and model.needs_folds,
            "has control": module.plan.design.controlled,
            "scale": module.plan.design.units.t_scale,
            "mmr": run.callback_metrics.get("val_mmr", torch.zeros(())),
        }
    return results


def evaluations(ranks, **options):
    results = {}
    for n in (1, 37, 4200):
        rows = weighted_rows(n)
        plain = loader({name: rows[name] for name in "tyz"}, max(5, n // 7))
        own = IVDataModule(**weighted_rows(9), test_data=rows, batch_size=5)
        for name, data in (("loader", plain), ("datamodule", own)):
            callbacks = [FGSMRobustness((0.3,)), MMRValidation(hsic=True)]
            run = trainer(precision="64-true", callbacks=callbacks, **options)
            (results[f"{name}, {n} rows"],) = run.test(SMMLitModule(network()), data, verbose=False)
        metric, mine = MMR(), slice(run.global_rank, None, ranks)
        if len(rows["y"][mine]):
            metric.update(rows["y"][mine], rows["z"][mine])
        results[f"metric, {n} rows"] = metric.compute()
    return results


class CountExchanges(Callback):
    def on_train_batch_start(self, *_):
        self.count, self.original = 0, dist.all_reduce

        def counting(*args, **kwargs):
            self.count += 1
            return self.original(*args, **kwargs)

        dist.all_reduce = counting

    def on_train_batch_end(self, *_):
        dist.all_reduce = self.original


class Kill(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 40 and trainer.global_rank == trainer.world_size - 1:
            os.kill(os.getpid(), signal.SIGKILL)


def resumable(ranks, folder, *, kill=False, resume=None, dropout=0.0, **options):
    model = nn.Sequential(mlp(2, 6, 6), nn.Dropout(dropout), linear(6))
    saver = ModelCheckpoint(folder, "{step}", every_n_train_steps=33, save_top_k=-1)
    callbacks = [saver, Kill()] if kill else [saver]
    run = trainer(
        max_steps=60, precision="64-true", enable_checkpointing=True, callbacks=callbacks, **options
    )
    module = SMMLitModule(model)
    run.fit(module, *data_for("datamodule", ranks), ckpt_path=resume, weights_only=True)
    return vector(module)


class Simulating(IterableDataset):
    def __iter__(self):
        for z, u in torch.randn(3, 2, 50, 1):
            yield z + u, z + 2 * u, z


class Running(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = network()
        self.register_buffer("mean", torch.zeros(2))
        self.register_buffer("writes", torch.zeros((), dtype=torch.long))

    def forward(self, t):
        output = self.body(t - self.mean.clone())
        if self.training:
            self.mean.lerp_(t.detach().mean(0), 0.1)
        if self.training and dist.get_rank():
            self.writes += 1
        return output


class Watch(Callback):
    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.batch, self.rows = batch, module.engine.data.train.rows
        self.buffers = [buffer.clone() for buffer in module.model.buffers()]


def mishaps(**options):
    """What each rank saw of data and models that ranks can get wrong."""
    watch, found = Watch(), {}
    fit(
        SMMLitModule(linear()),
        DataLoader(Simulating(), None),
        max_steps=2,
        callbacks=[watch],
        **options,
    )
    found["simulated"], found["distinct"] = watch.batch[0], len(watch.rows.y.unique())
    fit(
        SMMLitModule(Running()),
        *data_for("datamodule", 2),
        max_steps=2,
        callbacks=[watch],
        **options,
    )
    found["buffers"] = watch.buffers
    shard = loader(confounded(160 + 80 * dist.get_rank()))
    try:
        fit(SMMLitModule(linear()), shard, max_epochs=1, use_distributed_sampler=False, **options)
    except ValueError as error:
        found["refusal"] = str(error)
    return found


class Signal(Callback):
    """Signals one rank in the middle of a step."""

    def __init__(self, number, rank):
        self.number, self.rank = number, rank

    def on_before_optimizer_step(self, trainer, module, optimizer):
        if (trainer.global_step, trainer.global_rank) == (55, self.rank):
            os.kill(os.getpid(), self.number)


def preempted(number, resume=None, rank=1, **options):
    """Fit under a signal, whose checkpoint goes to a folder named after it."""
    folder = signal.Signals(number).name if number else "resumed"
    saver = ModelCheckpoint(folder, "fit", save_on_exception=True, every_n_epochs=10**6)
    callbacks = [saver, Signal(number, rank if number else None)]
    run = trainer(
        max_steps=120,
        precision="64-true",
        enable_checkpointing=True,
        callbacks=callbacks,
        **options,
    )
    module = SMMLitModule(network(), seed=0)
    signal.signal(signal.SIGUSR1, lambda *_: run.save_checkpoint(f"{folder}/fit.ckpt"))
    torch.manual_seed(0)
    data = IVDataModule(**weighted_rows(301), val_data=weighted_rows(41, 1), batch_size=4)
    run.fit(module, data, ckpt_path=resume, weights_only=True)
    return vector(module)


def on_other_hardware(**options):
    """Rank one finds another treatment model and other kernel features."""
    found, rank = {}, dist.get_rank()
    with (
        patch("smm_lightning.data.sample.SAMPLE_ROWS", 2000),
        patch("smm_lightning.nuisance.smooth_terms.MAX_SHARP", 8 * rank),
        patch("smm_lightning.objectives.basis.median_bandwidth", lambda _: 1.0 + rank),
    ):
        for kind, short in ((SMMLitModule, {}), (KernelSMMLitModule, {"stages": 1, "max_iter": 8})):
            rows = confounded(5000)
            data = IVDataModule(rows["t"] + 3 * rows["z"].abs(), rows["y"], rows["z"])
            module = fit(kind(mlp(1, 6, 1), **short), data, max_steps=3, **options)
            assert module.plan.design.treatment_model.mean.smooth_terms
            found[kind.__name__] = vector(module), module.plan.design.treatment_model.mix
    return found


def strengths(ranks):
    """Each F beyond the sample, of rows that the ranks split and of rows that each holds."""
    rows = {**weighted_rows(900), "cluster": torch.arange(900) % 45}
    rows["t"] = rows["t"] - 0.9 * rows["z"]
    found, batches = [], [{k: v[i::9] for k, v in rows.items()} for i in range(9)]
    for source in (IVDataModule(**rows, val_fraction=0).train_dataloader(), batches):
        stream = Stream(source, Reader(lambda batch: batch, None), ranks)
        with patch("smm_lightning.data.sample.SAMPLE_ROWS", 100):
            sample = draw_sample(stream, "the rows")
        strength = instrument_strength(sample, linear=True)
        found.append([strength.f, strength.robust_f, strength.effective_f])
    return torch.tensor(found)


def main(task, names, **options):
    if task == "kill":
        resumable(options["devices"], "killed", kill=True, dropout=0.2, **options)
    if task == "terminate":
        preempted(signal.SIGTERM, rank=0, **options)
    if task == "nodes":
        module = SMMLitModule(network())
        fit(module, *data_for("datamodule", 2), max_epochs=12, precision="64-true", num_nodes=2)
        torch.save(vector(module), f"node{dist.get_rank()}.pt")
    if task == "all":
        counter = CountExchanges()
        fit(
            SMMLitModule(network()),
            *data_for("datamodule", 2),
            max_steps=2,
            callbacks=[counter],
            **options,
        )
        results = {
            "exchanges": counter.count,
            "probes": probe_signs(0, Ranks(dist.get_rank(), 2))(torch.zeros(64, 2)),
            "fits": fits(names, 2, **options),
            "evaluations": evaluations(2, **options),
            "unbroken": resumable(2, "whole", dropout=0.2, **options),
            "revived": resumable(2, "rest", resume="killed/step=33.ckpt", dropout=0.2, **options),
            "from one rank": resumable(2, "two", resume="one/step=33.ckpt", **options),
            "written for one": resumable(2, "for one", **options),
            "mishaps": mishaps(**options),
            "requeued": preempted(signal.SIGUSR1, **options),
            "after requeue": preempted(None, "SIGUSR1/fit.ckpt", **options),
            "after SIGTERM": preempted(None, "SIGTERM/fit.ckpt", **options),
            "strengths": strengths(Ranks(dist.get_rank(), 2)),
            "other hardware": on_other_hardware(**options),
        }
        torch.save(results, f"rank{dist.get_rank()}.pt")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[3:], devices=int(sys.argv[2]))
