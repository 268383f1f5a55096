"""Transition probabilities against a covariate."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayeslm.errors import ModelError
from bayeslm.estimates.settings import inputs_of
from bayeslm.hints import Group, Label
from bayeslm.model.description import max_lag
from bayeslm.model.intervals import is_continuous, read_at
from bayeslm.plots import canvas, extract, series
from bayeslm.plots.extract import Labels
from bayeslm.results.base import Result, estimate_of

_GRID = 41


def covariate_effects(
    result: Result,
    covariate: str,
    *,
    values: Iterable[Label] | None = None,
    at: Mapping[str, Label] | None = None,
    from_state: int | None = None,
    to_state: int | None = None,
    period: Label = None,
    cluster_class: int | None = None,
    previous_state: int | None = None,
    group: Group = None,
    state_labels: Labels = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Transition probabilities as curves over a numeric covariate, or points over a factor.

    By default it shows every possible move between up to three states, and with more states the
    probabilities of staying. Under `Rates` it shows the rates, and by default all of them.

    Parameters
    ----------
    result
        A `Fit` or a `Posterior` of a model whose `Transition` has a formula.
    covariate
        A column in that formula, or a lag as it is written there: ``"lag(y)"``.
    values
        Where to evaluate it. By default a factor's levels, or the middle 98% of a number's values.
    at
        One value for each of some other covariates. The rest are held at their mean, and factors
        at their most common level.
    from_state, to_state
        Show the probabilities out of this state, or into it, or with both that one move.
    period, cluster_class, previous_state, group
        Which matrix, as in `transition_heatmap`.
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
    names = extract.state_names(result, state_labels)
    if not result.model.transition.formula or len(names) == 1:
        raise ModelError(
            "this model's transitions have no covariates; fit two or more states with "
            "Transition(formula=...)"
        )
    inputs = inputs_of(estimate_of(result).structure.schema.terms["transition"])
    covariate, held = extract.choose("covariate", covariate, inputs), dict(at or {})
    if covariate in held or any(np.asarray(value).ndim for value in held.values()):
        raise ModelError(f"at takes one value for each covariate other than {covariate!r}")
    column, lag, factor = inputs[covariate]
    grid = _observed(result, column, lag, factor) if values is None else list(values)
    if not grid:
        raise ModelError("values is empty; give some, or leave it out")
    factor = factor or len(grid) <= 2 or pd.Series(grid).dtype.kind not in "iuf"
    if not factor:
        cast(list[float], grid).sort()

    rates = is_continuous(result.model)
    of, quantity = ("rate", "Rate") if rates else ("transition", "Probability")
    table = result.probabilities_at({covariate: grid, **held}, of, level)
    table = table[table["from_state"] != table["to_state"]] if rates else table
    table, notes = extract.one_matrix(
        result, table, names, period, cluster_class, previous_state, group
    )
    drawn, heading = _moves(table, names, from_state, to_state)
    if factor:
        labels = [canvas.spelled(value) for value in grid]
        ax = series.points(ax, labels, drawn, quantity, category_name=covariate)
    else:
        ax = canvas.axes(ax, 5.0, 3.8, [heading, *series.keys(drawn)])
        series.curves(ax, np.array(grid, dtype=float), drawn)
        ax.set(xlabel=canvas.plain(covariate, 50), ylabel=quantity)
    series.legend(ax, drawn, heading, lines=not factor)
    notes += [f"{name} = {canvas.spelled(value)}" for name, value in held.items()]
    if len(inputs) > len(held) + 1:
        notes.append("other covariates at typical values")
    notes.append(extract.interval_note(result, level))
    canvas.title(ax, f"Transitions by {covariate}", notes)
    return ax


def _observed(result: Result, name: str, lag: int, factor: bool) -> list[Label]:
    """Values that span those at which the panel's moves were made."""
    panel = extract.panel_of(result)
    cells = np.flatnonzero(panel.grid.occasion > max_lag(result.model))
    cells = read_at(result.model, panel, "transition", cells[~np.isin(cells, panel.grid.offsets)])
    column = panel.column(name, cells, lag=lag)
    known = column.notna().to_numpy()
    distinct = column[known].drop_duplicates().sort_values()
    if factor or distinct.dtype.kind not in "iuf" or len(distinct) <= 2:
        return list(distinct)
    weights = panel.grid.weights[panel.grid.subject_of(cells[known])]
    numbers = column[known].to_numpy(dtype=float)
    low, high = np.quantile(numbers, [0.01, 0.99], weights=weights, method="inverted_cdf")
    return list(
        np.linspace(*((low, high) if low < high else (numbers.min(), numbers.max())), _GRID)
    )


def _moves(
    table: pd.DataFrame, names: list[str], from_state: int | None, to_state: int | None
) -> tuple[list[series.Series], str]:
    """The chosen moves that the model allows, and the heading of their legend."""
    states = range(1, len(names) + 1)
    origins = states if from_state is None else [extract.choose("from_state", from_state, states)]
    ends = states if to_state is None else [extract.choose("to_state", to_state, states)]
    rows = {
        move: found
        for move, found in table.groupby(["from_state", "to_state"])
        if move[0] in origins and move[1] in ends and found["estimate"].any()
    }
    if from_state is not None:
        heading, shown = f"From {names[origins[0] - 1]} to", {move: move[1] for move in rows}
    elif to_state is not None:
        heading, shown = f"To {names[ends[0] - 1]} from", {move: move[0] for move in rows}
    elif (moves := [x for x in rows if x[0] != x[1]]) and (len(names) <= 3 or moves == [*rows]):
        # An arrow's colour is its origin's, as in the diagram; the rest tells the moves apart.
        styles = canvas.styles(len(names))
        return [
            series.Series.of(
                f"{names[u - 1]} → {names[v - 1]}",
                style._replace(color=styles[u - 1].color),
                rows[u, v],
            )
            for (u, v), style in zip(moves, canvas.styles(len(moves)), strict=True)
        ], ""
    else:
        heading, shown = "Staying in", {(u, v): u for u, v in rows if u == v}
    if not shown:
        raise ModelError("the model allows no such move; choose another from_state or to_state")
    styles = canvas.styles(len(names))
    return [
        series.Series.of(names[state - 1], styles[state - 1], rows[move])
        for move, state in shown.items()
    ], heading
