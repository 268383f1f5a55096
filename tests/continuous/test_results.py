"""Every figure that follows from the rates, against SciPy."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.linalg import expm

import bayeslm as blm
from bayeslm.likelihood.report import report
from tests.continuous import clinic
from tests.continuous.clinic import rates_at, visits
from tests.table import quietly

SHARES = ["p_1", "p_2", "p_3"]


def _time_in(flow, horizon, **options):
    return integrate.quad_vec(flow, 0, horizon, **options)[0]


FIGURES = {
    "rates": (lambda x, at: x.probabilities_at(at, of="rate"), lambda q: q),
    "P(t)": (lambda x, at: x.probabilities_at(at, elapsed=2.5), lambda q: expm(2.5 * q)),
    "sojourn": (lambda x, at: x.sojourn(at), lambda q: -1 / np.diag(q)[:2]),
    "survival": (lambda x, at: x.survival(4, at), lambda q: 1 - expm(4 * q)[:2, 2]),
    "time in states": (
        lambda x, at: x.time_in_states(7, at),
        lambda q: _time_in(lambda t: expm(t * q), 7),
    ),
}


@pytest.mark.parametrize("name", FIGURES)
def test_figures_and_their_errors_by_the_delta_method(name):
    (ours, theirs), fit = FIGURES[name], clinic.fit()
    found, estimate = ours(fit, {"x": 1}), fit._estimate

    def figure(theta):
        params = report(estimate.structure, theta, estimate.bound)
        return theirs(rates_at({x: y.values for x, y in params.items()}, 1)).ravel()

    np.testing.assert_allclose(found["estimate"], figure(estimate.theta), atol=1e-8)
    nudges = 1e-5 * np.eye(len(estimate.theta))
    both = [
        np.array([f(estimate.theta + x) - f(estimate.theta - x) for x in nudges]) / 2e-5
        for f in (figure, lambda theta: estimate.bound.likelihood(theta).gradient)
    ]
    se = np.sqrt(np.diag(both[0].T @ np.linalg.solve(-both[1], both[0])))
    # Limits are made on a log or logit scale, so their width is only near the symmetric one.
    width = (found["upper"] - found["lower"]) / (2 * stats.norm.ppf(0.975))
    np.testing.assert_allclose(width, se, rtol=0.08, atol=1e-8)


@pytest.mark.parametrize("name", FIGURES)
def test_a_posteriors_figures_are_those_of_its_draws(name):
    (ours, theirs), post = FIGURES[name], _posterior()
    draws = post.idata.posterior
    pairs = zip(
        *(np.concatenate(draws[x].values) for x in ("rate_intercept", "rate_coef")), strict=True
    )
    each = [theirs(rates_at({"rate_intercept": a, "rate_coef": b}, 1)).ravel() for a, b in pairs]
    expected = [np.mean(each, axis=0), *np.quantile(each, [0.025, 0.975], axis=0)]
    found = ours(post, {"x": 1})[["estimate", "lower", "upper"]]
    np.testing.assert_allclose(found.T, expected, atol=1e-8)


@cache
def _posterior():
    return quietly(blm.sample, clinic.model(), clinic.panel(), 50, 2, seed=1, starts=1)


def test_hazard_ratios_are_the_slopes_exponentials():
    fit = clinic.fit()
    found = fit.hazard_ratios().set_index(["state", "outcome"])
    slopes = fit.summary().loc[[f"rate_coef[x, {u}, {v}]" for u, v in found.index]]
    assert len(found) == clinic.MOVES.sum()
    np.testing.assert_allclose(found["hazard_ratio"], np.exp(slopes["estimate"]))
    np.testing.assert_allclose(found[["lower", "upper"]], np.exp(slopes[["lower", "upper"]]))


def test_spans_follow_the_periods_from_a_given_time():
    fit = clinic.fit(breaks=(3,))
    early, late = (rates_at(fit.params, 0, period) for period in (0, 1))

    def flow(t):
        return expm(early * min(t, 1.2)) @ expm(late * max(t - 1.2, 0))

    found = fit.probabilities_at({"x": 0}, elapsed=[1, 4], since=1.8)["estimate"]
    np.testing.assert_allclose(found, np.ravel([flow(1), flow(4)]), atol=1e-10)
    found = fit.time_in_states(4, {"x": 0}, since=1.8)["estimate"]
    np.testing.assert_allclose(found, _time_in(flow, 4, points=[1.2]).ravel(), atol=1e-8)
    found = fit.survival(4, {"x": 0})["estimate"]
    np.testing.assert_allclose(found, np.ravel([1 - expm(4 * q)[:2, 2] for q in (early, late)]))


def _one_patient():
    return pd.DataFrame({"id": 7, "time": [0.5, 2.0], "x": [0, 1], "s": [1, 2]})


def test_forecasts_between_and_after_the_visits():
    fit, patient = clinic.fit(), visits(_one_patient())
    before, after = (rates_at(fit.params, x) for x in (0, 1))
    bridge = expm(0.5 * before)[0] * expm(before)[:, 1]
    found = fit.forecast(panel=patient, at=[1, 2, 5])
    assert found["time"].tolist() == [1, 2, 5]
    expected = [bridge / bridge.sum(), [0, 1, 0], expm(3 * after)[1]]
    np.testing.assert_allclose(found[SHARES], expected, atol=1e-10)
    future = pd.DataFrame({"id": [7], "time": [3.0], "x": [0]})
    found = fit.forecast(panel=patient, at=5, future=future)
    np.testing.assert_allclose(found[SHARES], [(expm(after) @ expm(2 * before))[1]], atol=1e-10)
    found = fit.forecast(2, patient)
    np.testing.assert_allclose(found[SHARES], [expm(t * after)[1] for t in (1, 2)], atol=1e-10)


def test_a_forecast_before_a_death_knows_its_time():
    fit = clinic.fit()
    rates, patient = rates_at(fit.params, 0), visits(_one_patient().assign(s=[1, 3]))
    bridge = expm(0.5 * rates)[0] * (expm(rates)[:, :2] @ rates[:2, 2])
    found = fit.forecast(panel=patient, at=[1, 9])
    np.testing.assert_allclose(found[SHARES], [bridge / bridge.sum(), [0, 0, 1]], atol=1e-10)


def test_simulated_deaths_have_their_distribution_and_end_the_rows():
    planned = clinic.planned(4000).assign(time=np.tile([0, 0.5, 3, 4, 9, 200], 4000))
    planned["x"] = 1 * (planned["id"] > 100)
    frame = blm.simulate(clinic.model(), clinic.TRUTH, visits(planned), seed=1).frame
    assert frame.groupby("id")["s"].agg(lambda s: (s == 3).sum() == 1 and s.iloc[-1] == 3).all()
    rates, first = rates_at(clinic.TRUTH, 1), np.array(clinic.TRUTH["initial"])
    deaths = frame.loc[(frame["s"] == 3) & (frame["x"] == 1), "time"]
    test = stats.kstest(deaths, lambda t: (first @ expm(t[:, None, None] * rates))[:, 2])
    assert deaths.is_unique and test.pvalue > 0.01


def test_observed_shares_allow_for_those_who_leave():
    planned = clinic.planned(6000, 8).assign(x=0)
    planned = planned[planned.groupby("id").cumcount() <= 1 + planned["id"] % 7]
    truth = {"initial": clinic.TRUTH["initial"], "rate": clinic.RATES}
    panel = blm.simulate(clinic.model(None), truth, visits(planned), seed=1)
    fit = blm.fit_ml(clinic.model(None), panel, starts=1)
    found = fit.state_shares(elapsed=[0, 2, 4])
    first, rates = fit.params["initial"].values, fit.params["rate"].values
    expected = np.ravel([first @ expm(t * rates) for t in (0, 2, 4)])
    np.testing.assert_allclose(found["estimate"], expected, atol=1e-9)
    np.testing.assert_allclose(found["observed"], expected, atol=0.025)


def test_the_parametric_bootstrap_agrees_with_the_information():
    fit = clinic.fit(formula=None)
    found = quietly(blm.bootstrap, fit, 100, seed=1)
    ratio = found.se["rate"].values[clinic.MOVES] / fit.se["rate"].values[clinic.MOVES]
    np.testing.assert_allclose(ratio, 1, atol=0.25)


def test_nested_rates_are_tested_and_a_missing_move_is_on_the_boundary():
    for larger, df in (clinic.fit(), 4), (clinic.fit(formula=None, breaks=(3,)), 4):
        test = blm.lr_test(clinic.fit(formula=None), larger)
        assert (test.df, test.distribution) == (df, "chi-squared")
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, df))
    test = blm.lr_test(clinic.fit(formula=None, pattern="tridiagonal"), clinic.fit(formula=None))
    np.testing.assert_allclose(test.weights, [0.5, 0.5])


def test_a_fit_to_dates_is_read_from_a_file_saved_and_loaded(tmp_path):
    frame = clinic.panel().frame
    days = np.ceil(frame["time"] * 365.25) + frame.groupby("id").cumcount()
    dates = pd.Timestamp("2019-01-01") + pd.to_timedelta(days, unit="D")
    frame.assign(time=dates.dt.strftime("%d.%m.%Y")).to_csv(tmp_path / "a.csv", index=False)
    panel = blm.read_panel(tmp_path / "a.csv", id="id", time="time", align="visits")
    fit = blm.fit_ml(clinic.model(breaks=["2022-01-01"]), panel, starts=1)
    in_years = visits(frame.assign(time=days / 365.25))
    same = blm.fit_ml(clinic.model(breaks=[1096 / 365.25]), in_years, starts=1)
    assert fit.loglik == pytest.approx(same.loglik, abs=1e-6)
    fit.save(tmp_path / "fit.nc")
    for result in fit, blm.load(tmp_path / "fit.nc"):
        found = result.forecast(at="2030-01-01")
        np.testing.assert_allclose(
            found[SHARES], same.forecast(at=4018 / 365.25)[SHARES], atol=1e-5
        )
        assert (result.decode()["state"].to_numpy() == frame["s"]).all()


def test_the_diagram_shows_rates_and_stays_and_the_shares_what_was_observed():
    fit = clinic.fit(formula=None)
    texts = " ".join(x.get_text() for x in blm.plots.transition_diagram(fit).texts)
    rates = fit.params["rate"].values
    assert f"{rates[0, 1]:.3f}" in texts and f"mean stay {-1 / rates[0, 0]:.2f}" in texts
    assert "absorbing" in texts
    shares = fit.state_shares(elapsed=[0, 1, 2])
    drawn = [x.get_ydata() for x in blm.plots.state_shares(fit, elapsed=[0, 1, 2]).lines]
    for column in "estimate", "observed":
        ill = shares.loc[shares["state"] == 2, column]
        assert any(len(y) == 3 and np.allclose(y, ill) for y in drawn)
