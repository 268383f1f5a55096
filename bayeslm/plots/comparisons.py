"""Several fits in one plot: candidates' criteria, and estimators side by side."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.axes import Axes

from bayeslm.analysis.criteria import RULES
from bayeslm.errors import ModelError, suggest
from bayeslm.hints import Criterion
from bayeslm.plots import canvas, extract, series
from bayeslm.plots.extract import Labels
from bayeslm.results.base import Result

if TYPE_CHECKING:
    from bayeslm.analysis.selection import Selection

_HEADINGS = {"log_evidence": "Log evidence (higher is better)", "elpd": "ELPD (higher is better)"}
_METHODS = {"ml": "ML", "map": "MAP", "posterior": "Posterior"}
_STATE_AXES = ("state", "from_state", "to_state", "previous_state", "state_above")
#: By default, no further table is added to a plot that it would take above this many rows.
_MOST_ROWS = 40


def selection(
    selection: Selection,
    *,
    criteria: Criterion | Sequence[Criterion] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The criteria against the number of states, with a ring around each one's best.

    Parameters
    ----------
    selection
        The result of `select`.
    criteria
        Some of ``"bic"``, ``"aic"`` and ``"sabic"``. By default all three; or, where numbers of
        classes were tried too, the selection's own criterion, with a line for each number. A choice
        by ``"evidence"`` or ``"loo"`` shows that alone.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not hasattr(selection, "criterion"):
        raise ModelError(f"this plot takes the result of select, not {type(selection).__name__}")
    table = selection.table.sort_values("states")
    by_class = "classes" in table
    own = RULES[selection.criterion]
    usual = [name for name, rule in RULES.items() if not rule.bayesian]
    criteria = criteria or ([selection.criterion] if by_class or own.bayesian else usual)
    given = [criteria] if isinstance(criteria, str) else criteria
    known = [name for name, rule in RULES.items() if rule.column in table]
    chosen = [RULES[extract.choose("criteria", name, known)] for name in given]
    if len({rule.bayesian for rule in chosen}) > 1:
        raise ModelError(
            f"{own.title} is on another scale than the others; give it alone in criteria"
        )
    groups = list(table.groupby("classes")) if by_class else [(None, table)]
    lines = {
        rule.title.removeprefix("the ") + (f", {_count(m, 'class', 'es')}" if m else ""): (
            rows["states"],
            rows[rule.column],
        )
        for rule in chosen
        for m, rows in groups
    }
    end = "highest" if chosen[0].bayesian else "lowest"
    ax = canvas.axes(ax, 5.0, 3.6, [*lines, end])
    handles = [
        ax.plot(*xy, color=style.color, marker=style.marker, ms=5, ls=style.line, label=label)[0]
        for (label, xy), style in zip(lines.items(), canvas.styles(len(lines)), strict=True)
    ]
    tops = [table[["states", rule.column]].iloc[rule.best(table)].tolist() for rule in chosen]
    ring: dict[str, Any] = {"ms": 12, "mfc": "none", "mec": canvas.INK, "label": end}
    handles += ax.plot(*zip(*tops, strict=True), "o", **ring)
    ax.set_xticks(table["states"].unique())
    heading = _HEADINGS.get(chosen[0].column, "Criterion (lower is better)")
    ax.set(xlabel="Number of states", ylabel=heading)
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    ax.margins(0.07)
    ax.grid(axis="y", color=canvas.FAINT)
    canvas.legend(ax, handles, [*lines, end])
    best = table.iloc[own.best(table)]
    choice = _count(best["states"], "state", "s")
    if by_class:
        choice += f" and {_count(best['classes'], 'class', 'es')}"
    if "probability" in table:
        choice += f", with probability {best['probability']:.2f}"
    canvas.title(ax, "Model selection", [f"{own.title} chooses {choice}"])
    return ax


def _count(number: float, noun: str, ending: str) -> str:
    return f"{int(number)} {noun}{ending * int(number != 1)}"


def estimates(
    *results: Result,
    parameters: str | Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    state_labels: Labels = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The estimates and intervals of one or more results, a row for each parameter.

    Parameters
    ----------
    *results
        Results of `fit_ml`, `fit_map` or `sample`. A posterior is shown by its means.
    parameters
        Names in ``params``, such as ``"transition_coef"``, or rows of ``summary()``, such as
        ``"transition[1, 2]"``. By default the initial, transition and response probabilities, as
        far as they fit in 40 rows. Numbers that every model fixes are left out.
    labels
        The results' names in the legend; their methods by default.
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
    if not results:
        raise ModelError("estimates needs at least one result")
    for result in results:
        extract.check_result(result)
    names = _result_names(results, labels)
    tables = [result.summary(level).rename(columns={"mean": "estimate"}) for result in results]
    free = pd.concat([t[t["lower"] != t["upper"]] for t in tables]).index.unique()
    rows, notes = _rows(results, free, parameters)
    drawn = [
        series.Series.of(name, style, table.reindex(rows))
        for name, style, table in zip(names, canvas.styles(len(names)), tables, strict=True)
    ]
    renamed = _with_states(results, state_labels) if state_labels is not None else {}
    ax = series.points(ax, [renamed.get(row, row) for row in rows], drawn, "Estimate", rows=True)
    if ax.dataLim.x0 < 0 < ax.dataLim.x1:
        ax.axvline(0, color=canvas.GREY, lw=0.8, zorder=1)
    series.legend(ax, drawn, lines=False)
    canvas.title(ax, "Estimates", [*notes, f"{canvas.percent(level)} intervals"])
    return ax


def _result_names(results: Sequence[Result], labels: Sequence[str] | None) -> list[str]:
    if labels is not None:
        if isinstance(labels, str) or len(labels) != len(results):
            raise ModelError(f"labels must be a list of {len(results)} names, not {labels!r}")
        return [canvas.spelled(label) for label in labels]
    names = [_METHODS[result.method] for result in results]
    return [
        name if names.count(name) == 1 else f"{name} {names[: at + 1].count(name)}"
        for at, name in enumerate(names)
    ]


def _rows(
    results: Sequence[Result], free: pd.Index, parameters: str | Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """The labels of the rows to draw, and a note if the default leaves probabilities out."""

    def matching(name: str) -> list[str]:
        return list(free[(free == name) | free.str.startswith(f"{name}[")])

    rows: list[str] = []
    if parameters is not None:
        for name in [parameters] if isinstance(parameters, str) else parameters:
            if not matching(name):
                known = list(dict.fromkeys(label.partition("[")[0] for label in free))
                hint = suggest(name, known) or f" Choose from {', '.join(known)}."
                raise ModelError(f"no result estimates {name!r}.{hint}")
            rows += matching(name)
        if not rows:
            raise ModelError("parameters is empty; give some names, or leave it out")
        return list(dict.fromkeys(rows)), []
    items = [
        item
        for result in results
        for family in result.model.measurement
        if family.categorical
        for item in family._responses()
    ]
    tables = ["initial", "transition", *(f"response_{item}" for item in dict.fromkeys(items))]
    found = [matching(name) for name in tables if matching(name)] or [list(free)]
    for block in found:
        if len(rows) + len(block) <= _MOST_ROWS:
            rows += block
    rows, total = rows or found[0][:_MOST_ROWS], sum(map(len, found))
    return rows, [f"{len(rows)} of {total} probabilities"] * (len(rows) < total)


def _with_states(results: Sequence[Result], state_labels: Labels) -> dict[str, str]:
    """Each row's label, with the states' names in place of their numbers."""
    renamed = {}
    for result in results:
        states = dict(enumerate(extract.state_names(result, state_labels), start=1))
        for name, array in result.params.items():
            axes = [
                [
                    (text, states.get(value, "none") if dim in _STATE_AXES else text)
                    for value, text in zip(
                        array.indexes[dim], array.indexes[dim].astype(str), strict=True
                    )
                ]
                for dim in array.dims
            ]
            for cell in product(*axes):
                old, new = (", ".join(pair[side] for pair in cell) for side in (0, 1))
                renamed[f"{name}[{old}]"] = f"{name}[{new}]"
    return renamed
