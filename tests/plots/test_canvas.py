"""What every plot promises: plain labels, room for them, and no side effects."""

from itertools import combinations

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import bayeslm as blm
from bayeslm import plots
from bayeslm.plots import canvas

LABELS = [f"_Long-term <b>users</b> at $5^^ or $10 a week, no. {at}" for at in range(7)]
BY_STATE = {
    "responses": {"items": "use"},
    "transition_diagram": {},
    "transition_heatmap": {},
    "state_shares": {},
    "paths": {},
    "alluvial": {},
    "covariate_effects": {"covariate": "x"},
    "estimates": {"parameters": "initial"},
}


def visible_texts(ax):
    found = [*ax.texts, ax._left_title]
    if ax.get_legend():
        found += [*ax.get_legend().get_texts(), ax.get_legend().get_title()]
    for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
        low, high = sorted(axis.get_view_interval())
        ticks = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
        found += [axis.label, *(label for at, label in ticks if low <= at <= high)]
    return [text for text in found if text.get_text()]


@pytest.mark.parametrize("name", BY_STATE)
@pytest.mark.parametrize("model", ["effects", "seven"])
def test_long_labels_are_whole_plain_and_apart(request, monkeypatch, name, model):
    result, written = request.getfixturevalue(model), []
    labels = LABELS[: result.model.states]
    ax = getattr(plots, name)(result, state_labels=labels, **BY_STATE[name])
    monkeypatch.setattr(
        RendererAgg, "draw_text", lambda self, gc, x, y, s, *_, **__: written.append(s)
    )
    ax.figure.canvas.draw()
    letters = "".join("".join(written).split())
    assert all(label.replace(" ", "") in letters for label in labels)
    boxes = {text: text.get_window_extent() for text in visible_texts(ax)}
    page = ax.figure.bbox.padded(1)
    assert not [t for t, b in boxes.items() if not (page.contains(*b.p0) and page.contains(*b.p1))]
    assert not [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]


def test_each_plot_keeps_to_the_axes_that_it_is_given(
    effects, multilevel, posterior, panel, fitted
):
    calls = {name: (effects, arguments) for name, arguments in BY_STATE.items()} | {
        "classes": (multilevel, {}),
        "groups": (fitted(blm.Gaussian("score", formula="(1 | school)"), states=1), {}),
        "predictive_check": (posterior, {"draws": 5}),
        "selection": (blm.select(multilevel.model, panel, 1, starts=1), {}),
    }
    assert sorted(calls) == plots.__all__
    settings = dict(mpl.rcParams)
    for name, (subject, arguments) in calls.items():
        ax = Figure().subplots()
        assert getattr(plots, name)(subject, ax=ax, **arguments) is ax
        assert ax.figure.axes == [ax] and ax.has_data()
    assert not plt.get_fignums() and dict(mpl.rcParams) == settings


@pytest.mark.parametrize("count", [2, 4, 7])
def test_styles_need_no_colour_vision(count):
    styles = canvas.styles(count)
    lightness = [np.dot(to_rgb(style.color), [0.299, 0.587, 0.114]) for style in styles]
    assert (np.diff(lightness) > 0.04).all()
    assert len({style.marker for style in styles}) == len({style.line for style in styles}) == count


def test_occasions_are_thinned_and_dates_lose_their_midnight():
    ax = canvas.axes(None, 5, 3)
    days = np.datetime64("2020-01-01", "ns") + np.arange(200) * np.timedelta64(1, "D")
    assert len(canvas.time_axis(ax, days, "day")) == 200
    assert 5 < len(ax.get_xticks()) < 20
    assert ax.get_xticklabels()[0].get_text() == "2020-01-01"
