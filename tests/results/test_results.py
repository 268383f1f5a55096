import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from tests import table
from tests.oracle import Oracle
from tests.table import MODELS, TIMES, quietly


def test_errors_equal_those_from_the_plain_likelihoods_hessian():
    model = blm.LatentMarkov(
        2, blm.Rasch(["a", "b", "c"]), blm.Initial("uniform"), blm.Transition("equal", formula="z")
    )
    truth = {"ability": [0, 4], "transition_intercept": np.eye(2) - 1, "transition_coef": [0.5]}
    truth |= {f"difficulty_{item}": 2 for item in "abc"}
    frame = blm.simulate(model, truth, table.template(40), seed=0).frame.query("time < 3")
    fit = blm.fit_ml(model, blm.Panel(frame, "id", "time"), starts=1)
    free = {
        "ability": [0, 1],
        "difficulty_a": 1,
        "difficulty_b": 1,
        "difficulty_c": 1,
        "transition_intercept": 1 - np.eye(2),
        "transition_coef": [1],
    }

    def by_subject(steps):
        moved = fit.params.assign(
            {
                x: fit.params[x] + step * np.array(free[x])
                for x, step in zip(free, steps, strict=True)
            }
        )
        oracle = Oracle(model, moved, [1, 2])
        return np.log([oracle.paths(each, (0, 0)).sum() for each in rows])

    rows = [Oracle(model, fit.params, [1, 2]).rows(subject) for _, subject in frame.groupby("id")]
    steps = 1e-3 * np.eye(6)
    hessian = [
        [
            (by_subject(a + b) - by_subject(a - b) - by_subject(b - a) + by_subject(-a - b)).sum()
            / 4e-6
            if i <= j
            else 0
            for j, b in enumerate(steps)
        ]
        for i, a in enumerate(steps)
    ]
    covariance = np.linalg.inv(-(hessian + np.triu(hessian, 1).T))
    scores = np.array([by_subject(a) - by_subject(-a) for a in steps]) / 2e-3
    for errors, expected in (
        ("observed", covariance),
        ("sandwich", covariance @ scores @ scores.T @ covariance),
    ):
        found = [fit.standard_errors(errors)[name].max() for name in free]
        np.testing.assert_allclose(found, np.sqrt(np.diag(expected)), rtol=2e-3)


def test_sandwich_errors_grow_when_clusters_repeat_their_subjects():
    frame = table.panel("basic").frame
    copied = pd.concat(
        [frame.assign(id=frame["id"] + 1000 * n, school=frame["id"]) for n in range(4)]
    )
    fit = blm.fit_ml(MODELS["basic"], blm.Panel(copied, "id", "time", cluster="school"), starts=1)
    ratio = (
        fit.standard_errors("sandwich")["initial"]
        / table.fit("basic").standard_errors("sandwich")["initial"]
    )
    np.testing.assert_allclose(ratio, 1, atol=1e-3)


def test_a_boundary_estimate_is_marked_and_spoils_no_other_error():
    frame = table.panel("upper_continuation").frame
    frame = frame.assign(y=frame["true_state"].clip(upper=2))
    free, upper = (
        blm.fit_ml(
            blm.LatentMarkov(2, blm.Categorical(["y", "v"]), transition=blm.Transition(x)),
            blm.Panel(frame, "id", "time"),
            starts=1,
        )
        for x in ("free", "upper")
    )
    row = free.summary().loc["transition[2, 1]"]
    assert (row["note"], np.isnan(row["se"]), free.converged, free.warnings) == (
        "boundary",
        True,
        True,
        [],
    )
    assert free.boundary["transition"].values.tolist() == [[False, False], [True, True]]
    assert upper.summary().loc["transition[2, 1]", "note"] == "fixed"
    np.testing.assert_allclose(free.se["transition"][0], upper.se["transition"][0], rtol=1e-3)


def test_intervals_stay_inside_the_unit_interval():
    summary = (
        quietly(blm.fit_ml, MODELS["basic"], table.panel("basic", 20), starts=1).summary().dropna()
    )
    assert (summary["estimate"] - 1.96 * summary["se"]).min() < 0 < summary["lower"].min()
    assert summary["upper"].max() < 1


def test_averaged_probabilities_and_those_at_chosen_covariates():
    fit = table.fit("difference")
    oracle, frame = Oracle(fit.model, fit.params, TIMES), fit.panel.frame
    last = frame.dropna(subset=["y", "v"], how="all").groupby("id")["time"].max()
    moves = frame[(frame["time"] > 1) & (frame["time"] <= frame["id"].map(last))]
    average = sum(
        oracle.transition({"time": 2, "x": x}, 0) * share
        for x, share in moves["x"].value_counts(normalize=True).items()
    )
    np.testing.assert_allclose(fit.params["transition"], average, atol=1e-10)
    chosen = fit.probabilities_at({"x": [-1, 2]}).query("x == 2")
    np.testing.assert_allclose(
        chosen["estimate"], oracle.transition({"time": 2, "x": 2}, 0).ravel()
    )
    with pytest.raises(blm.DataError, match="do not depend on 'z'; its covariates are x"):
        fit.probabilities_at({"z": 1})


def test_state_shares_and_forecasts_follow_the_chain():
    fit = table.fit("basic")
    initial, transition, response = (
        fit.params[x].values for x in ("initial", "transition", "response_y")
    )
    shares = fit.state_shares()
    np.testing.assert_allclose(
        shares.query("time == 3")["estimate"], initial @ transition @ transition
    )
    np.testing.assert_allclose(
        shares.query("time == 1")["lower"], fit.summary()["lower"][:2], atol=1e-6
    )
    now = fit.decode().groupby("id").last()
    ahead = fit.forecast(2).query("step == 2").set_index("id")
    expected = now[["p_1", "p_2"]].to_numpy() @ transition @ transition
    np.testing.assert_allclose(ahead[["p_1", "p_2"]], expected)
    np.testing.assert_allclose(ahead[["y_0", "y_1", "y_2"]], expected @ response)
    assert (ahead["time"] == now["time"] + 2).all()


@pytest.mark.parametrize(
    "name",
    [
        "both_covariates",
        "lagged",
        "multilevel_dynamic",
        "second_order",
        "random_intercept",
        "nested",
    ],
)
def test_a_forecast_is_a_ratio_of_likelihoods(name):
    fit = table.fit(name)
    whole = table.panel(name, 6, seed=5).frame.query("id == 1")
    past, item = whole.query("time < 3"), "a" if name in ("both_covariates", "lagged") else "y"
    found = fit.forecast(2, blm.Panel(past, "id", "time"), whole[["id", "time", "x"]], seed=0)[
        f"{item}_1"
    ].iloc[1]
    oracle, total = Oracle(fit.model, fit.params, TIMES), 0
    blank = whole.assign(**{x: whole[x].mask(whole["time"] > 2) for x in table.LEVELS})
    for between in (0, 1) if name == "lagged" else (np.nan,):
        total += np.exp(oracle.solve(blank.assign(**{item: [*past[item], between, 1]}))[0])
    assert found == pytest.approx(
        total / np.exp(oracle.solve(past)[0]), abs=0.04 if name == "lagged" else 1e-8
    )


def test_a_forecast_asks_for_the_covariates_that_change():
    with pytest.raises(blm.DataError, match=r"needs 'x' for subject 1 at time 5.*future="):
        table.fit("chain_covariates").forecast()
    assert len(table.fit("mask").forecast()) == 600


@pytest.mark.parametrize("name", ["tridiagonal", "multilevel"])
def test_sampled_paths_have_the_decoded_probabilities(name):
    post, small = table.posterior(name), table.panel(name, 6, seed=5)
    drawn = post.sample_paths(600, small, seed=0)
    shares = (drawn["state"] == 1).groupby([drawn["id"], drawn["time"]]).mean()
    np.testing.assert_allclose(shares, post.decode(small)["p_1"], atol=0.07)


def test_compare_estimates_lines_results_up():
    fit, post = table.fit("tridiagonal"), table.posterior("tridiagonal")
    compared = blm.compare_estimates(fit, post, fit, other=table.fit("basic"), intervals=True)
    assert list(compared)[::3] == ["ml", "posterior", "ml_2", "other"]
    assert compared.loc["transition[2, 3]", "posterior"] == post.params["transition"].sel(
        from_state=2, to_state=3
    )
    assert np.isnan(compared.loc["ability[2]", "other"])


def test_labels_stay_text_in_html_and_no_column_is_overwritten():
    frame = table.panel("basic").frame.rename(columns={"id": "state"})
    model = blm.LatentMarkov(2, blm.Categorical(["a", "y"], levels={"y": ["<b>", "$x$", "&"]}))
    fit = blm.fit_ml(
        model,
        blm.Panel(frame.assign(y=frame["y"].map({0: "<b>", 1: "$x$", 2: "&"})), "state", "time"),
        starts=1,
    )
    for shown in (fit._repr_html_(), model._repr_html_()):
        assert "&lt;b&gt;" in shown and "mathjax_ignore" in shown
    with pytest.warns(blm.FitWarning, match="state_label"):
        assert fit.decode()["state_label"].max() == 600
