"""Simulated panels and their fits, shared by the tests of the plots."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayeslm as blm


@pytest.fixture(autouse=True)
def _close_figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def simulated(k, n, waves=4, stay=0.75):
    """A panel with items of every kind, covariates, weights and two kinds of school."""
    rng = np.random.default_rng(k)
    school, x = np.arange(n) % 12, rng.normal(size=(n, waves))
    state = rng.integers(k, size=(n, waves))
    for t in range(1, waves):
        stays = rng.random(n) < stay - 0.4 * (school < 5) - 0.1 * x[:, t]
        state[stays, t] = state[stays, t - 1]
    height = state.ravel() / (k - 1) - 0.5

    def noisy(signal):
        return signal * height + rng.logistic(size=len(height))

    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(n) * 10, waves),
            "year": np.tile(2001 + np.arange(waves), n),
            "school": np.repeat([f"_s${s}$" for s in school], waves),
            "count": np.repeat(rng.integers(1, 4, n), waves),
            "x": x.ravel(),
            "group": np.repeat(rng.choice(["a", "b", "c"], n), waves),
            "code": np.repeat(rng.choice([1, 2, 5], n), waves),
            "use": pd.Categorical.from_codes(
                np.digitize(noisy(5), [-1, 1]), ["_no", "$1 or $2", "more"], ordered=True
            ),
            "a": (noisy(4) > 0).astype(int),
            "b": (noisy(4) > 1).astype(int),
            "score": 50 + noisy(12 * k),
            "size": noisy(2) / 100,
        }
    )


@pytest.fixture(scope="session")
def frame():
    return simulated(2, 300)


@pytest.fixture(scope="session")
def panel(frame):
    return blm.Panel(frame, "id", "year", weights="count")


@pytest.fixture(scope="session")
def fitted(panel):
    """Fits two states from one start, to `panel` unless given another."""

    def fit(measurement=None, on=panel, states=2, **parts):
        model = blm.LatentMarkov(states, measurement or blm.Categorical(["use", "a", "b"]), **parts)
        with warnings.catch_warnings(action="ignore", category=blm.FitWarning):
            return blm.fit_ml(model, on, starts=1)

    return fit


@pytest.fixture(scope="session")
def fit(fitted):
    return fitted()


@pytest.fixture(scope="session")
def effects(fitted):
    return fitted(transition=blm.Transition(formula="x + group + C(code)"))


@pytest.fixture(scope="session")
def multilevel(fitted, frame):
    return fitted(on=blm.Panel(frame, "id", "year", cluster="school"), clusters=blm.Clusters(2))


@pytest.fixture(scope="session")
def seven(fitted):
    return fitted(
        [blm.Gaussian("score"), blm.Ordinal("use")],
        blm.Panel(simulated(7, 600), "id", "year"),
        states=7,
        transition=blm.Transition(formula="x", link="difference"),
    )


@pytest.fixture(scope="session")
def posterior(panel):
    model = blm.LatentMarkov(2, [blm.Categorical("use"), blm.Gaussian("size")])
    with warnings.catch_warnings(action="ignore", category=blm.FitWarning):
        return blm.sample(model, panel, draws=60, tune=100, chains=1, starts=1, seed=1)


@pytest.fixture(params=["fit", "posterior"])
def result(request):
    return request.getfixturevalue(request.param)
