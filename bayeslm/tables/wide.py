"""Reported arrays as data frames: long, and with a column for each state."""

from __future__ import annotations

from collections.abc import Iterable
from typing import get_args

import numpy as np
import pandas as pd

from bayeslm.errors import ModelError
from bayeslm.estimates.base import Estimate
from bayeslm.hints import Figure
from bayeslm.model.description import known_items
from bayeslm.parameters.relabelling import is_period


def figures(estimate: Estimate, level: float) -> pd.DataFrame:
    """Every cell, also those that the summary leaves out, with a fit's columns."""
    cells = estimate.cells
    table = estimate.summary(level).rename(columns={"mean": "estimate", "sd": "se"})
    table = table.assign(note=table.get("note", ""))
    table = table.reindex(cells.labels(), columns=["estimate", "se", "lower", "upper", "note"])
    value, fixed = np.where(cells.void, np.nan, estimate.values), cells.fixed & ~cells.void
    ends = {x: np.where(fixed, value, table[x]) for x in ("lower", "upper")}
    note = np.select([cells.void, fixed], ["unreachable", "fixed"], table["note"].fillna(""))
    return table.assign(estimate=value, se=np.where(fixed, 0.0, table["se"]), note=note, **ends)


def long(estimate: Estimate, table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The rows of one array in a ``table`` of all the cells, indexed by the array's axes."""
    array, rows = estimate.params[name], table[estimate.cells.names == name]
    axes = [array[dim].values for dim in array.dims]
    return rows.set_axis(pd.MultiIndex.from_product(axes, names=array.dims))


def by_state(estimate: Estimate, cells: pd.Series, name: str, prefix: str) -> pd.DataFrame:
    """An array with its last axis over states, or over classes, in columns."""
    rows = long(estimate, cells.to_frame("cell"), name)["cell"]
    axis = next(x for x in ("to_state", "state", "cluster_class") if x in rows.index.names)
    place, keys = rows.index.get_level_values(axis), rows.index.to_frame(index=False)
    columns = {f"{prefix}{at}": rows[place == at].to_numpy() for at in place.unique()}
    keys = keys[place == place[0]].drop(columns=axis).reset_index(drop=True)
    return pd.concat([keys, pd.DataFrame(columns)], axis=1)


def chosen(estimate: Estimate, figure: Figure, level: float) -> pd.Series:
    if figure not in get_args(Figure):
        raise ModelError(f"figure must be one of {', '.join(get_args(Figure))}, not {figure!r}")
    return figures(estimate, level)[figure]


def modelled(estimate: Estimate) -> list[str]:
    """The responses that have profiles."""
    items = (item for table in estimate.structure.tables for item in table.items)
    return [item for item in items if item not in known_items(estimate.model)]


def responses(
    estimate: Estimate, cells: pd.Series, items: Iterable[str], prefix: str
) -> pd.DataFrame:
    """A binary item has only the row of its second category."""
    pieces, groups = [], estimate.structure.schema.groups
    for item in items:
        table = by_state(estimate, cells, f"response_{item}", prefix)
        keys = list(table.columns[: -estimate.model.states])
        if len(estimate.structure.schema.levels.get(item, ())) == 2:
            table = table[1::2]
        names = {x: "time" if is_period(x) else "level" for x in keys if x not in groups}
        table = table.astype(dict.fromkeys(keys, object))
        table = table.rename(columns={x: f"{x}_label" for x in groups if x in _KEYS} | names)
        pieces.append(table.assign(item=item))
    if not pieces:
        raise ModelError("the states are known, so there are no response profiles")
    table, states = pd.concat(pieces, ignore_index=True), pieces[0].columns[:-1]
    values = list(states[-estimate.model.states :])
    first = [x for x in table if x not in (*_KEYS, *values)]
    return table[[*first, *(x for x in _KEYS if x in table), *values]].infer_objects()


_KEYS = ("item", "time", "level")
