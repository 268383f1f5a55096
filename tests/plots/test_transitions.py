import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch
from numpy.testing import assert_allclose

import bayeslm as blm
from bayeslm import plots
from tests.plots.drawn import band, bars, heading, keys, limits, marks, texts


def cell(result, u, v):
    row = result.summary().loc[f"transition[{u}, {v}]"]
    return f"{row.iloc[0]:.2f}\n[{row['lower']:.2f}, {row['upper']:.2f}]"


def arrows(ax):
    return [patch for patch in ax.patches if isinstance(patch, FancyArrowPatch)]


def test_heatmap_has_origins_in_rows(result):
    ax = plots.transition_heatmap(result)
    assert_allclose(ax.images[0].get_array(), result.params["transition"])
    written = {text.get_position(): text.get_text() for text in ax.texts}
    assert written == {(v - 1, u - 1): cell(result, u, v) for u in (1, 2) for v in (1, 2)}


def test_diagram_has_moves_up_above_and_moves_down_below(result):
    ax = plots.transition_diagram(result)
    heights = {text.get_text(): text.get_position()[1] for text in ax.texts}
    assert heights[cell(result, 1, 2)] > 0 > heights[cell(result, 2, 1)]
    assert {f"stay {cell(result, u, u)}" for u in (1, 2)} <= set(heights)
    up, down = (arrow.get_path().vertices for arrow in arrows(ax))
    assert up[0, 0] < 0.5 < up[-2, 0] and down[0, 0] > 0.5 > down[-2, 0]


def test_arrows_grow_with_probability_and_stop_at_the_threshold(seven):
    moves = seven.params["transition"].values[~np.eye(7, dtype=bool)]
    ax = plots.transition_diagram(seven, threshold=0.06)
    widths = [arrow.get_linewidth() for arrow in arrows(ax)]
    assert 0 < len(widths) < 42
    assert np.array_equal(np.argsort(widths), np.argsort(moves[moves >= 0.06]))
    assert "below 0.06 not drawn" in heading(ax)


def test_forbidden_moves_are_not_called_small(fitted):
    fit = fitted(transition=blm.Transition("upper"))
    ax = plots.transition_diagram(fit)
    assert len(arrows(ax)) == 1 and "not drawn" not in heading(ax)
    assert texts(plots.transition_heatmap(fit).texts)[2:] == ["0\nfixed", "1.00\nfixed"]


@pytest.mark.parametrize(
    ("parts", "axis", "value", "default", "chosen"),
    [
        ({"transition": blm.Transition(by_time=True)}, "period", 2004, "into year 2002", "3 of 3"),
        ({"transition": blm.Transition(breaks=[2002])}, "period", "after 2002", "up to", "after"),
        ({"transition": blm.Transition(order=2)}, "previous_state", 2, "first move", "State 2"),
        ({"clusters": blm.Clusters(2)}, "cluster_class", 2, "class 1 of 2", "class 2 of 2"),
        ({"transition": blm.Nested(2, 2), "states": 4}, "period", "between", "within", "between"),
    ],
)
def test_the_title_says_which_matrix(fitted, parts, axis, value, default, chosen):
    fit = fitted(**parts)
    ax = plots.transition_heatmap(fit)
    assert_allclose(ax.images[0].get_array(), fit.params["transition"][0])
    assert default in heading(ax)
    ax = plots.transition_heatmap(fit, **{axis: value})
    assert_allclose(ax.images[0].get_array(), fit.params["transition"].sel({axis: value}))
    assert chosen in heading(ax)
    with pytest.raises(blm.ModelError, match=f"{axis} must be one of"):
        plots.transition_diagram(fit, **{axis: 99})


def test_numeric_covariate(effects, frame):
    ax = plots.covariate_effects(effects, "x", at={"group": "b"})
    x, y = marks(ax, "State 2 → State 1")
    table = effects.probabilities_at({"x": x, "group": "b"}).query("from_state > to_state")
    assert_allclose(y, table["estimate"])
    assert_allclose(band(ax, 1), limits(table))
    assert_allclose(x[[0, -1]], frame["x"].quantile([0.01, 0.99]), atol=0.2)
    assert "group = b" in heading(ax)


@pytest.mark.parametrize(("name", "levels"), [("group", ["a", "b", "c"]), ("code", [1, 2, 5])])
def test_factor_covariate(effects, name, levels):
    ax = plots.covariate_effects(effects, name, from_state=1, to_state=2)
    table = effects.probabilities_at({name: levels}).query("from_state < to_state")
    assert texts(ax.get_xticklabels()) == [str(level) for level in levels]
    assert_allclose(marks(ax, "State 2")[1], table["estimate"])
    assert_allclose(bars(ax, 0), limits(table))


def test_a_lag_as_the_covariate(fitted):
    fit = fitted(transition=blm.Transition(formula="lag(use)"))
    ax = plots.covariate_effects(fit, "lag(use)")
    table = fit.probabilities_at({"lag(use)": ["_no", "$1 or $2", "more"]})
    assert_allclose(marks(ax, "State 1 → State 2")[1], table["estimate"][1::4])


def test_many_states_show_staying(seven):
    ax = plots.covariate_effects(seven, "x", values=[1, -1, 0])
    table = seven.probabilities_at({"x": [-1, 0, 1]}).query("from_state == to_state == 5")
    assert_allclose(marks(ax, "State 5")[1], table["estimate"])
    assert keys(ax) == [f"State {state}" for state in range(1, 8)]


def test_refusals(fit, effects, fitted):
    with pytest.raises(blm.ModelError, match="do not vary by period"):
        plots.transition_heatmap(fit, period=2002)
    with pytest.raises(blm.ModelError, match="one state"):
        plots.transition_diagram(fitted(states=1))
    with pytest.raises(blm.ModelError, match="have no covariates"):
        plots.covariate_effects(fit, "x")
    with pytest.raises(blm.ModelError, match="Did you mean 'group'"):
        plots.covariate_effects(effects, "grop")
    with pytest.raises(blm.ModelError, match="one value for each"):
        plots.covariate_effects(effects, "x", at={"group": ["a", "b"]})
