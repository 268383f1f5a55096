"""Empty cells at visits, and the visits that a death prevents."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayeslm as blm
from tests.continuous import clinic
from tests.continuous.clinic import visits
from tests.table import quietly

DEAD = blm.Known("dead", sets=[[0, [1, 2]], [1, [3]], [9, [1, 2, 3]]])
TRUTH = {
    "initial": [0.7, 0.3, 0],
    "rate": clinic.RATES,
    "response_g": [0, 3, 0],
    "response_g_sd": 1.2,
}


def _model(*more, anything=0, first=0):
    fixed = {"initial[3]": first, "response_g[3]": anything}
    measurement = [blm.Gaussian("g"), DEAD, *more]
    return blm.LatentMarkov(3, measurement, transition=blm.Rates(exact=[3]), fixed=fixed)


@cache
def _frame():
    planned = clinic.planned(3000, 4).assign(time=np.tile([0.0, 1, 2, 3], 3000))
    frame = blm.simulate(_model(), TRUTH, visits(planned), seed=1).frame
    return frame.assign(dead=1 * (frame["true_state"] == 3))


def _fit(model, frame):
    return quietly(blm.fit_ml, model, visits(frame), starts=1)


@pytest.mark.parametrize("unsaid", [np.nan, 9])
@pytest.mark.parametrize("anything", [0, 3])
def test_a_reading_shows_that_the_subject_was_alive(anything, unsaid):
    frame = _frame()
    blank = (frame["dead"] == 0) & (np.random.default_rng(0).random(len(frame)) < 0.3)
    fit = _fit(_model(anything=anything), frame.assign(dead=frame["dead"].mask(blank, unsaid)))
    assert fit.loglik == pytest.approx(_fit(_model(), frame).loglik, abs=1e-4)
    assert (fit.decode()["state"] == 3).sum() == frame["dead"].sum()


@pytest.mark.filterwarnings("error::bayeslm.FitWarning")
def test_a_code_alone_can_leave_death_open():
    rows = pd.DataFrame({"id": 1, "time": [0, 50], "g": [0, np.nan], "dead": [0, 9]})
    assert _fit(_model(), _frame()).decode(visits(rows))["state"].tolist() == [1, 3]


def test_a_first_reading_must_rule_out_an_exact_state_in_which_chains_can_begin():
    frame = _frame().copy()
    frame.loc[0, "dead"] = np.nan
    with pytest.raises(blm.DataError, match=r"subject 0.*fill in dead there, or fix the initial"):
        _fit(_model(first=0.1), frame)


@pytest.mark.parametrize("dated", [False, True])
def test_simulating_for_a_panel_with_deaths_gives_as_many_as_the_model_expects(dated):
    frame = _frame()
    if dated:
        frame = frame.assign(
            time=pd.Timestamp("2001-01-01") + pd.to_timedelta(frame["time"] * 365.25, unit="D")
        )
    drawn = [blm.simulate(_model(), TRUTH, visits(frame), seed=x).frame for x in range(2, 6)]
    chance = (TRUTH["initial"] @ expm(3 * clinic.RATES))[2]
    found = np.mean([(x["true_state"] == 3).sum() / 3000 for x in drawn])
    assert found == pytest.approx(chance, abs=3 * np.sqrt(chance * (1 - chance) / 12_000))
    assert drawn[0]["time"].max() == frame["time"].max()


def test_missingness_explains_the_gaps_in_the_visits_that_took_place():
    frame = _frame()[lambda x: x["id"] < 600]
    chance = np.array([0.1, 0.4, 1])[frame["true_state"].astype(int) - 1]
    gaps = np.random.default_rng(0).random(len(frame)) < chance
    frame = frame.assign(g=frame["g"].mask(gaps), gap=1 * gaps)
    frame = frame[(frame["time"] < 2.5) | (frame["id"] % 2 == 0)]
    fit, by_hand = (_fit(_model(x), frame) for x in (blm.Missingness("g"), blm.Categorical("gap")))
    assert fit.loglik == pytest.approx(by_hand.loglik, abs=1e-4)
    np.testing.assert_allclose(fit.params["response_g_missing"][:, 1], [0.1, 0.4, 1], atol=0.06)
    again = quietly(blm.bootstrap, fit, 60, seed=1)
    ratio = again.se["rate"].values[clinic.MOVES] / fit.se["rate"].values[clinic.MOVES]
    np.testing.assert_allclose(ratio, 1, atol=0.35)
