"""Values by name: against closed forms, and against the same models written another way."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

import bayeslm as blm
from tests import simple, table
from tests.oracle import Oracle
from tests.table import quietly

nan = np.nan
CHAIN = blm.LatentMarkov(3, blm.Known("s"))
MOVES = [[0.7, 0.2, 0.1], [0.15, 0.6, 0.25], [0.1, 0.2, 0.7]]


@pytest.fixture(scope="module")
def chain():
    """An observed chain, and its counts of moves."""
    truth = {"initial": [0.5, 0.3, 0.2], "transition": MOVES}
    panel = blm.simulate(CHAIN, truth, n_subjects=300, n_times=4, seed=1)
    paths, counts = panel.frame["s"].to_numpy(int).reshape(-1, 4) - 1, np.zeros((3, 3))
    np.add.at(counts, (paths[:, :-1], paths[:, 1:]), 1)
    return panel, counts


def fitted(panel, model=CHAIN, **constraints):
    return blm.fit_ml(replace(model, **constraints), panel, starts=2, seed=1)


def test_the_free_cells_of_a_row_share_what_is_left(chain):
    panel, counts = chain
    fit = fitted(panel, fixed={"transition[1,2]": 0.3})
    share = counts[0, 0] / counts[0, [0, 2]].sum()
    np.testing.assert_allclose(fit.params["transition"][0], [0.7 * share, 0.3, 0.7 * (1 - share)])
    error = 0.7 * np.sqrt(share * (1 - share) / counts[0, [0, 2]].sum())
    np.testing.assert_allclose(fit.se["transition"][0], [error, 0, error], rtol=1e-4)
    assert fit.n_params == 7


def test_the_prior_is_on_what_is_left(chain):
    panel, counts = chain
    prior = {"transition": blm.Prior("Dirichlet", alpha=[30, 1, 10])}
    model = replace(CHAIN, fixed={"transition[1, 2]": 0.3}, priors=prior)
    exact = stats.beta(30 + counts[0, 0], 10 + counts[0, 2], scale=0.7)
    draws = blm.sample(model, panel, seed=1).idata["posterior"]["transition"].values[:, :, 0]
    assert (draws[..., 1] == 0.3).all()
    assert draws[..., 0].mean() == pytest.approx(exact.mean(), abs=0.1 * exact.std())
    assert draws[..., 0].std() == pytest.approx(exact.std(), rel=0.06)
    mode = blm.fit_map(model, panel, seed=1).params["transition"][0, 0]
    assert mode == pytest.approx(
        0.7 * (29 + counts[0, 0]) / (38 + counts[0, [0, 2]].sum()), abs=1e-5
    )


def test_equal_rows_and_cells_pool_their_counts(chain):
    panel, counts = chain
    rows = fitted(panel, equal=[["transition[1, :]", "transition[2, :]"]])
    pooled = counts[:2].sum(0) / counts[:2].sum()
    np.testing.assert_allclose(rows.params["transition"][:2], [pooled, pooled], atol=1e-6)
    cells = fitted(panel, equal=[["transition[1, 2]", "transition[3, 2]"]])
    share = counts[[0, 2], 1].sum() / counts[[0, 2]].sum()
    assert cells.params["transition"][0, 1] == cells.params["transition"][2, 1]
    assert cells.params["transition"][0, 1] == pytest.approx(share, abs=1e-5)
    error = np.sqrt(share * (1 - share) / counts[[0, 2]].sum())
    np.testing.assert_allclose(cells.se["transition"][[0, 2], 1], error, rtol=1e-3)
    assert (rows.n_params, cells.n_params) == (6, 7)


PAIRS = [(1, 2), (1, 3), (2, 3)]
SAME_MODELS = {
    "symmetric": {"equal": [[f"transition[{u}, {v}]", f"transition[{v}, {u}]"] for u, v in PAIRS]},
    "equal": {
        "equal": [[f"transition[{u}, {v}]" for pair in PAIRS for u, v in (pair, pair[::-1])]]
    },
    "independent": {"equal": [[f"transition[{u}, :]" for u in (1, 2, 3)]]},
    "tridiagonal": {"fixed": {"transition": [[nan, nan, 0], [nan] * 3, [0, nan, nan]]}},
}


@pytest.mark.parametrize("pattern", SAME_MODELS)
def test_a_pattern_can_be_written_by_name(pattern):
    panel, items = table.panel("tridiagonal"), table.ORDINAL
    usual = blm.fit_ml(
        blm.LatentMarkov(3, items, transition=blm.Transition(pattern)), panel, seed=1
    )
    named = quietly(blm.fit_ml, blm.LatentMarkov(3, items, **SAME_MODELS[pattern]), panel, 4, 1)
    assert (named.n_params, named.loglik) == (usual.n_params, pytest.approx(usual.loglik, abs=1e-4))
    xr.testing.assert_allclose(named.se["transition"], usual.se["transition"], atol=1e-3)


def test_zeros_under_covariates_are_a_mask_in_the_prior_too():
    masked, panel = table.MODELS["mask"], table.panel("mask")
    zeros = np.where(masked.transition.pattern, nan, 0)
    named = replace(masked, transition=blm.Transition(formula="z"), fixed={"transition": zeros})
    assert named.priors_for(panel) == masked.priors_for(panel)
    fit = quietly(blm.fit_ml, named, panel, start=table.fit("mask"))
    xr.testing.assert_allclose(fit.params, table.fit("mask").params, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("tridiagonal", "ability[3]"),
        ("chain_covariates", "transition_intercept[to 2, 1, 2]"),
        ("stationary", "initial[2]"),
        ("gaussian_by_state", "correlation[2, g, h]"),
        ("two_parameter", "difficulty_c"),
    ],
)
def test_the_profile_likelihood_has_the_curvature_that_the_error_gives(name, label):
    fit = table.fit(name)
    value, error = quietly(fit.summary).loc[label, ["estimate", "se"]]
    drops = []
    for step in (-0.1, 0.1):
        model = replace(fit.model, fixed={label: value + step * error})
        held = quietly(blm.fit_ml, model, fit.panel, start=fit)
        drops.append(fit.loglik - held.loglik)
        # The other cells must describe a model that really has that value.
        free = fit._estimate.report(fit._estimate.structure.read(held.params)[None])[0]
        assert free[fit._estimate.cells.labels().get_loc(label)] == pytest.approx(
            value + step * error
        )
    assert sum(drops) == pytest.approx(0.01, rel=0.03)


def test_a_measurement_from_an_earlier_study():
    first, panel = table.fit("tridiagonal"), table.panel("tridiagonal", 100, seed=9)
    names = ["ability", "threshold_y", "threshold_v"]
    model = replace(first.model, fixed={name: first.params[name] for name in names})
    fit = quietly(blm.fit_ml, model, panel, 2, 1)
    assert fit.n_params == 6
    for name in [*names, "response_y"]:
        np.testing.assert_allclose(fit.params[name], first.params[name], rtol=1e-12)
        assert (fit.se[name] == 0).all()
    chain = {name: fit.params[name].values for name in ("initial", "transition")}
    assert len(blm.simulate(model, chain, n_subjects=5, n_times=3, seed=1).ids) == 5


def test_a_model_with_nothing_left_to_estimate():
    panel, model = simple.panel(simple.frame(30)), replace(simple.PLAIN, fixed=simple.TRUTH)
    results = [quietly(f, model, panel, seed=1) for f in (blm.fit_ml, blm.fit_map, blm.sample)]
    expected = Oracle(model, results[0].params, panel.times).solve(panel.frame)[0]
    for result in results:
        assert (result.n_params, result.score()) == (0, pytest.approx(expected))


def test_the_users_numbering_stands():
    panel = simple.panel(simple.frame())
    model = replace(simple.PLAIN, fixed={"response_a": simple.TRUTH["response_a"][::-1]})
    for result in (blm.fit_ml(model, panel, seed=1), quietly(blm.sample, model, panel, 200, 2, 1)):
        assert result.params["initial"][0] == pytest.approx(0.4, abs=0.06)
        assert result.params["response_b"][0, 1] > 0.8


@pytest.mark.parametrize("by", [None, "school"])
def test_starts_that_agree_still_give_a_constraint_to_the_state_that_suits_it(by):
    panel = simple.panel(simple.frame(1200, (1, 2, 3), initial=[0.8, 0.2]))
    model = blm.LatentMarkov(
        2, replace(simple.ITEMS, by=by), blm.Initial(by=by), blm.Transition(by=by)
    )
    fit = quietly(blm.fit_ml, replace(model, fixed={"initial": [0.2, 0.8]}), panel, starts=1)
    assert (fit.params["response_a"][..., 0, 1] > 0.6).all()


def test_a_test_says_when_its_constraint_fell_on_another_state():
    panel = simple.panel(simple.frame())
    free, model = fitted(panel, simple.PLAIN), replace(simple.PLAIN, fixed={"initial[1]": 0.4})
    with pytest.warns(blm.FitWarning, match="may have fallen on other states"):
        assert blm.lr_test(blm.fit_ml(model, panel, seed=1), free).pvalue > 0.05
    assert blm.lr_test(blm.fit_ml(model, panel, start=free), free).pvalue < 1e-6


def test_likelihood_ratio_tests_see_the_nesting(chain):
    panel, counts = chain
    free = fitted(panel)
    test = blm.lr_test(fitted(panel, equal=[["transition[1, :]", "transition[2, :]"]]), free)
    expected = stats.chi2_contingency(counts[:2], lambda_="log-likelihood")
    assert (test.statistic, test.df) == (pytest.approx(expected.statistic), 2)
    assert test.distribution == "chi-squared"


@pytest.mark.parametrize("label", ["response_a[1, 1]", "transition[2, 1]", "initial[2]"])
def test_a_zero_is_tested_on_its_boundary(label):
    truth = {
        "response_a[1, 1]": {"response_a": [[1, 0], [0.15, 0.85]]},
        "transition[2, 1]": {"transition": [[0.85, 0.15], [0, 1]]},
        "initial[2]": {"initial": [1, 0]},
    }
    panel = simple.panel(simple.frame(**truth[label]))
    test = blm.lr_test(fitted(panel, simple.PLAIN, fixed={label: 0}), fitted(panel, simple.PLAIN))
    np.testing.assert_allclose(test.weights, [0.5, 0.5])


def test_equal_slopes_count_once_in_a_wald_test():
    fit = table.fit("response_covariates")
    equal = [["response_y_coef[x, 1]", "response_y_coef[x, 2]", "response_a_coef[x, 1]"]]
    held = blm.fit_ml(replace(fit.model, equal=equal), fit.panel, start=fit)
    value, error = held.summary().loc["response_a_coef[x, 1]", ["estimate", "se"]]
    test = blm.wald_test(held, "x")
    assert (test.df, test.statistic) == (1, pytest.approx((value / error) ** 2))


def test_a_wald_test_says_what_it_leaves_out():
    fit = table.fit("solved")
    with pytest.warns(blm.FitWarning, match="fixed away from zero"):
        assert blm.wald_test(fit, "x", of="transition").df == 1


def test_a_maximum_on_the_edge_is_found_or_doubted(chain):
    """Row 3 has no stayers, so the symmetric maximum has its two copies fill the row."""
    frame = chain[0].frame
    frame = frame[
        ~((frame["s"] == 3) & (frame.groupby("id")["s"].shift() == 3)).groupby(frame["id"]).cummax()
    ]
    paths = frame.assign(to=frame.groupby("id")["s"].shift(-1)).dropna(subset="to")
    counts = paths.groupby(["s", "to"]).size().unstack(fill_value=0).to_numpy()

    def deviance(x):
        a, b = x
        cells = np.array([[1 - a - b, a, b], [a, b - a, 1 - b], [b, 1 - b, 1]])
        return -(counts * np.log(cells)).sum() if (cells > 0).all() else 1e9

    best = optimize.minimize(deviance, [0.1, 0.5], method="Nelder-Mead")
    fit = quietly(fitted, simple.panel(frame), **SAME_MODELS["symmetric"])
    found = (counts * np.log(fit.params["transition"].values + 1e-300)).sum()
    assert found > -best.fun - 0.01 or "on the edge" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"fixed": {"transitions[1, 2]": 0.1}}, "Did you mean 'transition'"),
        (
            {"fixed": {"transition[1, 4]": 0.1}},
            r"to_state \(1, 2, 3\). Did you mean 'transition\[1, ",
        ),
        ({"fixed": {"transition[1]": 0.1}}, "has the axes from_state"),
        ({"fixed": {"initial": [0.5, 0.5]}}, r"shape \(2,\), and it has \(3,\)"),
        ({"fixed": {"initial[1]": 1.2}}, "is a probability"),
        ({"fixed": {"initial[1]": "half"}}, "a number, or an array"),
        ({"fixed": {"initial": [0.7, 0.6, nan]}}, r"initial\[1\], initial\[2\] cannot sum to one"),
        ({"fixed": {"initial": [0.3, 0.3, 0.3]}}, "no cell is free"),
        ({"fixed": {"initial[1]": 0.6}, "equal": [["initial[1]", "initial[2]"]]}, "sum to one"),
        (
            {"fixed": {"initial": [0.2, 0.3, nan]}, "equal": [["initial[1]", "initial[2]"]]},
            r"conflict: they make initial\[1\] = initial\[2\] both",
        ),
        ({"fixed": {"transition[1, 3]": 0.1}}, "the model itself sets"),
        ({"fixed": {"transition[1, 2]": 0.1}}, "average over the covariates"),
        ({"fixed": {"response_y[1, 2]": 0}}, "cannot make it exactly 0"),
        ({"fixed": {"ability": [0, 2, 1]}}, "no values of the model meet"),
        ({"fixed": {"threshold_y": [2, 1]}}, "no values of the model meet"),
        ({"equal": [["threshold_y"]]}, "leaves a category no chance"),
        ({"fixed": {"ability[2]": -1}}, "above zero"),
        ({"equal": ["initial[1]", "initial[2]"]}, "list of lists"),
        ({"equal": [["initial[1]"]]}, "alone"),
        ({"equal": [["initial", "threshold_y"]]}, "their shapes are"),
        ({"equal": [["initial[1]", "ability[2]"]]}, "only one is a probability"),
    ],
)
def test_constraints_that_have_no_meaning_are_refused(constraints, message):
    moves = blm.Transition("tridiagonal", formula="x")
    with pytest.raises(blm.ModelError, match=message):
        blm.LatentMarkov(3, table.ORDINAL, transition=moves, **constraints).priors_for(
            table.template(20)
        )


def test_impossible_data_name_the_first_subject_and_time(chain):
    frame = chain[0].frame
    jumps = frame[(frame["s"] == 3) & (frame.groupby("id")["s"].shift() == 1)]
    first = f"subject {jumps['id'].iloc[0]} at time {jumps['time'].iloc[0]} are impossible"
    with pytest.raises(blm.DataError, match=rf"{first}.*\({jumps['id'].nunique()} subjects in all"):
        fitted(chain[0], fixed={"transition[1, 3]": 0})


def test_simulation_refuses_values_that_the_model_would_change():
    model = replace(simple.PLAIN, fixed={"transition[2, 1]": 0.5})
    with pytest.raises(blm.ModelError, match=r"which has transition\[2, 1\] = 0.5"):
        blm.simulate(model, simple.TRUTH, n_subjects=5, n_times=3)


def test_a_tensor_cannot_replace_what_is_constrained(chain):
    model = replace(CHAIN, fixed={"transition[1, 2]": 0.2})
    with pytest.raises(blm.ModelError, match="build the constraint into your tensor"):
        blm.build(model, chain[0], parameters={"transition": np.array(MOVES)})
    built = blm.build(model, chain[0], parameters={"initial": np.array([0.5, 0.3, 0.2])})
    assert built["transition"].eval(mode="FAST_COMPILE")[0, 1] == 0.2
