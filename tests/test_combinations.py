"""Options combine freely: any mix of them is either refused with a reason, or right."""

import os
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.estimates.reported import Cells
from bayeslm.likelihood import starts
from bayeslm.likelihood.binding import BoundModel, bind, read_other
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


@pytest.mark.filterwarnings("ignore::bayeslm.FitWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("COMBINATIONS", "40")) // 2))
def test_so_does_a_mix_with_group_terms_in_every_formula(seed):
    rng = np.random.default_rng(seed)
    terms = ["(1 | school)", "(x | school)", "(1 | id) + (0 + x | school)"]
    found = (with_groups_and_slopes(rng, rng.choice(terms)) for _ in range(1000))
    bound, panel = next(x for x in found if x and x[0].structure.effects)
    structure, labeller = bound.structure, Labeller(bound)
    theta = starts.deterministic(structure) + 0.1 * rng.standard_normal(structure.size)
    point = structure.point(theta, rng.standard_normal(structure.effects.size))
    turned = labeller.apply(
        point, *(x.relabelling(y) for x in labeller.state_scopes for y in x.rivals[:1])
    )
    params = as_dataset(structure, report(structure, turned, bound))
    expected = Oracle(structure.model, params, table.TIMES).solve(panel.frame)[0]
    assert bound.loglik(point) == pytest.approx(expected, abs=1e-7)
    direction = 1e-5 * rng.standard_normal(len(point))
    change = (bound.loglik(point + direction) - bound.loglik(point - direction)) / 2
    gradient = bound.evaluate(point, structure.likelihood_tape, pull=True)[1]
    assert gradient @ direction == pytest.approx(change, rel=1e-5, abs=1e-9)
    assert len(blm.simulate(structure.model, params, panel, seed=seed).ids) == 8


def with_groups_and_slopes(rng, term=None):
    """A `random_model` with more options, bound to a panel; or None if that is refused."""
    model = random_model(rng)
    if rng.random() < 0.2:
        model["transition"] = model["transition"] | {"pattern": "independent"}
    if rng.random() < 0.3:
        counts = {"family": "negativebinomial", "items": "n", "formula": "offset(x)"}
        model["measurement"] = [model["measurement"][0], counts | {"zero_inflated": True}]
    for part in (model["initial"], model["transition"], *model["measurement"]):
        part |= {"by": "z"} if rng.random() < 0.4 else {}
    for part in (model["initial"], model["transition"], model["clusters"], *model["measurement"]):
        if term and part is not None and rng.random() < 0.6:
            own = "(1 | school)" if part is model["clusters"] else term
            part["formula"] = " + ".join(filter(None, [part.get("formula"), own]))
    first = model["measurement"][0]
    if first.get("formula"):
        first["slopes"] = [x for x in ("state", "shared", "threshold") if rng.random() < 0.3]
    frame = table.template(8, seed=1).frame
    frame = frame.assign(d=rng.integers(2, size=len(frame)))
    try:
        model = blm.LatentMarkov.from_dict(model | {"states": min(model["states"], 3)})
        return bind(model, panel := blm.Panel(frame, "id", "time")), panel
    except (blm.ModelError, blm.DataError):
        return None


@pytest.mark.filterwarnings("ignore::bayeslm.FitWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("COMBINATIONS", "40")) // 4))
def test_so_does_a_mix_with_groups_in_which_a_random_cell_is_fixed(seed):
    rng = np.random.default_rng(seed)
    bound, panel = next(x for x in iter(lambda: with_groups_and_slopes(rng), 0) if x)
    structure, cells = bound.structure, Cells(bound.structure)
    theta = starts.deterministic(structure) + 0.1 * rng.standard_normal(structure.size)
    values = cells.flatten(report(structure, theta, bound))
    for at in rng.permutation(np.flatnonzero(~cells.fixed)):
        model = replace(structure.model, fixed={cells.labels()[at]: values[at]})
        try:
            held = bind(model, panel)
            break
        except blm.ModelError as error:
            assert "name the intercepts and slopes behind it" in str(error)
    assert held.structure.size == structure.size - 1
    again = held.structure.read(cells.dataset(values))
    np.testing.assert_allclose(
        cells.flatten(report(held.structure, again, held)), values, atol=1e-7
    )
    few = panel.frame.query("id <= 2")
    expected = Oracle(model, cells.dataset(values), table.TIMES).solve(few)[0]
    scored = BoundModel(*read_other(held.structure, blm.Panel(few, "id", "time")))
    assert scored.loglik(again) == pytest.approx(expected, abs=1e-7)
