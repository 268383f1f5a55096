"""Survey designs, against the formulas for a weighted share and against plainer fits."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeslm as blm
from bayeslm.cli import main
from tests import table
from tests.table import quietly

DESIGN = {"sampling_weights": "weight", "strata": "stratum", "psu": "psu"}
SHARE = blm.LatentMarkov(1, blm.Categorical("y"))
MODEL = table.MODELS["chain_covariates"]


def one_wave():
    """Units are alike inside. Their labels repeat between strata, and stratum 0 has just one."""
    rng, n = np.random.default_rng(0), 900
    stratum = rng.integers(25, size=n)
    psu = rng.integers(4, size=n) * (stratum > 0)
    y = rng.random(n) < rng.beta(2, 3, (25, 4))[stratum, psu]
    weight = rng.gamma(3, 100, n) * (1 + y) * ((stratum != 3) | (psu != 1))
    columns = {"stratum": stratum, "psu": psu, "y": y.astype(int), "weight": weight}
    return pd.DataFrame({"id": range(n), "time": 1, **columns})


def linearised(frame, sampling_weights=None, strata=None, psu=None):
    """A weighted share and its error."""
    w = frame[sampling_weights] if sampling_weights else 1 + 0 * frame["y"]
    share = np.average(frame["y"], weights=w)
    keys = [frame[strata] if strata else 0 * frame["y"], frame[psu or "id"]]
    totals = (w * (frame["y"] - share) / w.sum()).groupby(keys).sum().groupby(level=0)
    return share, totals.apply(
        lambda z: z.var() * len(z) if len(z) > 1 else z.sum() ** 2
    ).sum() ** 0.5


def designed(panel, **columns):
    frame = panel.frame.assign(stratum=panel.frame["id"] % 7, psu=panel.frame["id"] // 14)
    return blm.Panel(
        frame.assign(**({"weight": 1 + frame["id"] % 3} | columns)), "id", "time", **DESIGN
    )


@cache
def fit():
    return blm.fit_ml(MODEL, designed(table.panel("chain_covariates")), starts=1)


@pytest.mark.parametrize(
    "roles", [list(DESIGN), ["sampling_weights"], ["strata"], ["strata", "psu"]]
)
def test_a_share_has_its_linearised_error(roles):
    frame, design = one_wave(), {role: DESIGN[role] for role in roles}
    found = blm.fit_ml(SHARE, blm.Panel(frame, "id", "time", **design))
    share, se = linearised(frame, **design)
    row = found.summary().loc["response_y[1, 1]"]
    assert (row["estimate"], row["se"]) == pytest.approx((share, se), rel=1e-5)
    n = (frame["weight"] > 0).sum() if "sampling_weights" in design else len(frame)
    effect = se**2 / (share * (1 - share) / n)
    assert (found.n_subjects, found.scaling) == (n, pytest.approx(effect, rel=1e-4))
    assert found.loglik == pytest.approx(
        n * (share * np.log(share) + (1 - share) * np.log1p(-share))
    )
    assert found.aic + 2 * found.loglik == pytest.approx(2 * effect, rel=1e-4)
    assert found.bic + 2 * found.loglik == pytest.approx(np.log(n) * effect, rel=1e-4)


def test_the_bootstrap_and_the_pseudo_posterior_have_that_error_too():
    panel, (share, se) = (
        blm.Panel(one_wave(), "id", "time", **DESIGN),
        linearised(one_wave(), **DESIGN),
    )
    replicates = blm.bootstrap(blm.fit_ml(SHARE, panel), 600, "cluster", seed=1)
    assert replicates.se["response_y"][0, 1] == pytest.approx(se, rel=0.1)
    post = blm.sample(SHARE, panel, 2000, 2, seed=1)
    row = post.summary().loc["response_y[1, 1]"]
    assert (row["mean"], row["sd"]) == (
        pytest.approx(share, abs=se / 8),
        pytest.approx(se, rel=0.07),
    )
    assert "corrected to the survey design" in repr(post)


def test_clusters_are_the_units_unless_psu_names_others():
    frame = one_wave().assign(unit=lambda x: 4 * x["stratum"] + x["psu"])
    found = blm.fit_ml(
        SHARE, blm.Panel(frame, "id", "time", cluster="unit", sampling_weights="weight")
    )
    assert found.se["response_y"][0, 1] == pytest.approx(
        linearised(frame, "weight", psu="unit")[1], rel=1e-5
    )


@pytest.mark.parametrize("name", table.NAMES)
def test_every_model_takes_a_design_or_refuses_it(name):
    """Equal weights and single subjects give the plain fit, and its sandwich times n / (n - 1)."""
    plain = table.fit(name)
    frame = plain.panel.frame.assign(weight=37.5)
    panel = table.like(plain.panel, frame, sampling_weights="weight")
    if name in table.POOLED or plain.panel.cluster:
        with pytest.raises(blm.ModelError, match="weights for each level"):
            blm.fit_ml(plain.model, panel)
        return
    found = type(plain._estimate)(
        plain._estimate.structure, panel, "ml", plain.n_subjects, plain._estimate.search, [], {}
    )
    assert found.bound.loglik(found.theta) == pytest.approx(plain.loglik)
    expected = plain._estimate.errors_of("sandwich").se * np.sqrt(600 / 599)
    np.testing.assert_allclose(quietly(lambda: found.errors.se), expected, rtol=1e-4, atol=1e-9)


def test_whole_weights_give_the_estimates_and_shares_of_frequencies():
    counted = quietly(
        blm.fit_ml, MODEL, blm.Panel(fit().panel.frame, "id", "time", "weight"), starts=1
    )
    xr.testing.assert_allclose(fit().params, counted.params, atol=1e-4)
    np.testing.assert_allclose(
        fit().state_shares()["estimate"], counted.state_shares()["estimate"], atol=1e-4
    )
    assert fit().loglik == pytest.approx(counted.loglik / 2)


@pytest.mark.parametrize("design", [True, False])
def test_the_scaled_likelihood_ratio_is_near_the_robust_wald_test(design):
    """A covariate with no effect, which is the same in units whose subjects are copies."""
    frame = table.panel("chain_covariates", 300).frame
    frame = frame.assign(psu=frame["id"], q=frame["id"] % 3)
    frame = pd.concat([frame.assign(id=frame["id"] + 1000 * n) for n in range(3)])
    panel = blm.Panel(frame, "id", "time", **{"psu" if design else "cluster": "psu"})
    larger = replace(MODEL, transition=replace(MODEL.transition, formula="x + z + q"))
    small, large = (blm.fit_ml(x, panel, starts=1) for x in (MODEL, larger))
    options = {} if design else {"errors": "sandwich"}
    test, wald = blm.lr_test(small, large, **options), blm.wald_test(large, "q", **options)
    scaling = (large.n_params * large.scaling - small.n_params * small.scaling) / 2
    assert test.statistic == pytest.approx(2 * (large.loglik - small.loglik) / scaling)
    assert test.scaling == pytest.approx(3, rel=0.3)
    assert test.pvalue == pytest.approx(wald.pvalue, abs=0.1)


def test_a_saved_fit_keeps_its_design(tmp_path):
    for data in (True, False):
        fit().save(tmp_path / "fit.nc", data=data)
        loaded = blm.load(tmp_path / "fit.nc")
        assert (repr(loaded), loaded.bic) == (repr(fit()), fit().bic)
        at = {"x": 1, "z": 0}
        pd.testing.assert_frame_equal(loaded.probabilities_at(at), fit().probabilities_at(at))
    with pytest.raises(blm.DataError, match="no survey design"):
        blm.load(tmp_path / "fit.nc", table.panel("chain_covariates"))


def test_the_command_line_reads_a_design(tmp_path, capsys):
    one_wave().to_csv(tmp_path / "data.csv", index=False)
    text = '[data]\nstrata = "stratum"\n[model]\nstates = 1\n'
    (tmp_path / "m.toml").write_text(
        text + 'measurement = [{family = "categorical", items = ["y"]}]'
    )
    files = [str(tmp_path / name) for name in ("m.toml", "data.csv")]
    assert main(["fit", *files, "--sampling-weights", "weight", "--psu", "psu", "--json"]) == 0
    errors = json.loads(capsys.readouterr().out)["ml"]["se"]["response_y"]
    assert errors[0][1] == pytest.approx(linearised(one_wave(), **DESIGN)[1], rel=1e-4)


def test_a_simulation_keeps_the_design():
    drawn = blm.simulate(MODEL, fit().params, fit().panel, seed=1)
    np.testing.assert_array_equal(drawn.grid.weights, fit().panel.grid.weights)
    np.testing.assert_array_equal(drawn.grid.design.unit, fit().panel.grid.design.unit)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"weight": lambda x: 2 - x["id"]}, "subject 3 has weight -1"),
        ({"weight": lambda x: x["time"]}, "'weight' changes within subject 1"),
        ({"stratum": lambda x: x["time"]}, "subject 1 is in more than one stratum"),
        (
            {"psu": lambda x: x["time"] * (x["id"] == 4)},
            "subject 4 is in more than one sampling unit",
        ),
        (
            {"psu": lambda x: x["psu"].mask(x["id"] == 2)},
            "subject 2 has a row with no sampling unit",
        ),
        ({"psu": 1, "stratum": 1}, "one sampling unit"),
    ],
)
def test_a_faulty_design_is_refused(columns, message):
    with pytest.raises(blm.DataError, match=message):
        blm.fit_ml(MODEL, designed(table.panel("chain_covariates"), **columns), starts=1)


def test_what_needs_a_model_of_the_sample_is_refused():
    post = quietly(blm.sample, MODEL, fit().panel, 20, 1, 1, tune=20, starts=1)
    for call in (
        lambda: blm.bootstrap(fit()),
        lambda: blm.bootstrap_lr_test(fit(), fit()),
        lambda: blm.select(MODEL, fit().panel, criterion="loo"),
        post.log_evidence,
        post.predictive_check,
        lambda: post.to_arviz(log_likelihood=True),
    ):
        with pytest.raises(blm.ModelError, match="no meaning under a survey design"):
            call()
    with pytest.raises(blm.ModelError, match='kind="cluster"'):
        blm.bootstrap(fit(), kind="subject")
    with pytest.raises(blm.DataError, match="use sampling_weights"):
        blm.Panel(fit().panel.frame, "id", "time", "weight", strata="stratum")
    with pytest.warns(blm.FitWarning, match="not its design"):
        blm.build(MODEL, fit().panel)


def test_whole_frequencies_that_look_like_a_surveys_weights_point_to_the_design():
    panel = blm.Panel(one_wave().round(), "id", "time", "weight")
    with pytest.warns(blm.FitWarning, match="hardly ever below 3.*sampling_weights"):
        blm.fit_ml(SHARE, panel)
