"""Write the simulated train.csv and test.csv that config.yaml reads, into the current folder."""

import pandas as pd

from smm_lightning.datasets import network_iv

NAMES = {"t": "dose", "y": "response", "z": "nudge", "f_true": "truth"}

for seed, path in enumerate(["train.csv", "test.csv"]):
    rows = network_iv(2000, function="sin", seed=seed)
    pd.DataFrame({NAMES[key]: rows[key][:, 0] for key in NAMES}).to_csv(path, index=False)
