"""The data beside what the posterior would have produced."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from bayeslm.arrays import Floats
from bayeslm.errors import ModelError
from bayeslm.hints import Seed
from bayeslm.plots import canvas, extract
from bayeslm.plots.canvas import spelled
from bayeslm.results.posterior import Posterior

_QUANTITIES = {
    "share": "Share of responses",
    "move": "Share of consecutive pairs",
    "mean": "Mean",
    "sd": "Standard deviation",
    "autocorrelation": "Correlation of consecutive responses",
}
_OUTSIDE = "outside the interval"


def predictive_check(
    posterior: Posterior,
    check: Literal["share", "move", "mean", "sd", "autocorrelation"] | None = None,
    *,
    item: str | None = None,
    draws: int = 200,
    level: float = 0.95,
    seed: Seed = None,
    ax: Axes | None = None,
) -> Axes:
    """One item's observed statistics against those of panels replicated from the posterior.

    An observed value outside its interval has a ring around it.

    Parameters
    ----------
    posterior
        The result of `sample`.
    check
        For a categorical item ``"share"``, its categories' shares by wave, which is the default,
        or ``"move"``, the shares of its wave-to-wave pairs. For a numeric item ``"mean"``, the
        default, ``"sd"`` or ``"autocorrelation"``.
    item
        By default the first that has this check.
    draws, level, seed
        As in ``posterior.predictive_check``.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(posterior, Posterior):
        raise ModelError(
            f"a predictive check needs the draws of sample, not a {type(posterior).__name__}"
        )
    table = posterior.predictive_check(draws, level, seed)
    if item is not None:
        table = table[table["item"] == extract.choose("item", item, table["item"].unique())]
    check = extract.choose("check", check, table["check"].unique())
    table = table[table["check"] == check]
    item = table["item"].iloc[0]
    table = table[table["item"] == item]
    table = table.assign(outside=~table["observed"].between(table["lower"], table["upper"]))
    keys = ["observed", f"replicated: mean and {canvas.percent(level)} interval"]
    keys += [_OUTSIDE] * bool(table["outside"].any())
    if check in ("move", "autocorrelation"):
        ax = _by_pair(ax, table, keys)
        ax.set_xlabel(_QUANTITIES[check] + " (square-root scale)" * (check == "move"))
    else:
        ax = _by_wave(ax, table, keys, extract.time_name(posterior))
        ax.set_ylabel(_QUANTITIES[check])
    note = f"{table['outside'].sum()} of {len(table)} outside the interval"
    canvas.title(ax, f"Predictive check of {item}", [note])
    return ax


def _rings(ax: Axes, x: ArrayLike, y: ArrayLike) -> Line2D:
    return ax.plot(x, y, "o", ms=11, mfc="none", mec="#c2410c", label=_OUTSIDE, zorder=4)[0]


def _by_wave(ax: Axes | None, table: pd.DataFrame, keys: list[str], time_name: str) -> Axes:
    groups = list(table.groupby(table["level"].map(spelled), sort=False))
    levels = [name for name, _ in groups] if table["check"].iloc[0] == "share" else []
    ax = canvas.axes(ax, 5.0, 3.7, [*levels, *keys])
    x = canvas.time_axis(ax, groups[0][1]["time"], time_name)
    handles: list[canvas.Handle] = []
    for (name, rows), style in zip(groups, canvas.styles(len(groups)), strict=True):
        ax.fill_between(x, rows["lower"], rows["upper"], color=style.color, alpha=0.2, lw=0)
        if len(x) == 1:
            ax.vlines(x, rows["lower"], rows["upper"], color=style.color)
        ax.plot(x, rows["mean"], color=style.color, ls=style.line, lw=1.1)
        look: dict[str, Any] = {"color": style.color, "marker": style.marker, "ms": 5}
        label = canvas.plain(name) if levels else "observed"
        ax.plot(x, rows["observed"], ls="", label=label, zorder=3, **look)
        handles += [Line2D([], [], ls=style.line, **look)] * bool(levels)
    place = np.repeat(x, len(groups))[table["outside"]]
    handles += [
        Line2D([], [], color=canvas.GREY, marker="o", ms=5, ls=""),
        (Patch(color=canvas.GREY, alpha=0.2, lw=0), Line2D([], [], color=canvas.GREY, lw=1.1)),
        _rings(ax, place, table["observed"][table["outside"]]),
    ]
    ax.grid(axis="y", color=canvas.FAINT)
    canvas.legend(ax, handles[: len(levels) + len(keys)], [*levels, *keys])
    return ax


def _by_pair(ax: Axes | None, table: pd.DataFrame, keys: list[str]) -> Axes:
    moves = table["check"].iloc[0] == "move"
    pairs = zip(table["from_level"], table["level"], strict=True)
    names = [f"{spelled(a)} → {spelled(b)}" for a, b in pairs] if moves else table["item"]
    ticks = [canvas.plain(name, 40) for name in names]
    longest, lines = canvas.extent(ticks)
    height = max(2.2, 1.3 + len(ticks) * (0.09 + 0.15 * lines))
    ax = canvas.axes(ax, 4.8 + canvas.CHARACTER * longest, height, keys)
    y, color = np.arange(len(table)), "#a9c8e2"
    ax.hlines(y, table["lower"], table["upper"], color=color, lw=7)
    mean = ax.plot(table["mean"], y, "|", color="#2b559b", ms=10)[0]
    handles: list[canvas.Handle] = [
        ax.plot(table["observed"], y, "o", color=canvas.INK, ms=4.5, label="observed")[0],
        (Patch(color=color, lw=0), mean),
        _rings(ax, table["observed"][table["outside"]], y[table["outside"]]),
    ]
    if moves:
        # Staying is so much commoner than moving that a linear axis would hide the moves.
        ax.set_xscale("function", functions=(_signed_root, _signed_square))
        highest = table[["observed", "upper"]].to_numpy().max()
        marks = [x for x in (0, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 1) if x <= 1.1 * highest]
        ax.set_xticks(marks, [f"{x:g}" for x in marks])
        ax.set_xlim(-0.001 * highest, 1.1 * highest)
    ax.set_yticks(y, ticks)
    ax.set_ylim(len(y) - 0.5, -0.5)
    ax.grid(axis="x", color=canvas.FAINT)
    canvas.legend(ax, handles[: len(keys)], keys)
    return ax


def _signed_root(x: Floats) -> Floats:
    return np.sign(x) * np.sqrt(np.abs(x))


def _signed_square(x: Floats) -> Floats:
    return x * np.abs(x)
