"""How often each warning fires on sound network fits: of `fit`, `summarize` and the effects."""

from benchmarks import stress_designs
from benchmarks.diagnostics import WARNINGS, kinds_of, recorded
from benchmarks.estimators import build, trainer
from benchmarks.harness import run
from benchmarks.ordinary import DESIGNS as ORDINARY
from smm_lightning import IVDataModule, StandardizedMLP, summarize
from smm_lightning.datasets import network_iv

DESIGNS = {
    **ORDINARY,
    "NetworkIV": (lambda n, seed: network_iv(n, seed=seed), 2000),
    "scaled": (stress_designs.scaled, 2000),
    "wide": (stress_designs.wide, 2000),
}
CASES = {(name, "rate"): 10 for name in DESIGNS}


def measure(name, column, seed, quick):
    design, count = DESIGNS[name]
    rows = design(400 if quick else count, 100_000 + 2 * seed)
    rows.pop("effect", None)
    module, data = build("Neural-SMM", StandardizedMLP()), IVDataModule(**rows, seed=seed)
    with recorded() as said:
        trainer(fast_dev_run=quick).fit(module, data)
        summarize(module, data).to_frame()
    return {
        **kinds_of(said),
        "any other": any(all(words not in s for words in WARNINGS.values()) for s in said),
    }


def main():
    run("network_warnings", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
