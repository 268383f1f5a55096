"""Ranks, sandwich errors and scores where the simple formula is wrong."""

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.estimates.rank import model_rank
from tests import simple
from tests.table import quietly


def basic(waves, by_time=True, n=2000, **parts):
    """The paper's basic model of one binary item."""
    parts = {"transition": blm.Transition(by_time=True)} | parts
    frame = simple.frame(n, range(waves))
    return quietly(simple.fit, frame, blm.Categorical("y", by_time=by_time), **parts)


@pytest.mark.parametrize(("waves", "n"), [(3, 2000), (4, 2000), (5, 8)])
def test_rank_of_the_basic_model_loses_two_at_each_end(waves, n):
    """The first and the last wave's responses cannot be told from their moves (Wiggins, 1973)."""
    fit = basic(waves, n=n)
    assert (fit.n_params, fit.rank) == (4 * waves - 1, 4 * waves - 5)
    assert f"parameters, but the rank is only {fit.rank}" in quietly(repr, fit)


def test_rank_counts_the_cells_of_a_table_that_is_too_small(tmp_path):
    fit = basic(2, by_time=False)
    assert (fit.n_params, fit.rank) == (5, 2**2 - 1)
    fit.save(tmp_path / "fit.nc", data=False)
    assert blm.load(tmp_path / "fit.nc").rank == 3


def test_redundant_parameters_are_no_degrees_of_freedom():
    small, large = basic(4, by_time=False), basic(4)
    assert (large.n_params - small.n_params, blm.lr_test(small, large).df) == (6, 2)
    assert quietly(blm.bootstrap_lr_test, small, large, 2, seed=1, starts=1).df == 2


def test_a_boundary_test_among_redundant_parameters_is_sent_to_the_bootstrap():
    upward = basic(4, transition=blm.Transition("upper", by_time=True))
    with pytest.raises(blm.ModelError, match=r"redundant parameters.*bootstrap_lr_test"):
        quietly(blm.lr_test, upward, basic(4))


@pytest.mark.parametrize(("waves", "items"), [(2, "y"), (5, ["a", "b", "y"])])
def test_sandwich_errors_of_a_right_model_equal_the_observed_ones_under_priors(waves, items):
    model = blm.LatentMarkov(2, blm.Categorical(items))
    mode = blm.fit_map(model, simple.panel(simple.frame(1500, range(waves))), starts=1)
    ratios = mode.summary(errors="sandwich")["se"] / mode.summary()["se"]
    assert ratios.between(0.9, 1.1).all()


@pytest.fixture(scope="module")
def weighted():
    """One state, so that the estimate is a weighted share whose error has a closed form."""
    frame = simple.frame(500).query("time == 1").copy()
    frame["w"] = np.random.default_rng(0).lognormal(0, 0.8, 500)
    with pytest.warns(blm.FitWarning, match="weights in .w. are not whole.*sampling_weights"):
        fit = blm.fit_ml(
            blm.LatentMarkov(1, blm.Categorical("y")), simple.panel(frame, weights="w")
        )
    share = np.average(frame["y"], weights=frame["w"])
    return fit, np.linalg.norm(frame["w"] * (frame["y"] - share)) / frame["w"].sum()


def test_a_fractional_weight_is_one_subject_in_the_sandwich(weighted):
    fit, error = weighted
    assert "not whole" in fit.warnings[0]
    assert fit.standard_errors("sandwich")["response_y"].values[0, 1] == pytest.approx(
        error, rel=1e-5
    )
    row = fit.probabilities_at(of="response_y", errors="sandwich").iloc[1]
    assert row["upper"] - row["lower"] == pytest.approx(2 * 1.96 * error, rel=0.01)


def test_a_fractional_weight_is_one_subject_in_the_bootstrap(weighted):
    fit, error = weighted
    found = blm.bootstrap(fit, 300, "subject", seed=1).se["response_y"].values[0, 1]
    assert found == pytest.approx(error, rel=0.12)


@pytest.mark.parametrize("family", [blm.Categorical, blm.Ordinal])
def test_a_category_that_the_fit_never_saw_is_not_scored_in_silence(family):
    frame = simple.frame(200)
    fit = quietly(simple.fit, frame, family(["a", "b", "y"], levels=[0, 1, 2]))
    new = simple.panel(frame.assign(y=frame["y"].mask(frame.index == 7, 2)))
    for method in (fit.score, fit.decode):
        with pytest.warns(
            blm.FitWarning, match="never saw the category 2 of 'y', which subject 1 "
        ):
            method(new)


@pytest.mark.parametrize("family", [blm.Categorical, blm.Rasch])
def test_a_response_that_was_never_given_at_that_wave_is_not_scored_in_silence(family):
    frame = simple.frame(200)
    early = frame.assign(y=frame["y"] * (frame["time"] > 1))
    fit = quietly(simple.fit, early, family(["a", "b", "y"], by_time=True))
    with pytest.warns(blm.FitWarning, match="probability that was estimated as zero"):
        fit.score(simple.panel(frame))


def test_arviz_can_be_given_only_what_varies():
    model = blm.LatentMarkov(2, blm.Rasch(["a", "b", "y"]), transition=blm.Transition("upper"))
    post = quietly(blm.sample, model, simple.panel(simple.frame(60)), 20, 2, 1, tune=50, starts=1)
    drawn, whole = post.to_arviz(varying=True)["posterior"], post.idata["posterior"]
    assert drawn["transition_cell"].values.tolist() == ["1, 1", "1, 2"]
    assert drawn["ability_cell"].values.tolist() == ["2"]
    np.testing.assert_array_equal(drawn["transition"], whole["transition"][:, :, 0])
    assert all((x.std(["chain", "draw"]) > 0).all() for x in drawn.data_vars.values())


def test_rank_counts_the_slopes_of_a_covariate_that_two_subjects_have():
    frame = simple.frame(8000).assign(x=lambda x: 1 * x["id"].isin([10, 5000]))
    model = blm.LatentMarkov(2, blm.Categorical(["a", "b", "y"], formula="x"))
    fit = quietly(blm.fit_ml, model, simple.panel(frame), starts=1)
    assert model_rank(fit._estimate.bound, fit._estimate.read()[1]) == fit.n_params


@pytest.mark.parametrize(("rare", "warned"), [(2, True), (3, True), (40, False)])
def test_the_bootstrap_warns_of_samples_with_separation(rare, warned):
    counts = {(0, 1): 60, (0, 2): 40, (1, 1): 60, (1, 2): rare}
    rows = [
        (f"{x}{end}{n}", time, x, state)
        for (x, end), count in counts.items()
        for n in range(count)
        for time, state in enumerate([1, end])
    ]
    panel = blm.Panel(pd.DataFrame(rows, columns=["id", "time", "x", "s"]), "id", "time")
    chain = blm.Transition([[1, 1], [0, 1]], formula="x")
    model = blm.LatentMarkov(2, blm.Known("s"), transition=chain, fixed={"initial": [1, 0]})
    found = quietly(blm.bootstrap, blm.fit_ml(model, panel, starts=1), 200, "subject", seed=1)
    assert any("'transition_coef' ran off" in x for x in found.warnings) == warned
    woolf = np.sqrt(sum(1 / count for count in counts.values()))
    assert (found.se["transition_coef"].values.max() > 2 * woolf) == warned
