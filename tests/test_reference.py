"""Results of LMest, MultiLCIRT, Mplus and the paper, on real panels."""

import numpy as np
import pytest
import xarray as xr

import bayeslm as blm
from bayeslm import compat
from tests.oracle import Oracle
from tests.reference import CASES, SHARED, case, fit, needs_data
from tests.table import quietly

pytestmark = needs_data
#: Cases whose best mode is higher than the reference's. In both, some slopes are infinite.
HIGHER = ["psid_lagged", "srhs_latent_covariates_k5"]


def cases(*names):
    def marks(name):
        slow = [] if name.startswith("marijuana") else [pytest.mark.slow]
        return [*slow, pytest.mark.xdist_group(f"reference_{name}")]

    return pytest.mark.parametrize(
        "name", [pytest.param(x, marks=marks(x)) for x in names or CASES]
    )


def lookup(params, key):
    if key.endswith("_state_2"):
        return params["initial_coef"].sel(state=2)
    if key.endswith("_1_to_2"):
        return params["transition_coef"].sel(from_state=1, to_state=2)
    return params[key]


@cases()
def test_case_holds_with_the_defaults(name):
    result, expected = fit(name), dict(CASES[name]["expected"])
    tolerance, loglik = expected.pop("tolerance", 0.01), expected.pop("loglik")
    assert result.converged
    assert result.n_params == expected.pop("n_params")
    assert result.loglik > loglik - tolerance
    assert expected.pop("or_higher", False) or name in HIGHER or result.loglik < loglik + tolerance
    for key, values in expected.items():
        if key == "viterbi":
            paths = result.decode().groupby("id")["state"].agg(lambda x: "".join(map(str, x)))
            assert " ".join(paths) == values
        elif key == "cells":
            summary = quietly(result.summary)[["estimate", "se"]]
            for label, numbers in values.items():
                found = summary.loc[label].tolist()[: len(numbers)]
                assert found == pytest.approx(numbers, abs=0.002, rel=0.02), label
        elif key.startswith("se_"):
            found = lookup(result.se, key[3:]).values
            assert (np.abs(found - values) <= np.maximum(0.002, 0.02 * np.array(values))).all()
        else:
            np.testing.assert_allclose(lookup(result.params, key), values, atol=0.002)


@cases()
def test_flat_map_equals_em(name):
    mode = quietly(blm.fit_map, *case(name), flat=True, seed=1)
    assert mode.loglik == pytest.approx(fit(name).loglik, abs=0.01)


@cases("marijuana_k2", "rlms_k3", "psid_k2_by_time")
def test_flat_map_gets_there_from_random_starts(name):
    mode = blm.fit_map(*case(name), flat=True, start="random", seed=1)
    assert mode.loglik == pytest.approx(fit(name).loglik, abs=0.01)
    xr.testing.assert_allclose(mode.params, fit(name).params, atol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "subjects"), [("psid_lagged", 1446), ("srhs_latent_covariates_k5", 25)]
)
def test_higher_modes_agree_with_the_sum_over_all_paths(name, subjects):
    result = fit(name)
    frame = result.panel.frame[result.panel.frame["id"].isin(result.panel.ids[:subjects])]
    if "age" in frame and name.startswith("srhs"):
        terms = list(result.params["transition_term"].values)
        frame = frame.assign(
            **{terms[-2]: frame["age"] - 50, terms[-1]: (frame["age"] - 50) ** 2 / 100}
        )
    loglik = Oracle(result.model, result.params, result.panel.times).solve(frame)[0]
    assert result.score(blm.Panel(frame, "id", "time")) == pytest.approx(loglik, abs=1e-6)


@pytest.mark.slow
def test_the_default_search_reaches_the_best_mode_of_mvad_from_every_seed():
    best = CASES["mvad_k4"]["expected"]["loglik"]
    found = [blm.fit_ml(*case("mvad_k4"), seed=seed).loglik for seed in range(20)]
    assert found == pytest.approx([best] * 20, abs=0.01)


@pytest.mark.slow
def test_a_few_starts_on_mvad_reach_the_best_mode_or_say_that_they_may_not_have():
    for seed in range(6):
        result = quietly(blm.fit_ml, *case("mvad_k4"), starts=8, seed=seed)
        best = result.loglik > CASES["mvad_k4"]["expected"]["loglik"] - 0.01
        assert best or "raise starts" in " ".join(result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 7])
def test_the_best_finite_mode_stands_beside_an_infinite_one(seed, tmp_path):
    result = quietly(blm.fit_ml, *case("psid_lagged"), seed=seed)
    finite = CASES["psid_lagged"]["expected"]["loglik"]
    assert result.loglik == pytest.approx(-3586.59, abs=0.01)
    assert f"best_finite (log-likelihood {finite:.3f})" in repr(result)
    result.save(tmp_path / "fit.nc")
    other = blm.load(tmp_path / "fit.nc").best_finite
    assert other.loglik == pytest.approx(finite, abs=0.01)
    assert np.isfinite(other.se["response_employment_coef"]).all()


def test_the_papers_marijuana_figures():
    params = fit("marijuana_tridiagonal").params
    figures = [
        params["initial"].sel(state=1),
        params["initial"].sel(state=3),
        params["transition"].sel(from_state=2, to_state=3),
    ]
    assert [round(100 * float(x), 1) for x in figures] == [89.6, 1.5, 24.4]
    test = blm.lr_test(fit("marijuana_tridiagonal"), fit("marijuana_ordinal"))
    assert (round(test.statistic, 2), test.df, test.distribution) == (2.02, 2, "chi-bar-squared")
    assert test.pvalue > 0.05


def test_latent_class_rasch_against_equal_moves_is_a_half_and_half_mixture():
    test = blm.lr_test(fit("naep_latent_class_rasch"), fit("naep_rasch_equal"))
    np.testing.assert_allclose(test.weights, [0.5, 0.5])


def test_bic_picks_three_states_for_marijuana():
    assert blm.select(*case("marijuana_k2"), seed=1).best.model.states == 3


def test_wide_marijuana_gives_the_same_fit():
    wide = {"use": [f"use{wave}" for wave in range(1, 6)]}
    panel = blm.read_panel(SHARED / "data" / "marijuana_wide.csv", wide=wide, weights="count")
    result = blm.fit_ml(case("marijuana_k2")[0], panel, seed=1)
    assert (result.n_subjects, result.loglik) == (237, pytest.approx(fit("marijuana_k2").loglik))


@cases(
    "marijuana_k3",
    "marijuana_tridiagonal",
    "rlms_k3",
    "naep_rasch_equal",
    "psid_latent_covariates",
    "psid_marginal_k2",
    "star_multilevel_rasch",
    "addhealth_three_then_four",
    "addhealth_groups",
    "star_random_schools",
    "cav_misclassified",
)
def test_posterior_converges_with_the_defaults(name):
    post = quietly(blm.sample, *case(name), seed=1)
    assert post.diagnostics["r_hat"] <= 1.01
    assert post.diagnostics["ess_bulk"] >= 400
    assert post.diagnostics["divergences"] == 0
    silent_pupil = "1 subject has no response, so n_subjects does not count them: 1699"
    assert post.warnings == [silent_pupil] * (CASES[name]["data"]["file"] == "star.csv")
    free = "rate" if "rate" in post.params else "initial"
    assert compat.arviz().rhat(post.idata, var_names=[free])[free].max() <= 1.01
