import dataclasses
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm import compat
from bayeslm.likelihood.alignment import align
from bayeslm.likelihood.labels import Labeller
from tests import table
from tests.table import MODELS, quietly

matplotlib.use("Agg")
az = compat.arviz()


@pytest.mark.parametrize("name", ["basic", "tridiagonal", "chain_covariates"])
def test_arviz_summarises_and_plots_despite_structural_zeros(name):
    import matplotlib.pyplot as plt

    post = table.posterior(name)
    with warnings.catch_warnings(), az.rc_context({"plot.max_subplots": 50}):
        warnings.simplefilter("ignore")
        summary = az.summary(post.idata, round_to="none")
        az.plot_trace(post.idata)
        az.plot_energy(post.idata)
    plt.close("all")
    assert summary.loc["initial[1]", "mean"] == pytest.approx(post.params["initial"][0])
    assert np.isfinite(list(post.diagnostics.values())).all()


def test_poor_convergence_is_warned_about():
    with pytest.warns(blm.FitWarning) as caught:
        post = blm.sample(
            MODELS["five_states"],
            table.panel("five_states"),
            20,
            2,
            seed=0,
            tune=10,
            target_accept=0.05,
            starts=1,
        )
    said = " ".join(str(warning.message) for warning in caught)
    assert all(word in said for word in ("R-hat", "ESS", "divergences"))
    assert len(post.warnings) == len(caught)


def test_states_with_equal_mean_responses_keep_their_labels():
    model = blm.LatentMarkov(2, blm.Categorical(["a", "b", "c"]))
    truth = {
        "initial": [0.5, 0.5],
        "transition": [[0.8, 0.2], [0.2, 0.8]],
        "response_a": [[0.5, 0.5]] * 2,
        "response_b": [[0.9, 0.1], [0.1, 0.9]],
        "response_c": [[0.1, 0.9], [0.9, 0.1]],
    }
    panel = blm.simulate(model, truth, n_subjects=300, n_times=4, seed=0)
    post, fit = blm.sample(model, panel, seed=0), blm.fit_ml(model, panel, seed=0)
    assert post.diagnostics["r_hat"] < 1.01
    assert post.idata["posterior"]["response_b"].std(["chain", "draw"]).max() < 0.05
    assert abs(post.params["response_b"] - fit.params["response_b"]).max() < 0.03


def test_labels_that_switch_within_a_chain_are_put_back():
    post = quietly(blm.sample, MODELS["basic"], table.panel("basic", 6, seed=5), 500, 2, seed=0)
    thetas = post._estimate.thetas(1000)
    mean = post._estimate.structure.read(post.params)
    aligned = align(Labeller(post._estimate.bound), post._estimate.read(None)[1], thetas, mean)
    assert np.mean([bool(steps) for steps in aligned.steps]) < 0.15
    profile = post.params["response_a"].values[:, 1]
    assert abs(profile[1] - profile[0]) > 0.1


def test_a_prior_for_one_state_stays_with_that_state():
    prior = blm.Prior("Dirichlet", alpha=[900, 100])
    model = dataclasses.replace(MODELS["basic"], priors={"initial": prior})
    for result in (
        quietly(blm.sample, model, table.panel("basic"), 100, 2, seed=0),
        blm.fit_map(model, table.panel("basic"), seed=0),
    ):
        assert result.params["initial"][0] > 0.7
        assert result.params["response_a"][0, 1] < result.params["response_a"][1, 1]


def test_loo_on_weighted_patterns_equals_loo_on_the_rows():
    frame = table.panel("basic", 40).frame
    frame = frame.assign(count=1 + frame["id"] % 3)
    rows = pd.concat(
        [frame[frame["count"] > n].assign(id=lambda x, n=n: 10 * x["id"] + n) for n in range(3)]
    )
    patterns, copies = (
        quietly(blm.sample, MODELS["basic"], panel, 300, 2, seed=0)
        for panel in (blm.Panel(frame, "id", "time", "count"), blm.Panel(rows, "id", "time"))
    )
    np.testing.assert_allclose(patterns._estimate.values, copies._estimate.values, atol=0.02)
    # Sums in another order round otherwise, and chains amplify that: compare on the same draws.
    copies._estimate.theta = patterns._estimate.theta
    found = [post.to_arviz(log_likelihood=True) for post in (patterns, copies)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        elpd = [getattr(loo, "elpd_loo", None) or loo.elpd for loo in map(az.loo, found)]
        assert len(az.compare({"patterns": found[0], "rows": found[1]})) == 2
    assert found[0]["log_likelihood"].sizes["subject"] == rows["id"].nunique()
    assert elpd[0] == pytest.approx(elpd[1], abs=1e-6)


def test_pointwise_likelihood_is_by_cluster_and_needs_whole_weights():
    data = table.posterior("multilevel").to_arviz(log_likelihood=True)
    assert data["log_likelihood"].sizes["cluster_id"] == 60
    panel = blm.Panel(table.panel("basic", 40).frame.assign(weight=1.5), "id", "time", "weight")
    with pytest.raises(blm.DataError, match="not a whole number"):
        quietly(blm.sample, MODELS["basic"], panel, 10, 1, tune=10).to_arviz(log_likelihood=True)


def test_prior_draws_follow_the_prior():
    prior = table.posterior("tridiagonal").to_arviz(prior=True, seed=0, draws=300)["prior"]
    gaps = prior["ability"].diff("state")
    assert float(gaps.mean()) == pytest.approx(4, abs=0.4)
    assert float(prior["transition"].sel(from_state=1, to_state=1).mean()) == pytest.approx(
        0.5, abs=0.05
    )


def test_predictive_check_exposes_a_model_without_memory():
    post = quietly(
        blm.sample, blm.LatentMarkov(1, blm.Categorical("y")), table.panel("basic"), 100, 2, seed=0
    )
    moves = post.predictive_check(100, seed=0).query(
        "check == 'move' and from_level == 0 and level == 0"
    )
    frame = table.panel("basic").frame
    pairs = pd.DataFrame({"before": frame.groupby("id")["y"].shift(), "after": frame["y"]}).dropna()
    assert moves["observed"].item() == pytest.approx((pairs == 0).all(axis=1).mean())
    assert moves["observed"].item() > moves["upper"].item()


def test_chains_start_from_a_mode_on_the_edge_of_the_model():
    frame = table.panel("global_design").frame
    panel = blm.Panel(frame.assign(n=np.where(frame["id"] <= 60, 0.01, 0.0)), "id", "time", "n")
    post = quietly(blm.sample, MODELS["global_design"], panel, 20, seed=1, tune=20, starts=2)
    assert (post.idata["posterior"]["transition"] >= 0).all()
