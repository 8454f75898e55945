"""Published experiments in which not all comply, and the effect varies with x.

Each maps (rows, seed) to "t", "y", "z", "x", "f_true" and each row's "effect".
"""

import torch

from benchmarks.stress_designs import Draws, design


def _experiment(t, z, x, effect, baseline, noise):
    return {**design(t.float(), z.float(), baseline + effect * t, noise, x), "effect": effect}


def _offered(draw, x, taste):
    """Half get an offer. Taste raises its uptake, and a few take the treatment without it."""
    z = draw.uniform() < 0.5
    chance = torch.where(z, 0.8 * torch.sigmoid(0.4 * x[:, :1] + taste), 0.006)
    return draw.uniform() < chance, z


def econml_driv(n, seed):
    """The design of EconML's notebook "OrthoIV and DRIV Examples"."""
    draw = Draws(n, seed)
    x, taste = draw.normal(10), 5 * draw.uniform()
    baseline, noise = 5.05 + 5 * (x[:, 3:4] > 0), 2 * taste + 0.1 * draw.uniform() - 5.05
    return _experiment(*_offered(draw, x, taste), x, 10 * x[:, :1], baseline, noise)


def tripadvisor(n, seed):
    """EconML's simulation of an experiment at TripAdvisor: days visited, traits, and spending."""
    draw = Draws(n, seed)
    spending = (3 * draw.normal()).exp().round(decimals=2)
    x = torch.cat([draw.integers(29, 6), draw.integers(2, 2), draw.integers(3), spending], 1)
    days, taste = x[:, :1], 10 * draw.uniform() - 5
    effect = 0.8 + 2.5 * (days > 5) + 5 * (days > 15) + 2.5 * (days > 20) - 3 * x[:, 6:7]
    noise = 2 * taste + 0.1 * draw.uniform() - 0.05
    return _experiment(*_offered(draw, x, taste), x, effect, 0.05 + 5 * (days > 0), noise)


def grf_iv(n, seed, *, covariates=10, modifiers=2, additive=True):
    """The stress test of Athey, Tibshirani and Wager's instrumental forest."""
    draw = Draws(n, seed)
    x, noise, z = draw.normal(covariates), draw.normal(), draw.uniform() < 2 / 3

    def hinge(columns):
        return (columns.relu() if additive else columns).sum(1, keepdim=True).relu()

    effect, t = hinge(x[:, :modifiers]), z & (draw.uniform() < noise.sigmoid())
    baseline = 3 * hinge(x[:, modifiers : modifiers + 2]) - effect / 2
    return _experiment(t, z, x, effect, baseline, noise)


def grf_iv_joint(n, seed):
    """The same with 20 covariates, where the effect is a hinge in the sum of four."""
    return grf_iv(n, seed, covariates=20, modifiers=4, additive=False)


def one_sided(n, seed):
    """Nobody is treated without the offer. The effect has a jump, and falls as uptake rises."""
    draw = Draws(n, seed)
    x, taste, z = draw.normal(5), draw.normal(), draw.uniform() < 0.5
    t = z & (taste + 0.5 * draw.normal() + x[:, :1] > 0)
    effect = 1 + 2 * (x[:, 1:2] > 0) - x[:, :1]
    return _experiment(t, z, x, effect, x[:, 2:3], taste + draw.normal())


def no_compliers(n, seed):
    """Nobody with x < 0 is ever treated, and their effect would be another."""
    draw = Draws(n, seed)
    x, taste, z = draw.normal(), draw.normal(), draw.uniform() < 0.5
    t = z & (x > 0) & (taste + 0.5 * draw.normal() > -0.3)
    return _experiment(t, z, x, torch.where(x > 0, 1.0, -2.0), x, taste + draw.normal())


def targeted(n, seed, *, smooth=False):
    """The offer follows a score of 40 covariates, and so does the outcome. The effect is 1."""
    draw, mixing = Draws(n, seed), Draws(40, 1).normal(8) / 40**0.5
    x, taste = draw.normal(40), draw.normal()
    if smooth:
        score = ((1.5 * x @ mixing).cos() - 0.33).sum(1, keepdim=True) / 1.8
    else:
        score = (x[:, :20] * x[:, 20:]).sum(1, keepdim=True) / 20**0.5
    z = draw.uniform() < score.sigmoid()
    t = draw.uniform() < 0.2 + 0.55 * z + 0.2 * taste.tanh()
    return _experiment(t, z, x, torch.ones(n, 1), score + x[:, :1], taste + 0.5 * draw.normal())


def households(n, seed, *, dose=False):
    """Sets of five rows share an income and a hidden trait, and are not declared as clusters."""
    draw, homes = Draws(n, seed), Draws(n // 5, seed + 10**6)
    income, trait = (homes.normal().repeat_interleave(5, 0) for _ in range(2))
    taste, z = 0.6 * trait + 0.8 * draw.normal(), draw.uniform() < 0.5
    t, x = 1.2 * z + taste + 0.5 * draw.normal(), torch.cat([income, draw.normal(3)], 1)
    t, noise = t if dose else t > 0.6, taste + 0.3 * draw.normal()
    return _experiment(t, z, x, torch.full((n, 1), 0.5), 0.5 * income, noise)


def discontinuity(n, seed):
    """A fuzzy regression discontinuity: the offer goes to all whose score is positive."""
    draw = Draws(n, seed)
    score, taste = 2 * draw.uniform() - 1, draw.normal()
    z, baseline = score > 0, 1.5 * score + 0.8 * score**2
    t, noise = 1.6 * z + 0.5 * score + taste > 0.8, 0.7 * taste + 0.3 * draw.normal()
    return _experiment(t, z, score, torch.ones(n, 1), baseline, noise)


ROWS = {"econml_driv": 5000, "tripadvisor": 10_000, "grf_iv": 2000, "grf_iv_joint": 2000}
