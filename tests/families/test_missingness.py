"""Everything that simulates must treat informative gaps as the likelihood does."""

import numpy as np
import pytest

import bayeslm as blm
from tests import simple
from tests.simple import ITEMS
from tests.table import quietly

LEAVING = blm.LatentMarkov(2, [ITEMS, blm.Dropout()])
CHANCES = [[0.95, 0.05], [0.75, 0.25]]


@pytest.fixture(scope="module")
def fit():
    """Dropout, in a panel that also lacks a third of the rows between first and last."""
    frame = simple.frame(2000, range(1, 7), LEAVING, response_dropout=CHANCES)
    inner = (frame["time"] > 1) & (frame["time"] < frame.groupby("id")["time"].transform("max"))
    missed = inner & (np.random.default_rng(0).random(len(frame)) < 0.35)
    return simple.fit(frame[~missed], LEAVING.measurement)


def test_the_parametric_bootstrap_is_centred_on_the_estimate(fit):
    means = blm.bootstrap(fit, 12, seed=0).replicates["response_dropout"].mean("replicate")
    assert (abs(means - fit.params["response_dropout"]) < fit.se["response_dropout"]).all()


def test_simulating_for_the_fitted_panel_draws_the_dropout_afresh(fit):
    again = simple.fit(blm.simulate(fit.model, fit.params, fit.panel, seed=0), LEAVING.measurement)
    gap = abs(again.params - fit.params) / fit.se
    assert (gap["response_dropout"] < 3).all()


def test_a_panel_that_ends_early_is_warned_about(fit):
    with pytest.warns(blm.FitWarning, match="ends at time 3.*still in the study"):
        fit.score(simple.panel(fit.panel.frame.query("time <= 3")))


def test_replicated_responses_allow_for_who_answers():
    model = blm.LatentMarkov(2, [ITEMS, blm.Missingness("y")])
    frame = simple.frame(model=model, response_y_missing=[[0.95, 0.05], [0.4, 0.6]])
    post = quietly(blm.sample, model, simple.panel(frame), 50, 2, 0, tune=100, starts=1)
    replicated = post.to_arviz(predictive=True, seed=0, draws=40)["posterior_predictive"]["y"]
    assert float(replicated.mean()) == pytest.approx(frame["y"].mean(), abs=0.02)
