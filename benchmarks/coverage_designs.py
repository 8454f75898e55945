"""Everyday designs on which the textbook's interval or test fails.

Each maps a NumPy generator to a `Case`. Unless it says otherwise, the instrument is valid.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter


class Case(NamedTuple):
    """A frame, the roles of its columns beyond t and y, and the leading rows of the true table."""

    frame: pd.DataFrame
    roles: dict
    truth: list


def case(truth, columns, **roles):
    """A column of several values a row is split, and a role that names it gets them all."""
    frame, names = {}, {}
    for name, values in columns.items():
        parts = np.reshape(values, (len(values), -1)).T
        names[name] = [name] if len(parts) == 1 else [f"{name}{i}" for i in range(len(parts))]
        frame |= dict(zip(names[name], parts, strict=True))
    given = {"treatment": names["t"], "outcome": "y", "instruments": names["z"]}
    return Case(pd.DataFrame(frame), {**given, "covariates": names.get("x", []), **roles}, truth)


def lasting(random, memory, *shape):
    """Autoregressions of unit variance along the last axis."""
    shocks = random.normal(size=(*shape[:-1], shape[-1] + 100)) * (1 - memory**2) ** 0.5
    return lfilter([1], [1, -memory], shocks)[..., 100:]


def ordinary(random, n=1000):
    z, x, u, e = random.normal(size=(4, n))
    t = z + 0.5 * x + u
    return case([1], {"z": z, "x": x, "t": t, "y": t + x + u + (0.5 + abs(z)) * e / 2})


def few_rows(random):
    return ordinary(random, 30)


def judges(random):
    judge, (u, e) = random.integers(150, size=6000), random.normal(size=(2, 6000))
    t = 0.65 * random.normal(size=150)[judge] + u
    return case([-1], {"z": judge, "t": t, "y": -t + u + 0.5 * e}, categorical="z")


def judges_in_courts(random):
    """Each of 20 courts has 4 judges, and a level of its own. The treatment is binary."""
    judge, (u, e) = random.integers(80, size=3000), random.normal(size=(2, 3000))
    level = random.normal(size=20)[judge // 4]
    t = 1.0 * (0.5 * random.normal(size=80)[judge] + 0.3 * level + u > 0)
    columns = {"z": judge, "x": judge // 4, "t": t, "y": t + level + u + 0.5 * e}
    return case([1], columns, categorical=["z", "x"])


def rare_events(random):
    u, z = random.normal(size=3000), 1.0 * (random.random(3000) < 0.02)
    t = z * (u > -0.5)
    y = 1.0 * (random.random(3000) < 0.01 + 0.02 * t + 0.01 * (u > 0))
    return case([0.02], {"z": z, "t": t, "y": y})


def pairs(random):
    pair, z = np.repeat(np.arange(100), 2), np.tile([0.0, 1.0], 100)
    (u, e), levels = random.normal(size=(2, 200)), random.normal(size=(2, 100))[:, pair]
    t = 2 * z + u + levels[0]
    found = case([1], {"z": z, "x": pair, "t": t, "y": t + u + levels[1] + e}, categorical="x")
    return found._replace(frame=found.frame.iloc[random.permutation(200)])


def offered_clusters(random, offered, clusters=50):
    group = np.repeat(np.arange(clusters), 1000 // clusters)
    z, u = 1.0 * (group < offered), random.normal(size=clusters)[group] + random.normal(size=1000)
    t = 4 * z + 0.3 * u + random.normal(size=1000)
    return case([1], {"z": z, "t": t, "y": t + u, "group": group}, cluster="group")


def uneven_clusters(random):
    """Of 30 clusters, the largest holds a quarter of the rows. The rows' weights are skewed."""
    sizes = 1 / np.arange(1, 31)
    group = random.choice(30, 2000, p=sizes / sizes.sum())
    z, u = random.normal(size=(2, 30))[:, group] + random.normal(size=(2, 2000))
    t, weight = z + 0.5 * u + random.normal(size=2000), random.lognormal(size=2000)
    columns = {"z": z, "t": t, "y": t + u, "group": group, "weight": weight}
    return case([1], columns, cluster="group", weight="weight")


def undeclared_stores(random):
    """The instrument is set for each of 60 stores, whose rows come shuffled and unnamed."""
    store = random.integers(60, size=2400)
    z, shock = random.normal(size=(2, 60))[:, store]
    u = 0.6 * shock + random.normal(size=2400)
    t = z + 0.5 * u + random.normal(size=2400)
    return case([1], {"z": z, "t": t, "y": t + u})


def store_effects(random):
    """Clustered by store and by week. Every store's effect is zero, and is checked too."""
    store, week = np.divmod(np.arange(1200), 40)
    z, u, e = random.normal(size=(3, 1200))
    y = -(z + u) + u + e + random.normal(size=40)[week]
    columns = {"z": z, "x": store, "t": z + u, "y": y, "week": week}
    return case([-1] + 29 * [0], columns, categorical="x", cluster=["x", "week"])


def time_order(random):
    z, u, e = lasting(random, 0.9, 3, 1000)
    return case([1], {"z": z, "t": z + u, "y": z + 2 * u + e})


def common_shocks(random):
    period = np.tile(np.arange(80), 20)
    z, u = 1.4 * lasting(random, 0.7, 2, 80)[:, period] + random.normal(size=(2, 1600))
    t = z + 0.3 * u + random.normal(size=1600)
    return case([1], {"z": z, "t": t, "y": t + u, "period": period}, cluster="period")


def weak(random, instruments, f):
    """The first-stage F has a mean of about `f`."""
    z, (u, e) = random.normal(size=(1000, instruments)), random.normal(size=(2, 1000))
    t = ((f - 1) / 1000) ** 0.5 * z.sum(1) + u
    return case([1], {"z": z, "t": t, "y": t + (0.8 * u + 0.6 * e) * (0.5 + abs(z[:, 0]))})


def weak_clustered(random):
    group = np.arange(1000) % 50
    z, w, u, e = (random.normal(size=(4, 1000)) + random.normal(size=(4, 50))[:, group]) / 2**0.5
    t = 0.075 * (z + w) + u
    columns = {"z": np.c_[z, w], "t": t, "y": t + 0.8 * u + 0.6 * e, "group": group}
    return case([1], columns, cluster="group")


def two_treatments(random):
    """The instruments move both treatments well, but hardly tell them apart."""
    z, (u, v, e) = random.normal(size=(1000, 2)), random.normal(size=(3, 1000))
    t = np.c_[0.5 * z[:, 0] + u, 0.4 * z[:, 0] + 0.07 * z[:, 1] + v]
    return case([1, -1], {"z": z, "t": t, "y": t[:, 0] - t[:, 1] + 0.6 * (u - v) + 0.5 * e})


def constant_effect(random, covariates):
    """There are 50 clusters, and the test of variation has a restriction for each covariate."""
    x, (u, e) = random.normal(size=(2300, covariates)), random.normal(size=(2, 2300))
    z, group = 1.0 * random.integers(2, size=2300), np.arange(2300) % 50
    t = 1.0 * (2 * z + u > 1)
    columns = {"z": z, "x": x, "t": t, "y": t + u + x[:, 0] + e, "group": group}
    return case([1], columns, cluster="group")


def rare_levels(random):
    """A constant effect, and a covariate of which many levels have a handful of rows."""
    shares, (u, e) = 1 / np.arange(1, 41) ** 1.5, random.normal(size=(2, 2300))
    z, x = 1.0 * random.integers(2, size=2300), random.choice(40, 2300, p=shares / shares.sum())
    t = 1.0 * (2 * z + u > 1)
    return case([1], {"z": z, "x": x, "t": t, "y": t + u + e}, categorical="x")


def many_instruments(random, invalid=0):
    """There are 60 instruments and 40 clusters. So many of them act on y, and are `invalid`."""
    group, z = np.repeat(np.arange(40), 50), random.normal(size=(2000, 60))
    u = random.normal(size=2000) + random.normal(size=40)[group]
    t = 0.3 * z.sum(1) + u
    columns = {"z": z, "t": t, "y": t + u + z[:, :invalid].sum(1), "group": group}
    return case([] if invalid else [1], columns, cluster="group")


def heaped(random):
    """Hours are capped at 40, and most are rounded to tens."""
    z, u, x, e = random.normal(size=(4, 3000))
    t = np.clip(np.round(30 + 8 * (z + u + 0.3 * x)), 0, 40)
    t = np.where(random.random(3000) < 0.6, np.round(t / 10) * 10, t)
    return case([0.1], {"z": z, "x": x, "t": t, "y": 0.1 * t + u + x + 0.5 * e})


def weekly_date(random):
    """Weekends raise both z and y, and the date is the covariate."""
    day, (u, v, e) = random.integers(365, size=3000), random.normal(size=(3, 3000))
    weekend = 1.5 * (day % 7 > 4)
    z, date = weekend + 0.7 * v, np.datetime64("2020-01-06") + day
    return case([-1], {"z": z, "x": date, "t": z + u, "y": -z + 2 * weekend + 0.3 * e})


def never_treated(random):
    """Nobody with x < 0 is ever treated. The effect is 1 for the others."""
    (x, u, v, e), z = random.normal(size=(4, 4000)), 1.0 * (random.random(4000) < 0.5)
    t = z * (x > 0) * (u + 0.5 * v > -0.3)
    return case([1], {"z": z, "x": x, "t": t, "y": t + x + u + e})


def wave(t):
    return 0.2 * t + np.cos(3 * t)


def sharp_curve(random):
    """The truth is `wave`."""
    z, (u, v, e) = random.uniform(-7, 7, 6000), random.normal(size=(3, 6000))
    t = z + u + 0.3 * v
    return case([], {"z": z, "t": t, "y": wave(t) + u + 0.3 * e})
