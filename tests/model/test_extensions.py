"""What is particular to single families and chains; the table of models covers the rest."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeslm as blm
from bayeslm import Categorical, Clusters, LatentMarkov, Transition
from bayeslm.families.marginal import _plackett
from bayeslm.likelihood.binding import bind
from tests import table
from tests.oracle import marginal_parameters
from tests.table import MODELS, YV, quietly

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


def test_only_the_first_ability_must_rise():
    frame = PANEL.frame.assign(v=2 - PANEL.frame["v"])
    params = blm.fit_ml(
        LatentMarkov(2, [blm.Ordinal("y"), blm.Ordinal("v")]),
        blm.Panel(frame, "id", "time"),
        seed=0,
    ).params
    assert params["ability2"][1] < -1 < 1 < params["ability"][1]


def test_one_state_gives_the_sample_moments():
    frame = table.template(100).frame
    model = LatentMarkov(1, [blm.Gaussian(["g", "h"]), blm.Poisson("n")])
    params = blm.fit_ml(model, blm.Panel(frame, "id", "time")).params
    found = [
        params["response_g"][0],
        params["response_g_sd"],
        params["correlation"][0, 1],
        params["response_n"][0],
    ]
    expected = [
        frame["g"].mean(),
        frame["g"].std(ddof=0),
        frame["g"].corr(frame["h"]),
        frame["n"].mean(),
    ]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_collapsing_variance_is_named():
    frame = table.template(100).frame
    panel = blm.Panel(frame.assign(g=frame["g"].mask(frame["z"] == 1, 0.0)), "id", "time")
    model = LatentMarkov(2, blm.Gaussian("g", "by_state"))
    with pytest.raises(blm.ModelError, match="variance of 'g' collapsed"):
        blm.fit_ml(model, panel, starts=1)


@pytest.mark.parametrize("name", ["marginal_binary", "marginal_paper", "marginal_three"])
def test_marginal_reproduces_its_logits_and_odds_ratios(name):
    family = dataclasses.replace(MODELS[name].measurement[0], formula=None)
    params = quietly(
        blm.fit_ml, LatentMarkov(2, family), table.panel(name), starts=1, max_iterations=15
    ).params
    sizes = [params.sizes[f"{item}_level"] for item in family.items]
    ratios = [params[x].values.ravel() for x in params if x.startswith("log_odds_ratio")]
    for u in range(2):
        logits = [params[f"response_{item}_intercept"].values[u] for item in family.items]
        found = marginal_parameters(params["joint"].values[u].reshape(sizes), family._kinds())
        np.testing.assert_allclose(found, np.concatenate([*logits, *ratios]), atol=1e-8)


def test_ignoring_informative_dropout_is_biased_and_modelling_it_is_not():
    model = LatentMarkov(2, [Categorical("y"), blm.Dropout()])
    truth = {
        "initial": [0.6, 0.4],
        "transition": [[0.75, 0.25], [0.1, 0.9]],
        "response_y": [[0.85, 0.15], [0.2, 0.8]],
        "response_dropout": [[0.98, 0.02], [0.55, 0.45]],
    }
    panel = blm.simulate(model, truth, n_subjects=30_000, n_times=6, seed=0)
    aware, naive = (
        blm.fit_ml(x, panel, starts=1) for x in (model, LatentMarkov(2, Categorical("y")))
    )

    def worst(fit):
        return max(
            float(abs((fit.params[x] - np.array(truth[x])) / fit.se[x]).max())
            for x in ("initial", "transition")
        )

    assert worst(aware) < 3 and worst(naive) > 6


def test_too_few_quadrature_nodes_are_warned_about():
    model = LatentMarkov(1, blm.Rasch("a", random_intercept=True), quadrature=3)
    truth = {
        "initial": [1],
        "transition": [[1]],
        "ability": [0],
        "difficulty_a": 0,
        "response_a_loading": 2,
    }
    panel = blm.simulate(
        dataclasses.replace(model, quadrature=99), truth, n_subjects=300, n_times=8, seed=0
    )
    with pytest.warns(blm.FitWarning, match="raise the model's quadrature"):
        blm.fit_ml(model, panel, seed=0)
    fine = blm.fit_ml(dataclasses.replace(model, quadrature=41), panel, seed=0)
    assert fine.warnings == []
    assert fine.params["response_a_loading"] == pytest.approx(2, abs=0.35)


def test_different_items_at_different_waves_have_parameters_only_where_asked():
    frame = table.panel("two_parameter").frame
    frame = frame.assign(a=frame["a"].mask(frame["time"] > 2), b=frame["b"].mask(frame["time"] < 2))
    model = LatentMarkov(2, blm.Rasch(["a", "b", "c"], by_time=True))
    fit = blm.fit_ml(model, blm.Panel(frame, "id", "time"), starts=1)
    assert fit.n_params == 1 + 2 + 1 + (2 + 3 + 4)
    assert list(fit.params["difficulty_a"]["a_time"]) == [1, 2]
    assert (
        blm.simulate(model, fit.params, n_subjects=5, seed=0)
        .frame.query("time > 2")["a"]
        .isna()
        .all()
    )
    with pytest.raises(
        blm.DataError, match="no 'response_a' probabilities for subject 1 at time 3"
    ):
        fit.score(blm.Panel(frame.assign(a=1), "id", "time"))


def test_an_order_that_the_data_violate_is_met_on_its_boundary():
    frame = PANEL.frame.assign(
        a=(PANEL.frame["y"] == 0).astype(int).mask(PANEL.frame["id"] % 2 == 0, PANEL.frame["a"])
    )
    panel = blm.Panel(frame, "id", "time")
    for family in (
        Categorical(["y", "v", "a"], monotone=True),
        [
            blm.Ordinal(["y", "v"]),
            Categorical("a", design=[[1, 0], [1, 1]], inequalities=[[0, 1], [0, 2]]),
        ],
    ):
        fit = blm.fit_ml(LatentMarkov(2, family), panel, starts=1)
        assert fit.converged
        xr.testing.assert_allclose(
            *(fit.params["response_a"].sel(state=u, drop=True) for u in (1, 2)), atol=1e-6
        )
        assert fit.boundary[
            "response_beta" if "response_beta" in fit.params else "response_a"
        ].any()


def test_the_linear_link_reaches_a_matrix_in_which_nobody_stays():
    frame = pd.DataFrame({"id": np.arange(40).repeat(4), "time": np.tile(range(4), 40)})
    frame["y"] = (frame["id"] + frame["time"]) % 2
    model = LatentMarkov(
        2, Categorical("y"), transition=Transition(link="linear", design=[[1], [1]])
    )
    fit = quietly(blm.fit_ml, model, blm.Panel(frame, "id", "time"), seed=0)
    np.testing.assert_allclose(fit.params["transition"], [[0, 1], [1, 0]], atol=1e-6)


@pytest.mark.parametrize("log_odds_ratio", [-60, -1e-9, 0, 3, 60])
def test_two_binary_items_keep_their_margins_at_any_odds_ratio(log_odds_ratio):
    rows, columns = np.array([0.3, 0.7]), np.array([1e-9, 1 - 1e-9])
    for first, second in ((rows, columns), (rows, rows), (rows[::-1], np.array([0.4, 0.6]))):
        cells = _plackett(first, second, log_odds_ratio).reshape(2, 2)
        np.testing.assert_allclose([cells.sum(1), cells.sum(0)], [first, second], rtol=1e-6)
        assert np.log(cells).ravel() @ [1, -1, -1, 1] == pytest.approx(log_odds_ratio, abs=1e-6)
