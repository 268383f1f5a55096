"""Each extension, with its own parameters switched off, is the simpler model."""

import dataclasses

import numpy as np
import pytest

import bayeslm as blm
from bayeslm import Categorical, Clusters, LatentMarkov, Transition
from bayeslm.likelihood.binding import bind
from tests import table
from tests.table import YV, quietly

SIMPLE = LatentMarkov(2, YV)
PANEL = table.panel("breaks")


def loglik(model, params, panel=PANEL):
    bound = bind(model, panel)
    return bound.loglik(bound.structure.read(params))


@pytest.fixture(scope="module")
def simple():
    fit = blm.fit_ml(SIMPLE, PANEL, starts=1)
    return fit.loglik, {name: array.values for name, array in fit.params.items()}


def logits(p):
    return np.log(p / p[..., :1])


REDUCTIONS = {
    "second_order": lambda p: (
        {"transition": Transition(order=2)},
        {"transition": [p["transition"]] * 3},
    ),
    "no_stayers": lambda p: (
        {"clusters": Clusters(2, stayers=True)},
        {
            "cluster": [1, 0],
            "initial": [p["initial"]] * 2,
            "transition": [p["transition"], np.eye(2)],
        },
    ),
    "equal_changing_classes": lambda p: (
        {"clusters": Clusters(2, dynamic=True)},
        {"cluster": [0.3, 0.7], "cluster_transition": [[0.6, 0.4], [0.1, 0.9]]}
        | {x: [p[x]] * 2 for x in ("initial", "transition")},
    ),
    "zero_loadings": lambda p: (
        {"measurement": Categorical(["y", "v"], random_intercept=True)},
        {f"response_{x}_intercept": logits(p[f"response_{x}"]) for x in "yv"}
        | {f"response_{x}_loading": 0 for x in "yv"},
    ),
    "one_day": lambda p: (
        {"transition": blm.Nested(1, 4)},
        {
            "outer_initial": [1],
            "outer_transition": [[1]],
            "inner_initial": [p["initial"]],
            "inner_transition": [p["transition"]],
        },
    ),
    "no_association": lambda p: (
        {"measurement": blm.Marginal(["y", "v"], "local")},
        {f"response_{x}_intercept": np.diff(np.log(p[f"response_{x}"])) for x in "yv"}
        | {"log_odds_ratio_y_v": np.zeros((2, 2))},
    ),
}


@pytest.mark.parametrize("name", REDUCTIONS)
def test_reduces_to_the_simple_model(simple, name):
    expected, params = simple
    options, more = REDUCTIONS[name](params)
    assert loglik(dataclasses.replace(SIMPLE, **options), params | more) == pytest.approx(
        expected, abs=1e-6
    )


def test_missingness_that_ignores_the_state_only_adds_a_constant(simple):
    expected, params = simple
    model = LatentMarkov(2, [YV, blm.Missingness("y"), blm.Dropout()])
    more = {"response_y_missing": [[0.9, 0.1]] * 2, "response_dropout": [[0.8, 0.2]] * 2}
    frame = PANEL.frame
    leaves = (frame["time"] == frame.groupby("id")["time"].transform("max"))[frame["time"] < 4]
    constant = (
        np.log(np.where(frame["y"].isna(), 0.1, 0.9)).sum()
        + np.log(np.where(leaves, 0.2, 0.8)).sum()
    )
    assert loglik(model, params | more) == pytest.approx(expected + constant, abs=1e-6)


def test_classes_that_never_change_are_the_static_model():
    static = table.fit("multilevel")
    model = dataclasses.replace(static.model, clusters=Clusters(2, dynamic=True))
    params = dict(static.params.items()) | {"cluster_transition": np.eye(2)}
    assert loglik(model, params, static.panel) == pytest.approx(static.loglik, abs=1e-6)


def test_equal_abilities_in_two_families_are_one_ability():
    one = quietly(blm.fit_ml, LatentMarkov(2, blm.Ordinal(["y", "v"])), PANEL, starts=1)
    two = LatentMarkov(2, [blm.Ordinal("y"), blm.Ordinal("v")])
    assert loglik(two, one.params.assign(ability2=one.params["ability"])) == pytest.approx(
        one.loglik
    )
