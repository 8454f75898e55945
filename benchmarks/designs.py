"""HeteroskedasticIV, Demand, TabCF's sharp curve, and a design with twisted confounding."""

import torch
from torch import nn

from benchmarks.estimators import build, fit_and_score, split
from benchmarks.harness import run
from benchmarks.stress_designs import sharp, twisted
from smm_lightning import IVDataModule, StandardizedMLP, TabularMLP
from smm_lightning.datasets import demand, demand_grid, heteroskedastic_iv

CASES = {
    ("least squares", "HeteroskedasticIV"): 20,
    ("Kernel-SMM", "HeteroskedasticIV"): 20,
    ("Neural-SMM", "HeteroskedasticIV"): 20,
    **{("Neural-SMM, TabularMLP", design): 5 for design in ("Demand", "Twisted", "TabCF")},
    **{
        (method, design): 5
        for design in ("Demand", "Twisted", "TabCF")
        for method in (
            "least squares",
            "Kernel-SMM",
            "Neural-SMM",
            "Neural-SMM, no control function",
        )
    },
    # The README cites these, which five seeds do not pin.
    ("Neural-SMM", "Demand"): 20,
    ("Neural-SMM, TabularMLP", "TabCF"): 20,
}


class Hinge(nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = nn.Parameter(torch.randn(4))

    def forward(self, t):
        knot, level, left, right = self.theta
        bend = nn.functional.softplus(2 * (t - knot))
        return level + left * (t - knot) + (right - left) / 2 * bend


def efficiency_bound(n=1000):
    """Chamberlain's bound: the asymptotic error of an efficient estimator on HeteroskedasticIV."""
    data, model = heteroskedastic_iv(2000, seed=0), Hinge()
    signal = data["z"][:, :1] + data["z"][:, 1:].abs()
    t = 0.75 * signal + (1.25**2 + 0.05**2) ** 0.5 * torch.randn(2000, 200)

    def predict(theta):
        return torch.func.functional_call(model, {"theta": theta}, t)

    slopes = torch.func.jacfwd(predict)(torch.tensor([2.0, 3.0, -0.5, 3.0]))
    best = slopes.mean(1) / (25 + (0.1 * nn.functional.softplus(signal)) ** 2).sqrt()
    spread = slopes.flatten(0, 1).T @ slopes.flatten(0, 1) / t.numel()
    return float(torch.linalg.solve(best.T @ best / len(best), spread).trace()) / n


def middle(rows):
    """Return the rows between the 5% and 95% quantiles of t, on which TabCF's figures are."""
    places = rows["t"][:, 0].argsort()[len(rows["t"]) // 20 : -(len(rows["t"]) // 20)]
    return {role: values[places] for role, values in rows.items()}


def measure(method, design, seed, quick):
    network = TabularMLP if method.endswith("TabularMLP") else StandardizedMLP
    if design == "Demand":
        model, data, test = network(3), split(demand, seed, 5000)[0], demand_grid()
    elif design == "Twisted":
        model, (data, test) = network(1), split(twisted, seed)
    elif design == "TabCF":
        model, data = network(1), IVDataModule(**sharp(4000, 100_000 + 2 * seed), seed=seed)
        test = middle(sharp(10_000, 100_001 + 2 * seed))
    else:
        model, (data, test) = Hinge(), split(heteroskedastic_iv, seed)
    return fit_and_score(build(method.removesuffix(", TabularMLP"), model), data, test, quick)


def main():
    run("designs", __doc__, CASES, measure)
    print(f"Efficiency bound of HeteroskedasticIV at n = 1000: {efficiency_bound():.3f}")


if __name__ == "__main__":
    main()
