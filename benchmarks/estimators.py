"""The networks and estimators that the experiments compare, all through the public call."""

import torch
from lightning.pytorch import Trainer
from torch import nn

from benchmarks.diagnostics import kinds_of, recorded
from smm_lightning import FGSMRobustness, IVDataModule, KernelSMMLitModule, SMMLitModule
from smm_lightning.lightning.refit import QUIET
from smm_lightning.moments import BoundedMoment
from smm_lightning.nets import perceptron
from smm_lightning.training.state import uses_control_function

KERNEL = {
    "least squares": {"objective": "least_squares"},
    "MMR": {"objective": "mmr"},
    "SMD": {"objective": "smd"},
    "Kernel-VMM": {"objective": "vmm"},
    "Kernel-SMM": {},
    "Kernel-SMM, no control function": {"control_function": False},
}
NEURAL = {
    "least squares, Adam": {"objective": "least_squares"},
    "DeepGMM": {"objective": "deepgmm"},
    "NeuralFGEL": {"objective": "fgel"},
    "Neural-SMM": {},
    "Neural-SMM, no control function": {"control_function": False},
}


def mlp(*widths, activation=nn.LeakyReLU):
    return perceptron(widths, activation)


class Quadratic(nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = nn.Parameter(0.1 * torch.randn(3))

    def forward(self, t):
        return self.theta[0] + self.theta[1] * t + self.theta[2] * t**2


def build(method, model, adversary=None, **options):
    if method.startswith("Kernel-SMM, bounded"):
        kind = "tanh" if "tanh" in method else "huber"
        return KernelSMMLitModule(model, moment_fn=BoundedMoment(kind=kind), **options)
    if ", trained for " in method:
        method, strength = method.split(", trained for ")
        options["attack_strength"] = float(strength)
    if method in KERNEL:
        return KernelSMMLitModule(model, **KERNEL[method], **options)
    return SMMLitModule(model, adversary, **NEURAL[method], **options)


def trainer(**options):
    """A bare Trainer without its output. Skipping its validation changes no fit."""
    return Trainer(**{**QUIET, "accelerator": "cpu", "check_val_every_n_epoch": 10**9, **options})


def attacked_errors(module, test, strengths, attack="fgsm"):
    """Return each strength's error on 2,000 of the rows."""
    robustness = FGSMRobustness(strengths, attack=attack)
    rows = {name: values[:2000] for name, values in test.items()}
    trainer(callbacks=[robustness]).test(module, iter([rows]), verbose=False)
    return robustness.results


def stronger_attacks(module, test, strength):
    """Return the errors under PGD, and under the PGD of `torchattacks` from a random start."""
    import torchattacks

    attacks = {"PGD": "pgd", "torchattacks": torchattacks.PGD}
    return {
        f"{name} at {strength:g}": attacked_errors(module, test, [strength], attack)[strength]
        for name, attack in attacks.items()
    }


def split(design, seed, n=1000, **options):
    """Return n training rows with validation rows beside them, and 10,000 rows to score on."""
    train, val, test = (
        design(rows, seed=100_000 + 3 * seed + part, **options)
        for part, rows in enumerate((n, max(1000, n // 5), 10_000))
    )
    return IVDataModule(**train, val_data=val, seed=seed), test


@torch.no_grad()
def effects(predict, rows):
    """Return each row's f(1, x) − f(0, x)."""
    t, x = rows["t"], rows.get("x")
    return predict(torch.ones_like(t), x) - predict(torch.zeros_like(t), x)


def covers(found, truth):
    """Return the share of the intervals that hold the truth."""
    return ((found.low <= truth) & (truth <= found.high)).double().mean().item()


@torch.no_grad()
def error(predict, test):
    """Return the mean squared error of f, or in an experiment that of each row's effect."""
    if "effect" in test:
        return float((effects(predict, test) - test["effect"]).square().mean())
    return float((predict(test["t"], test.get("x")) - test["f_true"]).square().mean())


def fit_and_score(module, data, test, quick, **options):
    fit = trainer(**({"fast_dev_run": 2} if quick else options))
    with recorded() as said:
        fit.fit(module, data)
    figures = {"error": error(module, test), **kinds_of(said)}
    if module.plan.design.controlled:
        figures["control function kept"] = uses_control_function(module.record.test_result)
    return {**figures, "steps": fit.global_step} if isinstance(module, SMMLitModule) else figures


def two_stage(rows):
    """Return linear two-stage least squares on all the rows, as a function of t and x."""

    def columns(first, x):
        blocks = [first, x, torch.ones(len(first), 1)]
        return torch.cat([block for block in blocks if block is not None], 1).double()

    def solve(a, b):
        return torch.linalg.lstsq(a, b.double(), driver="gelsd").solution

    instruments, terms = (columns(rows[role], rows.get("x")) for role in "zt")
    coefficients = solve(instruments @ solve(instruments, terms), rows["y"])
    return lambda t, x: columns(t, x) @ coefficients
