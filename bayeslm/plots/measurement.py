"""What the states mean: the responses to expect in each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayeslm.errors import ModelError
from bayeslm.hints import Group, Label
from bayeslm.model.description import formula_notes, known_items
from bayeslm.plots import canvas, extract, series
from bayeslm.plots.canvas import spelled
from bayeslm.plots.extract import Labels
from bayeslm.results.base import Result, estimate_of

#: With more categories than this, responses that vary by time are shown at one occasion.
_MOST_CATEGORIES = 30


def responses(
    result: Result,
    items: str | Sequence[str] | None = None,
    *,
    time: Label = None,
    group: Group = None,
    standardize: bool | None = None,
    state_labels: Labels = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each state's profile: response probabilities, or the means of numeric items.

    A binary item is shown by its second category alone, unless it is the only point to show.

    Parameters
    ----------
    result
        A `Fit` or a `Posterior`.
    items
        The items to show, all categorical or all numeric. By default, all those of the same kind
        as the model's first.
    time
        One occasion, where responses vary by time. By default all are shown, or each item's first
        if that would make more than 30 categories.
    group
        One group, where responses are ``by`` a column; the first by default.
    standardize
        Show numeric items in standard deviations from the sample mean. By default this is done
        when there are several, since their units may differ.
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
    chosen, categorical, notes = _items(result, items)
    if standardize and categorical:
        raise ModelError("standardize is for numeric items, and these are categorical")
    summary = extract.figures(result, level)
    tables, phrases = zip(*(_item_cells(result, summary, x, group) for x in chosen), strict=True)
    table = pd.concat(tables, ignore_index=True)
    notes += dict.fromkeys(phrase for own in phrases for phrase in own)
    if (short := table[~table["implied"]]).shape[0] > len(names):
        table = short
    table = _at_time(result, table, time, notes)

    quantity = "Probability" if categorical else "Mean"
    if not categorical and (len(chosen) > 1 if standardize is None else standardize):
        table, quantity = _standardized(result, table), "Mean, in standard deviations"
    shown = table[table["state"] == 1]
    labels, joined, axis_name = _categories(shown, extract.time_name(result))
    if categorical and shown["level"].nunique() == 1:
        subject = chosen[0] if shown["item"].nunique() == 1 else "response"
        quantity = f"Probability of {subject} = {shown['level'].iloc[0]}"
    drawn = [
        series.Series.of(name, style, table[table["state"] == at + 1])
        for at, (name, style) in enumerate(zip(names, canvas.styles(len(names)), strict=True))
    ]
    ax = series.points(
        ax,
        labels,
        drawn,
        quantity,
        joined=joined,
        category_name=axis_name,
        limits=series.UNIT if categorical else None,
    )
    series.legend(ax, drawn)
    families = (f for f in result.model.measurement if set(f._responses()) & set(chosen))
    notes += formula_notes(family.formula for family in families)
    canvas.title(ax, "Responses by state", [*notes, extract.interval_note(result, level)])
    return ax


def _items(result: Result, items: str | Sequence[str] | None) -> tuple[list[str], bool, list[str]]:
    """The items to show, whether they are categorical, and a note of any left out."""
    kinds = {item: f.categorical for f in result.model.measurement for item in f._responses()}
    if items is None:
        kinds = {x: kind for x, kind in kinds.items() if x not in known_items(result.model)}
        answers = (f for f in result.model.measurement if not (f.about_missing or f.tells_state))
        if (kind := next((f.categorical for f in answers), None)) is None:
            raise ModelError("the states are known, so there are no response profiles to draw")
        chosen = [item for item in kinds if kinds[item] == kind]
        note = f"{'categorical' if kind else 'numeric'} items only"
        return chosen, kind, [note] * (len(chosen) < len(kinds))
    given = [items] if isinstance(items, str) else dict.fromkeys(items)
    chosen = [extract.choose("items", item, kinds) for item in given]
    if len({kinds[item] for item in chosen}) != 1:
        raise ModelError(
            "probabilities and means do not share an axis; give items that are all categorical or "
            "all numeric"
        )
    return chosen, kinds[chosen[0]], []


def _item_cells(
    result: Result, summary: pd.DataFrame, item: str, group: Group
) -> tuple[pd.DataFrame, list[str]]:
    """An item's estimates by ``state``, ``level`` and ``time``, with None for an axis it lacks."""
    name = f"response_{item}"
    table, notes = extract.one_group(result, extract.cells(result, summary, name), name, group)
    dims = result.params[name].dims[len(notes) :]
    found = table[["state", "estimate", "lower", "upper"]].assign(
        item=item, level=None, time=None, rank=0, implied=False, binary=False
    )
    if dims[0] != "state":
        found["time"] = table[dims[0]].map(spelled)
    if dims[-1] != "state":
        rank, levels = pd.factorize(table[dims[-1]])
        binary = len(levels) == 2
        found = found.assign(
            level=table[dims[-1]].map(spelled),
            rank=rank,
            binary=binary,
            implied=binary & (rank == 0),
        )
    return found.sort_values("rank", kind="stable"), notes


def _at_time(result: Result, table: pd.DataFrame, time: Label, notes: list[str]) -> pd.DataFrame:
    timed, name = table["time"].notna(), extract.time_name(result)
    if time is not None:
        if not timed.any():
            raise ModelError("these responses are the same at all times; drop time=")
        at = extract.choose("time", time, table["time"].dropna().unique())
    elif timed.any() and len(table) > _MOST_CATEGORIES * result.model.states:
        at = table.groupby("item")["time"].transform("first")
    else:
        return table
    table = table[~timed | (table["time"] == at)]
    times = table["time"].dropna().unique()
    notes.append(f"at {name} {times[0]}" if len(times) == 1 else f"at each item's first {name}")
    return table.assign(time=None)


def _standardized(result: Result, table: pd.DataFrame) -> pd.DataFrame:
    # These are the weighted moments of the fitted responses, kept even when the data are not.
    margins = estimate_of(result).structure.schema.margins
    mean, deviation = np.array([margins[item][:2] for item in table["item"]]).T
    columns = ("estimate", "lower", "upper")
    return table.assign(**{name: (table[name] - mean) / deviation for name in columns})


def _categories(shown: pd.DataFrame, time_name: str) -> tuple[list[str], list[str], str]:
    """Each category's label, which ones lines join, and the name of their axis."""
    several, timed = shown["item"].nunique() > 1, shown["time"].notna()
    same_level = shown["level"].nunique(dropna=False) == 1
    labels, joined = [], []
    for item, level, time, binary in shown[["item", "level", "time", "binary"]].to_numpy():
        parts = [item] * (several or len(shown) == 1) + [level] * (not same_level)
        label = ": ".join(parts)
        if pd.notna(time):
            label = f"{label}, {time_name} {time}" if label else time
            joined.append(f"{item}\n{level}")
        else:
            joined.append("" if binary or pd.isna(level) else item)
        labels.append(label)
    if several or shown["level"].isna().all():
        return labels, joined, ""
    return labels, joined, time_name if same_level and timed.any() else shown["item"].iloc[0]
