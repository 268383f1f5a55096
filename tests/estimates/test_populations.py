"""Every average is over the population that the manual says."""

import numpy as np
import pytest
from scipy.special import expit, softmax

import bayeslm as blm
from tests import simple
from tests.table import quietly

LEAVING = {"response_dropout_intercept": [[0, -3.0], [0, -2.5]], "response_dropout_coef": [2.5]}


def chain_with_dropout(formula, coef):
    model = blm.LatentMarkov(
        2, [simple.ITEMS, blm.Dropout("z")], transition=blm.Transition(formula=formula)
    )
    truth = {"transition_intercept": [[0, -3], [-1, 0]], "transition_coef": coef}
    template = simple.panel(simple.grid(800, range(4)).assign(z=lambda x: x["id"] % 2))
    panel = blm.simulate(model, simple.TRUTH | truth | LEAVING, template, seed=1)
    return quietly(blm.fit_ml, model, panel, starts=1)


def moves(fit, x):
    params = fit.params
    return softmax(
        params["transition_intercept"].values + np.tensordot(x, params["transition_coef"], 1), -1
    )


def second_state(fit):
    return fit.state_shares().query("state == 2")["estimate"].to_numpy()


def test_shares_under_dropout_count_those_who_left():
    fit = chain_with_dropout("z + time", [[[0, 2], [-2, 0]], [[0, 0.3], [0, 0]]])
    assert fit.panel.frame.query("time == 3")["z"].mean() < 0.3
    shares, expected = np.tile(fit.params["initial"], (2, 1)), [fit.params["initial"].values[1]]
    for time in range(1, 4):
        shares = np.array([shares[z] @ moves(fit, [z, time]) for z in (0, 1)])
        expected.append(shares[:, 1].mean())
    np.testing.assert_allclose(second_state(fit), expected, atol=1e-10)


def test_shares_under_dropout_when_a_response_drives_the_chain():
    fit = chain_with_dropout("z + lag(y)", [[[0, 2], [-2, 0]], [[0, 1], [-1, 0]]])
    frame, said = fit.panel.frame, fit.params["response_y"].values
    z = frame.query("time == 0")["z"]
    shares, expected = np.tile(fit.params["initial"], (2, 1)), [fit.params["initial"].values[1]]
    for _ in range(2):
        step = [sum(said[:, [y]] * moves(fit, [x, y]) for y in (0, 1)) for x in (0, 1)]
        shares = np.array([shares[x] @ step[x] for x in (0, 1)])
        expected.append(np.average(shares[:, 1], weights=np.bincount(z)))
    np.testing.assert_allclose(second_state(fit), expected, atol=0.012)


def test_a_changing_covariate_is_not_carried_in_silence():
    fit = chain_with_dropout("age", [[[0, 0.03], [0, 0]]])
    with pytest.warns(blm.FitWarning, match="'age' changes over time and is unknown for those who"):
        fit.state_shares()


def test_class_shares_count_each_cluster_once():
    sizes = np.repeat([30, 3], 20)
    frame = simple.grid(sizes.sum(), range(3))
    frame["school"] = np.repeat(np.arange(40), sizes)[frame["id"]]
    size = np.linspace(2, -2, 40)
    frame["size"] = size[frame["school"]]
    model = blm.LatentMarkov(2, simple.ITEMS, clusters=blm.Clusters(2, "size"))
    truth = simple.TRUTH | {
        "cluster_intercept": [0, 0],
        "cluster_coef": [[0, 1]],
        "initial": [[0.9, 0.1], [0.15, 0.85]],
        "transition": [[[0.9, 0.1], [0.4, 0.6]], [[0.6, 0.4], [0.1, 0.9]]],
    }
    panel = blm.simulate(model, truth, simple.panel(frame, cluster="school"), seed=1)
    fit = blm.fit_ml(model, panel, start=truth)
    intercept, slope = (
        fit.params["cluster_intercept"].values[1],
        fit.params["cluster_coef"].values[0, 1],
    )
    assert fit.params["cluster"].values[1] == pytest.approx(expit(intercept + slope * size).mean())
    assert fit.params["cluster"].values[1] == pytest.approx(fit.classify()["p_2"].mean(), abs=1e-4)
    typical = fit.probabilities_at(of="cluster")["estimate"].iloc[1]
    assert typical == pytest.approx(expit(intercept + slope * size.mean()))


def test_simulated_shares_keep_every_arm_when_ids_rotate(monkeypatch):
    monkeypatch.setattr("bayeslm.estimates.derived._SIMULATED_SUBJECTS", 2000)
    model = blm.LatentMarkov(
        2, simple.ITEMS, blm.Initial(formula="arm"), blm.Transition(formula="lag(y)")
    )
    truth = {"initial_intercept": [0, -2], "initial_coef": [[0, 4]]}
    truth |= {"transition_intercept": [[0, -2], [-2, 0]], "transition_coef": np.zeros((1, 2, 2))}
    template = simple.panel(
        simple.grid(6000, range(3)).assign(arm=lambda x: 1 * (x["id"] % 3 == 1))
    )
    panel = blm.simulate(model, simple.TRUTH | truth, template, seed=1)
    fit = blm.fit_ml(model, panel, starts=1)
    assert second_state(fit)[0] == pytest.approx(fit.params["initial"].values[1], abs=0.025)
