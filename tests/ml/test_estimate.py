import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.kernel import likelihood, tape
from bayeslm.likelihood import blocks
from bayeslm.likelihood.binding import BoundModel, bind
from bayeslm.likelihood.information import complete_information
from bayeslm.likelihood.report import as_dataset, report
from bayeslm.ml import search
from bayeslm.ml.em import Maximiser, run_em
from bayeslm.model.observations import learn
from tests import table
from tests.oracle import Oracle
from tests.table import MODELS, TIMES, quietly


def test_an_em_step_is_the_papers_update():
    model, panel = MODELS["basic"], table.panel("basic", 40)
    bound = bind(model, panel)
    point = bound.likelihood(bound.structure.read(table.truth("basic")))
    new = as_dataset(bound.structure, report(bound.structure, Maximiser(bound).step(point).theta))
    initial, moves, answers = np.zeros(2), np.zeros((2, 2)), np.zeros((2, 2))
    for id, joint in Oracle(model, table.truth("basic"), TIMES).solve(panel.frame)[1].items():
        axes = list(range(joint.ndim))
        initial += np.einsum(joint, axes, [0])
        moves += sum(np.einsum(joint, axes, [t - 1, t]) for t in axes[1:])
        for t, a in enumerate(panel.frame.query(f"id == {id}")["a"]):
            answers += np.outer(np.einsum(joint, axes, [t]), np.arange(2) == a)
    for name, counts in (("initial", initial), ("transition", moves), ("response_a", answers)):
        np.testing.assert_allclose(new[name], counts / counts.sum(-1, keepdims=True), atol=1e-10)


def test_with_one_state_the_complete_information_is_the_observed():
    fit = quietly(
        blm.fit_ml, blm.LatentMarkov(1, blm.Categorical("y", formula="x + z")), table.panel("basic")
    )
    found = fit._estimate.uncertainty
    observed = np.linalg.inv(found.regular @ found.covariance @ found.regular.T)
    np.testing.assert_allclose(
        complete_information(fit._estimate.bound, fit._estimate.theta), observed, atol=1e-3
    )


def test_a_probability_wrongly_at_zero_is_freed():
    fit = table.fit("basic")
    stuck = fit.params.copy(deep=True)
    stuck["transition"][0] = [1, 0]
    run = run_em(fit._estimate.bound, fit._estimate.structure.read(stuck), 500, 1e-8)
    assert run.value == pytest.approx(fit.loglik, abs=1e-5)


def test_the_iteration_limit_is_reported():
    with pytest.warns(blm.FitWarning, match="iteration limit"):
        fit = blm.fit_ml(MODELS["basic"], table.panel("basic"), starts=1, max_iterations=2)
    assert not fit.converged
    assert list(fit.starts["iterations"]) == [2]
    with pytest.warns(blm.FitWarning, match="iteration limit"):
        assert not blm.fit_map(
            MODELS["basic"], table.panel("basic"), start="random", starts=1, max_iterations=2
        ).converged


@pytest.mark.parametrize(
    "estimator", [blm.fit_ml, lambda *given, **more: blm.fit_map(*given, start="random", **more)]
)
def test_a_failing_start_is_recorded_and_the_others_go_on(monkeypatch, estimator):
    random = search.starts.random
    monkeypatch.setattr(
        search.starts, "random", lambda s, rng, n: random(s, rng, n) * (np.nan if n == 1 else 1)
    )
    with pytest.warns(blm.FitWarning, match="1 of 4 starts failed"):
        fit = estimator(MODELS["basic"], table.panel("basic"), starts=4, seed=0)
    assert (fit.starts["failure"] != "").sum() == 1
    assert fit.n_best == 3


def test_the_seed_fixes_the_result_and_global_randomness_is_untouched():
    np.random.seed(0)
    before = np.random.get_state()[1].copy()
    first, second, other = (
        blm.fit_ml(MODELS["basic"], table.panel("basic"), 5, seed) for seed in (3, 3, 4)
    )
    pd.testing.assert_frame_equal(first.starts, second.starts, check_exact=True)
    assert not first.starts.equals(other.starts)
    np.testing.assert_array_equal(np.random.get_state()[1], before)


@pytest.mark.parametrize(
    "name", ["basic", "chain_covariates", "multilevel_rasch", "random_intercept", "mixed"]
)
def test_small_blocks_give_the_same_fit(monkeypatch, name):
    whole = table.fit(name)
    monkeypatch.setattr(blocks, "_BLOCK_NODES", 100 * len(whole._estimate.structure.node_weights))
    split = quietly(blm.fit_ml, whole.model, whole.panel, starts=4, seed=1)
    assert len(split._estimate.bound.blocks) > 8
    assert split.loglik == pytest.approx(whole.loglik, abs=1e-4)
    pd.testing.assert_frame_equal(
        split.decode(method="local").filter(like="p_"), whole.decode().filter(like="p_"), atol=1e-3
    )


def test_very_many_parameters_are_fitted_by_em_alone(monkeypatch):
    monkeypatch.setattr("bayeslm.ml.em._MOST_FOR_CLIMB", 0)
    for name in ("basic", "chain_covariates"):
        alone = blm.fit_ml(MODELS[name], table.panel(name), starts=1)
        assert alone.loglik == pytest.approx(table.fit(name).loglik, abs=1e-4)


def test_other_states_and_data_compile_nothing():
    for name in ("basic", "five_states", "multilevel_rasch", "marginal_paper"):
        table.fit(name).summary()
    assert [len(f.signatures) for f in (likelihood.evaluate, tape.run)] == [1, 1]


def test_maximum_likelihood_loads_no_pymc():
    code = """
import sys, pandas as pd, bayeslm as blm
frame = pd.DataFrame({"id": [1, 1, 2, 2], "time": [1, 2, 1, 2], "y": [0, 1, 1, 1]})
blm.fit_ml(blm.LatentMarkov(2, blm.Categorical("y")), blm.Panel(frame, "id", "time")).params
print(*{"pymc", "pytensor", "arviz", "nutpie", "matplotlib"} & set(sys.modules), end="")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 0}, "starts must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"start": {"initial": [0.5, 0.5]}}, "needs 'transition' with axes"),
        ({"start": "random"}, "must be a result's params"),
        ({"executor": 4}, "concurrent.futures.Executor"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(blm.ModelError, match=message):
        blm.fit_ml(MODELS["basic"], table.panel("basic"), **options)


def test_a_frame_in_place_of_a_panel_is_explained():
    with pytest.raises(blm.DataError, match=r"Panel\(frame"):
        blm.fit_ml(MODELS["basic"], table.panel("basic").frame)


@pytest.mark.slow
def test_starts_are_added_while_few_agree_and_a_rare_mode_is_warned_about(monkeypatch):
    """Forty groups that never change, and four states: the ways to merge them are many modes."""
    monkeypatch.setattr(search, "_MOST_STARTS", 60)
    rng = np.random.default_rng(0)
    answers = rng.integers(2, size=(40, 12)).repeat(3, axis=0)
    frame = (
        pd.DataFrame(answers).add_prefix("y").assign(id=np.arange(120) // 3, time=[1, 2, 3] * 40)
    )
    model = blm.LatentMarkov(4, blm.Categorical([f"y{j}" for j in range(12)]))
    panel = blm.Panel(frame.assign(count=20), "id", "time", "count")
    # With no rearrangement, only more starts can help.
    monkeypatch.setattr(search, "_MOST_NEIGHBOURS", 0)
    fixed, grown = (quietly(blm.fit_ml, model, panel, starts, 0) for starts in (40, None))
    assert len(fixed.starts) == 40 < len(grown.starts)
    assert list(grown.starts["objective"][:40]) == list(fixed.starts["objective"])
    mode = quietly(blm.fit_map, model, panel, starts=12, seed=0)
    post = quietly(blm.sample, model, panel, 10, 1, 0, tune=10, starts=12)
    for result in (mode, post):
        assert any("only 1 of 12 starts" in message for message in result.warnings)


@pytest.mark.parametrize("pattern", ["free", "identity"])
def test_halves_of_long_sequences_that_disagree_are_joined_exactly(pattern, monkeypatch):
    monkeypatch.setattr("bayeslm.sequences.tree._promising", lambda *_: True)
    monkeypatch.setattr("bayeslm.sequences.tree._WORTHWHILE", np.inf)
    y = np.repeat([0, 1], [1000, 1001])
    panel = blm.Panel(pd.DataFrame({"id": 1, "time": range(len(y)), "y": y}), "id", "time")
    model = blm.LatentMarkov(2, blm.Categorical("y"), transition=blm.Transition(pattern))
    structure = (bound := bind(model, panel)).structure
    theta = structure.theta({p.name: p.start for p in structure.parameters})
    whole = BoundModel(structure, learn(model, panel)[1], folded=False).likelihood(theta)
    for found, expected in zip(bound.likelihood(theta), whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8)
