"""What ε buys on NetworkIV (sin): the error when clean, attacked, or trained on noisy t."""

import torch

from benchmarks.estimators import error, split, trainer
from benchmarks.harness import run
from smm_lightning import FGSMRobustness, SMMLitModule, StandardizedMLP
from smm_lightning.datasets import network_iv

CASES = {(data, epsilon): 4 for data in ("exact t", "noisy t") for epsilon in (1e-3, 1e-2, 0.1)}


def noisy(n, seed):
    rows = network_iv(n, seed=seed)
    return {**rows, "t": rows["t"] + 0.5 * torch.randn(n, 1)}


def measure(row, epsilon, seed, quick):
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
