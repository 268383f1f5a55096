"""Empty cells at visits, and the visits that a death prevents."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayeslm as blm
from bayeslm.simulation.replicates import Replicator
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


@pytest.mark.parametrize("form", ["plain", "dated", "without an item"])
def test_simulating_for_a_panel_with_deaths_gives_as_many_as_the_model_expects(form):
    frame = _frame().drop(columns=["g"] * (form == "without an item"))
    if form == "dated":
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


def test_the_bootstrap_keeps_deaths_of_unknown_cause():
    rng, rows = np.random.default_rng(0), []
    for subject, death in enumerate(rng.exponential(1 / 0.3, 600)):
        cause = 7 if rng.random() < 0.7 else rng.choice([2, 3])
        rows += [(subject, time, 1) for time in range(6) if time < death]
        rows += [(subject, death, cause)] * int(death < 5)
    frame = pd.DataFrame(rows, columns=["id", "time", "s"])
    items, chain = blm.Known("s", sets=[[7, [2, 3]]]), blm.Rates(exact=[2, 3])
    fit = _fit(blm.LatentMarkov(3, items, transition=chain, fixed={"initial": [1, 0, 0]}), frame)
    deaths, told = (frame["s"] > 1).sum(), frame["s"].isin([2, 3]).sum()
    rate, share = deaths / frame.groupby("id")["time"].max().sum(), (frame["s"] == 2).sum() / told
    expected = rate * share * np.sqrt(1 / deaths + (1 - share) / (share * told))
    found = blm.bootstrap(fit, 200, seed=1).summary().loc["rate[1, 2]", "se"]
    assert found == pytest.approx(expected, rel=0.15)


def test_lent_visits_are_censored_as_often_as_real_ones():
    frame = _frame()
    hidden = (frame["dead"] == 0) & (np.random.default_rng(0).random(len(frame)) < 0.6)
    frame = frame.assign(s=frame["true_state"].mask(hidden & (frame["time"] > 0), 99))
    items, chain = blm.Known("s", sets=[[99, [1, 2]]]), blm.Rates(exact=[3])
    fit = _fit(blm.LatentMarkov(3, items, transition=chain, fixed={"initial[3]": 0}), frame)
    replicator = Replicator(*fit._estimate.read())
    drawn = replicator.generator.draw(fit._estimate.theta, np.random.default_rng(1))
    living = replicator.as_panel(drawn).frame.query("time == 3 and s != 3")
    assert (living["s"] == 99).mean() == pytest.approx(0.6, abs=0.04)
