"""Forecasts against the chain and against the plain likelihood."""

import numpy as np
import pytest

import bayeslm as blm
from tests import table
from tests.oracle import Oracle
from tests.table import TIMES


def test_state_shares_and_forecasts_follow_the_chain():
    fit = table.fit("basic")
    initial, transition, response = (
        fit.params[x].values for x in ("initial", "transition", "response_y")
    )
    shares = fit.state_shares()
    np.testing.assert_allclose(
        shares.query("time == 3")["estimate"], initial @ transition @ transition
    )
    np.testing.assert_allclose(
        shares.query("time == 1")["lower"], fit.summary()["lower"][:2], atol=1e-6
    )
    now = fit.decode().groupby("id").last()
    ahead = fit.forecast(2).query("step == 2").set_index("id")
    expected = now[["p_1", "p_2"]].to_numpy() @ transition @ transition
    np.testing.assert_allclose(ahead[["p_1", "p_2"]], expected)
    np.testing.assert_allclose(ahead[["y_0", "y_1", "y_2"]], expected @ response)
    assert (ahead["time"] == now["time"] + 2).all()


@pytest.mark.parametrize(
    "name",
    [
        "both_covariates",
        "lagged",
        "multilevel_dynamic",
        "second_order",
        "random_intercept",
        "nested",
    ],
)
def test_a_forecast_is_a_ratio_of_likelihoods(name):
    fit = table.fit(name)
    whole = table.panel(name, 6, seed=5).frame.query("id == 1")
    past, item = whole.query("time < 3"), "a" if name in ("both_covariates", "lagged") else "y"
    found = fit.forecast(2, blm.Panel(past, "id", "time"), whole[["id", "time", "x"]], seed=0)[
        f"{item}_1"
    ].iloc[1]
    oracle, total = Oracle(fit.model, fit.params, TIMES), 0
    blank = whole.assign(**{x: whole[x].mask(whole["time"] > 2) for x in table.LEVELS})
    for between in (0, 1) if name == "lagged" else (np.nan,):
        total += np.exp(oracle.solve(blank.assign(**{item: [*past[item], between, 1]}))[0])
    assert found == pytest.approx(
        total / np.exp(oracle.solve(past)[0]), abs=0.04 if name == "lagged" else 1e-8
    )


def test_a_forecast_asks_for_the_covariates_that_change():
    with pytest.raises(blm.DataError, match=r"needs 'x' for subject 1 at time 5.*future="):
        table.fit("chain_covariates").forecast()
    assert len(table.fit("mask").forecast()) == 600
