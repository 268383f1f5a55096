"""Errors and tests that would be wrong are refused or warned about."""

import numpy as np
import pytest

import bayeslm as blm
from tests import simple
from tests.table import quietly


def test_fractional_weights_are_resampled_but_not_simulated():
    fit = simple.fit(simple.panel(simple.frame(100).assign(weight=1.001), weights="weight"))
    with pytest.raises(blm.DataError, match=r'subject 0 is not a whole number.*kind="subject"'):
        blm.bootstrap(fit, 2)
    assert blm.bootstrap(fit, 2, "subject", seed=0).n_failed == 0


def test_survey_weights_far_from_one_are_warned_about():
    with pytest.warns(blm.FitWarning, match="100 subjects for 123,450"):
        simple.fit(simple.panel(simple.frame(100).assign(weight=1234.5), weights="weight"))


def test_sandwich_errors_need_enough_clusters():
    frame, initial = simple.frame(), blm.Initial(formula="C(age % 5)")
    one, three = (
        simple.fit(
            simple.panel(frame.assign(school=frame["id"] % n), cluster="school"), initial=initial
        )
        for n in (1, 3)
    )
    with pytest.raises(blm.DataError, match="many clusters"):
        one.standard_errors("sandwich")
    with (
        pytest.warns(blm.FitWarning, match="only 3 clusters"),
        pytest.raises(blm.DataError, match="cannot test 4"),
    ):
        blm.wald_test(three, "age % 5", errors="sandwich")


def test_zeros_that_a_design_reaches_only_at_infinity_are_no_regular_null():
    frame = simple.frame(transition=[[0.8, 0.2], [0, 1]])
    upper, designed = (
        quietly(simple.fit, frame, transition=x)
        for x in (blm.Transition("upper"), blm.Transition(design=np.eye(2)))
    )
    with pytest.raises(blm.ModelError, match="bootstrap_lr_test"):
        blm.lr_test(upper, designed)


def test_a_test_of_classes_needs_the_clusters_in_both_panels():
    frame = simple.frame(120)
    full = quietly(simple.fit, simple.panel(frame, cluster="school"), clusters=blm.Clusters(2))
    with pytest.raises(blm.DataError, match="not on the same data"):
        blm.bootstrap_lr_test(simple.fit(frame), full, 2)


def test_chi_bar_weights_do_not_rest_on_the_few_clusters_at_hand():
    truth = {
        "cluster": [0.5, 0.5],
        "initial": [[0.8, 0.2], [0.3, 0.7]],
        "transition": [[[0.9, 0.1], [0, 1]], [[0.6, 0.4], [0, 1]]],
    }
    model = blm.LatentMarkov(
        2, simple.ITEMS, transition=blm.Transition("upper"), clusters=blm.Clusters(2)
    )
    template = simple.panel(simple.grid(240, range(4)), cluster="school")
    panel = blm.simulate(model, simple.TRUTH | truth, template, seed=0)
    fits = [
        quietly(simple.fit, panel, starts=6, transition=blm.Transition(x), clusters=model.clusters)
        for x in ("upper", "free")
    ]
    assert np.ptp([blm.lr_test(*fits, seed=seed).weights[0] for seed in range(3)]) < 0.04
