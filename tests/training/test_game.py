"""The min-max loop's gradients, against each estimator's definition."""

import copy
import math
from functools import partial

import dense
import pytest
import torch
from helpers import assert_same_weights, cut_short, fit, may_warn, mlp
from torch import nn

from smm_lightning import FirstStageRefresh, IVDataModule, SMMLitModule

EPSILON, REG, RATE = 0.2, 0.3, 0.1


def smm(gammas):
    return lambda f, h, first, rows: dense.objective(f, h, first, rows, EPSILON, REG, gammas)


def product(f, h, rows):
    return ((rows[1] - f(rows[0])) * h(rows[2])).sum(1)


def norm(h, rows):
    return REG / 2 * h(rows[2]).square().sum(1).mean()


def deepgmm(f, h, first, rows):
    return (product(f, h, rows) - product(first, h, rows) ** 2 / 4).mean() - norm(h, rows)


def fgel(f, h, first, rows):
    return (1 - torch.exp(-product(f, h, rows))).mean() - norm(h, rows)


def continuously_updated(f, h, first, rows):
    return smm((1.0, math.inf, 2.0))(f, h, f, rows)


def least_squares(f, h, first, rows):
    return (rows[1] - f(rows[0])).square().sum(1).mean() / 2


@pytest.mark.parametrize("order", ["model first", "adversary twice, then model"])
@pytest.mark.parametrize(
    ("options", "definition"),
    [
        ({}, smm((1.0, math.inf, math.inf))),
        ({"gamma_t": 0.5, "gamma_y": 2.0, "gamma_z": 3.0}, smm((0.5, 2.0, 3.0))),
        ({"objective": "smm_cue", "gamma_z": 2.0}, continuously_updated),
        ({"objective": "deepgmm"}, deepgmm),
        ({"objective": "fgel"}, fgel),
        ({"objective": "least_squares"}, least_squares),
    ],
)
@cut_short
@may_warn("instrument is weak")
def test_two_rounds_match_the_definition(options, definition, order):
    f, h = (mlp(2, 4, 2, activation=nn.Tanh, seed=seed).double() for seed in (1, 2))
    rows, paper = torch.randn(3, 5, 2, dtype=torch.float64), order != "model first"
    sgd = partial(torch.optim.SGD, lr=RATE)
    module = SMMLitModule(
        *copy.deepcopy((f, h)),
        epsilon=EPSILON,
        reg=REG,
        laplacian="exact",
        optimizer=sgd,
        adversary_optimizer=sgd,
        adversary_first=paper,
        adversary_steps=2 if paper else 1,
        **dict.fromkeys(("standardize", "adapt_lr", "average", "keep_best"), False),
        **options,
    )
    data, never = IVDataModule(*rows, val_fraction=0), FirstStageRefresh(every_n_steps=99)
    fit(module, data, max_steps=2, precision="64-true", callbacks=[never])

    first = copy.deepcopy(f)

    def slopes(network):
        value = definition(f, h, first, rows)
        found = torch.autograd.grad(value, list(network.parameters()), materialize_grads=True)
        return [
            (p, RATE * g * (1 if network is h else -1))
            for p, g in zip(network.parameters(), found, strict=True)
        ]

    # When the model goes first, both players use the batch's one pass through it.
    for movers in ([[h], [h], [f]] if paper else [[f, h]]) * 2:
        for parameter, move in [pair for network in movers for pair in slopes(network)]:
            parameter.data += move
    assert_same_weights(module.model, f, 1e-9)
    assert_same_weights(module.instrument_net, h, 1e-9)
