"""What is particular to the categorical, ordinal and Rasch families."""

import dataclasses

import pytest
import xarray as xr

import bayeslm as blm
from bayeslm import Categorical, LatentMarkov
from tests import table

PANEL = table.panel("breaks")


def test_only_the_first_ability_must_rise():
    frame = PANEL.frame.assign(v=2 - PANEL.frame["v"])
    params = blm.fit_ml(
        LatentMarkov(2, [blm.Ordinal("y"), blm.Ordinal("v")]),
        blm.Panel(frame, "id", "time"),
        seed=0,
    ).params
    assert params["ability2"][1] < -1 < 1 < params["ability"][1]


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
