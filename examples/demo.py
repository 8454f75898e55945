"""Fit a confounded design by SMM and by least squares, attack it, poison it, and save demo.png."""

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
wrong = (rows["z"] < -1) & (torch.rand(4000, 1) < 0.15)
poisoned = {**rows, "y": rows["y"] + 4 * wrong}
figure = Figure(figsize=(12, 3.6), layout="constrained")
left, middle, right = figure.subplots(1, 3, width_ratios=[3, 2, 3])
grid = torch.linspace(-4.5, 4.5, 200)[:, None]
for ax, shown, title in [(left, rows, "confounded"), (right, poisoned, "and 5% of y poisoned")]:
    ax.scatter(shown["t"], shown["y"], s=4, color="0.6", alpha=0.3, linewidths=0)
    ax.plot(grid, grid.sin(), "k--", label="truth", zorder=3)
    ax.set(xlabel="treatment t", ylabel="outcome y", xlim=(-4.5, 4.5), ylim=(-3.5, 6), title=title)


def fit(name, data, ax, **options):
    """Draw a fit's curve, and return its error under each strength of attack."""
    print(f"Fitting {name}; it stops by itself.")
    model, attack = StandardizedMLP(1), FGSMRobustness()
    module = SMMLitModule(model, **options)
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
    ax.plot(grid, model(grid).detach(), linewidth=2, label=name)
    ax.legend(frameon=False, loc="upper right")
    return attack.results


curves = {
    name: fit(name, data, left, objective=objective)
    for name, objective in [("SMM", "smm"), ("least squares", "least_squares")]
}
for name, results in curves.items():
    plot_attack_curve(results, label=name, ax=middle).set_title("attacked")
data = IVDataModule(**poisoned, test_data=fresh)
trimmed = fit("contamination=0.2", data, right, contamination=0.2)[0]
plain = fit("default", data, right)[0]

print("\nMean squared error against the true function, on fresh rows")
print(f"{'FGSM strength':>14}" + "".join(f"{name:>15}" for name in curves))
for strength in curves["SMM"]:
    print(f"{strength:>14g}" + "".join(f"{curve[strength]:>15.4f}" for curve in curves.values()))
print(f"\nOn poisoned rows: {plain:.4f} by default, and with contamination=0.2: {trimmed:.4f}")

figure.savefig("demo.png", dpi=110)
print("\nSaved demo.png")
