"""Probabilities that are derived from the parameters."""

import numpy as np
import pytest

import bayeslm as blm
from tests import table
from tests.oracle import Oracle
from tests.table import TIMES


def test_averaged_probabilities_and_those_at_chosen_covariates():
    fit = table.fit("difference")
    oracle, frame = Oracle(fit.model, fit.params, TIMES), fit.panel.frame
    last = frame.dropna(subset=["y", "v"], how="all").groupby("id")["time"].max()
    moves = frame[(frame["time"] > 1) & (frame["time"] <= frame["id"].map(last))]
    average = sum(
        oracle.transition({"time": 2, "x": x}, 0) * share
        for x, share in moves["x"].value_counts(normalize=True).items()
    )
    np.testing.assert_allclose(fit.params["transition"], average, atol=1e-10)
    chosen = fit.probabilities_at({"x": [-1, 2]}).query("x == 2")
    np.testing.assert_allclose(
        chosen["estimate"], oracle.transition({"time": 2, "x": 2}, 0).ravel()
    )
    with pytest.raises(blm.DataError, match="do not depend on 'z'; its covariates are x"):
        fit.probabilities_at({"z": 1})
