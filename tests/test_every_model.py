"""Every row of the table of models, in every estimator and every result method."""

import copy
import pickle
import re
from dataclasses import replace
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayeslm as blm
from bayeslm.bayes.mode import pymc_objective
from bayeslm.estimates.rank import model_rank
from bayeslm.likelihood.alignment import align
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.labels import Labeller
from bayeslm.parameters.relabelling import Relabelling
from tests import table
from tests.oracle import Oracle, filtered
from tests.table import MODELS, TIMES, quietly


@pytest.fixture(params=table.NAMES)
def name(request):
    return request.param


def probabilities(frame):
    return frame.filter(regex=r"^p_\d+$").to_numpy()


def near_truth(name):
    """A point inside the model, where no probability is tiny."""
    return table.fit(name)._estimate.structure.read(table.truth(name))


def true_values(name, result):
    """The truth by parameter. States with close mean responses may be numbered otherwise."""
    structure = result._estimate.structure
    theta = structure.read(table.truth(name))
    labeller, centre = Labeller(result._estimate.bound), result._estimate.thetas(200).mean(axis=0)
    theta = align(labeller, result._estimate.read(None)[1], theta[None], centre).thetas
    cells = result._estimate.cells
    return cells.without_effects(cells.table(value=result._estimate.report(theta)[0]))["value"]


def sure_of_its_effects(fit, monkeypatch):
    """The fit, with any group effects taken as known."""
    monkeypatch.setattr("bayeslm.estimates.base.is_id", lambda *_: False)
    estimate = copy.copy(fit._estimate)
    if known := estimate.predicted:
        estimate.predicted = known._replace(draws=known.modes[:, None])
    return blm.Fit(estimate)


def test_description_survives_a_dictionary(name):
    model = MODELS[name]
    assert blm.LatentMarkov.from_dict(model.to_dict()) == model
    assert hash(pickle.loads(pickle.dumps(model))) == hash(model)


def test_likelihood_and_decoding_equal_the_sum_over_all_paths(name, monkeypatch):
    fit, small = sure_of_its_effects(table.fit(name), monkeypatch), table.panel(name, 6, seed=5)
    loglik, paths, classes = Oracle(fit.model, fit.params, TIMES).solve(small.frame, small.cluster)
    given = BoundModel(*fit._estimate.read(small)).loglik(fit._estimate.thetas(1)[0])
    assert (given if name in table.POOLED else fit.score(small)) == pytest.approx(loglik, abs=1e-7)
    viterbi, local = fit.decode(small), fit.decode(small, "local")
    for id, rows in viterbi.groupby("id"):
        joint = paths[id]
        margins = [joint.sum(tuple(set(range(joint.ndim)) - {t})) for t in range(joint.ndim)]
        np.testing.assert_allclose(probabilities(rows), margins, atol=1e-8)
        assert joint[tuple(rows["state"] - 1)] == pytest.approx(joint.max(), rel=1e-8)
    assert (local["state"] == probabilities(local).argmax(1) + 1).all()
    if fit.model.clusters:
        found = probabilities(fit.classify(small))
        times = range(len(TIMES) if fit.model.clusters.dynamic else 1)
        second = [
            sum(p for c, p in unit.items() if c[t]) for unit in classes.values() for t in times
        ]
        np.testing.assert_allclose(found[:, 1], second, atol=1e-8)


def test_filtering_equals_the_sum_over_all_paths_of_the_responses_so_far(name, monkeypatch):
    fit, small = sure_of_its_effects(table.fit(name), monkeypatch), table.panel(name, 6, seed=5)
    small = table.like(small, small.frame.query("id in (3, 4, 5)"))
    expected = filtered(Oracle(fit.model, fit.params, TIMES), small.frame, small.cluster)
    found = quietly(fit.decode, small, "filter")
    times = found.groupby("id").cumcount() + 1 if "visits" in name else found["time"]
    rows = [expected[key] for key in zip(found["id"], times, strict=True)]
    np.testing.assert_allclose(probabilities(found), rows, atol=1e-8)
    assert (found["state"] == probabilities(found).argmax(1) + 1).all()


def fix_at_estimate(fit, label):
    """Fix one row of the summary; False if that is refused because it is an average or the like."""
    value = quietly(fit.summary).loc[label, "estimate"]
    try:
        model = replace(fit.model, fixed={**fit.model.to_dict().get("fixed", {}), label: value})
        held = quietly(blm.fit_ml, model, fit.panel, start=fit.params)
    except blm.ModelError as error:
        assert re.search("name the intercepts and slopes behind it|name rate in", str(error))
        return False
    assert (held.n_params, held.loglik) == (fit.n_params - 1, pytest.approx(fit.loglik, abs=1e-4))
    assert tuple(quietly(held.summary).loc[label, ["estimate", "se", "note"]]) == (
        value,
        0,
        "fixed",
    )
    xr.testing.assert_allclose(held.params, fit.params, atol=0.01, rtol=0.01)
    return True


def regular_cells(fit):
    """One for each array that has any."""
    summary = fit._estimate.cells.without_effects(quietly(fit.summary)).query("note == ''")
    arrays = summary.index.str.split("[").str[0]
    return [own.index[len(own) // 2] for _, own in summary.groupby(arrays, sort=False)]


@pytest.mark.slow
def test_fixing_a_cell_of_any_array_at_its_estimate_leaves_the_maximum(name):
    fit = table.fit(name)
    # A refit under group terms is dear, and their other arrays have rows of their own.
    labels = [x for x in regular_cells(fit) if name not in table.POOLED[1:] or "_sd" in x]
    assert sum(fix_at_estimate(fit, label) for label in labels) >= 1


def test_gradients_equal_finite_differences(name):
    bound, theta = table.fit(name)._estimate.bound, near_truth(name)
    for objective in (bound.likelihood, bound.posterior):
        for direction in np.random.default_rng(0).standard_normal((3, len(theta))):
            above, below = (objective(theta + step * direction).value for step in (1e-5, -1e-5))
            slope = objective(theta).gradient @ direction
            assert slope == pytest.approx((above - below) / 2e-5, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("stretch", [1, 60], ids=["usual", "tiny_probabilities"])
def test_cutting_sequences_in_two_changes_nothing(name, stretch, monkeypatch):
    monkeypatch.setattr("bayeslm.sequences.tree._promising", lambda *_: True)
    monkeypatch.setattr("bayeslm.sequences.tree._WORTHWHILE", np.inf)
    structure, observations = table.fit(name)._estimate.read(table.panel(name, 40))
    whole, cut = (BoundModel(structure, observations, folded) for folded in (False, True))
    assert not np.array_equal(whole.blocks[0].chunk.nodes, cut.blocks[0].chunk.nodes)
    theta = near_truth(name)
    for p in structure.parameters:
        theta[structure.slices[p.name]] *= stretch if p.support == "probabilities" else 1
    for found, expected in zip(cut.likelihood(theta), whole.likelihood(theta), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-7)


def test_pymc_model_has_the_density_that_is_sampled(name):
    if name in table.POOLED:
        pytest.skip("the effects are variables of their own there, as tests/pooling checks")
    bound, theta = table.fit(name)._estimate.bound, near_truth(name)
    built = pymc_objective(bound, flat=False, jacobian=True)
    ours, theirs = bound.posterior(theta), built(theta)
    np.testing.assert_allclose(theirs.gradient, ours.gradient, rtol=1e-7, atol=1e-7)
    # PyMC's coordinates are an affine map of ours, which shifts the log density by a constant.
    moved = theta + 0.02 * np.random.default_rng(0).standard_normal(len(theta))
    assert built(moved).value - theirs.value == pytest.approx(
        bound.posterior(moved).value - ours.value, abs=1e-6
    )


def test_allowed_relabellings_keep_the_likelihood_and_are_undone(name):
    fit, theta = table.fit(name), near_truth(name)
    labeller = Labeller(fit._estimate.bound)
    theta = labeller.canonical(theta)
    orders = list(
        product(permutations(labeller.states), permutations(labeller.classes), [False, True])
    )
    orders = [Relabelling(*order) for order in orders[:: -(-len(orders) // 60)]]
    orders += [scope.relabelling(x) for scope in labeller.state_scopes[1:] for x in scope.rivals]
    moved = np.array([labeller.apply(theta, order) for order in orders if labeller.allows(order)])
    for other in moved:
        assert fit._estimate.bound.loglik(other) == pytest.approx(
            fit._estimate.bound.loglik(theta), abs=1e-7
        )
        np.testing.assert_allclose(labeller.canonical(other), theta, atol=1e-7)
    aligned = align(labeller, fit._estimate.read(None)[1], moved, theta).thetas
    np.testing.assert_allclose(aligned, np.broadcast_to(theta, moved.shape), atol=1e-7)


def test_no_parameter_is_redundant(name):
    fit = table.fit(name)
    assert model_rank(fit._estimate.bound.given, fit._estimate.read(None)[1]) == fit.n_params


def test_em_climbs_to_a_maximum_near_the_truth(name):
    fit = table.fit(name)
    assert fit.converged
    assert (np.diff(fit.trace) >= 0).all()
    assert fit.trace[-1] == pytest.approx(fit.loglik, abs=1e-6)
    gain = 2 * (fit.loglik - fit._estimate.bound.loglik(near_truth(name)))
    assert 0 < gain < stats.chi2.ppf(0.9999, fit.n_params)
    for variable in ("initial", "transition"):
        np.testing.assert_allclose(fit.params[variable].sum(fit.params[variable].dims[-1]), 1)


def test_params_are_enough_to_start_a_fit(name):
    fit = table.fit(name)
    again = quietly(blm.fit_ml, fit.model, fit.panel, start=fit.params, max_iterations=1)
    assert again.trace[0] == pytest.approx(fit.loglik, abs=0.01)


@pytest.mark.slow
def test_flat_map_equals_ml_and_priors_pull_map_away(name):
    fit = table.fit(name)
    flat = quietly(blm.fit_map, fit.model, fit.panel, flat=True, start=table.truth(name))
    from_truth = quietly(blm.fit_ml, fit.model, fit.panel, start=table.truth(name))
    assert flat.loglik == pytest.approx(from_truth.loglik, abs=0.01)
    mode = quietly(blm.fit_map, fit.model, fit.panel, starts=1)
    assert mode.converged
    assert mode.loglik < max(fit.loglik, flat.loglik)
    assert (
        np.abs(mode._estimate.bound.posterior(mode._estimate.theta, jacobian=False).gradient).max()
        < 0.05
    )


@pytest.mark.slow
def test_the_truth_is_within_a_few_standard_errors(name):
    """On a larger panel than the others, since the errors are asymptotic."""
    fit = quietly(blm.fit_ml, MODELS[name], table.panel(name, 5000), start=table.truth(name))
    summary = fit._estimate.cells.without_effects(quietly(fit.summary))
    regular = summary[summary["note"] == ""]
    assert len(regular) > len(summary) / 3
    true = true_values(name, fit)[regular.index]
    assert ((regular["estimate"] - true).abs() < 4 * regular["se"]).all()
    sandwich = quietly(fit.summary, errors="sandwich")["se"][regular.index]
    assert (sandwich / regular["se"]).median() == pytest.approx(1, abs=0.25)


def test_posterior_lies_around_the_truth(name):
    fit, post = table.fit(name), table.posterior(name)
    summary = post._estimate.cells.without_effects(post.summary()).query("sd > 0")
    true = true_values(name, post)[summary.index]
    assert ((summary["mean"] - true).abs() < 5 * summary["sd"]).all()
    drawn = post.idata["posterior"]
    assert {x: drawn[x].dims[2:] for x in drawn.data_vars} == {
        x: v.dims for x, v in fit.params.items()
    }
    structural = (fit.se["transition"] == 0) & (fit.params["transition"] == 0)
    assert (drawn["transition"].values[:, :, structural.values] == 0).all()


@pytest.mark.parametrize("estimate", [table.fit, table.posterior])
def test_result_methods(name, estimate, tmp_path, monkeypatch):
    monkeypatch.setattr("bayeslm.estimates.base.AVERAGED_DRAWS", 10)
    monkeypatch.setattr("bayeslm.estimates.base.PATH_DRAWS", 4)
    monkeypatch.setattr("bayeslm.estimates.draws._INTERVAL_DRAWS", 20)
    result, small = estimate(name), table.panel(name, 6, seed=5)
    assert "transition[" in quietly(repr, result)
    decoded = result.decode(small)
    np.testing.assert_allclose(probabilities(decoded).sum(1), 1)
    drawn = result.sample_paths(3, small, seed=0)
    assert len(drawn) == 3 * len(decoded)
    assert drawn["state"].between(1, result.model.states).all()

    future = pd.DataFrame(product(small.ids, range(2, 7)), columns=["id", "time"]).assign(x=1, u=1)
    future["time"] += 3 * ("visits" in name)
    ahead = result.forecast(2, small, future, seed=0)
    assert len(ahead) == 2 * len(small.ids)
    np.testing.assert_allclose(probabilities(ahead).sum(1), 1)

    shares = quietly(result.state_shares, panel=small)
    np.testing.assert_allclose(shares.groupby(shares.columns[0])["estimate"].sum(), 1)
    moves = result.probabilities_at().dropna()
    assert (
        (moves["lower"] <= moves["estimate"] + 1e-9) & (moves["estimate"] <= moves["upper"] + 1e-9)
    ).all()

    quietly(result.save, tmp_path / "result.nc")
    loaded = blm.load(tmp_path / "result.nc")
    xr.testing.assert_identical(loaded.params, result.params)
    pd.testing.assert_frame_equal(loaded.summary(), result.summary())
    pd.testing.assert_frame_equal(loaded.decode(small), decoded)
    assert loaded.score(small) == pytest.approx(result.score(small))
    assert loaded._estimate.bound.loglik(
        result._estimate.thetas(1)[0]
    ) == result._estimate.bound.loglik(result._estimate.thetas(1)[0])


def refusal(function, *arguments, **options):
    """The result, or the message with which it is refused."""
    try:
        return quietly(function, *arguments, **options)
    except (blm.ModelError, blm.DataError) as error:
        return str(error)


@pytest.mark.parametrize("estimate", [table.fit, table.posterior])
def test_tables(name, estimate, monkeypatch):
    monkeypatch.setattr("bayeslm.estimates.base.AVERAGED_DRAWS", 10)
    monkeypatch.setattr("bayeslm.tables.certainty.PATH_DRAWS", 2)
    result = estimate(name)
    moves = quietly(result.transition_table).filter(regex=r"^to_\d+$")
    assert moves.size == result.params["transition"].size
    np.testing.assert_allclose(moves.dropna().sum(axis=1), 1)
    profiles = refusal(result.response_table)
    assert "states are known" in profiles if name == "known" else "state_1" in profiles
    np.testing.assert_allclose(probabilities(result.classification_table().dropna()).sum(1), 1)
    by_wave = result.entropy_table()
    assert np.average(by_wave["entropy"], weights=by_wave["subjects"]) == pytest.approx(
        result.entropy
    )
    entropy = refusal(result.path_entropy)
    assert "random intercept" in entropy if name == "random_intercept" else 0 < entropy <= 1
    if isinstance(ratios := refusal(result.odds_ratios), str):
        assert "no such ratios" in ratios
    else:
        limits = quietly(result.summary).loc[ratios.index, ["lower", "upper"]]
        np.testing.assert_allclose(np.log(ratios[["lower", "upper"]]), limits, atol=1e-9)


@pytest.mark.slow
def test_later_steps_and_checks_work_or_say_why_not(name, tmp_path):
    fit = table.fit(name)
    again = refusal(blm.stepwise, fit, fit.model, fit.panel, seed=0)
    if isinstance(again, str):
        assert re.search("equal ties|does not identify", again)
    else:
        assert again.loglik == pytest.approx(fit.loglik, abs=0.02)
    varies = "one state|depend on more than the state|why responses are missing|does not identify"
    varies += "|exact ones must be certain"
    third = refusal(blm.stepwise, fit, fit.model, fit.panel, "three-step", 0, starts=1)
    assert re.search(varies, third) if isinstance(third, str) else np.isfinite(third.loglik)
    outcome = refusal(blm.distal, fit, "u", 3 if "visits" in name else None)
    if isinstance(outcome, str):
        assert re.search(f"{varies}|do not tell", outcome)
    else:
        assert (outcome.summary()["se"].dropna() > 0).all()
    twice = quietly(blm.pool, [fit, fit])
    pd.testing.assert_frame_equal(
        *(quietly(x.summary)[["estimate", "se"]] for x in (twice, fit)), atol=1e-5
    )
    test = refusal(blm.goodness_of_fit, fit, 2, 0)
    assert "use residuals" in test if isinstance(test, str) else test.statistic > 0
    found = refusal(blm.residuals, fit, 9 if name == "pooled_subjects" else 2, 0)
    if name == "pooled_subjects":
        # A subject's own effects inflate residuals, and must do so in the replicates too.
        assert ((found["residual"] < 12) | (found["pvalue"] > 0.1)).all()
        with pytest.warns(blm.FitWarning, match="go by the p-values"):
            blm.residuals(fit, 0)
    else:
        assert "no two responses" in found if name == "known" else (found["residual"] < 12).all()
    quietly(fit.report, tmp_path / "fit.html")
    assert "<img" in (tmp_path / "fit.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_replicates_resemble_the_data(name):
    post = table.posterior(name)
    check = post.predictive_check(40, level=0.99, seed=0)
    assert (
        (check["lower"] <= check["observed"]) & (check["observed"] <= check["upper"])
    ).mean() > 0.8
    data = post.to_arviz(log_likelihood=True, predictive=True, prior=True, seed=0, draws=4)
    for item, observed in data["observed_data"].data_vars.items():
        assert data["posterior_predictive"][item].shape[2:] == observed.shape
        assert data["prior_predictive"][item].shape == (1, 4, *observed.shape)
    total = data["log_likelihood"]["responses"].values[1, 7].sum()
    point, bound = post._estimate.theta[1, 7], post._estimate.bound
    if name == "pooled_subjects":
        assert total == pytest.approx(bound.loglik(point), abs=3)
    else:
        assert total == pytest.approx(bound.given.loglik(point))


def test_bootstrap_stays_around_the_estimate(name):
    fit = table.fit(name)
    item = next(
        (x for x in fit.params if x.startswith("response") and x != "response_s"), "transition"
    )
    for kind in ("parametric", "cluster" if fit._estimate.bound.clustered else "subject"):
        replicates = quietly(blm.bootstrap, fit, 3, kind, seed=0).replicates
        gap = abs(replicates[item] - fit.params[item])
        assert 0 < gap.median() < 0.15


@pytest.mark.slow
def test_posterior_converges_and_recovers_the_truth(name):
    post = quietly(blm.sample, MODELS[name], table.panel(name, 2000), seed=1)
    assert post.diagnostics["r_hat"] <= 1.01
    summary = post._estimate.cells.without_effects(post.summary()).query("sd > 0")
    true = true_values(name, post)[summary.index]
    assert ((summary["mean"] - true).abs() < 4.5 * summary["sd"]).all()
