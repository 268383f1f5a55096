import dataclasses
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import bayeslm as blm
from bayeslm import Prior
from bayeslm.bayes.mode import pymc_objective
from bayeslm.likelihood.binding import bind
from bayeslm.likelihood.report import report
from bayeslm.likelihood.starts import deterministic
from bayeslm.model.description import formulas_of
from tests import table
from tests.table import MODELS

PYTHON = pytensor.compile.mode.Mode(linker="py", optimizer="merge")
NOT_ON_A_TAPE = ("marginal_three", "rates", "multilevel_visits")


def with_priors(name, **priors):
    return dataclasses.replace(MODELS[name], priors=priors)


@pytest.mark.parametrize("name", table.NAMES)
def test_built_model_reports_what_the_fit_reports(name):
    built, params = blm.build(MODELS[name], table.panel(name)), table.truth(name)
    shown = [x for x in (*built.free_RVs, *built.deterministics) if x.name in params]
    averaged = {x for x in params if x not in built.named_vars}
    assert bool(averaged) == (bool(formulas_of(MODELS[name])) or name in NOT_ON_A_TAPE)
    structure = table.fit(name)._estimate.structure
    start = report(structure, deterministic(structure))
    graphs = built.replace_rvs_by_values(shown)
    values = pytensor.function(built.value_vars, graphs, mode=PYTHON, on_unused_input="ignore")
    with pytensor.config.change_flags(mode=PYTHON):
        point = built.initial_point()
    for variable, value in zip(shown, values(**point), strict=True):
        assert (
            tuple(built.named_vars_to_dims.get(variable.name) or ()) == params[variable.name].dims
        )
        np.testing.assert_allclose(value, start[variable.name].values, atol=1e-6)


@pytest.mark.parametrize(
    "priors",
    [
        {"transition": Prior("Dirichlet", alpha=[[8, 2, 1], [2, 8, 2], [1, 3, 9]])},
        {"ability_gap": Prior("HalfNormal", sigma=[1, 2])},
        {"ability_gap": Prior("LogNormal", mu=1, sigma=0.5)},
        {"threshold_y_centred": {"distribution": "StudentT", "nu": 4, "mu": 1, "sigma": 2}},
    ],
)
def test_chosen_priors_have_pymcs_density(priors):
    bound = bind(with_priors("tridiagonal", **priors), table.panel("tridiagonal"))
    theta = bound.structure.read(table.truth("tridiagonal"))
    ours, theirs = bound.posterior(theta, jacobian=False), pymc_objective(bound, flat=False)(theta)
    assert ours.value == pytest.approx(theirs.value, abs=1e-7)
    np.testing.assert_allclose(ours.gradient, theirs.gradient, atol=1e-7)
    assert ours.value != pytest.approx(
        table.fit("tridiagonal")._estimate.bound.posterior(theta, False).value, abs=1e-3
    )


def test_one_state_has_the_conjugate_mode_and_posterior():
    model = blm.LatentMarkov(
        1, blm.Categorical("y"), priors={"response_y": Prior("Dirichlet", alpha=[5, 2, 9])}
    )
    panel = table.panel("basic", 6, seed=5)
    alpha = panel.frame["y"].value_counts().sort_index().to_numpy() + np.array([5, 2, 9])
    mode = table.quietly(blm.fit_map, model, panel).params["response_y"][0]
    np.testing.assert_allclose(mode, (alpha - 1) / (alpha - 1).sum(), atol=1e-5)
    draws = (
        table.quietly(blm.sample, model, panel, seed=0)
        .idata["posterior"]["response_y"]
        .values[:, ::4, 0, 0]
    )
    assert stats.kstest(draws.ravel(), stats.beta(alpha[0], alpha[1:].sum()).cdf).pvalue > 0.01


def test_default_priors_are_printable_and_can_be_given_back():
    model, panel = MODELS["multilevel_rasch"], table.panel("multilevel_rasch")
    priors = model.priors_for(panel)
    assert repr(priors["ability_gap"]) == "Prior('Gamma', alpha=2, beta=0.5)"
    again = blm.LatentMarkov.from_dict(dataclasses.replace(model, priors=priors).to_dict())
    assert again.priors_for(panel) == priors


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"transtion": Prior("Dirichlet", alpha=2)}, "Did you mean 'transition'"),
        ({"transition": Prior("Normal", sigma=1)}, "must be Dirichlet"),
        ({"initial": Prior("Dirichlet", alpha=[1, 2, 3])}, r"shape \(2,\) with axes \(state\)"),
    ],
)
def test_a_prior_that_does_not_fit_is_named(priors, message):
    with pytest.raises(blm.ModelError, match=message):
        blm.build(with_priors("basic", **priors), table.panel("basic"))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_pm_sample_on_the_built_model_agrees_with_sample(sampler):
    model, panel = MODELS["tridiagonal"], table.panel("tridiagonal")
    with blm.build(model, panel), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode.*")
        trace = pm.sample(
            500, tune=500, chains=2, cores=1, nuts_sampler=sampler, random_seed=1, progressbar=False
        )
    ours = blm.sample(model, panel, seed=1).idata["posterior"]
    for name in ("transition", "ability", "response_y"):
        mine, theirs = ours[name], trace["posterior"][name]
        gap = abs(theirs.mean(["chain", "draw"]) - mine.mean(["chain", "draw"]))
        assert (gap <= 0.3 * mine.std(["chain", "draw"])).all()
        xr.testing.assert_allclose(
            theirs.std(["chain", "draw"]), mine.std(["chain", "draw"]), rtol=0.25
        )
