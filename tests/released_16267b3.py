"""The fits behind the fixtures `*-16267b3.*`. Run on that commit, this script writes them."""

import json
import pickle
import shutil
import sys
from pathlib import Path

import pandas as pd
import torch
from helpers import ROOT, confounded, fit, linear, mlp, steps

from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, TabularMLP, summarize
from smm_lightning.cli import main


def table():
    torch.manual_seed(0)
    return IVDataModule(*map(steps(300).get, "tyzx"))


def frame():
    rows = pd.DataFrame({name: column[:, 0].numpy() for name, column in confounded().items()})
    return rows.assign(shop=["north", "south"] * 200)


def named_table():
    roles = {"treatment": "t", "outcome": "y", "instruments": "z", "covariates": "shop"}
    return IVDataModule.from_dataframe(frame(), **roles)


def network():
    torch.manual_seed(0)
    return TabularMLP(hidden=(6, 6), bins=4)


def adversary():
    return mlp(5, 4, 4, 1)


def predictions(model):
    return model(torch.linspace(-1, 2, 15).view(3, 5)).flatten().tolist()


def answers(summary):
    """Return some figures that a summary computes only when it is asked."""
    estimates = [summary.effect(0, 2), summary.predict(1.0)]
    figures = [value.item() for e in estimates for value in (e.value, e.std_error)]
    return [*figures, *summary.compare()["estimate"], *summary.weak_iv_set()[0]]


# Each checkpoint's module, options and steps.
FITS = {
    "old-names": (SMMLitModule, {"control_variate": False, "floor": False}, 60),
    "shrunk": (SMMLitModule, {}, 600),
    "kernel": (KernelSMMLitModule, {"stages": 2}, -1),
}


def networks(kind):
    return {"model": network()} | ({"instrument_net": adversary()} if kind is SMMLitModule else {})


def write(folder):
    values, modules = {}, {}
    for name, (kind, options, count) in FITS.items():
        module = modules[name] = fit(kind(**networks(kind), **options), table(), max_steps=count)
        module.trainer.save_checkpoint(folder / f"{name}-16267b3.ckpt")
        values[name] = predictions(module.model)
    torch.save(modules["shrunk"].model, folder / "tabular-16267b3.pt")
    line = KernelSMMLitModule(linear(2), control_variate=False)
    fit(line, named_table(), default_root_dir=".")
    summaries = {
        "line": summarize(line, named_table()),
        "network": summarize(modules["shrunk"], table()),
    }
    sys.modules["smm_lightning.data.sample"].SUMMARY_ROWS = 200
    summaries["sampled"] = summarize(line, named_table())
    sys.modules["smm_lightning.data.sample"].SUMMARY_ROWS = 2**17
    small = KernelSMMLitModule(mlp(2, 4, 4, 1), floor=False, stages=1)
    fit(small, named_table(), default_root_dir=".")
    summaries["bootstrap"] = summarize(small, named_table(), bootstrap_draws=5, progress=False)
    for name, summary in summaries.items():
        (folder / f"summary-{name}-16267b3.pkl").write_bytes(pickle.dumps(summary))
        values[f"summary-{name}"] = {"text": str(summary), "answers": answers(summary)}
    (folder / "values-16267b3.json").write_text(json.dumps(values, indent=1) + "\n")
    shutil.copytree(ROOT / "examples" / "cli", "examples/cli")
    exec(Path("examples/cli/make_data.py").read_text(), {"__name__": "__main__"})
    sys.argv = ["smm-lightning"]
    main(["fit", "--config", "examples/cli/config.yaml", "--model.floor=false"])
    shutil.copy("lightning_logs/version_0/config.yaml", folder / "config-16267b3.yaml")


if __name__ == "__main__":
    write(ROOT / "tests" / "fixtures")
