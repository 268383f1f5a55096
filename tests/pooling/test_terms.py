"""How group terms are written, what they are called, and what is refused."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayeslm as blm
from bayeslm import plots
from bayeslm.formulas.groups import split_groups
from tests.pooling import direct
from tests.pooling.direct import MOVES, MOVES_TRUTH
from tests.table import quietly


def moving(formula, **options):
    return replace(MOVES, transition=blm.Transition(formula=formula, **options))


def changed(panel, weights=None, cluster=None, **columns):
    return blm.Panel(panel.frame.assign(**columns), "id", "time", weights, cluster)


@pytest.mark.parametrize(
    ("text", "rest", "terms"),
    [
        ("(1 | a)", "", [("a", True, "")]),
        ("x + (x || a) + z", "x + z", [("a", True, "x")]),
        ("(1 | a) + (0 + log(x + 1) | a)", "", [("a", True, "log(x + 1)")]),
        ("(x - 1 | `a | b`)", "", [("a | b", False, "x")]),
        (
            "I((x > 0) | (z > 0)) + (1|a) + (1|b)",
            "I((x > 0) | (z > 0))",
            [("a", True, ""), ("b", True, "")],
        ),
    ],
)
def test_they_are_read_as_in_lme4(text, rest, terms):
    found = split_groups(text)
    assert (found[0].strip(), list(found[1])) == (rest, terms)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(1 | a/b)", "for nested groups"),
        ("(1 | a:b)", "one column"),
        ("(0 | a)", "says what varies"),
        ("x + 1 | a", "in brackets"),
        ("x * (1 | a)", "in brackets"),
        ("(offset(x) | a)", "no slope to vary"),
        ("(open(x) | a)", "not allowed"),
    ],
)
def test_other_spellings_are_refused(text, message):
    with pytest.raises(blm.ModelError, match=message):
        blm.Poisson("n", text)


def test_names_axes_and_priors():
    model, panel = moving("(1 + x | school)"), direct.schools(6, 10)
    own = {"transition_school_x_sd": blm.Prior("LogNormal", mu=-3, sigma=0.01)}
    fit = quietly(blm.fit_map, replace(model, priors=own), panel, starts=1)
    assert fit.params["transition_school_x_effect"].dims == ("school", "from_state", "to_state")
    assert fit.params["transition_school_x_sd"][0, 1] == pytest.approx(np.exp(-3), rel=0.01)
    assert fit.priors["transition_school_sd"] == blm.Prior("HalfNormal", sigma=1.5)
    assert "transition_coef" not in fit.params
    assert "_effect[" not in quietly(repr, fit)


def test_a_deviation_of_zero_is_a_boundary_and_the_model_without_the_term():
    truth = MOVES_TRUTH | {"transition_school_sd": np.zeros((2, 2))}
    # Schools that are copies of each other differ less than chance would make them.
    one = blm.simulate(MOVES, truth, direct.template(2, 30), seed=1).frame
    frame = direct.template(5, 60).frame.assign(**{x: np.tile(one[x], 5) for x in direct.ITEMS})
    panel = blm.Panel(frame, "id", "time")
    fit, plain = (blm.fit_ml(x, panel, starts=1) for x in (MOVES, moving(None)))
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-4)
    table = fit.summary()
    assert set(table.filter(like="school", axis=0)["note"]) == {"boundary"}
    np.testing.assert_allclose(table["se"][plain.summary().index], plain.summary()["se"], rtol=1e-3)


def test_effects_do_not_count_towards_the_limit_on_parameters():
    panel = direct.schools(6000, 1)
    post = quietly(blm.sample, replace(MOVES, fixed=MOVES_TRUTH), panel, 3, 1, 1, tune=10, starts=1)
    assert (post.n_params, post.params["transition_school_effect"].shape) == (0, (6000, 2, 2))


def test_effects_against_a_reference_state_keep_the_lowest_as_that():
    model = blm.LatentMarkov(3, blm.Gaussian("g"), blm.Initial(formula="(1 | school)"))
    truth = {"initial_intercept": [0, 0, 0], "initial_school_sd": [0, 1.5, 0.2], "response_g_sd": 1}
    truth |= {"transition": 0.1 + 0.7 * np.eye(3), "response_g": [4, 0, 8]}
    panel = blm.simulate(model, truth, direct.template(12, 20, 3), seed=1)
    fit = quietly(blm.fit_ml, model, panel, starts=4, seed=1)
    np.testing.assert_allclose(fit.params["response_g"], [0, 4, 8], atol=0.3)
    post = quietly(blm.sample, model, panel, 50, 1, 1, tune=50, starts=2)
    with pytest.raises(blm.ModelError, match="against the lowest state"):
        post.log_evidence()


def test_frequency_weights_are_copies_in_the_same_group():
    panel = direct.schools(8, 8)
    frame = panel.frame.assign(n=1 + panel.frame["id"] % 2)
    copied = frame.loc[frame.index.repeat(frame["n"])]
    copied["id"] += 1000 * copied.index.duplicated()
    params = direct.fit("moves")
    scores = [
        params.score(blm.Panel(x, "id", "time", y)) for x, y in ((frame, "n"), (copied, None))
    ]
    assert scores[0] == pytest.approx(scores[1], abs=1e-6)


def test_a_missed_wave_keeps_the_subjects_group():
    fit = direct.fit("moves")
    frame = fit.panel.frame
    blank = frame.assign(**{x: frame[x].mask(frame["time"] == 2) for x in direct.ITEMS})
    gone = fit.score(blm.Panel(frame.query("time != 2"), "id", "time"))
    assert gone == pytest.approx(fit.score(blm.Panel(blank, "id", "time")))


def test_simulation_draws_new_effects_unless_a_dictionary_gives_them():
    effects = np.multiply.outer([9, -9], [[0, 1], [-1, 0]])
    truth = MOVES_TRUTH | {"transition_school_effect": effects}
    frame = blm.simulate(MOVES, truth, direct.template(2, 20), seed=1).frame.query("time > 0")
    assert frame.groupby("school")["true_state"].mean().tolist() == [2, 1]
    fit = direct.fit("moves")
    same = fit.params.assign(transition_school_sd=0 * fit.params["transition_school_sd"])
    real, new, alike = (
        x.frame.groupby("school")["a"].mean()
        for x in (
            fit.panel,
            *(blm.simulate(MOVES, y, fit.panel, seed=3) for y in (fit.params, same)),
        )
    )
    assert abs(real.corr(new)) < 0.5
    assert new.std() > 1.5 * alike.std()


def test_a_slope_is_tested_as_usual_and_a_deviation_by_the_bootstrap():
    fit = direct.fit("moves")
    larger = blm.fit_ml(moving("x + (1 | school)"), fit.panel, starts=1)
    ratio, wald = blm.lr_test(fit, larger), blm.wald_test(larger, "x")
    assert (ratio.df, ratio.pvalue) == (2, pytest.approx(wald.pvalue, abs=0.01))
    plain = blm.fit_ml(moving(None), fit.panel, starts=1)
    with pytest.raises(blm.ModelError, match="use bootstrap_lr_test"):
        blm.lr_test(plain, fit)
    test = blm.bootstrap_lr_test(plain, fit, 4, seed=1, starts=1)
    assert test.pvalue == 0.2


@pytest.mark.parametrize(
    ("formula", "columns", "error", "message"),
    [
        ("(1 | school) + (1 | area)", {}, blm.ModelError, "'school' and 'area'; use sample"),
        ("(1 | teacher)", {}, blm.DataError, "several groups of 'teacher', first subject 0"),
        ("(1 | school)", {"school": 1}, blm.DataError, "needs several groups"),
        ("(1 | shool)", {}, blm.DataError, "school"),
        ("(1 | a)", {}, blm.ModelError, "is a response"),
        ("(0 + C(area) | school)", {}, blm.DataError, "keep the intercept"),
        ("(1 | state)", {"state": lambda x: x["area"]}, blm.ModelError, "rename that column"),
        (
            "(1 | school)",
            {"school": lambda x: x["school"].mask(x["id"] == 3)},
            blm.DataError,
            "'school' is missing for subject 3",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, columns, error, message):
    with pytest.raises(error, match=message):
        blm.fit_ml(moving(formula), changed(direct.schools(6, 5), **columns))


def test_other_refusals(tmp_path):
    panel = direct.schools(6, 5)
    with pytest.raises(blm.DataError, match="subject 0 has a weight"):
        blm.fit_ml(moving("(1 | id)"), changed(panel, "n", n=2))
    with pytest.raises(blm.ModelError, match="drop by, or the group term"):
        blm.fit_ml(moving("(1 | school)", by="school"), panel)
    with pytest.raises(blm.DataError, match="some clusters are in several groups of 'id'"):
        model = replace(moving("(1 | id)"), clusters=blm.Clusters(2))
        blm.fit_ml(model, changed(panel, cluster="school"))
    with pytest.raises(blm.DataError, match="clusters cut across the groups of 'school'"):
        quietly(blm.fit_ml, MOVES, changed(panel, cluster="area"), 1).standard_errors("sandwich")
    with pytest.raises(blm.ModelError, match="could make the logits cross"):
        blm.Ordinal("y", formula="(1 | school)", slopes="threshold")
    with pytest.raises(blm.ModelError, match="an effect for each subject"):
        fit = quietly(blm.fit_ml, moving("(1 | id)"), panel, starts=1, max_iterations=1)
        fit.save(tmp_path / "fit.nc", data=False)


def test_a_file_without_data_still_decodes_its_groups(tmp_path):
    fit = direct.fit("moves")
    fit.save(tmp_path / "fit.nc", data=False)
    assert blm.load(tmp_path / "fit.nc").decode(fit.panel).equals(fit.decode())
    with pytest.raises(blm.DataError, match="other groups"):
        blm.load(tmp_path / "fit.nc", direct.schools(first=3))


def test_the_plot_shows_each_groups_effects_or_probabilities_in_order():
    fit = direct.fit("moves")
    effects = fit.params["transition_school_effect"]
    ax = plots.groups(fit, state_labels=["low", "high"])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.sort(effects[:, 1, 0]))
    assert [x.get_text() for x in ax.get_xticklabels()] == ["low → high", "high → low"]
    ax = plots.groups(fit, "transition", at={"from_state": 1})
    order = np.argsort(effects.values[:, 0, 1])
    assert [int(x.get_text()) for x in ax.get_xticklabels()] == order.tolist()
    own = fit.probabilities_at({"school": order}).query("from_state < to_state")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), own["estimate"])
    plt.close("all")
    with pytest.raises(blm.ModelError, match="of must be one of"):
        plots.groups(fit, "initial")
