"""A subject's results do not depend on who else is in the panel, or on how it is spelled."""

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from tests import simple
from tests.simple import ITEMS
from tests.table import quietly

LAGGED = blm.LatentMarkov(2, ITEMS, transition=blm.Transition(formula="lag(y)"))
FEEDBACK = {"transition_intercept": [[0, -2.5], [1, 0]], "transition_coef": [[[0, 3], [-3.5, 0]]]}


@pytest.fixture(scope="module")
def aging():
    frame = simple.frame(times=(2000, 2001, 2005, 2006))
    return quietly(
        simple.fit,
        frame,
        initial=blm.Initial(formula="age"),
        transition=blm.Transition(formula="age"),
    )


def test_waves_of_the_fit_that_a_later_subject_skips_are_steps():
    fit = simple.fit(simple.frame())
    rows = pd.DataFrame({"id": 1, "time": [1, 2, 6, 5]} | {x: [1, 1, 0, None] for x in "aby"})
    assert fit.score(simple.panel(rows[:3])) == pytest.approx(fit.score(simple.panel(rows)))


def test_a_forecast_goes_on_to_the_fits_times_and_asks_for_what_changes(aging):
    first = simple.panel(aging.panel.frame.query("id == 0 and time == 2000"))
    with pytest.raises(blm.DataError, match="needs 'age' for subject 0 at time 2001"):
        aging.forecast(2, first)
    future = {"id": 0, "time": [2001, 2005], "Age": [30, 34]}
    assert list(aging.forecast(2, first, pd.DataFrame(future))["time"]) == future["time"]


def test_a_future_that_matches_nobody_is_not_carried_over_in_silence(aging):
    carried = simple.panel(aging.panel.frame.query("id == 0"), fill="carry")
    with pytest.warns(blm.FitWarning, match="future has no 'age' for subject 0"):
        aging.forecast(1, carried, pd.DataFrame({"id": ["zero"], "time": 2007, "age": 50}))


def test_typical_covariates_are_those_of_the_table(aging):
    first = aging.panel.frame.query("time == 2000")["age"].mean()
    np.testing.assert_allclose(
        aging.probabilities_at(of="initial")["estimate"],
        aging.probabilities_at({"age": first}, of="initial")["estimate"],
    )


def test_state_shares_allow_for_responses_that_drive_the_chain():
    fit = simple.fit(simple.frame(2000, model=LAGGED, **FEEDBACK), transition=LAGGED.transition)
    many = simple.panel(fit.panel.frame.assign(copies=25), weights="copies")
    drawn = blm.simulate(LAGGED, fit.params, many, seed=0).frame.dropna(subset="true_state")
    shares = fit.state_shares().query("state == 2")
    expected = (drawn["true_state"] == 2).groupby(drawn["time"]).mean()
    np.testing.assert_allclose(shares["estimate"], expected, atol=0.015)
    # At the first occasion the share is a parameter, whose interval is known.
    first = fit.summary().loc["initial[2]"]
    width = shares["upper"].iloc[0] - shares["lower"].iloc[0]
    assert width == pytest.approx(first["upper"] - first["lower"], rel=0.1)


def test_lagged_forecasts_take_clusters_and_carry_a_missing_last_response():
    frame = simple.frame(model=LAGGED, **FEEDBACK)
    fit = simple.fit(frame, transition=LAGGED.transition)
    rows = frame.query("id == 0").assign(y=[0, 0, 1, 1, None])
    ahead = fit.forecast(1, simple.panel(rows, cluster="school", fill="carry"), seed=0)
    now = fit.decode(simple.panel(rows, fill="carry"))[["p_1", "p_2"]].to_numpy()[-1]
    moves = fit.probabilities_at({"lag(y)": 1})["estimate"].to_numpy().reshape(2, 2)
    np.testing.assert_allclose(ahead[["p_1", "p_2"]].to_numpy()[0], now @ moves, atol=0.05)


@pytest.mark.parametrize("name", ["p", "draw", "yes/no"])
def test_an_items_name_replaces_nothing(name):
    frame = simple.frame(60).assign(**{name: lambda x: x["y"] + 1})
    model, panel = blm.LatentMarkov(2, blm.Categorical(["a", name])), simple.panel(frame)
    mode = blm.fit_map(model, panel, starts=1)
    assert mode.forecast().shape[1] == 10
    np.testing.assert_allclose(mode.forecast()[["p_1", "p_2"]].sum(axis=1), 1)
    post = quietly(blm.sample, model, panel, 10, 2, 0, tune=20, starts=1)
    assert len(post.to_arviz(predictive=True, draws=2)["posterior_predictive"].data_vars) == 2
    assert "loglik" in blm.build(model, panel).named_vars


@pytest.mark.parametrize("covariance", ["shared", "diagonal"])
def test_items_whose_results_would_share_a_name_are_refused(covariance):
    frame = simple.frame(20).assign(age_sd=lambda x: x["age"] % 7)
    with pytest.raises(blm.ModelError, match="rename the item 'age_sd'"):
        simple.fit(frame, blm.Gaussian(["age", "age_sd"], covariance))
