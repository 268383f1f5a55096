import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeslm as blm
from bayeslm import plots
from tests.plots.drawn import bars, heading, keys, limits, marks, texts


def test_points_and_bars_are_the_results_own(result):
    ax = plots.responses(result, "use", level=0.8)
    summary = result.summary(0.8)
    for state in (1, 2):
        expected = result.params["response_use"].sel(state=state)
        assert_allclose(marks(ax, f"State {state}")[1], expected)
        rows = summary.filter(like=f"response_use[{state},", axis=0)
        assert_allclose(bars(ax, state - 1), limits(rows))
    assert "80%" in heading(ax)


def test_binary_items_show_their_second_level(fit):
    ax = plots.responses(fit, ["b", "a"])
    assert texts(ax.get_xticklabels()) == ["b", "a"]
    assert_allclose(marks(ax, "State 2")[1], [fit.params[f"response_{x}"][1, 1] for x in "ba"])
    assert ax.get_ylabel() == "Probability of response = 1"


def test_responses_by_time(fitted):
    fit = fitted([blm.Categorical("use"), blm.Rasch("a", by_time=True)])
    ax = plots.responses(fit, "a")
    assert texts(ax.get_xticklabels()) == ["2001", "2002", "2003", "2004"]
    assert_allclose(marks(ax, "State 1")[1], fit.params["response_a"][:, 0, 1])
    ax = plots.responses(fit, time=2003)
    expected = [*fit.params["response_use"][0], fit.params["response_a"][2, 0, 1]]
    assert_allclose(marks(ax, "State 1")[1], expected)
    assert "at year 2003" in heading(ax)


def test_several_numeric_items_share_a_standard_scale(fitted, frame):
    fit = fitted(blm.Gaussian(["score", "size"]))
    assert_allclose(
        marks(plots.responses(fit, "score"), "State 2")[1], fit.params.response_score[1]
    )
    copies = frame.loc[frame.index.repeat(frame["count"])]
    expected = [
        (fit.params[f"response_{x}"][1] - copies[x].mean()) / copies[x].std(ddof=0)
        for x in ("score", "size")
    ]
    assert_allclose(marks(plots.responses(fit), "State 2")[1], expected, rtol=1e-3)


def test_items_of_the_other_kind_are_said_to_be_left_out(posterior):
    assert "categorical items only" in heading(plots.responses(posterior))
    with pytest.raises(blm.ModelError, match="do not share an axis"):
        plots.responses(posterior, ["use", "size"])


def test_a_boundary_estimate_has_an_open_marker_and_no_bar(fitted, frame):
    frame = frame.assign(rare=(frame["score"] > 64).astype(int))
    fit = fitted([blm.Gaussian("score"), blm.Categorical("rare")], blm.Panel(frame, "id", "year"))
    assert fit.boundary["response_rare"][0].all()
    ax = plots.responses(fit, "rare")
    (hollow,) = [line for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert_allclose(hollow.get_ydata(), [1, 0], atol=1e-5)
    assert np.isnan(bars(ax, 0)).all()
    assert keys(ax)[-1] == "open: no interval"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"items": "uze"}, "Did you mean 'use'"),
        ({"time": 2001}, "same at all times"),
        ({"standardize": True}, "for numeric items"),
        ({"state_labels": ["one"]}, "list of 2 names"),
        ({"state_labels": {0: "one"}}, "from 1 to 2"),
        ({"ax": "left"}, "one Matplotlib Axes"),
    ],
)
def test_refusals(fit, arguments, message):
    with pytest.raises(blm.ModelError, match=message):
        plots.responses(fit, **arguments)
