"""`stepwise` against fits with fixed values, the delete-one jackknife, and StepMix."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from tests import simple
from tests.reference import SHARED, needs_data
from tests.table import quietly

METHODS = pytest.mark.parametrize("method", ["two-step", "three-step"])
MODEL = blm.LatentMarkov(2, simple.ITEMS, blm.Initial(formula="z"))
BLURRED = {f"response_{item}": [[0.78, 0.22], [0.25, 0.75]] for item in "aby"}
SLOPE = "initial_coef[z, 2]"


@cache
def counted():
    """Two waves as a table of patterns, so that every subject can be left out in turn."""
    template = simple.panel(simple.grid(2000, [1, 2]).assign(z=lambda x: x["id"] % 2))
    truth = simple.TRUTH | BLURRED | {"initial_intercept": [0, -1], "initial_coef": [[0, 1.5]]}
    frame = blm.simulate(MODEL, truth, template, seed=3).frame
    wide = frame.pivot(index=["id", "z"], columns="time", values=list("aby"))
    wide = wide.set_axis([f"{item}{time}" for item, time in wide], axis=1).reset_index("z")
    return wide.value_counts().sort_index().reset_index()


def panel(table=None):
    mapping = {item: [f"{item}1", f"{item}2"] for item in "aby"}
    return blm.Panel.from_wide(counted() if table is None else table, mapping, weights="count")


@cache
def first():
    return blm.fit_ml(simple.PLAIN, panel(), 2, seed=0)


def test_two_steps_equal_a_fit_with_the_measurement_fixed_but_have_wider_errors():
    fixed = {name: first().params[name].values for name in BLURRED}
    known = blm.fit_ml(replace(MODEL, fixed=fixed), panel(), 2, seed=0)
    found = blm.stepwise(first(), MODEL, panel(), seed=0)
    assert found.loglik == pytest.approx(known.loglik, abs=1e-6)
    for name in ("initial_coef", "transition", *BLURRED):
        np.testing.assert_allclose(found.params[name], known.params[name], atol=1e-4)
    assert all((found.se[name] > known.se[name]).all() for name in ("initial", "transition"))
    robust = first().standard_errors("sandwich")
    np.testing.assert_allclose(found.se["response_a"], robust["response_a"], rtol=1e-3)


@pytest.mark.slow
@METHODS
def test_errors_are_those_of_the_jackknife_over_both_steps(method):
    table, rows = counted(), [SLOPE, "transition[1, 2]", "transition[2, 1]"]
    found = blm.stepwise(first(), MODEL, panel(), method, seed=0)

    def without(at):
        less = panel(table.assign(count=table["count"] - (table.index == at)))
        earlier = blm.fit_ml(simple.PLAIN, less, start=first().params)
        return blm.stepwise(earlier, MODEL, less, method, starts=1).summary()["estimate"][rows]

    each = np.array([without(at) for at in table.index])
    spread = np.sqrt(2000 * np.diag(np.cov(each.T, fweights=table["count"])))
    np.testing.assert_allclose(found.summary(errors="sandwich")["se"][rows], spread, rtol=0.03)
    np.testing.assert_allclose(found.summary()["se"][rows], spread, rtol=0.15)


@METHODS
def test_counts_are_copies_of_subjects(method):
    copies = panel(counted().loc[counted().index.repeat(counted()["count"])].assign(count=1))
    each = [
        blm.stepwise(blm.fit_ml(simple.PLAIN, x, 2, seed=0), MODEL, x, method, seed=0)
        for x in (panel(), copies)
    ]
    for errors in ("observed", "sandwich"):
        pd.testing.assert_frame_equal(*(x.summary(errors=errors) for x in each), atol=2e-4)


@METHODS
def test_a_posteriors_draws_are_carried_through(method, tmp_path):
    post = blm.sample(simple.PLAIN, panel(), 1500, 2, seed=0)
    carried = blm.stepwise(post, MODEL, panel(), method, seed=0)
    ours, theirs = carried.summary(), blm.stepwise(first(), MODEL, panel(), method).summary()
    for row in (SLOPE, "transition[2, 1]"):
        assert abs(ours["mean"][row] - theirs["estimate"][row]) < 0.4 * theirs["se"][row]
        assert ours["sd"][row] == pytest.approx(theirs["se"][row], rel=0.2)
    if method == "two-step":
        np.testing.assert_allclose(carried.params["response_a"], post.params["response_a"], 0, 2e-3)
    carried.save(tmp_path / "carried.nc")
    assert repr(blm.load(tmp_path / "carried.nc")) == repr(carried)
    with pytest.raises(blm.ModelError, match="stepwise or pool"):
        carried.log_evidence()


@METHODS
def test_a_stepwise_fit_is_saved_whole_and_refuses_tests_of_its_likelihood(method, tmp_path):
    found = blm.stepwise(first(), MODEL, panel(), method, seed=0)
    found.save(tmp_path / "fit.nc")
    loaded = blm.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(found) and method.capitalize() in repr(found)
    pd.testing.assert_frame_equal(*(x.summary(errors="sandwich") for x in (found, loaded)))
    z = found.summary().loc[SLOPE]
    assert blm.wald_test(loaded, "z").statistic == pytest.approx((z["estimate"] / z["se"]) ** 2)
    for refused in (blm.bootstrap, blm.goodness_of_fit, lambda x: blm.lr_test(first(), x)):
        with pytest.raises(blm.ModelError, match="stepwise or pool"):
            refused(loaded)


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("first step's states and measurement", {"model": replace(MODEL, states=3)}),
        ("fixed cannot change it", {"model": replace(MODEL, fixed={"response_a[1, 1]": 0.1})}),
        ('"two-step" or "three-step"', {"method": "bch"}),
        ("takes results of fit_ml", {"first": simple.PLAIN}),
    ],
)
def test_refusals(message, change):
    with pytest.raises(blm.ModelError, match=message):
        blm.stepwise(**{"first": first(), "model": MODEL, "panel": panel()} | change)


@needs_data
def test_lsay_gives_the_values_of_stepmix():
    data = blm.read_panel(SHARED / "data" / "lsay_grade7.csv", "id", "time")
    items = blm.Categorical(["enjoym", "goodm", "undrstdm", "nervousm", "scaredm"])
    classes = blm.LatentMarkov(4, items, transition=blm.Transition("identity"))
    fit, model = blm.fit_ml(classes, data, seed=1), replace(classes, initial={"formula": "female"})
    two, three = (blm.stepwise(fit, model, data, x, 1) for x in ("two-step", "three-step"))
    assert [fit.loglik, two.loglik] == pytest.approx([-7062.701, -7050.010], abs=0.01)
    np.testing.assert_allclose(two.params["initial_coef"], [[0, 0.4882, -0.3476, 0.0431]], 0, 0.01)
    np.testing.assert_allclose(three.params["initial_coef"], [[0, 0.3298, -0.41, -0.036]], 0, 0.01)
    means = quietly(blm.distal, fit, "mathirt").summary()
    np.testing.assert_allclose(means["estimate"], [52.838, 55.369, 57.381, 62.764], 0, 0.01)
    assert means["se"].iloc[2] > 2 * 0.69, "the error with the first step taken as known"


@METHODS
def test_other_subjects_may_have_had_fewer_items(method):
    frame = simple.frame(6000, (1, 2, 3), **BLURRED)
    short = frame.query("id >= 3000").assign(a=np.nan, b=lambda x: x["b"].mask(x["id"] % 5 > 0))
    earlier = simple.fit(frame.query("id < 3000"))
    found = blm.stepwise(earlier, simple.PLAIN, simple.panel(short), method, seed=0)
    assert (
        abs(found.params["transition"] - simple.TRUTH["transition"]) < 3 * found.se["transition"]
    ).all()


def test_three_steps_on_later_waves_classify_each_by_its_own_measurement():
    frame = simple.frame(2000, (1, 2, 3))
    frame["a"] = frame["a"].where(frame["time"] > 1, 1 - frame["a"])
    earlier = simple.fit(frame, blm.Categorical(list("aby"), by_time=True))
    later = blm.stepwise(
        earlier, earlier.model, simple.panel(frame.query("time > 1")), "three-step", 0
    )
    right = later.panel.frame.eval("modal_state == true_state")
    assert right.groupby(later.panel.frame["time"]).mean().min() > 0.93
    np.testing.assert_allclose(later.params["transition"], simple.TRUTH["transition"], atol=0.04)
