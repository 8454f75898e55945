"""What a check costs, and when it ends a phase or the fit."""

import dense
import pytest
import torch
from helpers import confounded, cut_short, datamodule, fit, may_warn, mlp, slow
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import Timer
from torch import nn

from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, StandardizedMLP
from smm_lightning.data.batch import as_batch
from smm_lightning.data.ranks import Ranks
from smm_lightning.maths.variance import wald_pvalue
from smm_lightning.objectives.basis import kernel_basis
from smm_lightning.objectives.control_function import ControlFunction
from smm_lightning.training.score import HeldOutRows


@cut_short
def test_scores_and_their_differences_match_the_definition():
    rows, weight = confounded(80, dtype=torch.float64), torch.rand(80).double() + 0.5
    options = {"standardize": False, "laplacian": "none"}
    module = fit(
        SMMLitModule(mlp(1, 8, 1), **options), datamodule(), max_steps=1, precision="64-true"
    )
    batch = as_batch({**rows, "weight": weight, "cluster": torch.arange(80) // 4})
    w, gram, ridge = batch.shares(), dense.gram(rows["z"], 0.7), 1e-3
    basis = kernel_basis(rows["z"], batch.panel, None, bandwidth=0.7, tolerance=1e-14, max_rank=80)
    held_out = HeldOutRows(
        module.moment(), module.plan.design, batch, lambda: (basis, ridge), Ranks()
    )
    # Kernel ridge regression, with each row left out of its own fit.
    hat = torch.linalg.solve(gram * w + ridge * torch.eye(80), gram * w).fill_diagonal_(0)
    fits, psis = [], []
    for _ in range(2):
        module.model[-1].bias.data += 0.3
        fits.append(held_out.residuals())
        psis.append((rows["y"] - module(rows["t"]))[:, 0].detach())
        assert held_out.violation(fits[-1]) == pytest.approx(float(w * psis[-1] @ hat @ psis[-1]))
    change = held_out.change(*fits)
    assert change.value == pytest.approx(held_out.violation(fits[0]) - held_out.violation(fits[1]))
    terms = (psis[0] + psis[1]) * (hat @ (psis[0] - psis[1]))
    by_cluster = (w * (terms - w @ terms)).view(20, 4).sum(1)
    assert change.error == pytest.approx(float(by_cluster.norm()))


def test_a_wald_statistic_becomes_the_normal_quantile_of_its_tail():
    # 9.488 is the 95% quantile of χ² with four degrees of freedom.
    scales = torch.tensor([1.0, 2, 3, 4]).double()
    found = wald_pvalue(scales * (9.488 / 4) ** 0.5, scales.square().diag())
    assert found == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize(
    "limit", [{"max_steps": 100}, slow({"max_steps": 290}), {"max_epochs": 40}], ids=str
)
def test_a_limit_leaves_time_to_test_the_control_function(limit):
    module = fit(SMMLitModule(mlp(1, 8, 1)), datamodule(), **limit)
    assert module.record.test_result in ("accepted", "corrected")


def test_so_does_a_limit_on_the_kernel_loops_epochs():
    module = fit(KernelSMMLitModule(mlp(1, 8, 1)), datamodule(), max_epochs=1)
    assert module.record.test_result == "accepted"


@cut_short
def test_so_does_a_deadline():
    class StepTimer(Timer):
        def setup(self, trainer, *_, **__):
            self.trainer = trainer

        def time_elapsed(self, stage="train"):
            return self.trainer.global_step

    module = SMMLitModule(mlp(1, 8, 1), sparse_iv=False)
    fit(module, datamodule(), callbacks=[StepTimer({"seconds": 280})])
    assert (module.trainer.global_step, module.record.test_result) == (280, "accepted")


@pytest.mark.slow
@may_warn("cannot follow")
def test_a_fit_without_noise_ends_by_itself():
    z, u = torch.randn(2, 1000, 1)
    model, t = StandardizedMLP(1, hidden=(16,)), z + u
    module = fit(SMMLitModule(model), IVDataModule(t, t.abs(), z), check_val_every_n_epoch=10**6)
    assert module.record.converged
    assert module.trainer.global_step < 8000
    assert (model(t) - t.abs()).square().mean() < 0.005


@pytest.mark.slow
def test_checks_of_a_large_sample_keep_to_the_budget_of_small_batches():
    class Counting(nn.Sequential):
        rows = 0

        def forward(self, t):
            Counting.rows += len(t) * Checks.running
            return super().forward(t)

    class Checks(Callback):
        running = False

        def on_train_batch_start(self, *_):
            Checks.running = False

        def on_train_batch_end(self, trainer, *_):
            Checks.running = trainer.global_step < trainer.max_steps

    data = datamodule(100_000, batch_size=64)
    module = SMMLitModule(Counting(*mlp(1, 8, 1)), control_function=False)
    fit(module, data, callbacks=[Checks()], max_steps=2100, check_val_every_n_epoch=10**6)
    assert 0.5 < Counting.rows / (2100 * 64) < 1.1


@pytest.mark.parametrize(("rows", "stands"), [(2000, False), (30_000, True)])
@cut_short
def test_a_misspecification_counts_only_if_the_moments_could_resolve_it(rows, stands, monkeypatch):
    monkeypatch.setattr(HeldOutRows, "misfit_toward", lambda *_: 4.0)
    monkeypatch.setattr(ControlFunction, "pooled_z_score", lambda *_: 0.0)
    data = datamodule(2000, batch_size=2000, val_data=confounded(rows, seed=1))
    module = fit(SMMLitModule(mlp(1, 8, 1)), data, max_steps=100, check_val_every_n_epoch=10**6)
    assert (module.record.test_result == "accepted") == stands
