"""NetworkIV (abs) with pictures of digits as treatment, instrument or both.

The pictures are scikit-learn's 1,797 digits of 8 × 8 pixels, from the UCI repository (Alpaydin and
Kaynak). Scoring uses pictures that the fit has not seen.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn

from benchmarks.estimators import build, fit_and_score, mlp, stronger_attacks
from benchmarks.harness import run
from smm_lightning import IVDataModule
from smm_lightning.datasets import digit_iv

METHODS = ("least squares, Adam", "DeepGMM", "Neural-SMM")
CASES = {(method, pictured): 5 for method in METHODS for pictured in ("t", "z", "tz")}
CASES["Neural-SMM, trained for 0.1", "t"] = 5


def network(pictures):
    return nn.Sequential(nn.Flatten(), mlp(64, 64, 32, 1)) if pictures else mlp(1, 50, 20, 1)


def pictures(pictured, seed):
    """Return the data module, and the rows to score on."""
    digits = load_digits()
    images, labels = torch.tensor(digits.images)[:, None] / 16, torch.tensor(digits.target)
    seen, unseen = torch.randperm(len(labels)).split(1400)
    train, val, test = (
        digit_iv(
            rows, images[pool], labels[pool], pictured=pictured, seed=100_000 + 3 * seed + part
        )
        for part, (rows, pool) in enumerate([(10_000, seen), (2000, seen), (5000, unseen)])
    )
    return IVDataModule(**train, val_data=val, seed=seed), test


def measure(method, pictured, seed, quick):
    data, test = pictures(pictured, seed)
    module = build(method, network("t" in pictured), network("z" in pictured))
    figures = fit_and_score(module, data, test, quick)
    return figures | (stronger_attacks(module, test, 0.1) if pictured == "t" else {})


def main():
    run("images", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
