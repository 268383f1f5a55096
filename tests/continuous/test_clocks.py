"""Figures that must not depend on how time is written, or on what else is asked for."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayeslm as blm
from bayeslm.simulation.replicates import Replicator
from tests.continuous import clinic
from tests.continuous.clinic import rates_at, visits
from tests.table import quietly

TWO = {"initial": [0.95, 0.05], "rate": [[0, 0.5], [0.1, 0]]}
ERRORS = [[0.85, 0.15], [0.15, 0.85]]


def _yearly(n, count):
    return pd.DataFrame({"id": np.arange(n).repeat(count), "time": np.tile(np.arange(count), n)})


@pytest.mark.parametrize("formula", ["time", "age"])
def test_age_goes_on_rising_after_a_subjects_last_row(formula):
    planned = _yearly(3000, 11).assign(age=lambda x: x["time"] + x["id"] % 3)
    planned = planned[(planned["time"] < 6) | (planned["id"] % 2 == 0)]
    truth = clinic.TRUTH | {"rate_coef": [np.outer([1, 1, 0], [0, 0, 0.25])]}
    truth["rate_intercept"] = truth["rate_intercept"] - np.outer([1, 1, 0], [0, 0, 1])
    model = clinic.model(formula)
    fit = blm.fit_ml(model, blm.simulate(model, truth, visits(planned), seed=1), starts=1)
    shares, firsts = [], [0, 1, 2] if formula == "age" else [0]
    for first in firsts:
        steps = [expm(rates_at(fit.params, first + t)) for t in range(10)]
        shares.append(np.linalg.multi_dot([fit.params["initial"].values, *steps]))
    found = fit.state_shares(elapsed=[10])["estimate"]
    np.testing.assert_allclose(found, np.mean(shares, axis=0), atol=0.005)
    replicator = Replicator(*fit._estimate.read())
    drawn = replicator.generator.draw(fit._estimate.thetas(1)[0], np.random.default_rng(0))
    replica = replicator.as_panel(drawn).frame
    starts = (replica[formula] - replica["time"])[replica["s"] != 3]
    np.testing.assert_allclose(starts, starts.round(), atol=1e-6)
    assert starts.round().groupby(replica["id"]).nunique().max() == 1


def test_shares_warn_of_a_covariate_that_is_unknown_after_the_last_row():
    with pytest.warns(blm.FitWarning, match="'x' changes over time and is unknown after"):
        clinic.fit().state_shares(elapsed=[4])


@pytest.mark.parametrize("clock", ["steps", "tenths", "dates", "jittered"])
def test_observed_entries_at_planned_visits_are_the_plain_count(clock):
    model = clinic.model(None, pattern=1 * clinic.MOVES, exact=[])
    truth = {"initial": clinic.TRUTH["initial"], "rate": clinic.RATES}
    frame = blm.simulate(model, truth, visits(_yearly(600, 4)), seed=1).frame
    count = (frame["s"] == 3).groupby(frame["time"]).mean()[1:]
    step, who = frame["time"], frame["id"]
    frame["time"], unit = {
        "steps": (step, 1),
        "tenths": ((who % 13 / 10 + step / 10).round(1), 10),
        "dates": (pd.to_datetime((2001 + who % 8 + step).astype(str) + "-03-01"), 1),
        "jittered": (step + np.random.default_rng(0).uniform(0, 0.1, len(step)), 1),
    }[clock]
    found = blm.fit_ml(model, visits(frame), starts=1).state_shares(elapsed=count.index / unit)
    np.testing.assert_allclose(found.query("state == 3")["observed"], count, atol=1e-9)


@pytest.mark.parametrize("times", [[3, 4, 5], [3.5, 5]])
def test_a_panel_that_lacks_the_first_waves_still_starts_there(times):
    model = blm.LatentMarkov(2, blm.Categorical("y"), transition=blm.Rates())
    panel = blm.simulate(model, TWO | {"response_y": ERRORS}, n_subjects=500, n_times=5, seed=1)
    fit = blm.fit_ml(model, panel, starts=1)
    new = panel.frame.query("id <= 40 and time >= 3").replace({"time": {3: times[0]}})
    new = new[new["time"].isin(times)]
    first, rates, emission = (fit.params[x].values for x in ("initial", "rate", "response_y"))
    expected = clinic.all_paths(new, first @ expm((times[0] - 1) * rates), rates, emission)
    assert fit.score(blm.Panel(new, "id", "time")) == pytest.approx(expected)


@pytest.mark.parametrize("align", ["first", "visits"])
def test_a_forecast_response_sees_the_time_that_is_asked_for(align):
    model = blm.LatentMarkov(2, blm.Gaussian("z", formula="time"), transition=blm.Rates())
    truth = TWO | {"response_z_intercept": [0, 4], "response_z_coef": [2], "response_z_sd": 1}
    planned = blm.Panel(_yearly(200, 4), "id", "time", align=align)
    fit = blm.fit_ml(model, blm.simulate(model, truth, planned, seed=1), starts=1)
    found = fit.forecast(at=[1.5, 10])
    levels = found[["p_1", "p_2"]] @ fit.params["response_z_intercept"].values
    slope = fit.params["response_z_coef"].item()
    np.testing.assert_allclose(found["z"], levels + slope * found["time"])


@pytest.mark.parametrize(("align", "wave"), [("first", 3), ("visits", 1)])
@pytest.mark.parametrize("at", [[3], [0.1, 0.2, 3], [1, 2, 3]])
def test_a_forecast_does_not_depend_on_the_other_times_asked_for(at, align, wave):
    items = [blm.Known("s"), blm.Categorical("y", by_time=True)]
    model = blm.LatentMarkov(2, items, transition=blm.Rates())
    rng, frame = np.random.default_rng(0), _yearly(100, 4)
    frame = frame.assign(s=rng.integers(1, 3, 400).reshape(-1, 4).T[[0, 0, 1, 1]].T.ravel())
    frame["y"] = 1 * (rng.random(400) < 0.2 + 0.2 * frame["time"])
    fit = quietly(blm.fit_ml, model, blm.Panel(frame, "id", "time", align=align), starts=1)
    found = fit.forecast(panel=blm.Panel(frame[:1], "id", "time", align=align), at=at).iloc[-1]
    expected = found[["p_1", "p_2"]] @ fit.params["response_y"].values[wave, :, 1]
    assert found["y_1"] == pytest.approx(expected)


def test_numbers_and_durations_are_not_mixed():
    frame = clinic.panel().frame
    spans = visits(frame.assign(time=pd.to_timedelta(frame["time"] * 365.25, unit="D")))
    with pytest.raises(blm.DataError, match="the fit's times were numbers"):
        clinic.fit().score(spans)
    with pytest.raises(blm.DataError, match="at must hold finite numbers"):
        clinic.fit().forecast(at=pd.Timedelta(days=3000))
    fit = blm.fit_ml(clinic.model(), spans, starts=1)
    found, expected = fit.survival(pd.Timedelta(days=730.5)), clinic.fit().survival(2)
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-5)


def test_a_plain_date_is_in_the_panels_time_zone(tmp_path):
    frame = clinic.panel().frame
    days = (frame["time"] * 20).astype(int) + frame.groupby("id").cumcount()
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, unit="D")
    plain, zoned = (
        blm.fit_ml(clinic.model(breaks=["2020-02-01"]), visits(frame.assign(time=x)), starts=1)
        for x in (dates, dates.dt.tz_localize("America/Lima"))
    )
    zoned.save(tmp_path / "fit.nc")
    assert blm.load(tmp_path / "fit.nc").score() == pytest.approx(plain.loglik, abs=1e-5)


def test_a_future_with_a_misspelt_covariate_is_refused():
    with pytest.raises(blm.DataError, match="future has none of the covariates 'x'"):
        clinic.fit().forecast(at=30, future=pd.DataFrame({"id": [0], "time": [20], "xx": [1]}))


def test_an_array_of_slopes_alone_in_equal_means_the_possible_moves():
    cells = [f"rate_coef[x, {u + 1}, {v + 1}]" for u, v in np.argwhere(clinic.MOVES)]
    whole, listed = (
        blm.fit_ml(dataclasses.replace(clinic.model(), equal=[x]), clinic.panel(), starts=1)
        for x in (["rate_coef"], cells)
    )
    assert (whole.n_params, whole.loglik) == (listed.n_params, pytest.approx(listed.loglik))


def test_the_diagonal_of_a_fixed_row_of_rates_is_explained():
    with pytest.raises(blm.ModelError, match=r"rate\[1, 1\] is minus the rate of leaving"):
        blm.fit_ml(clinic.model(None, {"rate[1, :]": [0, 0.3, 0.1]}), clinic.panel())


def test_known_states_with_stayers_and_two_classes_of_movers():
    model = dataclasses.replace(
        clinic.model(None), clusters=blm.Clusters(3, stayers=True), fixed=None
    )
    fit = quietly(blm.fit_ml, model, clinic.panel(), starts=2, seed=1)
    assert fit.loglik >= clinic.fit(formula=None).loglik - 0.01
