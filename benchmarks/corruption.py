"""SimpleIV: the error as a share of the treatments is replaced by noise."""

from benchmarks.estimators import Quadratic, build, fit_and_score
from benchmarks.harness import run
from smm_lightning import IVDataModule
from smm_lightning.datasets import simple_iv

METHODS = ("least squares", "MMR", "SMD", "Kernel-VMM", "Kernel-SMM")
BOUNDED = ("Kernel-SMM, bounded (Huber)", "Kernel-SMM, bounded (tanh)")
SCREENED = "Kernel-SMM, contamination=0.35"
CASES = {
    (method, share): 20
    for method in (*METHODS, *BOUNDED, SCREENED)
    for share in (0.0, 0.1, 0.2, 0.3)
}


def measure(method, share, seed, quick):
    data = IVDataModule(**simple_iv(1000, corrupted=share, seed=100_000 + seed), val_fraction=0)
    test = simple_iv(10_000, seed=200_000 + seed)
    options = {"contamination": 0.35} if method == SCREENED else {}
    module = build("Kernel-SMM" if options else method, Quadratic(), **options)
    return fit_and_score(module, data, test, quick)


def main():
    run("corruption", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
