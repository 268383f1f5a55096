"""Each group's effects or probabilities, from the lowest to the highest."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayeslm.errors import ModelError
from bayeslm.hints import Label
from bayeslm.plots import canvas, extract
from bayeslm.plots.extract import Labels
from bayeslm.results.base import Result, estimate_of

_FIGURES = ["estimate", "lower", "upper"]
_MOST_RUNS, _MOST_LABELS = 12, 40


def groups(
    result: Result,
    of: str | None = None,
    *,
    column: str | None = None,
    at: Mapping[str, Label] | None = None,
    state_labels: Labels = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The groups of a group term with their intervals, in rising order within each cell.

    A dashed line marks the typical group. The lowest and the highest group are named, or all of
    them if there is one cell and room for that.

    Parameters
    ----------
    result
        A `Fit` or a `Posterior` of a model with a term such as ``(1 | school)``.
    of
        An array of effects in ``params``, by default the first. Or a table, such as
        ``"transition"``, for each group's probabilities at typical covariates.
    column
        The column of the groups, if the model has several.
    at
        Keep to some cells, by their axes: ``{"from_state": 1}``.
    state_labels
        The states' names: a list, or a dictionary by state number.
    level
        The intervals' coverage.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    states = extract.state_names(result, state_labels)
    of, column, rows = _rows(result, of, column, level)
    axes = [str(x) for x in rows if x not in (column, "typical", *_FIGURES)]
    for axis, given in (at or {}).items():
        axis = extract.choose("each key of at", axis, axes)
        rows = rows[rows[axis] == extract.choose(axis, given, rows[axis].drop_duplicates())]
    runs = [run for _, run in rows.groupby(axes, sort=False)] if axes else [rows]
    runs = [run.sort_values("estimate") for run in runs if np.ptp(run["estimate"].to_numpy()) > 0]
    if not 0 < len(runs) <= _MOST_RUNS:
        raise ModelError(
            f"{of!r} has {len(runs)} cells that differ between the groups, and the plot takes 1 to "
            f"{_MOST_RUNS}; choose with at=, by {', '.join(axes) or 'nothing'}"
        )
    ax = canvas.axes(ax, min(4.0 + 1.5 * len(runs), 14.0) + 2 * (len(runs) == 1), 3.9)
    named = len(runs) == 1 and len(runs[0]) <= _MOST_LABELS
    for place, (run, style) in enumerate(zip(runs, canvas.styles(len(runs)), strict=True)):
        x, thin = (
            place + np.linspace(-0.4, 0.4, len(run)),
            min(1.0, 60 / len(run) / len(runs) ** 0.5),
        )
        ax.vlines(
            x, run["lower"], run["upper"], color=style.color, lw=max(1.4 * thin, 0.2), alpha=0.5
        )
        ax.plot(x, run["estimate"], "o", color=style.color, ms=max(4 * thin, 1.2))
        ax.hlines(run["typical"].iloc[0], x[0], x[-1], color=canvas.INK, ls="--", lw=0.9, zorder=3)
        for end, limit, side in () if named else ((0, "lower", "top"), (-1, "upper", "bottom")):
            height = run[limit].fillna(run["estimate"]).iloc[end]
            label, edge = canvas.plain(run[column].iloc[end], 14), "right" if end else "left"
            ax.text(x[end], height, label, fontsize=8, color=canvas.GREY, ha=edge, va=side)
    cells = [_cell(run.iloc[0], axes, states) for run in runs]
    if named:
        ax.set_xticks(x, [canvas.plain(label, 22) for label in runs[0][column]], rotation=90)
    else:
        ax.set_xticks(range(len(runs)), [canvas.plain(cell, 18) for cell in cells])
    ax.margins(y=0.09)
    ax.grid(axis="y", color=canvas.FAINT)
    ax.set_xlabel(canvas.plain(f"{column}, from lowest to highest", 60))
    probability = of in estimate_of(result).structure.probability_names
    quantity = "Probability" if probability else "Rate" if of == "rate" else "Mean"
    ax.set_ylabel("Effect" if of.endswith("_effect") else quantity)
    notes = [*filter(None, cells * named), "dashed: a typical group"]
    canvas.title(
        ax, f"{of} in {len(runs[0]):,} groups", [*notes, extract.interval_note(result, level)]
    )
    return ax


def _rows(
    result: Result, of: str | None, column: str | None, level: float
) -> tuple[str, str, pd.DataFrame]:
    """The array's name, the column, and a row for each group and cell."""
    structure = estimate_of(result).structure
    if not structure.effects:
        raise ModelError("this model has no group effects; add a term such as (1 | school)")
    pairs = [(x.deviation.effect_name, x.deviation.column) for x in structure.effects.slots]
    for table in structure.tables:
        names = [f"response_{item}" for item in table.items] or [table.name]
        names += ["transition"] * (table.timing is not None)
        pairs += [(name, own[0].column) for name in names for own in table.spreads]
    if column is not None:
        column = extract.choose("column", column, structure.effects.levels)
    of = extract.choose("of", of, dict.fromkeys(x for x, y in pairs if column in (None, y)))
    column = column or next(y for x, y in pairs if x == of)
    if of.endswith("_effect"):
        return (
            of,
            column,
            extract.cells(result, extract.figures(result, level), of).assign(typical=0.0),
        )
    labels = structure.effects.levels[column]
    rows = result.probabilities_at({column: labels}, of, level)
    rows["typical"] = np.tile(result.probabilities_at(of=of)["estimate"], len(labels))
    moves = rows["from_state"] != rows["to_state"] if "from_state" in rows else slice(None)
    return of, column, rows[moves]


def _cell(row: pd.Series, axes: list[str], states: list[str]) -> str:
    words = {
        axis: states[int(row[axis]) - 1]
        if axis in ("state", "from_state", "to_state")
        else f"{axis} {canvas.spelled(row[axis])}"
        for axis in axes
    }
    if "from_state" in words:
        words["to_state"] = f"{words.pop('from_state')} → {words['to_state']}"
    return ", ".join(words.values())
