"""Options combine freely: any mix of them is either refused with a reason, or right."""

import os
from itertools import product

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.likelihood import starts
from bayeslm.likelihood.binding import bind
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.report import as_dataset, report
from tests import table
from tests.oracle import Oracle


def random_model(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    def rarely():
        return bool(rng.random() < 0.25)

    def formula():
        return pick(None, None, "x", "z + x", "lag(d)")

    k = pick(1, 2, 2, 3, 3, 5)
    common = {"by_time": rarely(), "formula": formula(), "random_intercept": rarely()}
    first = pick(
        {"family": "categorical", "items": ["y", "a"], "monotone": rarely(), **common},
        {
            "family": "ordinal",
            "items": ["y", "a"],
            "link": pick("global", "probit", "continuation"),
            **common,
        },
        {"family": "rasch", "items": ["a", "b"], "discrimination": rarely(), **common},
        {"family": "marginal", "items": ["a", "b"], "formula": formula()},
        {
            "family": "gaussian",
            "items": ["g", "h"],
            "covariance": pick("shared", "by_state", "diagonal"),
            "formula": formula(),
        },
    )
    second = pick(
        [],
        [{"family": "ordinal", "items": "v"}],
        [{"family": "poisson", "items": "n"}],
        [{"family": "dropout"}],
    )
    mask = (rng.random((k, k)) < 0.6) | np.eye(k, dtype=bool)[rng.permutation(k)]
    chain = {
        "pattern": pick(
            "free", "free", "tridiagonal", "upper", "equal", "symmetric", mask.tolist()
        ),
        **pick({}, {}, {"by_time": True}, {"breaks": [3]}),
        "formula": formula(),
        "link": pick("multinomial", "multinomial", "difference", "global", "probit"),
        "order": 1 + rarely(),
    }
    return {
        "states": k,
        "measurement": [first, *second],
        "initial": pick(
            {},
            {"pattern": pick("uniform", "stationary")},
            {"formula": formula(), "link": pick("multinomial", "global", "probit")},
        ),
        "transition": pick(chain, chain, chain, {}, {"pattern": "identity"}),
        "clusters": pick(
            None,
            {"classes": 2, "formula": pick(None, "w"), "stayers": rarely(), "dynamic": rarely()},
            {"classes": pick(2, 3, 5)},
        ),
        "quadrature": 3,
    }


@pytest.mark.parametrize("seed", range(int(os.environ.get("COMBINATIONS", "40"))))
def test_a_random_mix_of_options_equals_the_sum_over_all_paths(seed):
    rng = np.random.default_rng(seed)
    while True:
        try:
            model = blm.LatentMarkov.from_dict(random_model(rng))
            break
        except blm.ModelError:
            continue
    frame = table.template(4, seed=seed).frame.query("id != 2 or time < 4")
    frame = frame.assign(d=(frame["id"] + frame["time"]) % 2)
    panel = blm.Panel(frame, "id", "time", cluster="school" if seed % 2 else None)
    bound = bind(model, panel)
    structure = bound.structure
    theta = starts.deterministic(structure) + 0.4 * rng.standard_normal(structure.size)
    params = as_dataset(
        structure, report(structure, Labeller(bound).canonical(theta.copy()), bound)
    )
    expected = Oracle(model, params, table.TIMES).solve(frame, panel.cluster)[0]
    assert bound.loglik(theta) == pytest.approx(expected, abs=1e-7)
    assert bound.loglik(structure.read(params)) == pytest.approx(expected, abs=1e-7)
    fit = table.quietly(blm.fit_ml, model, panel, start=params, max_iterations=3)
    assert fit.loglik >= expected - 1e-6
    assert len(table.quietly(fit.summary)) > 0
    paths = Oracle(model, fit.params, table.TIMES).solve(frame, panel.cluster)[1]
    for id, rows in table.quietly(fit.decode).groupby("id"):
        last = paths[id].reshape(-1, model.states).sum(axis=0)
        np.testing.assert_allclose(rows.filter(regex="^p_").iloc[-1], last, atol=1e-6)
        assert paths[id][tuple(rows["state"] - 1)] == pytest.approx(paths[id].max(), rel=1e-5)
    future = pd.DataFrame(product(range(1, 5), [4, 5]), columns=["id", "time"]).assign(x=1, d=0)
    ahead = fit.forecast(1, future=future)
    np.testing.assert_allclose(ahead.filter(regex="^p_").sum(axis=1), 1)
    assert len(blm.simulate(model, params, panel, seed=seed).ids) == 4
