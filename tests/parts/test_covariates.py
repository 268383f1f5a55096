"""Covariates that are nearly, or wholly, explained by something else in the model."""

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from tests import simple
from tests.simple import ITEMS
from tests.table import quietly

pytestmark = pytest.mark.filterwarnings("error::bayeslm.FitWarning")


@pytest.fixture(scope="module")
def years():
    """Moves up become more likely with time for odd subjects only."""
    model = blm.LatentMarkov(2, ITEMS, transition=blm.Transition(formula="odd:I(time - 2003)"))
    frame = simple.grid(600, range(2001, 2006)).assign(odd=lambda x: x["id"] % 2)
    truth = {
        "transition_intercept": [[0, -1.5], [-1.5, 0]],
        "transition_coef": [[[0, 0.7], [0, 0]]],
    }
    return blm.simulate(model, simple.TRUTH | truth, simple.panel(frame), seed=1)


@pytest.mark.parametrize(
    ("formula", "term"), [("odd * {}", "odd:{}"), ("{0} + I({0}**2)", "I({}**2)")]
)
def test_calendar_years_need_no_centring(years, formula, term):
    found = []
    for year in ("time", "I(time - 2003)"):
        fit = simple.fit(years, transition=blm.Transition(formula=formula.format(year)))
        last = (x["transition_coef"][-1].values for x in (fit.params, fit.se))
        statistic = blm.wald_test(fit, term.format(year)).statistic
        found.append(np.hstack([fit.loglik, statistic, *map(np.ravel, last)]))
    np.testing.assert_allclose(*found, rtol=1e-3, atol=1e-4)


def test_default_priors_leave_an_uncentred_interaction(years):
    model = blm.LatentMarkov(2, ITEMS, transition=blm.Transition(formula="odd * time"))
    ml, mode, post = (
        estimate(model, years, starts=2, seed=0).params["transition_coef"][-1, 0, 1]
        for estimate in (blm.fit_ml, blm.fit_map, blm.sample)
    )
    assert ml > 0.4
    np.testing.assert_allclose([mode, post], ml, rtol=0.15)


@pytest.mark.parametrize(
    "parts",
    [
        {"transition": blm.Transition(by_time=True, formula="age + time")},
        {"transition": blm.Transition(breaks=[3], formula="I(time > 3)")},
        {"measurement": blm.Rasch(["a", "b"], by_time=True, formula="time")},
        {"measurement": blm.Rasch(["a", "once"], formula="time")},
    ],
    ids=["by_time", "breaks", "items by time", "item asked once"],
)
def test_a_covariate_that_the_intercepts_stand_for_is_refused(parts):
    frame = simple.frame(50).assign(once=lambda x: x["b"].where(x["time"] == 2))
    with pytest.raises(blm.DataError, match=r"covariate '[^']*time[^']*' cannot be told from"):
        simple.fit(frame, **parts)


def test_a_wald_test_takes_every_level_whatever_its_label():
    frame = simple.frame()
    bands = pd.cut(frame["age"], [0, 28, 35, 99])
    tests = [
        blm.wald_test(
            simple.fit(frame.assign(band=x), initial=blm.Initial(formula="C(band)")), "band"
        )
        for x in (bands, bands.cat.codes)
    ]
    assert (tests[0].df, tests[0].statistic) == (2, pytest.approx(tests[1].statistic))


def test_a_separated_fit_marks_its_slope_and_can_be_restarted():
    frame = simple.frame(60)
    first = frame.groupby("id")["age"].transform("first")
    frame.loc[frame["time"] == 1, ["a", "b", "y"]] = (first > 36).astype(int)
    fit = quietly(simple.fit, frame, initial=blm.Initial(formula="age"))
    assert "separation in initial_coef: 'age'" in " ".join(fit.warnings)
    assert fit.summary().loc["initial_coef[age, 2]", "note"] == "boundary"
    again = quietly(blm.fit_ml, fit.model, fit.panel, start=fit.params, max_iterations=1)
    assert again.trace[0] == pytest.approx(fit.loglik, abs=0.01)


def test_a_rare_value_in_a_large_panel_is_no_separation(monkeypatch):
    monkeypatch.setattr("bayeslm.likelihood.information._SAMPLED_ROWS", 10)
    frame = simple.frame().assign(x=lambda x: np.sin(x.index), rare=lambda x: x["id"] < 12)
    fit = simple.fit(frame, transition=blm.Transition(formula="x + rare"))
    assert fit.warnings == [] and fit.se["transition_coef"].notnull().all()
