"""Inputs that break programs of this kind, in every estimator that they apply to."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bayeslm as blm
from bayeslm import Categorical, Initial, LatentMarkov, Transition
from tests import table
from tests.oracle import Oracle
from tests.table import MODELS, TIMES, quietly

MODEL, FRAME = MODELS["basic"], table.panel("basic", 150).frame
ESTIMATORS = {
    "ml": lambda model, panel: blm.fit_ml(model, panel, starts=2, seed=0),
    "map": lambda model, panel: blm.fit_map(model, panel, starts=2, seed=0),
    "posterior": lambda model, panel: blm.sample(model, panel, 40, 1, seed=0, tune=40, starts=2),
}


@pytest.fixture(params=ESTIMATORS)
def estimate(request):
    def run(frame, model=MODEL, loud=False, **options):
        panel = blm.Panel(frame, "id", "time", **options)
        return (
            ESTIMATORS[request.param](model, panel)
            if loud
            else quietly(ESTIMATORS[request.param], model, panel)
        )

    return run


def assert_same(one, other):
    """Equal estimates; sums in another order can send NUTS along another trajectory."""
    noise = one.summary()["sd"] if one.method == "posterior" else 1e-4
    assert (
        np.abs(one._estimate.cells.table(x=one._estimate.values - other._estimate.values)["x"])
        <= 1.5 * noise
    ).all()
    assert one.n_subjects == other.n_subjects


@pytest.mark.parametrize("labels", [[1, 2, 3], [10, 20, 40], [0.5, 1.5, 2.25], ["a", "b", "c"]])
def test_any_coding_gives_the_same_fit_with_its_labels(estimate, labels):
    frame = FRAME.assign(
        y=FRAME["y"].map(dict(enumerate(labels))), a=FRAME["a"].map({0: False, 1: True})
    )
    result = estimate(frame)
    assert_same(result, estimate(FRAME))
    assert list(result.params["y_level"].values) == labels
    assert list(result.params["a_level"].values) == [False, True]


@pytest.mark.parametrize(
    "times",
    [["wave2", "wave9", "wave10", "wave11"], pd.date_range("2020-01-01", periods=4, freq="MS")],
)
def test_row_order_text_ids_and_labelled_times_change_nothing(estimate, times):
    frame = FRAME.assign(
        id="s" + FRAME["id"].astype(str),
        time=FRAME["time"].map(dict(zip(TIMES, times, strict=True))),
    )
    result = estimate(frame.sample(frac=1, random_state=0))
    assert_same(result, estimate(FRAME))
    assert list(result.decode()["time"][:4]) == list(times)
    assert len(result.forecast(2)) == 300


def test_gaps_give_the_exact_likelihood_and_an_empty_subject_is_reported(estimate):
    frame = FRAME.query("not (id == 1 and time == 2) and not (id == 2 and time != 3)").copy()
    frame.loc[frame["id"] == 3, ["a", "y"]] = np.nan
    with pytest.warns(blm.FitWarning) as caught:
        result = estimate(frame, loud=True)
    assert any(
        "1 subject has no response" in str(w.message) and str(w.message).endswith(": 3")
        for w in caught
    )
    assert result.n_subjects == 149
    assert np.isfinite(
        result._estimate.bound.likelihood(result._estimate.thetas(1)[0]).gradient
    ).all()
    if result.method != "posterior":
        assert result.loglik == pytest.approx(Oracle(MODEL, result.params, TIMES).solve(frame)[0])


def test_a_chain_can_start_at_entry():
    late = FRAME.query("id > 50 or time > 1")
    shifted = late.assign(time=late["time"] - (late["id"] <= 50))
    fits = [
        blm.fit_ml(MODEL, blm.Panel(x, "id", "time", align=a), starts=1)
        for x, a in ((late, "entry"), (shifted, "first"), (late, "first"))
    ]
    assert fits[0].loglik == pytest.approx(fits[1].loglik)
    assert fits[0].loglik != pytest.approx(fits[2].loglik)


def test_subjects_of_length_2_and_6_decode_to_8_rows(estimate):
    new = pd.DataFrame({"id": [1] * 2 + [2] * 6, "time": [1, 2, *range(1, 7)], "a": 1, "y": 0})
    decoded = estimate(FRAME).decode(blm.Panel(new, "id", "time"))
    pd.testing.assert_frame_equal(decoded[["id", "time"]], new[["id", "time"]])


def test_a_wave_that_all_new_subjects_missed_is_still_a_step():
    fit, new = table.fit("by_time"), table.panel("by_time", 6).frame.query("time != 2")
    expected = Oracle(fit.model, fit.params, TIMES).solve(new)[0]
    assert fit.score(blm.Panel(new, "id", "time")) == pytest.approx(expected)
    with pytest.raises(blm.DataError, match="does not fit among the fit's occasions"):
        fit.score(blm.Panel(new.assign(time=new["time"] + 2000), "id", "time"))


def test_a_late_category_and_a_state_never_left_give_finite_rows(estimate):
    frame = FRAME.assign(
        y=FRAME["y"].mask((FRAME["time"] == 4) & (FRAME["id"] < 3), 3),
        a=FRAME.groupby("id")["a"].cummax(),
    )
    params = estimate(
        frame, LatentMarkov(2, [Categorical("y", by_time=True), Categorical("a")])
    ).params
    for name in ("transition", "response_y"):
        np.testing.assert_allclose(params[name].sum(params[name].dims[-1]), 1)


def test_more_states_than_the_data_support_are_named():
    two_waves = blm.Panel(FRAME.query("time < 3"), "id", "time")
    with pytest.warns(blm.FitWarning, match=r"do not identify .*initial\[1\]"):
        fit = blm.fit_ml(LatentMarkov(3, Categorical("a")), two_waves, starts=1)
    assert "transition[1, 1]" in fit.unidentified
    assert fit.se["transition"].isnull().all()


def test_a_class_that_the_data_do_not_support_is_named():
    movers = FRAME.assign(a=FRAME["time"] % 2, y=FRAME["time"] % 2)
    model = LatentMarkov(2, Categorical(["a", "y"]), clusters=blm.Clusters(2, stayers=True))
    with pytest.warns(blm.FitWarning) as caught:
        blm.fit_ml(model, blm.Panel(movers, "id", "time"), starts=5, seed=0)
    assert any("class 2 is empty" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("pattern", "moves"),
    [
        ("free", 6),
        ("tridiagonal", 4),
        ("upper", 3),
        ("symmetric", 3),
        ("equal", 1),
        ("identity", 0),
    ],
)
def test_parameters_are_counted(pattern, moves):
    frame = FRAME.assign(five=np.arange(len(FRAME)) % 5)
    model = LatentMarkov(3, Categorical(["a", "five"]), transition=Transition(pattern))
    fit = quietly(blm.fit_ml, model, blm.Panel(frame, "id", "time"), starts=1, max_iterations=1)
    assert fit.n_params == 2 + moves + 3 * (1 + 4)


def expanded(frame):
    return pd.concat(
        [frame[frame["count"] > n].assign(id=lambda x, n=n: 10 * x["id"] + n) for n in range(3)]
    )


@pytest.mark.parametrize("name", ["basic", "chain_covariates", "mixed", "multilevel"])
def test_weights_equal_copies(estimate, name):
    source = table.panel(name)
    frame = source.frame.assign(count=source.frame["id"] % 4)
    weighted = estimate(frame, MODELS[name], weights="count", cluster=source.cluster)
    rows = estimate(expanded(frame), MODELS[name], cluster=source.cluster)
    assert_same(weighted, rows)
    if weighted.method != "posterior":
        assert (weighted.bic, weighted.entropy) == pytest.approx((rows.bic, rows.entropy), abs=1e-3)
        for errors in ("observed", "sandwich"):
            xr.testing.assert_allclose(
                weighted.standard_errors(errors), rows.standard_errors(errors), atol=1e-3
            )


def test_new_categories_and_levels_are_named_unless_declared(estimate):
    frame = FRAME.assign(group=np.where(FRAME["z"] == 1, "north", "south"))
    model = LatentMarkov(2, Categorical(["a", "y"]), Initial(formula="group"))
    result, new = estimate(frame, model), frame.query("id < 3")
    with pytest.raises(blm.DataError, match="7"):
        result.decode(blm.Panel(new.assign(y=7), "id", "time"))
    with pytest.raises(blm.DataError, match="east"):
        result.score(blm.Panel(new.assign(group="east"), "id", "time"))
    declared = LatentMarkov(2, Categorical(["a", "y"], levels={"y": [0, 1, 2, 3]}))
    assert len(estimate(frame, declared).decode(blm.Panel(new.assign(y=3), "id", "time"))) == 8


def test_a_bootstrap_sample_keeps_the_fits_categories():
    frame = FRAME.assign(y=FRAME["y"].mask(FRAME.index == 1, 3))
    replicates = blm.bootstrap(
        blm.fit_ml(MODEL, blm.Panel(frame, "id", "time"), starts=1), 12, "subject", 0
    ).replicates
    rare = replicates["response_y"].sel(y_level=3).max("state")
    assert rare.min() < 1e-6 < rare.max()


def test_one_true_effect_is_found_under_its_own_name_and_move(estimate):
    model = LatentMarkov(3, Categorical(["y", "v"]), transition=Transition(formula="z + x"))
    coef, sharp = np.zeros((2, 3, 3)), 0.05 + 0.85 * np.eye(3)
    coef[1, 0, 2] = 1.2
    truth = {
        "initial": [1 / 3] * 3,
        "transition_intercept": np.eye(3) - 1,
        "transition_coef": coef,
        "response_y": sharp,
        "response_v": sharp,
    }
    found = estimate(blm.simulate(model, truth, table.template(2000), seed=0).frame, model).params[
        "transition_coef"
    ]
    assert found.sel(transition_term="x", from_state=1, to_state=3) == pytest.approx(1.2, abs=0.25)
    assert np.sort(np.abs(found.values).ravel())[-2] < 0.45


def test_the_unit_of_a_covariate_changes_only_its_coefficient(estimate):
    frame, model = table.panel("chain_covariates").frame, MODELS["chain_covariates"]
    thousands, dollars = (
        estimate(frame, model),
        estimate(frame.assign(x=1000 * frame["x"] + 5e4), model),
    )
    slopes = [
        result.params["transition_coef"].sel(transition_term="x") for result in (thousands, dollars)
    ]
    tolerance = 0.1 if thousands.method == "posterior" else 1e-3
    xr.testing.assert_allclose(slopes[0], 1000 * slopes[1], atol=tolerance)
    assert thousands.score() == pytest.approx(dollars.score(), abs=20 * tolerance)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + one", "'one'.*constant"),
        ("x + twin", "twin"),
        ("xx", "Did you mean 'x'"),
        ("gappy", "'gappy'.*subject 7"),
    ],
)
def test_unusable_covariates_are_named(estimate, formula, message):
    frame = FRAME.assign(one=1.0, twin=2 * FRAME["x"], gappy=FRAME["x"].mask(FRAME["id"] == 7))
    with pytest.raises(blm.DataError, match=message):
        estimate(frame, LatentMarkov(2, Categorical("y"), transition=Transition(formula=formula)))


def test_a_cluster_covariate_must_be_constant_in_its_cluster(estimate):
    model = LatentMarkov(2, Categorical("y"), clusters=blm.Clusters(2, "z"))
    with pytest.raises(blm.DataError, match="'z' varies inside cluster 0"):
        estimate(FRAME, model, cluster="school")


def test_separation_names_the_term_and_map_is_finite():
    frame = FRAME.assign(sure=(FRAME["a"] == 1) & (FRAME["z"] == 1))
    model, panel = (
        LatentMarkov(1, Categorical("a", formula="x + sure")),
        blm.Panel(frame, "id", "time"),
    )
    with pytest.warns(blm.FitWarning) as caught:
        fit = blm.fit_ml(model, panel)
    assert any(
        "separation" in (said := str(w.message))
        and "'sure'" in said
        and "'x'" not in said
        and "fit_map" in said
        for w in caught
    )
    assert np.isfinite(fit.se["response_a_coef"].values[:, 1]).tolist() == [True, False]
    assert abs(blm.fit_map(model, panel).params["response_a_coef"]).max() < 10


@pytest.mark.slow
def test_10000_occasions_do_not_underflow(estimate):
    panel = blm.simulate(MODEL, table.truth("basic"), n_subjects=1, n_times=10_000, seed=0)
    result = estimate(panel.frame)
    assert abs(result.params["transition"] - table.truth("basic")["transition"]).max() < 0.03
    assert -20_000 < result._estimate.bound.loglik(result._estimate.thetas(1)[0]) < -10_000


@pytest.mark.slow
def test_500_items_do_not_underflow(estimate):
    items = [f"item{j}" for j in range(500)]
    model = LatentMarkov(2, Categorical(items), transition=Transition("upper"))
    truth = {"initial": [0.6, 0.4], "transition": [[0.7, 0.3], [0, 1]]} | {
        f"response_{x}": [[0.9, 0.1], [0.1, 0.9]] for x in items
    }
    panel = blm.simulate(model, truth, n_subjects=30, n_times=3, seed=0)
    fitted = estimate(panel.frame, model).decode(method="local")
    assert (fitted["state"] == panel.frame["true_state"]).all()


def test_a_cluster_of_thousands_does_not_underflow():
    fit = table.fit("multilevel")
    frame = table.panel("multilevel", 5000).frame.assign(school=1)
    large = blm.Panel(frame, "id", "time", cluster="school")
    assert -1e5 < fit.score(large) < -1e4
    assert fit.classify(large)[["p_1", "p_2"]].to_numpy().max() == 1


def test_uneven_times_are_warned_about(estimate):
    with pytest.warns(blm.FitWarning) as caught:
        estimate(FRAME.assign(time=FRAME["time"] ** 2), loud=True)
    assert any("each gap counts as one step" in str(warning.message) for warning in caught)


def test_continuous_and_sentinel_values_are_pointed_out(estimate):
    with pytest.raises(blm.DataError, match="Gaussian"):
        estimate(FRAME, LatentMarkov(2, Categorical("g")))
    with pytest.warns(blm.FitWarning) as caught:
        estimate(FRAME.assign(y=FRAME["y"].fillna(-9)), loud=True)
    assert any("na_values" in str(warning.message) for warning in caught)


@pytest.mark.slow
@settings(
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(name=st.sampled_from(sorted(MODELS)), n=st.integers(20, 60), seed=st.integers(0, 1000))
def test_properties_of_fits_to_small_random_panels(tmp_path, name, n, seed):
    panel, model = table.panel(name, n, seed), MODELS[name]
    # A subject with effects of its own cannot stand for several.
    frame = panel.frame.assign(count=1 + panel.frame["id"] % 3 * (name != "pooled_subjects"))
    fit = quietly(
        blm.fit_ml,
        model,
        table.like(panel, frame, weights="count"),
        starts=2,
        seed=seed,
        max_iterations=200,
    )
    assert name in table.POOLED or (np.diff(fit.trace) >= 0).all()
    np.testing.assert_allclose(fit.params["transition"].sum("to_state"), 1)
    np.testing.assert_allclose(fit.decode().filter(regex=r"^p_\d").sum(axis=1), 1)
    shuffled = expanded(frame).sample(frac=1, random_state=seed).assign(v=lambda x: 10 * x["v"])
    again = table.like(panel, shuffled.assign(v=shuffled["v"] / 10))
    assert fit.score() == pytest.approx(fit.loglik)
    # Under group terms, the score of any other panel is the true integral and not Laplace's.
    copy = table.like(panel, frame.copy(), weights="count")
    assert fit.score(again) == pytest.approx(
        fit.score(copy) if name in table.POOLED else fit.loglik
    )
    recoded = table.like(panel, shuffled)
    starts = [
        quietly(blm.fit_ml, model, x, starts=1, max_iterations=1).trace[0]
        for x in (fit.panel, recoded)
    ]
    assert starts[0] == pytest.approx(starts[1])
    quietly(fit.save, tmp_path / "fit.nc")
    xr.testing.assert_identical(blm.load(tmp_path / "fit.nc").params, fit.params)
