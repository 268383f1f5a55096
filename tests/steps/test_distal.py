"""`distal` against the BCH weights by hand, simulated truth and the jackknife."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayeslm as blm
from tests import simple
from tests.table import quietly

BLURRED = {f"response_{item}": [[0.78, 0.22], [0.25, 0.75]] for item in "aby"}


@cache
def frame(n=3000):
    found, rng = simple.frame(n, (1, 2, 3), **BLURRED), np.random.default_rng(0)
    high = found["true_state"] == 2
    x = rng.normal(size=len(found))
    return found.assign(
        x=x,
        pay=10 + 3 * high + 0.5 * x + rng.normal(size=len(found)),
        job=1 * (rng.random(len(found)) < expit(-1 + 1.5 * high + 0.8 * x)),
        kind=np.where(rng.random(len(found)) < 0.2 + 0.4 * high, "c", rng.choice([*"ab"], len(x))),
    )


@cache
def fit():
    return simple.fit(frame())


def close(table, truth):
    return (np.abs(table["estimate"] - truth) < 3.5 * table["se"]).all()


def test_means_are_those_of_the_bch_weights():
    once = frame().query("time == 1")
    classes = simple.fit(once, transition=blm.Transition("identity"))
    p = classes.decode(method="local").filter(like="p_").to_numpy()
    modal = np.eye(2)[p.argmax(axis=1)]
    weights = modal @ np.linalg.inv(p.T @ modal / p.sum(axis=0)[:, None])
    found = blm.distal(classes, "pay")
    expected = once["pay"].to_numpy() @ weights / weights.sum(axis=0)
    np.testing.assert_allclose(found.summary()["estimate"], expected, atol=1e-4)
    assert list(found.summary()) == list(classes.summary())
    assert (found.test.df, found.n_subjects) == (1, 3000) and found.test.pvalue < 1e-20


@pytest.mark.parametrize("time", [None, 1])
def test_means_shares_and_slopes_recover_the_truth_that_modal_states_miss(time):
    assert close(blm.distal(fit(), "pay", time).summary(), [10, 13])
    assert close(blm.distal(fit(), "kind", time).summary(), [0.4, 0.4, 0.2, 0.2, 0.2, 0.6])
    assert close(blm.distal(fit(), "pay", time, "x").slopes(), 0.5)
    assert close(blm.distal(fit(), "job", time, "x").slopes(), 0.8)
    naive = frame()["pay"].groupby(fit().decode(method="local")["state"].to_numpy()).mean()
    assert naive[2] - naive[1] < 2.5


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "formula"), [("pay", None), ("job", "x")])
def test_errors_are_those_of_the_jackknife_over_clusters_and_both_steps(outcome, formula):
    rows, count = frame().assign(town=lambda x: x["id"] % 50), 50

    def means(rows):
        refit = blm.fit_ml(simple.PLAIN, simple.panel(rows, cluster="town"), start=fit().params)
        return blm.distal(refit, outcome, formula=formula).summary()

    each = np.array([means(rows[rows["town"] != at])["estimate"] for at in range(count)])
    np.testing.assert_allclose(means(rows)["se"], each.std(0) * np.sqrt(count - 1), rtol=0.05)


def test_a_posterior_agrees_with_a_fit():
    post = blm.sample(simple.PLAIN, fit().panel, 1000, 2, seed=0)
    ours, theirs = (blm.distal(x, "pay").summary() for x in (post, fit()))
    assert close(ours.assign(se=ours["se"] / 10), theirs["estimate"])
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.15)


def test_counts_are_copies_and_a_subjects_outcome_may_stand_in_any_row():
    rows = frame().query("id < 600").assign(count=lambda x: 1 + x["id"] % 2)
    rows["pay"] = rows["pay"].where(rows["time"] == 3)
    copies = pd.concat([rows, rows.query("count == 2").assign(id=lambda x: x["id"] + 1000)])
    copies["pay"] = copies.groupby("id")["pay"].transform("max").where(copies["time"] == 1)
    panels = simple.panel(rows, weights="count"), simple.panel(copies)
    each = [blm.distal(simple.fit(x), "pay").summary() for x in panels]
    pd.testing.assert_frame_equal(*each, rtol=0.02)


def test_subjects_who_are_left_out_are_counted():
    rows = frame().query("id < 500").assign(pay=lambda x: x["pay"].mask(x["id"] < 7))
    with pytest.warns(blm.FitWarning, match="10 subjects are left out: 7 lack 'pay', and 3 have"):
        found = blm.distal(simple.fit(rows.query("time < 3 or id < 497")), "pay")
    assert found.n_subjects == 490 and "left out" in repr(found)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("is a response of the model", ["a"]),
        ("Did you mean 'pay'", ["pai"]),
        ("time must be one with responses", ["pay", 9]),
        ("no group terms", ["pay", None, "(1 | school)"]),
    ],
)
def test_refusals(message, arguments):
    with pytest.raises((blm.ModelError, blm.DataError), match=message):
        quietly(blm.distal, fit(), *arguments)


def test_those_without_the_outcome_may_have_answered_less():
    left = frame()["id"] % 5 < 2
    gaps = frame().assign(**{name: frame()[name].mask(left) for name in ("pay", "a", "b")})
    everybody, rest = (quietly(blm.distal, simple.fit(x), "pay") for x in (gaps, gaps[~left]))
    np.testing.assert_allclose(
        everybody.summary()["estimate"], rest.summary()["estimate"], atol=0.03
    )


def test_what_the_correction_cannot_allow_for_is_refused():
    for formula in ("x + a", "pay"):
        with pytest.raises(blm.ModelError, match="the outcome or a response"):
            blm.distal(fit(), "pay", formula=formula)
    gaps = frame(300).assign(a=lambda x: x["a"].mask(x["id"] % 3 == 0))
    with pytest.raises(blm.ModelError, match="why responses are missing"):
        blm.distal(quietly(simple.fit, gaps, [simple.ITEMS, blm.Missingness("a")]), "pay")
    with pytest.raises(blm.ModelError, match="outcome, time"):
        blm.pool([blm.distal(fit(), "pay", time) for time in (1, 3)])
