"""Who is where: state shares, decoded paths and the classes of clusters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from bayeslm.arrays import Floats, Ints
from bayeslm.data.panel import Panel, occasion_name
from bayeslm.errors import ModelError
from bayeslm.hints import Decoding, Group, Label
from bayeslm.model.description import items_of, known_items, max_lag
from bayeslm.model.groups import Memberships
from bayeslm.plots import canvas, extract, series
from bayeslm.plots.extract import Labels
from bayeslm.results.base import Result, estimate_of

#: Above this many shapes, vector files get a bitmap of them, which stays small.
_MOST_SHAPES = 2000
#: Above this many clusters, their names would not be legible.
_MOST_NAMES = 40


def state_shares(
    result: Result,
    *,
    panel: Panel | None = None,
    group: Group = None,
    state_labels: Labels = None,
    level: float = 0.95,
    elapsed: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The share that the model puts in each state at each occasion.

    For `Rates` on visits, it is over the time since the first visit, beside the observed shares.

    Parameters
    ----------
    result
        A `Fit` or a `Posterior`.
    panel
        The subjects whose covariates are averaged over; the fitted ones by default.
    group
        Keep to one group of a column in ``by``. By default everybody counts.
    state_labels
        The states' names: a list, or a dictionary by state number.
    level
        The bands' coverage.
    elapsed
        Under `Rates`, the spans of time to draw, as in ``result.state_shares``.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    names = extract.state_names(result, state_labels)
    elapsed = None if elapsed is None else np.unique(elapsed)
    table, k = result.state_shares(level, panel, group=group, elapsed=elapsed), len(names)
    drawn = [
        series.Series.of(name, style, table.iloc[at::k])
        for at, (name, style) in enumerate(zip(names, canvas.styles(k), strict=True))
    ]
    ax = canvas.axes(ax, 5.0, 3.7, series.keys(drawn))
    notes = extract.group_names(result, extract.groups_in(result, group))
    if "observed" in table.columns[2:]:
        x = table["elapsed"].to_numpy()[::k]
        series.curves(ax, x, drawn, [table["observed"].to_numpy()[at::k] for at in range(k)])
        ax.set_xlabel(canvas.plain(f"{extract.units(result)} since the first visit", 60))
        seen = "observed" if known_items(result.model) == items_of(result.model) else "decoded"
        notes.append(f"lines: expected; markers: {seen}")
    else:
        series.curves(ax, canvas.time_axis(ax, table.iloc[::k, 0], table.columns[0]), drawn)
    ax.set(ylabel="Share of subjects", ylim=(0, None))
    series.legend(ax, drawn)
    canvas.title(ax, "State shares", [*notes, extract.interval_note(result, level)])
    return ax


def paths(
    result: Result,
    *,
    panel: Panel | None = None,
    group: Group = None,
    method: Decoding = "viterbi",
    sort: Literal["start", "end", "mean"] = "start",
    state_labels: Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """Every subject's decoded path, as a stripe whose height is the subject's weight.

    Equal paths merge into one band, so that the plot reads alike for any number of subjects.
    Occasions outside a subject's chain are blank.

    Parameters
    ----------
    result
        A `Fit` or a `Posterior`.
    panel, method
        As in ``result.decode``.
    group
        As in `state_shares`.
    sort
        ``"start"``: by the first state, then the second, and so on. ``"end"``: the same from the
        last occasion backwards. ``"mean"``: by the mean state, which suits long panels.
    state_labels
        The states' names: a list, or a dictionary by state number.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    names = extract.state_names(result, state_labels)
    sort = extract.choose("sort", sort, ["start", "end", "mean"])
    decoded, panel = result.decode(panel, method), extract.panel_of(result, panel)
    chosen = extract.groups_in(result, group)
    members = Memberships(panel, estimate_of(result).structure.schema.groups)
    decoded = decoded[
        members.among(chosen, panel.grid.offsets[panel.ids.get_indexer(decoded.iloc[:, 0])])
    ]
    # By position, because the id or time column may itself be called "state".
    ids, times, state = (decoded.iloc[:, at] for at in range(3))
    subject = panel.ids.get_indexer(ids)
    if panel.align == "visits":
        occasion = ids.groupby(subject).cumcount().to_numpy() + max_lag(result.model)
    else:
        occasion = panel.times.get_indexer(times)
    first, last = occasion.min(), occasion.max()
    wide = np.zeros((len(panel.ids), last - first + 1), dtype=int)
    wide[subject, occasion - first] = state
    held = wide.any(axis=1)
    distinct, which = np.unique(wide[held], axis=0, return_inverse=True)
    weights = np.bincount(which.ravel(), panel.grid.weights[held])
    order = _order(distinct, sort)
    distinct, edges = distinct[order], np.append(0, np.cumsum(weights[order]))

    ax = canvas.axes(ax, 5.2, 4.2, names)
    canvas.time_axis(ax, panel.times[first : last + 1], occasion_name(panel))
    shapes: list[list[Floats]] = [[] for _ in range(len(names) + 1)]
    for at, column in enumerate(distinct.T):
        cuts = np.flatnonzero(np.diff(column, prepend=-1, append=-1))
        boxes = _boxes(at - 0.5, at + 0.5, edges[cuts[:-1]], edges[cuts[1:]])
        for number, found in enumerate(shapes):
            found.append(boxes[column[cuts[:-1]] == number])
    _areas(ax, [np.concatenate(found) for found in shapes[1:]], names)
    ax.set(xlim=(-0.5, distinct.shape[1] - 0.5), ylim=(edges[-1], 0), ylabel="Subjects")
    own = decoded.iloc[:, 3:].to_numpy()[np.arange(len(state)), state.to_numpy() - 1]
    certainty = np.average(own, weights=panel.grid.weights[subject])
    notes = [
        *extract.group_names(result, chosen),
        f"{len(distinct):,} path{'s' * (len(distinct) > 1)}",
        f"states' mean probability {certainty:.2f}",
    ]
    canvas.title(
        ax, "Most probable paths" if method == "viterbi" else "Most probable states", notes
    )
    return ax


def _order(distinct: Ints, sort: str) -> Ints:
    keys = list(distinct.T if sort == "end" else distinct.T[::-1])
    if sort == "mean":
        keys.append(distinct.sum(axis=1) / (distinct > 0).sum(axis=1))
    return np.lexsort(keys)


def classes(
    result: Result,
    *,
    panel: Panel | None = None,
    time: Label = None,
    class_labels: Labels = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each cluster's class probabilities, as a bar; the legend has the classes' estimated shares.

    Without a cluster column there is a bar for each subject, as high as the subject's weight.

    Parameters
    ----------
    result
        A `Fit` or a `Posterior` of a model with `Clusters`.
    panel
        As in ``result.classify``.
    time
        The occasion, where classes change. The default is the first, which is the one that the
        estimated shares describe.
    class_labels
        The classes' names: a list, or a dictionary by class number.
    level
        The coverage of the shares' intervals.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    extract.check_result(result)
    table, panel = result.classify(panel), extract.panel_of(result, panel)
    assert result.model.clusters is not None
    names = extract.numbered("class", result.model.clusters.classes, class_labels)
    notes, at_start = [], True
    if result.model.clusters.dynamic:
        times = table.iloc[:, 1]
        time = extract.choose("time", time, times.drop_duplicates())
        table, at_start = table[times == time], time == times.iloc[0]
        notes.append(f"at {occasion_name(panel)} {canvas.spelled(time)}")
    elif time is not None:
        raise ModelError("this model's classes are the same at all times; drop time=")
    if at_start:
        shares = extract.cells(result, extract.figures(result, level), "cluster")
        names = [f"{name}\n{_share(shares.iloc[at])}" for at, name in enumerate(names)]
        notes.append(f"shares with {extract.interval_note(result, level)}")

    p = table.iloc[:, -len(names) :].to_numpy()
    order = np.lexsort([p @ np.arange(len(names)), p.argmax(axis=1)])
    p, ids = p[order], table.iloc[order, 0]
    weights = np.ones(len(p)) if panel.cluster else extract.weights_of(panel, ids)
    edges = np.append(0, np.cumsum(weights))
    named = panel.cluster is not None and len(p) <= _MOST_NAMES
    ticks = [canvas.plain(name, 40) for name in ids] if named else []
    longest, lines = canvas.extent(ticks)
    height = max(3.8, 1.3 + len(ticks) * (0.04 + 0.15 * lines))
    ax = canvas.axes(ax, 4.8 + canvas.CHARACTER * longest, height, names)
    ends, gap = np.cumsum(p, axis=1), 0.08 * named
    top, bottom = edges[:-1] + gap, edges[1:] - gap
    _areas(
        ax, [_boxes(end - x, end, top, bottom) for end, x in zip(ends.T, p.T, strict=True)], names
    )
    if named and canvas.inches(ax)[1] > 0.12 * lines * len(ticks):
        ax.set_yticks(edges[:-1] + 0.5, ticks)
        ax.set_ylabel(canvas.plain(panel.cluster, 40))
    else:
        ax.set_ylabel(
            canvas.plain(f"Clusters ({panel.cluster})" if panel.cluster else "Subjects", 40)
        )
    ax.set(xlim=(0, 1), ylim=(edges[-1], 0), xlabel="Probability of the class, given the responses")
    canvas.title(ax, "Class membership", notes)
    return ax


def _share(row: pd.Series) -> str:
    interval = f" [{row['lower']:.2f}, {row['upper']:.2f}]" if row["lower"] < row["upper"] else ""
    return f"{row['estimate']:.2f}{interval}"


def _boxes(left: ArrayLike, right: ArrayLike, top: ArrayLike, bottom: ArrayLike) -> Floats:
    """Rectangles, with the axes (rectangle, corner, coordinate)."""
    corners = np.broadcast_arrays(left, top, right, top, right, bottom, left, bottom)
    return np.stack(corners, axis=-1).reshape(-1, 4, 2)


def _areas(ax: Axes, shapes: Sequence[Floats], names: Sequence[str]) -> None:
    """One fill for each name, and their legend."""
    handles, many = [], sum(map(len, shapes)) > _MOST_SHAPES
    for boxes, name, style in zip(shapes, names, canvas.styles(len(names)), strict=True):
        look: dict[str, Any] = {"facecolor": style.color, "edgecolor": "white", "linewidth": 0}
        # Smoothed edges would show as pale seams between neighbours.
        area = PolyCollection(list(boxes), hatch=style.hatch or None, antialiased=False, **look)
        area.set(label=canvas.plain(name), rasterized=many)
        ax.add_collection(area)
        handles.append(Patch(hatch=style.hatch, **look))
    ax.grid(False)
    canvas.legend(ax, handles, names)
