"""Writes the fixtures `summary-*-<commit>.pkl` of formats 2 and 3, when run on such a commit."""

import json
import pickle
import sys
from pathlib import Path

import pandas as pd
import torch
from lightning.pytorch import Trainer
from torch import nn

from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, summarize


def network():
    return nn.Sequential(nn.Linear(2, 4), nn.SiLU(), nn.Linear(4, 4), nn.SiLU(), nn.Linear(4, 1))


def write(folder, commit):
    torch.manual_seed(0)
    z, u, e, x = torch.randn(4, 200).numpy()
    frame = pd.DataFrame({"t": z + u, "y": 2 * (z + u) + x + u + 0.2 * e, "z": z, "x": x})
    roles = {"treatment": "t", "outcome": "y", "instruments": "z", "covariates": "x"}
    data = IVDataModule.from_dataframe(frame, **roles)
    line, curve = KernelSMMLitModule(nn.Linear(2, 1)), SMMLitModule(network(), network())
    for module in (line, curve):
        Trainer(logger=False, enable_checkpointing=False, max_steps=200).fit(module, data)
    summaries = {"line": summarize(line, data), "network": summarize(curve, data)}
    options = {"bootstrap_draws": 5, "trainer_options": {"max_steps": 20}, "progress": False}
    summaries["bootstrap"] = summarize(curve, data, **options)
    if commit == "26f3559":
        # In format 3, the summary of a sample could not be pickled.
        sys.modules["smm_lightning.inference.sample"].MAX_ROWS = 100
        summaries["sampled"] = summarize(line, data)
    values = {}
    for name, summary in summaries.items():
        path = folder / f"summary-{name}-{commit}.pkl"
        path.write_bytes(pickle.dumps(summary))
        effect = summary.effect(0.0, 2.0)
        if name == "bootstrap":
            path.write_bytes(pickle.dumps(summary))
        values[name] = [summary.first_stage_f, effect.value.item(), effect.std_error.item()]
    (folder / f"summaries-{commit}.json").write_text(json.dumps(values) + "\n")


if __name__ == "__main__":
    write(Path(__file__).parent / "fixtures", sys.argv[1])
