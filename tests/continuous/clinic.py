"""Patients who are well, ill or dead, and a likelihood for them that uses SciPy alone."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import expm

import bayeslm as blm
from tests.table import quietly

RATES = np.array([[-0.35, 0.3, 0.05], [0.2, -0.5, 0.3], [0, 0, 0]])
SLOPES = np.array([[0, 0.5, 0], [-0.4, 0, 0.3], [0, 0, 0]])
MOVES = RATES > 0
TRUTH = {
    "initial": [0.7, 0.3, 0],
    "rate_intercept": np.log(np.where(MOVES, RATES, 1)),
    "rate_coef": SLOPES[None],
}


def model(formula="x", fixed=None, **options):
    rates = blm.Rates(formula=formula, **{"exact": [3]} | options)
    fixed = {"initial[3]": 0} | (fixed or {})
    return blm.LatentMarkov(3, blm.Known("s", levels=[1, 2, 3]), transition=rates, fixed=fixed)


def visits(frame, **options):
    return blm.Panel(frame, "id", "time", align="visits", **options)


def planned(n, count=6):
    """The covariate x changes from visit to visit."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0.2, 1.5, (n, count)).cumsum(axis=1).ravel()
    return pd.DataFrame(
        {"id": np.arange(n).repeat(count), "time": times, "x": rng.integers(2, size=len(times))}
    )


@cache
def panel(n=500):
    return blm.simulate(model(), TRUTH, visits(planned(n)), seed=1)


@cache
def fit(**options):
    return quietly(blm.fit_ml, model(**options), panel(), starts=2, seed=1)


def generator(rates):
    rates = rates * (1 - np.eye(len(rates)))
    return rates - np.diag(rates.sum(axis=1))


def rates_at(params, x, period=None):
    intercept = np.asarray(params["rate_intercept"])
    intercept = intercept if period is None else intercept[period]
    return generator(np.exp(intercept + x * np.asarray(params["rate_coef"])[0]) * MOVES)


def all_paths(frame, initial, rates, emission, exact=()):
    """The log-likelihood of the item y; ``emission`` is (state, category)."""
    total, k = 0.0, len(initial)
    living = np.array([state not in exact for state in range(1, k + 1)])
    # SciPy's shortcut for triangular matrices loses seven digits at nearly equal eigenvalues.
    swap = np.ix_(*[[1, 0, *range(2, k)]] * 2)
    for _, own in frame.groupby("id"):
        steps = [expm(rates[swap] * gap)[swap] for gap in np.diff(own["time"])]
        steps = [np.where(living, p, p[:, living] @ rates[living]) for p in steps]
        paths = np.array(list(itertools.product(range(k), repeat=len(own))))
        chances = initial[paths[:, 0]] * emission[paths, own["y"].to_numpy(int)].prod(axis=1)
        for at, step in enumerate(steps):
            chances = chances * step[paths[:, at], paths[:, at + 1]]
        total += np.log(chances.sum())
    return total
