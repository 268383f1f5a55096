import numpy as np
import pytest

import bayeslm as blm
from tests import simple, table
from tests.table import MODELS, quietly


def test_select_finds_the_true_number_of_states():
    chosen = blm.select(MODELS["basic"], table.panel("basic"), range(1, 4), seed=0)
    row = chosen.table.set_index("states").loc[2]
    assert chosen.best is chosen.fits[2]
    assert row["bic"] == pytest.approx(-2 * table.fit("basic").loglik + 9 * np.log(600))
    assert row["sabic"] == pytest.approx(row["bic"] + 9 * np.log(602 / 24 / 600))
    assert 0.3 < row["entropy"] < 1
    assert repr(chosen).splitlines()[2].endswith("BIC")


def test_select_finds_the_true_number_of_classes():
    chosen = blm.select(
        MODELS["multilevel"], table.panel("multilevel"), 2, [1, 2, 3], starts=4, seed=0
    )
    assert list(chosen.fits) == [(2, 1), (2, 2), (2, 3)]
    assert chosen.best.model.clusters.classes == 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parametric", "subject"])
def test_bootstrap_errors_agree_with_the_observed_information(kind):
    fit = table.fit("basic")
    summary = blm.bootstrap(fit, 150, kind, seed=0, starts=2).summary()
    np.testing.assert_allclose(summary["se"], fit.summary()["se"], rtol=0.25)


def test_cluster_bootstrap_of_a_plain_model_agrees_with_the_sandwich():
    fit = blm.fit_ml(blm.LatentMarkov(2, table.YV), table.panel("multilevel"), starts=1)
    found = float(blm.bootstrap(fit, 150, "cluster", seed=0).se["initial"][0])
    assert found == pytest.approx(float(fit.standard_errors("sandwich")["initial"][0]), rel=0.2)
    assert found > 1.5 * fit.se["initial"][0]


def test_bootstrap_test_rejects_too_few_states_and_keeps_enough():
    panel = table.panel("basic")
    fits = [
        quietly(blm.fit_ml, blm.LatentMarkov(k, blm.Categorical(["a", "y"])), panel, seed=0)
        for k in (1, 2, 3)
    ]
    assert blm.bootstrap_lr_test(*fits[:2], 19, seed=0, starts=2).pvalue == 0.05
    test = blm.bootstrap_lr_test(*fits[1:], 19, seed=0, starts=3)
    assert test.pvalue > 0.05
    assert len(test.replicates) == 19


def test_simulate_keeps_labels_and_covariate_scales():
    frame = table.panel("chain_covariates").frame
    frame = frame.assign(y=frame["y"].map({0: "low", 1: "mid", 2: "high"}))
    model = blm.LatentMarkov(
        2,
        [blm.Ordinal("y", levels=["low", "mid", "high"]), blm.Categorical("v")],
        blm.Initial(formula="scale(x)"),
    )
    fit = blm.fit_ml(model, blm.Panel(frame, "id", "time"), starts=1)
    far = blm.Panel(table.template(3000).frame.assign(x=4.0), "id", "time")
    drawn = blm.simulate(model, fit.params, far, seed=0).frame.query("time == 1")
    expected = fit.probabilities_at({"x": 4.0}, of="initial")["estimate"][0]
    assert (drawn["true_state"] == 1).mean() == pytest.approx(expected, abs=0.03)
    assert list(drawn["y"].cat.categories) == ["low", "mid", "high"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": [0.5, 0.6]}, "sum to 1"),
        ({"transition": [[0.5, 0.5], [0.5, 0.5]]}, "where the model has a zero"),
        ({"initial": [1.0]}, r"sizes \(2,\)"),
        ({"ability": [0, -1]}, "is negative"),
    ],
)
def test_simulate_refuses_params_outside_the_model(change, message):
    model = blm.LatentMarkov(2, blm.Rasch("a"), transition=blm.Transition("upper"))
    params = {
        "initial": [0.5, 0.5],
        "transition": [[0.5, 0.5], [0, 1]],
        "ability": [0, 1],
        "difficulty_a": 0,
    }
    with pytest.raises(blm.ModelError, match=message):
        blm.simulate(model, params | change, n_subjects=2, n_times=2)


def test_one_long_sequence_is_penalised_by_its_length():
    truth = {"initial": [1, 0], "transition": [[0.95, 0.05], [0.1, 0.9]]}
    truth |= {"response_g": [0, 3], "response_g_sd": 1}
    model = blm.LatentMarkov(2, blm.Gaussian("g"))
    panel = blm.simulate(model, truth, n_subjects=1, n_times=400, seed=1)
    chosen = quietly(blm.select, model, panel, range(1, 4), starts=3, seed=1)
    table = chosen.table
    np.testing.assert_allclose(table["bic"], -2 * table["loglik"] + table["n_params"] * np.log(400))
    assert chosen.best.model.states == 2
    assert "its n is the 400 occasions" in repr(chosen.best)


def test_a_candidate_that_fails_does_not_take_the_others_with_it():
    model = blm.LatentMarkov(2, simple.ITEMS, transition=blm.Nested(2, 2))
    panel = simple.panel(simple.frame(100, times=(1, 2, 3, 4)))
    with pytest.warns(blm.FitWarning) as caught:
        chosen = blm.select(model, panel, [2, 3, 4], starts=2, seed=1)
    assert any("candidate 3 is left out" in str(x.message) for x in caught)
    assert (list(chosen.fits), list(chosen.failures)) == ([2, 4], [3])
    with pytest.raises(blm.ModelError, match="multiple of outer_states"):
        blm.select(model, panel, [3, 5])


@pytest.mark.parametrize(
    ("states", "more"), [([1, 2], "more"), ([2, 3], "fewer"), ([1, 2, 3], None)]
)
def test_a_choice_at_the_end_of_the_range_is_said_to_be(states, more):
    chosen = quietly(blm.select, simple.PLAIN, simple.panel(simple.frame(200)), states, starts=1)
    expected = f"BIC chose 2 states, the end of the range that was fitted, so {more} may be"
    assert [expected in message for message in chosen.warnings] == [True] * bool(more)
    assert (expected in repr(chosen)) == bool(more)
