"""What rests on an integral over group effects, against that integral on a grid."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import bayeslm as blm
from tests.pooling import direct
from tests.pooling.direct import LEVELS, MOVES, integrate
from tests.table import quietly

LEVELS_GROUP = pytest.mark.xdist_group("levels")


def second_state(frame):
    return frame["p_2"].to_numpy()


def test_with_hidden_states_laplace_is_near_the_integral_and_says_nothing():
    fit = direct.fit("moves")
    logliks, means, spreads, _ = integrate(fit.params, fit.panel.frame)
    assert fit.loglik == pytest.approx(logliks.sum(), abs=0.02 * len(logliks))
    assert (fit.warnings, fit.n_params) == ([], 9)
    found, se = (
        x["transition_school_effect"].values[:, [0, 1], [1, 0]] for x in (fit.params, fit.se)
    )
    # They are modes, which skewness sets a little apart from the means.
    assert (np.abs(found - means) < 0.2 * spreads).all()
    # The errors add the uncertainty of theta to the spread given theta.
    assert (se > 0.97 * spreads).all()
    assert (se < 1.5 * spreads).all()


def test_where_the_effects_are_normal_it_is_the_linear_mixed_model():
    model = blm.LatentMarkov(1, blm.Gaussian("g", formula="x + (1 + x | school)"))
    truth = {"initial": [1], "transition": [[1]], "response_g_intercept": [2], "response_g_sd": 1}
    truth |= {"response_g_coef": [0.5], "response_g_school_sd": 2, "response_g_school_x_sd": 0.6}
    panel = blm.simulate(model, truth, direct.template(20, 2, 4), seed=1)
    fit, groups = blm.fit_ml(model, panel, seed=1), [x for _, x in panel.frame.groupby("school")]

    def deviance(p):
        def one(x, y):
            spread = p[2] ** 2 * np.eye(len(x)) + p[3] ** 2 + p[4] ** 2 * np.outer(x, x)
            return stats.multivariate_normal.logpdf(y, p[0] + p[1] * x, spread)

        return -sum(one(*rows[["x", "g"]].to_numpy().T) for rows in groups)

    names = [
        f"response_g_{x}" for x in ("intercept[1]", "coef[x]", "sd", "school_sd", "school_x_sd")
    ]
    found = fit.summary().loc[names]
    best = optimize.minimize(deviance, found["estimate"] * 1.1)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(found["estimate"], best.x, atol=1e-4)
    steps = 1e-3 * np.eye(5)
    bend = [
        [
            deviance(best.x + a + b)
            + deviance(best.x - a - b)
            - deviance(best.x + a - b)
            - deviance(best.x - a + b)
            for b in steps
        ]
        for a in steps
    ]
    np.testing.assert_allclose(found["se"], np.diag(np.linalg.inv(bend) * 4e-6) ** 0.5, rtol=1e-3)


def test_groups_that_differ_far_more_than_their_members_leave_the_rest_as_it_was():
    model = blm.LatentMarkov(1, blm.Gaussian("g", formula="x + (1 + x | school)"))
    frame, rng = direct.template(12, 5, 4).frame, np.random.default_rng(0)
    within = rng.normal(size=len(frame)) + frame["x"] * rng.normal(size=12)[frame["school"]]
    panels = (frame.assign(g=within + far * np.sin(3 * frame["school"])) for far in (30, 1000))
    near, far = (blm.fit_ml(model, blm.Panel(x, "id", "time"), starts=1).params for x in panels)
    for name in ("response_g_sd", "response_g_coef", "response_g_school_x_sd"):
        np.testing.assert_allclose(far[name], near[name], atol=2e-3)


def test_small_groups_get_a_warning_with_the_size_of_the_error():
    model = blm.LatentMarkov(1, blm.Rasch("a", formula="(1 | id)"))
    truth = {"initial": [1], "transition": [[1]], "ability": [0], "difficulty_a": 0.5}
    panel = blm.simulate(model, truth | {"response_a_id_sd": 2}, n_subjects=500, n_times=3, seed=1)
    with pytest.warns(blm.FitWarning, match="too small for Laplace"):
        fit = blm.fit_ml(model, panel, starts=1)
    logits = stats.norm(-fit.params["difficulty_a"].item(), fit.params["response_a_id_sd"].item())
    exact = np.log(
        [logits.expect(lambda x, n=n: expit(x) ** n * expit(-x) ** (3 - n)) for n in range(4)]
    )
    error = exact[panel.frame.groupby("id")["a"].sum()].sum() - fit.loglik
    said = float(fit.warnings[0].split("by about ")[1].split(",")[0])
    assert said == pytest.approx(error, abs=0.5)


@LEVELS_GROUP
def test_where_effects_have_two_peaks_the_fit_is_the_maximum_of_the_true_integral():
    fit = direct.fit("levels")
    assert fit.warnings == []

    def loglik(name, change):
        return integrate(dict(fit.params) | {name: fit.params[name] + change}, fit.panel.frame)[
            0
        ].sum()

    assert fit.loglik == pytest.approx(loglik("initial", 0), abs=0.3)
    for name in ("response_g_id_sd", "response_g_sd"):
        se = fit.se[name].item()
        assert abs(loglik(name, se / 10) - loglik(name, -se / 10)) * 5 < 0.1


@pytest.mark.parametrize("kind", ["moves", pytest.param("levels", marks=LEVELS_GROUP)])
@pytest.mark.parametrize("new", [False, True])
def test_decoding_integrates_the_effects_of_old_and_new_groups_out(kind, new):
    fit = direct.fit(kind)
    panel = fit.panel
    if new:
        frame = (direct.schools(4, 6, 5, 100) if kind == "moves" else direct.subjects(30, 5)).frame
        panel = blm.Panel(frame.assign(id=frame["id"] + 1000), "id", "time")
    expected = integrate(fit.params, panel.frame)[3][:, 1]
    gaps = np.abs(second_state(fit.decode(panel, "local")) - expected)
    assert gaps.mean() < 0.004
    assert gaps.max() < 0.05


@LEVELS_GROUP
def test_filtering_and_forecasts_know_a_subjects_effect_only_from_its_past():
    fit = direct.fit("levels")
    frame = fit.panel.frame.query("id <= 30")
    found = fit.decode(blm.Panel(frame, "id", "time"), "filter")
    for time in (1, 3):
        known = frame.assign(g=frame["g"].where(frame["time"] <= time))
        expected = integrate(fit.params, known)[3][frame["time"] == time, 1]
        np.testing.assert_allclose(second_state(found.query("time == @time")), expected, atol=0.04)
    early = frame.assign(id=frame["id"] + 1000, g=frame["g"].where(frame["time"] < 6))
    ahead = fit.forecast(1, blm.Panel(early.query("time < 6"), "id", "time"))
    _, effects, _, states = integrate(fit.params, early)
    states = states[early["time"] == 6]
    np.testing.assert_allclose(second_state(ahead), states[:, 1], atol=0.03)
    means = states @ fit.params["response_g_intercept"].values + effects[:, 0]
    np.testing.assert_allclose(ahead["g"], means, atol=0.1)


def test_probabilities_of_one_group_a_typical_one_and_the_population():
    fit = direct.fit("moves")
    p = {name: x.values for name, x in fit.params.items()}
    logit, sd = p["transition_intercept"][0, 1], p["transition_school_sd"][0, 1]

    def up(*given, **options):
        return fit.probabilities_at(*given, **options).query("from_state < to_state")["estimate"]

    assert up().item() == pytest.approx(expit(logit)) == p["transition"][0, 1]
    own = expit(logit + p["transition_school_effect"][[7, 3], 0, 1])
    np.testing.assert_allclose(up({"school": [7, 3]}), own)
    mean = stats.norm(logit, sd).expect(expit)
    assert up(effects="population").item() == pytest.approx(mean, abs=1e-6)
    with pytest.raises(blm.DataError, match="'school' has the groups"):
        up({"school": 99})


def test_state_shares_are_the_populations():
    fit = direct.fit("moves")
    blank = pd.DataFrame({"school": 0, "time": range(5), "a": 0, "b": 0})
    even = dict(fit.params) | {f"response_{x}": np.ones((2, 2)) for x in direct.ITEMS}
    found = fit.state_shares().query("state == 2")["estimate"]
    np.testing.assert_allclose(found, integrate(even, blank)[3][:, 1], atol=0.002)


@pytest.fixture(scope="module")
def nearly_known():
    """A posterior in which only the deviation is unknown, and the integrals over that."""
    fixed = {x: y for x, y in direct.LEVELS_TRUTH.items() if x != "response_g_id_sd"}
    model = replace(
        LEVELS, fixed=fixed, priors={"response_g_id_sd": blm.Prior("HalfNormal", sigma=2)}
    )
    panel, grid = direct.subjects(40, 3), np.linspace(0.05, 2.5, 50)
    found = [integrate(fixed | {"response_g_id_sd": x}, panel.frame) for x in grid]
    logliks, means = (np.array([x[at] for x in found]) for at in (0, 1))
    heights = logliks.sum(1) + stats.halfnorm.logpdf(grid, scale=2) + np.log(grid[1] - grid[0])
    return blm.sample(model, panel, 1500, seed=1), grid, heights, logliks, means[..., 0]


@pytest.mark.slow
@pytest.mark.xdist_group("nearly_known")
def test_subjects_whose_effects_have_two_peaks_are_sampled_in_their_shares(nearly_known):
    post, grid, heights, _, means = nearly_known
    weights, table = np.exp(heights - logsumexp(heights)), post.summary()
    assert post.warnings == []
    found = table.filter(like="response_g_id", axis=0)
    errors = (found["mean"] - [weights @ grid, *weights @ means]) / found["sd"]
    assert (errors.abs() * found["ess_bulk"].clip(upper=6000) ** 0.5).max() < 4
    assert found["sd"].max() > 1


@pytest.mark.slow
@pytest.mark.xdist_group("nearly_known")
def test_the_evidence_the_score_and_loo_integrate_the_effects_out(nearly_known):
    post, _, heights, logliks, _ = nearly_known
    found, weights = post.log_evidence(), heights - logsumexp(heights)
    assert found.estimate == pytest.approx(logsumexp(heights), abs=4 * found.se)
    assert found.se < 0.2
    assert post.score() == pytest.approx(logsumexp(logliks.T + weights, 1).sum(), abs=0.4)
    each = post.to_arviz(log_likelihood=True)["log_likelihood"]
    assert each.attrs["left_out"] == "one subject, with its own effects integrated out"
    np.testing.assert_allclose(
        each["responses"].mean(["chain", "draw"]), np.exp(weights) @ logliks, atol=0.08
    )


def test_loo_leaves_out_a_subject_or_on_request_a_group():
    post = quietly(blm.sample, MOVES, direct.schools(8, 10), 4, 1, 1, tune=30, starts=1)
    by_subject, by_school = (post.to_arviz(x)["log_likelihood"] for x in (True, "school"))
    assert by_subject.attrs["left_out"] == "one subject, given the effects of 'school'"
    assert by_subject["responses"].shape == (1, 4, 80)
    draw = {name: x.values[0, 3] for name, x in post.idata["posterior"].data_vars.items()}
    expected = integrate(draw, post.panel.frame)[0]
    np.testing.assert_allclose(by_school["responses"][0, 3], expected, atol=0.03)
    with pytest.raises(blm.ModelError, match="column of a group term"):
        post.to_arviz("shool")


@LEVELS_GROUP
def test_a_subjects_effect_rests_on_the_panel_in_hand_whatever_its_id_or_weight():
    fit = direct.fit("levels")
    frame = direct.subjects(20, 7).frame
    frame = frame.assign(weight=frame["id"] % 2)
    expected = integrate(fit.params, frame)[3][:, 1]
    found = fit.decode(blm.Panel(frame, "id", "time", "weight"), "local")
    np.testing.assert_allclose(second_state(found), expected, atol=0.04)
    model = blm.LatentMarkov(1, LEVELS.measurement)
    one = blm.fit_ml(model, blm.Panel(frame, "id", "time", "weight"), starts=1)
    mean, sd, spread = (one.params[f"response_g{x}"].item() for x in ("", "_sd", "_id_sd"))
    own = (frame.groupby("id")["g"].mean() - mean) * spread**2 / (spread**2 + sd**2 / 6)
    np.testing.assert_allclose(one.forecast()["g"], mean + own, atol=0.02)


@LEVELS_GROUP
def test_scores_of_small_panels_add_up():
    fit = direct.fit("levels")
    frame = fit.panel.frame.query("id <= 24")
    scores = [
        fit.score(blm.Panel(rows, "id", "time")) for _, rows in frame.groupby(frame["id"] % 8)
    ]
    assert sum(scores) == pytest.approx(integrate(fit.params, frame)[0].sum(), abs=0.1)
