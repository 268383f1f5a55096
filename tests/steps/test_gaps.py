"""One table of error rates is wrong where item gaps go with what is compared, and only there."""

from functools import cache

import numpy as np
import pytest

import bayeslm as blm
from tests import simple
from tests.table import quietly

#: Alone, this item misses most of state 2.
LOPSIDED = [[0.97, 0.03], [0.6, 0.4]]
MODEL = blm.LatentMarkov(2, simple.ITEMS, blm.Initial(formula="g"))


@cache
def first(short):
    """The group g has no effect on the states; ``short`` says who is asked only one item."""
    frame, rng = simple.frame(9000, (1, 2, 3), response_y=LOPSIDED), np.random.default_rng(0)
    frame["g"] = frame["id"] % 2
    frame["pay"] = 5 * frame["g"] + rng.normal(size=len(frame))
    gaps = {
        "group": frame["g"] == 1,
        "others": frame["id"] % 4 < 2,
        "haphazard": rng.random(len(frame)) < 0.5,
    }[short]
    return simple.fit(frame.assign(a=frame["a"].mask(gaps), b=frame["b"].mask(gaps)))


def doubts(result):
    return " ".join(x for x in result.warnings if "items are missing" in x)


@pytest.mark.parametrize(
    ("short", "covariate", "earlier"),
    [("group", True, True), ("others", False, True), ("haphazard", False, False)],
)
def test_three_steps_warn_and_two_need_not(short, covariate, earlier):
    fit = first(short)
    two, three = (
        quietly(blm.stepwise, fit, MODEL, fit.panel, method, starts=1)
        for method in ("two-step", "three-step")
    )
    assert ("'g'" in doubts(three), "earlier gaps" in doubts(three)) == (covariate, earlier)
    assert not doubts(two)
    for result, biased in (two, False), (three, earlier):
        rows = result.summary().loc[["initial_coef[g, 2]", "transition[1, 2]", "transition[2, 1]"]]
        assert (abs(rows["estimate"] - [0, 0.15, 0.2]) > 3 * rows["se"]).any() == biased


@pytest.mark.parametrize("short", ["group", "others", "haphazard"])
def test_an_outcome_that_goes_with_the_gaps_is_warned_about(short):
    found = quietly(blm.distal, first(short), "pay")
    assert ("'pay'" in doubts(found)) == (short == "group") == (found.test.pvalue < 0.001)


def test_keeping_the_outcome_for_one_form_mends_it():
    frame = first("group").panel.frame
    fit = simple.fit(frame.assign(pay=frame["pay"].where(frame["g"] == 1)))
    found = quietly(blm.distal, fit, "pay")
    assert not doubts(found)
    assert (abs(found.summary()["estimate"] - 5) < 3 * found.summary()["se"]).all()


@pytest.mark.parametrize("formula", ["lag(g)", "C(site)"])
def test_the_formulas_own_columns_are_checked(formula):
    frame = first("group").panel.frame
    noise = np.random.default_rng(1).normal(size=len(frame))
    fit = simple.fit(frame.assign(site=frame["id"] % 40, pay=noise))
    model = blm.LatentMarkov(2, simple.ITEMS, transition=blm.Transition(formula=formula))
    three = quietly(blm.stepwise, fit, model, fit.panel, "three-step", starts=1)
    assert formula in doubts(three)
    assert formula in doubts(quietly(blm.distal, fit, "pay", formula=formula))
