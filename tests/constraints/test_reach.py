"""Cells that nobody can reach are no parameters, and never pass for estimates."""

from dataclasses import replace

import numpy as np
import pytest

import bayeslm as blm
from tests import simple, table
from tests.table import quietly

BY_TIME = blm.LatentMarkov(
    2, replace(simple.ITEMS, by_time=True), transition=blm.Transition(by_time=True)
)
ONE_THEN_TWO = replace(BY_TIME, fixed={"initial[2]": 0})


@pytest.fixture(scope="module")
def fit():
    frame = simple.frame(times=(1, 2), initial=[1, 0], transition=[[0.6, 0.4], [0.2, 0.8]])
    return blm.fit_ml(ONE_THEN_TWO, simple.panel(frame), seed=1)


def test_one_state_and_then_two_are_two_separate_models(fit):
    waves = [
        blm.fit_ml(
            blm.LatentMarkov(k, simple.ITEMS, transition=blm.Transition("identity")),
            simple.panel(fit.panel.frame.query(f"time == {k}")),
            seed=1,
        )
        for k in (1, 2)
    ]
    assert fit.loglik == pytest.approx(sum(x.loglik for x in waves), abs=1e-5)
    assert fit.n_params == fit.rank == sum(x.n_params for x in waves) == 10


def test_they_have_no_figures(fit):
    post = quietly(blm.sample, fit.model, fit.panel, 100, 2, 1)
    for shown in (fit.summary(), post.summary(), quietly(blm.bootstrap, fit, 3, seed=1).summary()):
        rows = shown.loc[["transition[2, 2, 1]", "response_a[1, 2, 0]"]]
        assert rows.select_dtypes("number").isna().all(axis=None)
    assert (fit.summary()["note"] == "unreachable").sum() == 8
    assert fit.probabilities_at()["from_state"].tolist() == [1, 1]
    assert "not\nreached" in [text.get_text() for text in blm.plots.transition_heatmap(fit).texts]


def test_nothing_is_computed_from_them(fit):
    longer = simple.panel(simple.frame(10, times=(1, 2, 3)))
    for call in (
        fit.forecast,
        lambda: fit.decode(longer),
        lambda: blm.simulate(fit.model, fit.params, n_subjects=5, n_times=3),
    ):
        with pytest.raises(blm.ModelError, match="'transition' for state 2, which has no estimate"):
            quietly(call)


def test_late_entries_reach_other_cells():
    frame = simple.frame(times=(1, 2, 3), initial=[1, 0], transition=[[0.6, 0.4], [0.2, 0.8]])
    model = replace(BY_TIME, fixed={"initial[2]": 0, "transition[2, 1, 2]": 0})
    assert "transition[3, 2, 1]" in unreachable(model, simple.panel(frame))
    model = replace(
        model, fixed={"initial[1]": 0, "transition[2, 2, 1]": 0, "transition[3, 2, 1]": 0.5}
    )
    late = simple.panel(frame.query("id % 2 == 0 or time > 1"), align="entry")
    assert "response_a[2, 1, 0]" in unreachable(model, late)
    assert "response_a[3, 1, 0]" not in unreachable(model, late)


def unreachable(model, panel):
    fit = quietly(blm.fit_ml, model, panel, starts=1, max_iterations=2)
    return quietly(fit.summary).query("note == 'unreachable'").index


def test_a_test_passes_over_the_rows_that_neither_model_reaches():
    panel = simple.panel(simple.frame(times=(1, 2, 3), initial=[1, 0]))
    small = replace(simple.PLAIN, fixed={"initial": [1, 0]})
    large = replace(small, transition=blm.Transition(by_time=True))
    test = blm.lr_test(*(blm.fit_ml(model, panel, seed=1) for model in (small, large)))
    assert test.df == 1
    np.testing.assert_array_equal(test.weights, [0, 1])


def test_nor_have_their_intercepts_though_the_slopes_are_estimated():
    notes = quietly(table.fit("zeros_under_covariates").summary)["note"]
    assert notes["transition_intercept[to 2, 1, 3]"] == "unreachable"
    assert notes["transition_intercept[after 2, 1, 3]"] == notes["transition_coef[x, 1, 3]"] == ""


def test_monotone_responses_can_only_lose_their_last_states():
    model = replace(BY_TIME, measurement=replace(simple.ITEMS, by_time=True, monotone=True))
    panel = simple.panel(simple.frame(times=(1, 2)))
    assert "response_a[1, 2, 0]" in unreachable(replace(model, fixed={"initial[2]": 0}), panel)
    with pytest.raises(blm.ModelError, match="only the last states"):
        unreachable(replace(model, fixed={"initial[1]": 0}), panel)


def test_the_margins_of_a_joint_table_are_not_reached_either():
    family = blm.Marginal(["a", "b"], by_time=True)
    model = replace(ONE_THEN_TWO, measurement=[family, blm.Categorical("y")])
    assert "response_a[1, 2, 0]" in unreachable(model, simple.panel(simple.frame(times=(1, 2))))
