"""What is particular to `Marginal`."""

import dataclasses

import numpy as np
import pytest

import bayeslm as blm
from bayeslm import LatentMarkov
from bayeslm.families.marginal import _plackett
from tests import table
from tests.oracle import marginal_parameters
from tests.table import MODELS, quietly


@pytest.mark.parametrize("name", ["marginal_binary", "marginal_paper", "marginal_three"])
def test_marginal_reproduces_its_logits_and_odds_ratios(name):
    family = dataclasses.replace(MODELS[name].measurement[0], formula=None)
    params = quietly(
        blm.fit_ml, LatentMarkov(2, family), table.panel(name), starts=1, max_iterations=15
    ).params
    sizes = [params.sizes[f"{item}_level"] for item in family.items]
    ratios = [params[x].values.ravel() for x in params if x.startswith("log_odds_ratio")]
    for u in range(2):
        logits = [params[f"response_{item}_intercept"].values[u] for item in family.items]
        found = marginal_parameters(params["joint"].values[u].reshape(sizes), family._kinds())
        np.testing.assert_allclose(found, np.concatenate([*logits, *ratios]), atol=1e-8)


@pytest.mark.parametrize("log_odds_ratio", [-60, -1e-9, 0, 3, 60])
def test_two_binary_items_keep_their_margins_at_any_odds_ratio(log_odds_ratio):
    rows, columns = np.array([0.3, 0.7]), np.array([1e-9, 1 - 1e-9])
    for first, second in ((rows, columns), (rows, rows), (rows[::-1], np.array([0.4, 0.6]))):
        cells = _plackett(first, second, log_odds_ratio).reshape(2, 2)
        np.testing.assert_allclose([cells.sum(1), cells.sum(0)], [first, second], rtol=1e-6)
        assert np.log(cells).ravel() @ [1, -1, -1, 1] == pytest.approx(log_odds_ratio, abs=1e-6)
