"""`pool` against Rubin's rules by hand."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import bayeslm as blm
from tests import simple
from tests.table import quietly

MODEL = blm.LatentMarkov(2, simple.ITEMS, transition=blm.Transition(formula="x"))
SLOPE = "transition_coef[x, 1, 2]"


@cache
def panels():
    frame = simple.frame(500)
    x = frame["true_state"] + np.random.default_rng(0).normal(size=len(frame))
    guesses = np.random.default_rng(1).normal(1.5, 1, (4, len(frame)))
    return [simple.panel(frame.assign(x=x.where(frame["id"] % 3 > 0, own))) for own in guesses]


@cache
def fits():
    return [blm.fit_ml(MODEL, panel, 2, seed=0) for panel in panels()]


def check_rubin(pooled, each, row):
    values, errors = (np.array([x[column][row] for x in each]) for column in ("estimate", "se"))
    between = values.var(ddof=1) * (1 + 1 / len(each))
    total = np.mean(errors**2) + between
    reach = stats.t.ppf(0.975, (len(each) - 1) * (total / between) ** 2) * np.sqrt(total)
    expected = [values.mean(), np.sqrt(total), values.mean() - reach, values.mean() + reach]
    assert pooled.loc[row].tolist()[:4] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("errors", ["observed", "sandwich"])
def test_fits_get_rubins_rules_and_keep_them_in_a_file(errors, tmp_path):
    blm.pool(fits()).save(tmp_path / "pooled.nc")
    for pooled in (blm.pool(fits()), blm.load(tmp_path / "pooled.nc")):
        each = [fit.summary(errors=errors) for fit in fits()]
        check_rubin(pooled.summary(errors=errors), each, SLOPE)
        assert "Pooled over 4 imputations" in repr(pooled)
        assert blm.wald_test(pooled, "x").df == 2
        np.testing.assert_allclose(pooled.params["transition"].sum("to_state"), 1)


def test_stepwise_fits_and_outcomes_get_them_too():
    first = simple.fit(panels()[0])
    steps = [blm.stepwise(first, MODEL, panel, starts=1) for panel in panels()]
    check_rubin(blm.pool(steps).summary(), [x.summary() for x in steps], SLOPE)
    outcomes = [blm.distal(simple.fit(panel), "x") for panel in panels()]
    check_rubin(blm.pool(outcomes).summary(), [x.summary() for x in outcomes], "x[2]")


def test_an_outcome_of_a_pooled_fit_is_refused():
    with pytest.raises(blm.ModelError, match="call distal on each"):
        blm.distal(blm.pool(fits()), "x")


def test_a_design_has_one_kind_of_errors():
    designs = [simple.panel(x.frame.assign(psu=x.frame["id"] % 50), psu="psu") for x in panels()]
    each = [blm.fit_ml(MODEL, panel, 2, seed=0) for panel in designs]
    pooled = blm.pool(each)
    assert pooled.summary(errors="sandwich").equals(pooled.summary())
    check_rubin(pooled.summary(), [x.summary() for x in each], SLOPE)


def test_labels_are_aligned():
    """The states differ in their spread alone, so their order is chance."""
    model = blm.LatentMarkov(2, blm.Gaussian("g", "by_state"))
    truth = simple.TRUTH | {"response_g": [0, 0], "response_g_sd": [1, 5]}
    each = [
        blm.fit_ml(model, blm.simulate(model, truth, n_subjects=400, n_times=5, seed=x), 2, seed=0)
        for x in range(6)
    ]
    assert len({int(fit.params["response_g_sd"].values.argmax()) for fit in each}) == 2
    pooled = blm.pool(each)
    np.testing.assert_allclose(np.sort(pooled.params["response_g_sd"]), [1, 5], rtol=0.05)
    assert pooled.se["response_g_sd"].max() < 0.3


def test_posteriors_are_joined(tmp_path):
    each = [quietly(blm.sample, MODEL, x, 200, 2, seed=0, starts=2) for x in panels()[:2]]
    blm.pool(each).save(tmp_path / "joined.nc")
    joined = blm.load(tmp_path / "joined.nc")
    for name in ("transition_coef", "transition_intercept", "transition"):
        draws = np.concatenate([x.idata["posterior"][name] for x in each])
        np.testing.assert_allclose(joined.idata["posterior"][name], draws, atol=1e-9)
    assert joined.diagnostics["r_hat"] == pytest.approx(max(x.diagnostics["r_hat"] for x in each))


def test_only_one_analysis_of_the_same_subjects_is_pooled():
    fewer = simple.panel(panels()[0].frame.query("id > 0"))
    for message, others in {
        "two or more": [],
        "in its model": [simple.fit(panels()[1])],
        "in its subjects": [blm.fit_ml(MODEL, fewer, 1)],
        "in its method": [blm.fit_map(MODEL, panels()[1], starts=1)],
    }.items():
        with pytest.raises((blm.ModelError, blm.DataError), match=message):
            blm.pool([fits()[0], *others])


def test_a_covariate_that_a_subject_never_has_points_here():
    frame = panels()[0].frame.assign(x=lambda x: x["x"].mask(x["id"] == 3))
    with pytest.raises(blm.DataError, match=r"subject 3 .*pool"):
        blm.fit_ml(MODEL, simple.panel(frame, fill="carry"))


def test_first_steps_that_number_their_states_otherwise_are_aligned():
    """The items are the same up to their coding, which turns the order of the states round."""
    frame = panels()[0].frame
    firsts = [simple.fit(x) for x in (frame, frame.assign(**{y: 1 - frame[y] for y in "aby"}))]
    outcomes = [blm.distal(first, "x") for first in firsts]
    assert outcomes[0].summary()["estimate"].diff().iloc[1] > 0.3
    assert outcomes[1].summary()["estimate"].diff().iloc[1] < -0.3
    thirds = [blm.stepwise(first, MODEL, first.panel, "three-step", 0) for first in firsts]
    for each, rows in ((outcomes, slice(None)), (thirds, [SLOPE, "transition[1, 1]"])):
        found, expected = (
            x.summary().loc[rows, ["estimate", "se"]] for x in (blm.pool(each), each[0])
        )
        np.testing.assert_allclose(found, expected, rtol=0.02)
