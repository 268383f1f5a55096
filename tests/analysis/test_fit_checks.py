"""`goodness_of_fit` and `residuals`, against tables of patterns that are summed by hand."""

from itertools import product

import numpy as np
import pytest

import bayeslm as blm
from tests import simple


def chance(params, answers):
    """Of each pair of states, and these answers to a, b and y at two waves; None is any."""
    emit = np.ones((2, 2))
    for (wave, item), answer in zip(product(range(2), "aby"), answers, strict=True):
        emit[wave] *= 1 if answer is None else params[f"response_{item}"].values[:, answer]
    return (params["initial"].values * emit[0])[:, None] * params["transition"].values * emit[1]


def patterns(frame):
    wide = frame.pivot(index="id", columns="time", values=list("aby")).swaplevel(axis=1)
    return wide.sort_index(axis=1).fillna(-1).astype(int).value_counts()


def test_the_statistic_is_that_of_the_table_of_patterns():
    fit = simple.fit(frame := simple.frame(1500, (1, 2)))
    counts = patterns(frame)
    expected = 1500 * np.array([chance(fit.params, x).sum() for x in counts.index])
    test = blm.goodness_of_fit(fit, 0)
    assert test.statistic == pytest.approx(2 * counts @ np.log(counts / expected))
    assert (test.df, test.distribution) == (63 - 9, "chi-squared")
    assert blm.goodness_of_fit(fit, 60, seed=0).pvalue == pytest.approx(test.pvalue, abs=0.2)


def test_after_dropout_the_saturated_model_factors_by_wave():
    frame = simple.frame(1500, (1, 2)).query("time == 1 or id % 3 > 0")
    fit, counts = simple.fit(frame), patterns(frame)
    early = counts.groupby(level=[0, 1, 2]).sum()
    stayed = counts[counts.index.get_level_values(3) >= 0]
    given = stayed / stayed.groupby(level=[0, 1, 2]).transform("sum")
    highest = early @ np.log(early / 1500) + stayed @ np.log(given)
    assert blm.goodness_of_fit(fit, 0).statistic == pytest.approx(2 * (highest - fit.loglik), 1e-5)


def test_a_sparse_table_is_warned_of_and_other_models_are_sent_to_the_residuals():
    with pytest.warns(blm.FitWarning, match="ask for replicates"):
        blm.goodness_of_fit(simple.fit(simple.frame(100, (1, 2, 3))), 0)
    for parts in (
        {"transition": blm.Transition(formula="age")},
        {"measurement": [simple.ITEMS, blm.Poisson("age")]},
    ):
        with pytest.raises(blm.ModelError, match="use residuals"):
            blm.goodness_of_fit(simple.fit(simple.frame(200), **parts))


def test_residuals_equal_sums_over_the_pairs_of_states():
    fit = simple.fit(frame := simple.frame(600, (1, 2)))
    found = blm.residuals(fit, 0).set_index(["item", "other", "lag"])["residual"]
    p = {item: fit.params[f"response_{item}"].values for item in "aby"}
    same, lagged = np.zeros((2, 2, 2, 2))
    for answers, count in patterns(frame).items():
        both = count * chance(fit.params, answers) / chance(fit.params, answers).sum()
        a1, b1, _, a2, b2, _ = np.eye(2)[list(answers)]
        for states, a, b in ((both.sum(1), a1, b1), (both.sum(0), a2, b2)):
            same += [(x.T * states) @ y for x, y in ((a - p["a"], b - p["b"]), (p["a"], p["b"]))]
        lagged += [x.T @ both @ y for x, y in ((a1 - p["a"], a2 - p["a"]), (p["a"], p["a"]))]
    assert found["a", "b", 0] == pytest.approx((same[0] ** 2 / same[1]).sum())
    assert found["a", "a", 1] == pytest.approx((lagged[0] ** 2 / lagged[1]).sum())


@pytest.mark.parametrize(("pair", "lag"), [("ab", 0), ("yy", 1)])
def test_residuals_find_a_planted_dependence(pair, lag):
    frame, rng = simple.frame(500), np.random.default_rng(0)
    frame["g"] = frame["true_state"] * 2 + rng.normal(size=len(frame))
    source = frame.groupby("id")[pair[0]].shift(lag)
    frame[pair[1]] = frame[pair[1]].mask((rng.random(len(frame)) < 0.3) & source.notna(), source)
    table = blm.residuals(simple.fit(frame, [simple.ITEMS, blm.Gaussian("g")]), 39, seed=0)
    assert table.iloc[0][["item", "other", "lag", "pvalue"]].tolist() == [*pair, lag, 1 / 40]
    assert len(table) == 6 + 4


@pytest.mark.slow
def test_p_values_are_uniform_under_a_true_model():
    found = []
    for seed in range(60):
        panel = blm.simulate(simple.PLAIN, simple.TRUTH, n_subjects=150, n_times=3, seed=seed)
        frame = panel.frame.assign(a=lambda x: x["a"].mask((x["id"] + x["time"]) % 5 == 0))
        fit = simple.fit(frame)
        own = blm.residuals(fit, 19, seed).sort_values(["item", "other"])["pvalue"]
        found.append([blm.goodness_of_fit(fit, 19, seed).pvalue, *own])
    np.testing.assert_allclose(np.mean(found, axis=0), 0.525, atol=3.2 * 0.29 / np.sqrt(60))


def test_gaps_that_nearly_follow_from_an_answer_are_warned_of():
    frame = simple.frame(800, (1, 2))
    said = frame.groupby("id")["a"].transform("first") == 1
    fit = simple.fit(frame[(frame["time"] == 1) | ~said | (frame["id"] % 20 == 0)])
    with pytest.warns(blm.FitWarning, match="'a' nearly decides who answers"):
        blm.goodness_of_fit(fit, 3, seed=0)


def test_residuals_do_not_depend_on_the_unit():
    frame = simple.frame(300, (1, 2))
    noise = np.random.default_rng(0).normal(size=(2, len(frame)))
    both = [blm.Gaussian("g"), blm.Gaussian("h"), simple.ITEMS]
    found = [
        blm.residuals(simple.fit(frame.assign(g=x * noise[0], h=x * noise.sum(0)), both), 0)
        for x in (1, 1e-6)
    ]
    np.testing.assert_allclose(found[0]["residual"], found[1]["residual"], rtol=1e-3, atol=1e-4)
