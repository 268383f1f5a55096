from dataclasses import replace
from math import factorial

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import bayeslm as blm
from bayeslm.estimates.draws import Draws
from bayeslm.likelihood.binding import bind
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.symmetry import Symmetry, group_size
from bayeslm.simulation.predictive import prior_draw
from tests import exact, table
from tests.reference import case, needs_data
from tests.table import quietly

TINY = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 1], [1, 1, 1], [0, 0, 0]])
STICKY = [[6, 1], [1, 1]]


def panel_of(responses):
    subject, time = np.indices(responses.shape).reshape(2, -1)
    return blm.Panel(
        pd.DataFrame({"id": subject, "time": time, "y": responses.ravel()}), "id", "time"
    )


def evidence(model, panel):
    return quietly(lambda: blm.sample(model, panel, seed=1).log_evidence())


def test_the_size_of_a_group():
    assert group_size([(1, 0, 2, 3, 4, 5, 6), (1, 2, 3, 4, 5, 6, 0)]) == factorial(7)
    assert group_size([(1, 0, 2, 3), (2, 3, 0, 1)]) == 8
    assert group_size([(1, 2, 0, 3), (0, 2, 3, 1)]) == 12
    assert group_size([]) == 1


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("five_states", 120),
        ("tridiagonal", 1),
        ("stationary", 2),
        ("by_time", 2**4),
        ("multilevel", 4),
        ("nested", 8),
        ("some_groups", 2),
        ("censored", 1),
    ],
)
def test_the_number_of_labellings(name, size):
    assert Symmetry(Labeller(bind(table.MODELS[name], table.panel(name)))).size == size


@pytest.mark.parametrize(
    ("k", "copies", "options", "alpha"),
    [
        (1, 1, {}, {}),
        (2, 1, {}, {}),
        pytest.param(2, 3, {}, {}, marks=pytest.mark.slow),
        (3, 1, {}, {}),
        (
            2,
            2,
            {"priors": {"transition": blm.Prior("Dirichlet", alpha=STICKY)}},
            {"transition": STICKY},
        ),
        (3, 1, {"fixed": {"initial[3]": 0}}, {"initial": [1.5, 1.5, 0]}),
    ],
    ids=["one", "overlapping", "apart", "three", "uneven_prior", "fixed"],
)
def test_it_equals_the_sum_over_all_paths(k, copies, options, alpha):
    responses = np.tile(TINY[: 7 - k], (copies, 1))
    found = evidence(blm.LatentMarkov(k, blm.Categorical("y"), **options), panel_of(responses))
    assert found.se < 0.05
    assert found.estimate == pytest.approx(
        exact.summed_over_paths(responses, k, 2, **alpha), abs=4 * found.se + 0.005
    )


@pytest.mark.slow
def test_states_that_are_far_apart_count_each_labelling_once():
    """So many answers show the state that the paths are as good as known, up to their labels."""
    frame = panel_of(np.tile(TINY, (8, 1))).frame
    items = [f"y{n}" for n in range(12)]
    panel = blm.Panel(frame.assign(**dict.fromkeys(items, frame["y"])), "id", "time")
    free = blm.LatentMarkov(2, blm.Categorical(items))
    one = evidence(replace(free, measurement=[*free.measurement, blm.Known("y")]), panel)
    assert evidence(free, panel).estimate - one.estimate == pytest.approx(np.log(2), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", table.NAMES)
def test_it_is_the_mean_likelihood_over_the_prior(name):
    """With weights so small that prior draws are near enough to the posterior."""
    fitted, frame = table.fit(name)._estimate, table.panel(name).frame
    # A continuous item says so much that fewer prior draws are near.
    weights = (frame["id"] <= 30) * (0.004 if "response_g" in fitted.params else 0.02)
    panel = table.like(fitted.panel, frame.assign(weight=weights), weights="weight")
    if name == "pooled_subjects":
        pytest.skip("effects by subject take no weights; tests/pooling checks their evidence")
    model = fitted.model
    if name.startswith("marginal"):
        # Under the default priors its joint table often has no solution, and the chains stick.
        priors = {x: y for x, y in model.priors_for(panel).items() if y.distribution == "Normal"}
        firm = {x: blm.Prior("Normal", sigma=1 if "threshold" in x else 0.1) for x in priors}
        model = replace(model, priors=firm)
    post = quietly(blm.sample, model, panel, 500, 2, 1, tune=150, starts=1)
    bound, rng = post._estimate.bound, np.random.default_rng(0)
    heights, ratios = np.empty(0), np.ones(1)
    while ratios.sum() ** 2 / (ratios @ ratios) < 30:
        heights = np.append(
            heights, [bound.given.loglik(prior_draw(bound, rng)) for _ in range(400)]
        )
        ratios = np.exp(heights - (expected := logsumexp(heights) - np.log(len(heights))))
    found = quietly(post.log_evidence)
    error = np.hypot(found.se, ratios.std() / np.sqrt(len(ratios)))
    assert found.estimate == pytest.approx(expected, abs=4 * error)


@pytest.mark.slow
def test_a_wide_prior_on_slopes_differs_between_labellings():
    """Slopes against state 1 are independent, so those against another state are not."""
    rng, wide = np.random.default_rng(0), {"initial_coef": blm.Prior("Normal", sigma=10)}
    responses, x = np.tile(TINY, (2, 1))[:8], np.linspace(-1, 1, 8)
    frame = panel_of(responses).frame.assign(x=x.repeat(3))
    model = blm.LatentMarkov(3, blm.Categorical("y"), blm.Initial(formula="x"), priors=wide)
    found, n = evidence(model, blm.Panel(frame, "id", "time")), 200_000
    slopes = rng.normal(0, [0, 10, 10], (n, 1, 3))
    forward = softmax(np.log(rng.dirichlet([4 / 3] * 3, (n, 1))) + x[:, None] * slopes, axis=-1)
    moves, emit = (
        rng.dirichlet([4 / 3] * 3, (n, 3)),
        rng.dirichlet([1.5] * 2, (n, 3)).swapaxes(1, 2),
    )
    for time, column in enumerate(responses.T):
        forward = (forward @ moves if time else forward) * emit[:, column]
    assert found.estimate == pytest.approx(np.log(forward.sum(-1).prod(-1).mean()), abs=0.1)


@needs_data
def test_the_evidence_for_marijuana_states():
    chosen = quietly(blm.select, *case("marijuana_k2"), range(1, 4), criterion="evidence", seed=1)
    assert chosen.table["log_evidence"].tolist() == pytest.approx(
        [-901.965, -722.03, -699.5], abs=0.3
    )
    assert chosen.table["probability"].tolist() == pytest.approx([0, 0, 1], abs=1e-6)
    assert chosen.best.model.states == chosen.posteriors[3].model.states == 3
    assert blm.plots.selection(chosen).get_ylabel().startswith("Log evidence")


def test_loo_chooses_by_arviz_own_figure():
    panel = table.panel("basic", 150)
    chosen = quietly(blm.select, table.MODELS["basic"], panel, [1, 2], criterion="loo", seed=1)
    each = np.exp(
        chosen.posteriors[2].to_arviz(log_likelihood=True)["log_likelihood"]["responses"].values
    )
    harmonic = -np.log((1 / each).mean(axis=(0, 1))).sum()
    assert chosen.table["elpd"].iloc[1] == pytest.approx(harmonic, abs=0.3)
    assert chosen.best.model.states == 2 and "LOO" in repr(chosen)


def test_too_few_draws_are_refused():
    post = quietly(blm.sample, blm.LatentMarkov(2, blm.Categorical("y")), panel_of(TINY), 20, 2, 1)
    with pytest.raises(blm.ModelError, match="raise draws"):
        post.log_evidence()


def test_so_are_chains_that_have_not_moved():
    draws = table.posterior("basic")._estimate
    stuck = draws.theta[:, :1] + 1e-3 * draws.theta
    draws = Draws(draws.structure, draws.panel, draws.n_subjects, stuck, draws.stats, [], {})
    with pytest.raises(blm.ModelError, match="have not explored the posterior"):
        blm.Posterior(draws).log_evidence()
