"""Estimates with intervals, drawn as points over categories or as curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayeslm.arrays import Bools, Floats
from bayeslm.hints import Label
from bayeslm.plots import canvas
from bayeslm.plots.canvas import Style

_NO_INTERVAL = "open: no interval"


class Series(NamedTuple):
    """One entry of a legend. The limits are NaN where an estimate has no interval."""

    label: str
    style: Style
    estimate: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, label: str, style: Style, rows: pd.DataFrame) -> Series:
        return cls(label, style, *rows[["estimate", "lower", "upper"]].to_numpy(dtype=float).T)

    @property
    def bare(self) -> Bools:
        """Where there is an estimate without an interval."""
        return np.isfinite(self.estimate) & np.isnan(self.lower + self.upper)


def keys(series: Sequence[Series]) -> list[str]:
    """The texts of the legend."""
    return [one.label for one in series] + [_NO_INTERVAL] * any(one.bare.any() for one in series)


def legend(ax: Axes, series: Sequence[Series], heading: str = "", lines: bool = True) -> None:
    handles = [
        Line2D([], [], color=color, marker=marker, ms=5, ls=line if lines else "")
        for color, marker, line, _ in (one.style for one in series)
    ]
    labels = keys(series)
    handles.append(Line2D([], [], color=canvas.GREY, marker="o", ms=5, mfc="white", ls=""))
    canvas.legend(ax, handles[: len(labels)], labels, heading)


def _markers(ax: Axes, one: Series, x: Floats, y: Floats, every: int = 1) -> None:
    look: dict[str, Any] = {"color": one.style.color, "marker": one.style.marker, "ms": 5, "ls": ""}
    ax.plot(x, y, label=canvas.plain(one.label), markevery=every, zorder=3, **look)
    bare = one.bare & (np.arange(len(x)) % every == 0)
    if bare.any():
        ax.plot(x[bare], y[bare], mfc="white", zorder=4, **look)


def curves(ax: Axes, x: Floats, series: Sequence[Series], seen: Sequence[Floats] = ()) -> None:
    """A line and a band for each series. Its markers are on the line, or at what was ``seen``."""
    for at, one in enumerate(series):
        ax.fill_between(x, one.lower, one.upper, color=one.style.color, alpha=0.18, lw=0)
        if len(x) == 1:
            ax.vlines(x, one.lower, one.upper, color=one.style.color)
        ax.plot(x, one.estimate, color=one.style.color, ls=one.style.line, lw=1.6)
        every = 1 if len(x) <= 15 or seen else len(x) // 8
        _markers(ax, one, x, seen[at] if seen else one.estimate, every)
    ax.grid(axis="y", color=canvas.FAINT)


def points(
    ax: Axes | None,
    categories: Sequence[str],
    series: Sequence[Series],
    quantity: str,
    *,
    joined: Sequence[Label] | None = None,
    category_name: str = "",
    rows: bool = False,
    limits: tuple[float, float] | None = None,
) -> Axes:
    """Each series' estimate and interval in each category.

    Categories are columns while their labels fit side by side, and otherwise, or with ``rows``,
    rows. Lines join neighbouring categories that have the same value in ``joined``.
    """
    count, texts = len(categories), [canvas.plain(label, 14) for label in categories]
    longest, lines = canvas.extent(texts)
    column = max(canvas.CHARACTER * (longest + 1.5), 0.08 * len(series))
    room = 0.85 * canvas.inches(ax)[0] if isinstance(ax, Axes) else 7.5
    rows = rows or lines > 3 or count * column > room
    if rows:
        texts = [canvas.plain(label, 50) for label in categories]
        longest, lines = canvas.extent(texts)
        row = max(0.07 + 0.15 * lines, 0.06 + 0.075 * len(series))
        size = 4.8 + canvas.CHARACTER * longest, max(2.6, 1.3 + count * row)
    else:
        size = max(4.8, 1.0 + count * column), 3.5 + 0.15 * lines
    ax = canvas.axes(ax, *size, keys(series))

    step = min(0.12 if joined is not None else 0.22, 0.75 / len(series))
    groups = np.array([] if joined is None else joined)
    runs = np.split(np.arange(len(groups)), np.flatnonzero(groups[1:] != groups[:-1]) + 1)
    for at, one in enumerate(series):
        place = np.arange(count) + step * (at - (len(series) - 1) / 2)
        x, y = (one.estimate, place) if rows else (place, one.estimate)
        for run in (run for run in runs if len(run) > 1):
            ax.plot(x[run], y[run], color=one.style.color, ls=one.style.line, lw=1.1, alpha=0.8)
        bars = ax.hlines if rows else ax.vlines
        bars(place, one.lower, one.upper, color=one.style.color, lw=1.4)
        _markers(ax, one, x, y)

    across, along = (ax.yaxis, ax.xaxis) if rows else (ax.xaxis, ax.yaxis)
    across.set_ticks(np.arange(count), texts)
    across.set_label_text(canvas.plain(category_name, 40))
    along.set_label_text(canvas.plain(quantity, 40))
    along.grid(color=canvas.FAINT)
    if rows:
        for at in range(0, count, 2):
            ax.axhspan(at - 0.5, at + 0.5, color="#f5f5f5", lw=0, zorder=0)
        ax.set(ylim=(count - 0.5, -0.5), xlim=limits)
    else:
        ax.set(xlim=(-0.5, count - 0.5), ylim=limits)
    return ax


#: The limits of an axis of probabilities, with room for markers at 0 and 1.
UNIT = (-0.03, 1.03)
