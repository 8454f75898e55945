"""Rules that are learnt from a fit: their regret, and the interval for their gain over the data.

The real tables need the `peers` extra.
"""

import torch

from benchmarks.diagnostics import kinds_of, recorded
from benchmarks.estimators import build, covers, trainer
from benchmarks.harness import run
from benchmarks.real_designs import TABLES, encouraged, planted
from benchmarks.real_tables import BOOSTING, ROWS, fitted_forest
from smm_lightning import IVDataModule, TabularMLP, summarize
from smm_lightning.datasets import demand

COST, BUDGET = 0.5, 0.3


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
    """Everyone's effect is the treatment's cost, so that all rules are worth the same."""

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


def log_log(n, seed):
    """y and t are logarithms, the elasticity varies with x, and so does each product's cost."""

    def log_units(log_price, x):
        return 3 + 0.3 * x[:, :1] - (2.5 + 0.5 * x[:, 1:2].tanh()) * log_price

    def profit(t, y, x):
        return (t.exp() - 1 - 0.2 * x[:, 2:].tanh()) * y.exp()

    generator = torch.Generator().manual_seed(seed)
    x, (cost, taste, noise) = (
        torch.randn(*size, generator=generator) for size in ((n, 3), (3, n, 1))
    )
    t = 0.7 + 0.2 * cost + 0.12 * taste
    rows = {"t": t, "y": log_units(t, x) + 0.3 * taste + 0.3 * noise, "z": cost, "x": x}
    return rows, log_units, torch.linspace(0.3, 1, 15), profit


def offers(n, seed):
    """Uptake falls with a covariate as the gain rises. t is the offer, and "used" the uptake."""

    def outcome(offer, x):
        return x[:, :1].abs() + offer * uptake(x) * gain(x)

    def uptake(x):
        return 0.1 + 0.8 * (-1.5 * x[:, 1:2]).sigmoid()

    def gain(x):
        return 1.5 + 0.5 * x[:, 1:2].tanh() + 0.7 * x[:, 2:3].tanh()

    generator = torch.Generator().manual_seed(seed)
    x, (chance, u, e) = (torch.randn(*size, generator=generator) for size in ((n, 5), (3, n, 1)))
    z = (chance > 0).float()
    used = z * (torch.special.ndtr(u) < uptake(x))
    y = x[:, :1].abs() + used * gain(x) + 0.7 * u + 0.5 * e
    return {"t": z, "used": used, "y": y, "z": z, "x": x}, outcome, torch.arange(2.0), net


def net(t, y):
    return y - COST * t


def fitted(method, rows, seed, quick):
    """Return the summary of a default fit: of sending, if the rows say who "used" the offer."""
    module = build(method, TabularMLP())
    data = IVDataModule(rows.get("used", rows["t"]), *(rows[role] for role in "yzx"), seed=seed)
    trainer(fast_dev_run=quick).fit(module, data)
    summary = summarize(module, data)
    return summary.intention_to_treat() if "used" in rows else summary


def learnt(summary, candidates, reward, budget=None):
    """Return a summary's rule, and its estimated gain."""

    def rule(x):
        return summary.best_treatment(candidates, x, reward=reward, budget=budget).float()

    return rule, summary.policy_value(rule, reward=reward)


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
    """A new row keeps its residual under any treatment."""
    rows, truth, candidates, reward = DESIGNS[design](400 if quick else 2000, 2 * seed)
    new = DESIGNS[design](50_000, 2 * seed + 1)[0]
    residual = new["y"] - truth(new["t"], new["x"])

    def value(t, residual=residual):
        y = truth(t, new["x"]) + residual
        return reward(t, y, new["x"]) if design == "log-log prices" else reward(t, y)

    with recorded() as said:
        summary = fitted(method, rows, seed, quick)
        rule, found = learnt(summary, candidates, reward)
        if design == "offers":
            thrifty, on_budget = learnt(summary, candidates, reward, BUDGET)
    best = torch.stack([value(t.expand_as(new["t"]), 0) for t in candidates]).amax(0).mean()
    gain = (value(rule(new["x"])) - value(new["t"])).mean()
    found = figures(found, gain, best - value(rule(new["x"]), 0).mean(), said)
    if design == "offers":
        gain = (value(thrifty(new["x"])) - value(new["t"])).mean()
        found |= {"covers on a budget": covers(on_budget, gain), **ranking(summary)}
    return found | (ranking(summary) if design == "no gain" else {})


def ranking(summary):
    found = summary.targeting()
    return {"finds a ranking": found.rate.low.item() > 0, "rate": found.rate.value.item()}


def on_table(method, table, seed, quick):
    rows, test = planted(table, "uptake", 400 if quick else ROWS, seed)

    def regret(treated):
        return ((test["effect"] - COST).relu() - treated * (test["effect"] - COST)).mean()

    if method == "ForestDRIV":
        effect = fitted_forest(rows, "uptake", seed).effect(test["x"].double().numpy())
        return {"regret": regret(torch.as_tensor(effect > COST)[:, None]).item()}
    with recorded() as said:
        rule, found = learnt(fitted(method, rows, seed, quick), [0, 1], net)
    gain = ((rule(rows["x"]) - rows["t"]) * (rows["effect"] - COST)).mean()
    return figures(found, gain, regret(rule(test["x"])), said)


def peer_effects(method, rows, new, seed):
    """Return a peer's effects of the offer itself."""
    from econml.dml import CausalForestDML
    from lightgbm import LGBMClassifier, LGBMRegressor

    options = {**BOOSTING, "n_jobs": 1, "verbose": -1, "random_state": seed}
    (y, z), x = (rows[role][:, 0].double().numpy() for role in "yz"), rows["x"].double().numpy()
    if method == "T-learner":
        arms = [LGBMRegressor(**options).fit(x[z == arm], y[z == arm]) for arm in (0, 1)]
        return arms[1].predict(new) - arms[0].predict(new)
    learners = {"model_y": LGBMRegressor(**options), "model_t": LGBMClassifier(**options)}
    sizes = {"n_estimators": 200, "min_samples_leaf": 50}
    forest = CausalForestDML(
        **learners, **sizes, discrete_treatment=True, n_jobs=1, random_state=seed
    )
    return forest.fit(y, z, X=x).effect(new)


def to_half(method, case, seed, quick):
    """Send the offer to half of the rows. Where its effect is "constant", no ranking exists."""
    table, kind = case.split(", ")
    rows, test = encouraged(table, 400 if quick else ROWS, seed, kind == "sending")
    effect, half = test["effect"][:, 0], len(test["effect"]) // 2

    def regret(predicted):
        return (effect.topk(half).values.sum() - effect[predicted.topk(half).indices].sum()) / len(
            effect
        )

    if method != "Neural-SMM":
        predicted = peer_effects(method, rows, test["x"].double().numpy(), seed)
        return {"regret": regret(torch.as_tensor(predicted)).item()}
    with recorded() as said:
        summary = fitted(method, rows | {"used": rows["t"]}, seed, quick)
        rule, found = learnt(summary, [0, 1], None, 0.5)
    gain = ((rule(rows["x"]) - rows["z"]) * rows["effect"]).mean()
    lost = (effect.topk(half).values.sum() - effect @ rule(test["x"])[:, 0]) / len(effect)
    return figures(found, gain, lost, said) | ranking(summary)


DESIGNS = {
    "Demand": hartford,
    "pricing": pricing,
    "no gain": no_gain,
    "log-log prices": log_log,
    "offers": offers,
}
RUNS = {"Demand": 100, "pricing": 20, "no gain": 100, "log-log prices": 100, "offers": 100}
CASES = {("Neural-SMM", design): runs for design, runs in RUNS.items()}
CASES |= {(method, table): 5 for table in TABLES for method in ("Neural-SMM", "ForestDRIV")}
CASES |= {
    (method, f"{table}, sending"): 10
    for table in TABLES
    for method in ("Neural-SMM", "T-learner", "CausalForestDML")
}
CASES |= {("Neural-SMM", f"{table}, constant"): 5 for table in TABLES}


def measure(method, case, seed, quick):
    work = simulated if case in DESIGNS else on_table if case in TABLES else to_half
    return work(method, case, seed, quick)


def main():
    run("policies", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
