from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeslm as blm
from tests import simple, table
from tests.table import quietly

#: A name that looks like those of the library's own axes.
BY = "full_time"
CHAINS = replace(simple.PLAIN, initial=blm.Initial(by=BY), transition=blm.Transition(by=BY))
SEPARATE = replace(CHAINS, measurement=replace(simple.ITEMS, by=BY))


@pytest.fixture(scope="module")
def frame():
    other = simple.frame(
        300, transition=[[0.6, 0.4], [0.1, 0.9]], response_a=[[0.7, 0.3], [0.3, 0.7]]
    )
    other = other.assign(id=other["id"] + 1000, **{BY: "yes"})
    return pd.concat([simple.frame().assign(**{BY: "no"}), other], ignore_index=True)


@pytest.fixture(scope="module")
def fit(frame):
    return blm.fit_ml(SEPARATE, simple.panel(frame), seed=1)


def test_separate_groups_equal_separate_fits(frame, fit):
    alone = {group: simple.fit(rows) for group, rows in frame.groupby(BY)}
    assert fit.loglik == pytest.approx(sum(x.loglik for x in alone.values()), abs=1e-5)
    assert fit.n_params == sum(x.n_params for x in alone.values())
    for group, own in alone.items():
        xr.testing.assert_allclose(fit.params.sel({BY: group}, drop=True), own.params, atol=1e-4)
        xr.testing.assert_allclose(fit.se.sel({BY: group}, drop=True), own.se, atol=1e-5)
        pd.testing.assert_frame_equal(fit.state_shares(group=group), own.state_shares(), atol=1e-4)
        moves = fit.probabilities_at({BY: group}).drop(columns=BY)
        pd.testing.assert_frame_equal(moves, own.probabilities_at(), atol=1e-4)


def test_so_do_their_slopes():
    fit = table.fit("separate_groups")
    plain = blm.LatentMarkov(
        2,
        [replace(family, by=None) for family in fit.model.measurement],
        transition=replace(fit.model.transition, by=None),
    )
    for group, rows in fit.panel.frame.groupby("z"):
        own = blm.fit_ml(plain, simple.panel(rows), starts=2, seed=1)
        xr.testing.assert_allclose(fit.params.sel(z=group, drop=True), own.params, atol=2e-3)


@pytest.mark.slow
def test_many_groups_each_reach_their_best_mode():
    frame = table.panel("five_states", 1500).frame
    frame = frame.assign(part=frame["id"] % 6)
    plain = blm.LatentMarkov(3, table.MODELS["five_states"].measurement)
    alone = [
        quietly(blm.fit_ml, plain, simple.panel(rows), seed=1) for _, rows in frame.groupby("part")
    ]
    model = blm.LatentMarkov(
        3,
        replace(plain.measurement[0], by="part"),
        blm.Initial(by="part"),
        blm.Transition(by="part"),
    )
    fit = quietly(blm.fit_ml, model, simple.panel(frame), seed=1)
    assert fit.loglik > sum(x.loglik for x in alone) - 0.01


def test_invariance_is_three_nested_models(frame, fit):
    partial = replace(
        CHAINS, measurement=[blm.Categorical("a", by=BY), blm.Categorical(["b", "y"])]
    )
    full, some = (blm.fit_ml(model, fit.panel, starts=4, seed=1) for model in (CHAINS, partial))
    first, second = blm.lr_test(full, some), blm.lr_test(some, fit)
    assert (first.df, second.df) == (2, 4)
    assert first.pvalue < 1e-6 < 0.01 < second.pvalue
    equal = [[f"response_{item}[{group}, :, :]" for group in ("no", "yes")] for item in "by"]
    named = blm.fit_ml(replace(SEPARATE, equal=equal), fit.panel, starts=4, seed=1)
    assert (named.loglik, named.n_params) == (pytest.approx(some.loglik, abs=1e-5), some.n_params)


def test_plots_take_a_group(fit):
    ax = blm.plots.transition_heatmap(fit, group="yes")
    np.testing.assert_array_equal(ax.images[0].get_array(), fit.params["transition"][1])
    for name in ("transition_heatmap", "transition_diagram", "responses", "state_shares", "paths"):
        plot = getattr(blm.plots, name)
        ax = plot(fit, group={BY: "yes"})
        assert f"{BY} = yes" in " ".join([ax.get_title("left"), *(x.get_text() for x in ax.texts)])
        with pytest.raises(blm.ModelError, match="'full_time' has 'no', 'yes'"):
            plot(fit, group="maybe")
    assert blm.plots.paths(fit, group="yes").get_ylim()[0] == 300


def test_a_group_is_needed_only_once_for_each_subject(frame, fit):
    sparse = frame.assign(**{BY: frame[BY].where(frame["time"] == 3)})
    assert fit.score(simple.panel(sparse)) == pytest.approx(fit.loglik)
    assert len(fit.forecast(panel=simple.panel(sparse))) == 700


@pytest.mark.parametrize(
    ("label", "rows", "message"),
    [
        ("yes", "id == 7 and time == 2", r"changes within subject 7 \('no', 'yes'\)"),
        (None, "id == 7", "'full_time' is missing for subject 7"),
        ("maybe", "id == 7", "subject 7 has 'maybe' in 'full_time', which is not among"),
    ],
)
def test_a_subject_needs_one_of_the_groups(frame, fit, label, rows, message):
    changed = frame.assign(**{BY: frame[BY].mask(frame.eval(rows), label)})
    with pytest.raises(blm.DataError, match=message):
        fit.score(simple.panel(changed))


def test_a_covariate_must_vary_inside_each_group(frame):
    with pytest.raises(blm.DataError, match="in the group 'no' of 'full_time'"):
        simple.fit(frame, transition=blm.Transition(formula=BY, by=BY))
