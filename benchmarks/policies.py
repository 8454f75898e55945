"""Rules that are learnt from a fit: their regret, and the interval for their gain over the data.

The real tables need the `peers` extra.
"""

import torch

from benchmarks.diagnostics import kinds_of, recorded
from benchmarks.estimators import build, covers, trainer
from benchmarks.harness import run
from benchmarks.real_designs import TABLES, planted
from benchmarks.real_tables import ROWS, fitted_forest
from smm_lightning import IVDataModule, TabularMLP, summarize
from smm_lightning.datasets import demand

COST = 0.5


def hartford(n, seed):
    """The reward is the revenue, with sales in the scale of `demand`."""

    def sales(price, x):
        time, group = x[:, :1], x[:, 1:]
        season = 2 * ((time - 5) ** 4 / 600 + (-4 * (time - 5) ** 2).exp() + time / 10 - 2)
        return ((10 + price) * group * season - 2 * price + 292.1) / 158

    return demand(n, seed=seed), sales, torch.linspace(10, 25, 16), torch.mul


def pricing(n, seed):
    def sales(price, x):
        return 10 + x[:, :1] + 0.5 * x[:, 1:2].sin() - (1 + 0.3 * x[:, 2:3].tanh()) * price

    generator = torch.Generator().manual_seed(seed)
    x, (cost, taste, noise) = (
        torch.randn(*size, generator=generator) for size in ((n, 5), (3, n, 1))
    )
    price = 5 + cost + 0.7 * taste + 0.3 * x[:, :1]
    rows = {"t": price, "y": sales(price, x) + taste + 0.5 * noise, "z": cost, "x": x}
    return rows, sales, torch.linspace(3, 8, 21), lambda t, y: (t - 1) * y


def no_gain(n, seed):
    """Everyone's effect is the offer's cost, so that all rules are worth the same."""

    def outcome(offer, x):
        return x[:, :1].abs() + x[:, 1:2] * x[:, 2:3] + COST * offer

    generator = torch.Generator().manual_seed(seed)
    x, (chance, u, e) = (torch.randn(*size, generator=generator) for size in ((n, 10), (3, n, 1)))
    z = (chance > 0).float()
    t = (1.6 * z + u + 0.3 * x[:, :1] > 0.8).float()
    return (
        {"t": t, "y": outcome(t, x) + u + 0.5 * e, "z": z, "x": x},
        outcome,
        torch.arange(2.0),
        net,
    )


def net(t, y):
    return y - COST * t


def learnt(method, rows, candidates, reward, seed, quick):
    """Return the rule of a default fit, its estimated gain, and all warnings."""
    module = build(method, TabularMLP())
    data = IVDataModule(*(rows[role] for role in "tyzx"), seed=seed)
    with recorded() as said:
        trainer(fast_dev_run=quick).fit(module, data)
        summary = summarize(module, data)

        def rule(x):
            return summary.best_treatment(candidates, x, reward=reward).float()

        found = summary.policy_value(rule, reward=reward)
    return rule, found, said


def figures(found, gain, regret, said):
    return {
        "covers": covers(found, gain),
        "claims a gain": found.low.item() > 0,
        "miss in errors": ((found.value - gain) / found.std_error).item(),
        "gain": gain.item(),
        "half its interval": (found.high - found.value).item(),
        "regret": regret.item(),
        **kinds_of(said),
    }


def simulated(method, design, seed, quick):
    rows, truth, candidates, reward = DESIGNS[design](400 if quick else 2000, 2 * seed)
    rule, found, said = learnt(method, rows, candidates, reward, seed, quick)
    new = DESIGNS[design](50_000, 2 * seed + 1)[0]

    def value(t):
        return reward(t, truth(t, new["x"]))

    best = torch.stack([value(t.expand_as(new["t"])) for t in candidates]).amax(0).mean()
    own = value(rule(new["x"])).mean()
    return figures(found, own - reward(new["t"], new["y"]).mean(), best - own, said)


def on_table(method, table, seed, quick):
    rows, test = planted(table, "offer", 400 if quick else ROWS, seed)

    def regret(treated):
        return ((test["effect"] - COST).relu() - treated * (test["effect"] - COST)).mean()

    if method == "ForestDRIV":
        effect = fitted_forest(rows, "offer", seed).effect(test["x"].double().numpy())
        return {"regret": regret(torch.as_tensor(effect > COST)[:, None]).item()}
    rule, found, said = learnt(method, rows, [0, 1], net, seed, quick)
    gain = ((rule(rows["x"]) - rows["t"]) * (rows["effect"] - COST)).mean()
    return figures(found, gain, regret(rule(test["x"])), said)


DESIGNS = {"Demand": hartford, "pricing": pricing, "no gain": no_gain}
CASES = {("Kernel-SMM", design): 60 if design == "no gain" else 30 for design in DESIGNS}
CASES |= {("Neural-SMM", design): 10 for design in DESIGNS}
CASES |= {(method, table): 5 for table in TABLES for method in ("Neural-SMM", "ForestDRIV")}


def measure(method, case, seed, quick):
    return (simulated if case in DESIGNS else on_table)(method, case, seed, quick)


def main():
    run("policies", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
