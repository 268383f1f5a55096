"""The flows of subjects between the states, from wave to wave."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from bayeslm.arrays import Floats, Ints
from bayeslm.data.panel import Panel, occasion_name
from bayeslm.errors import ModelError
from bayeslm.estimates.base import PATH_DRAWS
from bayeslm.hints import Group, Label
from bayeslm.model.groups import Memberships
from bayeslm.plots import canvas, extract
from bayeslm.plots.extract import Labels
from bayeslm.results.base import Result, estimate_of

_MOST_WAVES, _PATHS = 7, 30_000
#: Half a bar's width, where waves are one apart; and all the gaps in a bar, where subjects are 1.
_HALF, _GAPS = 0.09, 0.14
_ABSENT = canvas.Style("#bdbdbd", "", "-", "")


def _waves(panel: Panel, held: Ints, times: Sequence[Label] | None) -> Ints:
    if times is None:
        places = np.linspace(0, len(held) - 1, min(len(held), _MOST_WAVES))
        chosen = held[np.round(places).astype(int)]
    else:
        options = panel.times[held].tolist()
        chosen = np.unique(
            [held[options.index(extract.choose("times", x, options))] for x in times]
        )
    if len(chosen) < 2:
        raise ModelError("flows need two or more occasions")
    return chosen


def _flows(
    result: Result, panel: Panel | None, group: Group, times: Sequence[Label] | None
) -> tuple[Floats, Ints, Ints]:
    """Shares as (pair of waves, from, to), with the absent last; those waves; and all waves."""
    estimate, rng, k = estimate_of(result), np.random.default_rng(0), result.model.states
    decoder = estimate.decoder(panel)
    panel = decoder.observations.panel
    grid, cells = panel.grid, decoder.cells
    members = Memberships(panel, estimate.structure.schema.groups)
    inside = members.among(extract.groups_in(result, group), cells)
    subjects, row = np.unique(grid.subject_of(cells[inside]), return_inverse=True)
    held = np.unique(grid.occasion[cells[inside]])
    waves = _waves(panel, held, times)
    shown = np.isin(grid.occasion[cells[inside]], waves)
    column = np.searchsorted(waves, grid.occasion[cells[inside]][shown])
    points = estimate.points(decoder.structure, decoder.observations, PATH_DRAWS)
    flows, paths = np.zeros((len(waves) - 1, k + 1, k + 1)), np.full((len(subjects), len(waves)), k)
    for draw in range(min(200, -(-_PATHS // len(subjects)))):
        paths[row[shown], column] = decoder.sampled(points[draw % len(points)], rng)[inside][shown]
        at = np.arange(len(flows)), paths[:, :-1], paths[:, 1:]
        np.add.at(flows, at, grid.weights[subjects, None])
    return flows / flows[0].sum(), waves, held


def alluvial(
    result: Result,
    *,
    times: Sequence[Label] | None = None,
    panel: Panel | None = None,
    group: Group = None,
    state_labels: Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """The states' shares at some waves, joined by bands as wide as the flows between them.

    The flows are those to expect given the responses. They come from drawn paths, since the most
    probable ones would hide some of the moves.

    Parameters
    ----------
    result
        A `Fit` or a `Posterior`.
    times
        The waves to show. By default all, or seven that are evenly spread.
    panel
        As in ``result.decode``.
    group
        As in `state_shares`.
    state_labels
        The states' names: a list, or a dictionary by state number.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    names = extract.state_names(result, state_labels)
    flows, waves, held = _flows(result, panel, group, times)
    panel, styles = extract.panel_of(result, panel), canvas.styles(len(names))
    sizes = np.vstack([flows.sum(axis=2), flows[-1].sum(axis=0)])
    if sizes[:, -1].any():
        names, styles = [*names, "Not in the panel"], [*styles, _ABSENT]
    ax = canvas.axes(ax, max(4.8, 1.15 * len(waves)), 4.4, names)
    tops = np.cumsum(sizes, axis=1) - sizes + np.arange(sizes.shape[1]) * _GAPS / len(names)
    along = np.linspace(0, 1, 40)
    curve = along * along * (3 - 2 * along)
    for wave, flow in enumerate(flows):
        leaves = tops[wave, :, None] + np.cumsum(flow, axis=1) - flow
        arrives = tops[wave + 1] + np.cumsum(flow, axis=0) - flow
        x = wave + _HALF + along * (1 - 2 * _HALF)
        for u, v in np.argwhere(flow > 0):
            y = leaves[u, v] + curve * (arrives[u, v] - leaves[u, v])
            look = {"alpha": 0.25 if u == v else 0.6, "zorder": 1 + (u != v)}
            ax.fill_between(x, y, y + flow[u, v], facecolor=styles[u].color, lw=0, **look)
    for u, (name, style) in enumerate(zip(names, styles, strict=True)):
        places = np.arange(len(waves))
        look = {"color": style.color, "hatch": style.hatch, "edgecolor": "white", "lw": 0}
        ax.bar(places, sizes[:, u], 2 * _HALF, tops[:, u], label=canvas.plain(name), **look)
        for wave in np.flatnonzero(sizes[:, u] >= 0.04).tolist():
            box = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.9}
            middle, text = tops[wave, u] + sizes[wave, u] / 2, f"{sizes[wave, u]:.0%}"
            ax.text(wave, middle, text, ha="center", va="center", size=7.5, bbox=box, zorder=4)
    canvas.time_axis(ax, panel.times[waves], occasion_name(panel))
    ax.set(ylim=(1 + _GAPS, -0.01), xlim=(-0.25, len(waves) - 0.75), yticks=[])
    ax.spines["left"].set_visible(False)
    ax.grid(False)
    keys = [Patch(facecolor=x.color, hatch=x.hatch, edgecolor="white", lw=0) for x in styles]
    canvas.legend(ax, keys, names)
    notes = extract.group_names(result, extract.groups_in(result, group))
    notes += ["shares of subjects, given the responses"]
    notes += [f"{len(waves)} of {len(held)} occasions"] * (len(waves) < len(held))
    canvas.title(ax, "Flows between states", notes)
    return ax
