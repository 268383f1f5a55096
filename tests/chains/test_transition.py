"""What is particular to `Transition`."""

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm import Categorical, LatentMarkov, Transition
from tests import simple, table
from tests.table import quietly


def test_the_linear_link_reaches_a_matrix_in_which_nobody_stays():
    frame = pd.DataFrame({"id": np.arange(40).repeat(4), "time": np.tile(range(4), 40)})
    frame["y"] = (frame["id"] + frame["time"]) % 2
    model = LatentMarkov(
        2, Categorical("y"), transition=Transition(link="linear", design=[[1], [1]])
    )
    fit = quietly(blm.fit_ml, model, blm.Panel(frame, "id", "time"), seed=0)
    np.testing.assert_allclose(fit.params["transition"], [[0, 1], [1, 0]], atol=1e-6)


def test_independent_rows_are_a_latent_class_model_of_the_pooled_occasions():
    frame = simple.frame()
    fit = simple.fit(
        frame, initial=blm.Initial("stationary"), transition=blm.Transition("independent")
    )
    pooled = simple.fit(frame.assign(id=frame.index, time=1), transition=blm.Transition("identity"))
    assert (fit.loglik, fit.n_params) == (pytest.approx(pooled.loglik, abs=1e-5), pooled.n_params)


def test_slopes_by_period_are_separate_regressions():
    frame = simple.frame(times=(1, 2, 3)).assign(s=lambda x: x["true_state"])
    fit = simple.fit(
        frame, blm.Known("s"), transition=blm.Transition(by_time=True, formula="age:C(time)")
    )
    for at, time in enumerate((2, 3)):
        rows = frame[frame["time"].between(time - 1, time)]
        own = simple.fit(rows, blm.Known("s"), transition=blm.Transition(formula="age"))
        found = fit.params["transition_coef"][at]
        np.testing.assert_allclose(found, own.params["transition_coef"][0], atol=1e-4)


def test_the_difference_link_has_slopes_by_destination_only():
    fit = table.fit("difference")
    ends = fit.probabilities_at({"x": [0, 1]})["estimate"].to_numpy().reshape(2, 3, 3)
    slopes = np.diff(np.log(ends / ends[..., :1]), axis=0)[0]
    np.testing.assert_allclose(
        slopes, -fit.params["transition_state_coef"].values.repeat(3, 0), atol=1e-9
    )
