"""Fit a confounded design by SMM and by least squares, attack the fit, and save demo.png."""

import logging
import warnings

import torch
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.utilities import disable_possible_user_warnings
from matplotlib.figure import Figure

from smm_lightning import FGSMRobustness, IVDataModule, SMMLitModule, StandardizedMLP
from smm_lightning.datasets import network_iv
from smm_lightning.plots import plot_attack_curve

logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
warnings.filterwarnings("ignore", module="lightning")
disable_possible_user_warnings()
torch.set_num_threads(1)
seed_everything(0, verbose=False)

rows, fresh = network_iv(4000, function="sin"), network_iv(5000, function="sin", seed=1)
data = IVDataModule(**rows, test_data=fresh)
figure = Figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[3, 2])
grid = torch.linspace(-4.5, 4.5, 200)[:, None]
left.scatter(rows["t"], rows["y"], s=4, color="0.6", alpha=0.3, linewidths=0, label="data")
left.plot(grid, grid.sin(), "k--", label="truth", zorder=3)

curves = {}
for name, objective in [("SMM", "smm"), ("least squares", "least_squares")]:
    print(f"Fitting by {name}; it stops by itself.")
    model, attack = StandardizedMLP(1), FGSMRobustness()
    module = SMMLitModule(model, objective=objective)
    trainer = Trainer(
        accelerator="cpu",
        callbacks=[attack],
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        check_val_every_n_epoch=20,
    )
    trainer.fit(module, data)
    trainer.test(module, data, verbose=False)
    curves[name] = attack.results
    left.plot(grid, model(grid).detach(), linewidth=2, label=name)
    plot_attack_curve(attack.results, label=name, ax=right)

print("\nMean squared error against the true function, on fresh rows")
print(f"{'FGSM strength':>14}" + "".join(f"{name:>15}" for name in curves))
for strength in curves["SMM"]:
    print(f"{strength:>14g}" + "".join(f"{curve[strength]:>15.4f}" for curve in curves.values()))

left.set(xlabel="treatment t", ylabel="outcome y", xlim=(-4.5, 4.5), ylim=(-3.5, 3.5))
left.legend(frameon=False, ncols=4, loc="upper left", columnspacing=1)
figure.savefig("demo.png", dpi=110)
print("\nSaved demo.png")
