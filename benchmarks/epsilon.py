"""What ε buys: for a dose that scatters, and on NetworkIV (sin) when attacked or with noisy t."""

import torch

from benchmarks.estimators import error, split, trainer
from benchmarks.harness import run
from smm_lightning import FGSMRobustness, IVDataModule, SMMLitModule, StandardizedMLP
from smm_lightning.datasets import network_iv

CASES = {(data, epsilon): 4 for data in ("exact t", "noisy t") for epsilon in (1e-3, 1e-2, 0.1)}
SCATTER = 0.5
CASES |= {("scattered dose", epsilon): 10 for epsilon in (1e-3, "known", "known, no sparse IV")}


def scattered_dose(setting, seed, quick):
    """The dose that acts scatters around the recorded one."""
    n = 400 if quick else 6000
    z = 6 * torch.rand(n, 1) - 3
    u, scatter, noise = torch.randn(3, n, 1)
    t = z + 0.5 * u
    y = torch.sin(2 * (t + SCATTER * scatter)) + 0.5 * u + 0.2 * noise
    epsilon = float(SCATTER**2 / t.var()) if isinstance(setting, str) else setting
    sparse_iv = setting != "known, no sparse IV"
    module = SMMLitModule(StandardizedMLP(), epsilon=epsilon, sparse_iv=sparse_iv)
    trainer(fast_dev_run=quick).fit(module, IVDataModule(t, y, z, seed=seed))
    grid = torch.linspace(-2.5, 2.5, 101)[:, None]
    return {"error": error(module, {"t": grid, "f_true": torch.sin(2 * grid)})}


def noisy(n, seed):
    rows = network_iv(n, seed=seed)
    return {**rows, "t": rows["t"] + 0.5 * torch.randn(n, 1)}


def measure(row, epsilon, seed, quick):
    if row == "scattered dose":
        return scattered_dose(epsilon, seed, quick)
    data = split(noisy if row == "noisy t" else network_iv, seed)[0]
    test = split(network_iv, seed)[1]
    module, attack = SMMLitModule(StandardizedMLP(1), epsilon=epsilon), FGSMRobustness((0.3,))
    trainer(fast_dev_run=quick).fit(module, data)
    trainer(callbacks=[attack]).test(module, iter([test]), verbose=False)
    return {"error": error(module, test), "error under attack": attack.results[0.3]}


def main():
    run("epsilon", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
