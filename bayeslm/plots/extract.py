"""From a result to the labelled numbers that a plot draws."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.arrays import Floats
from bayeslm.chains.base import traits
from bayeslm.chains.nested import Nested
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError, suggest
from bayeslm.hints import Group, Label
from bayeslm.model.groups import chosen_groups
from bayeslm.plots.canvas import percent, spelled
from bayeslm.results.base import Result, estimate_of
from bayeslm.tables import wide

T = TypeVar("T")
#: Names in order, or by number for some of them.
Labels = Sequence[str] | Mapping[int, str] | None


def check_result(result: object) -> None:
    if not isinstance(result, Result):
        raise ModelError(
            f"this plot takes a result of fit_ml, fit_map or sample, not {type(result).__name__}"
        )


def panel_of(result: Result, panel: Panel | None = None) -> Panel:
    found = result.panel if panel is None else panel
    if found is None:
        raise DataError(
            "this result was saved without its data; give it the panel: load(path, panel)"
        )
    return found


def time_name(result: Result) -> str:
    """What the occasions are called."""
    estimate = estimate_of(result)
    return "visit" if estimate.structure.schema.visits else str(estimate.roles["time"])


def units(result: Result) -> str:
    """Those of the spans of time under `Rates`."""
    estimate = estimate_of(result)
    return "Years" if estimate.structure.schema.dial.in_years else str(estimate.roles["time"])


def numbered(noun: str, count: int, labels: Labels) -> list[str]:
    """The names of states or classes: the user's, or else such as "State 1"."""
    names = {at: f"{noun.capitalize()} {at}" for at in range(1, count + 1)}
    if isinstance(labels, Mapping):
        if not set(labels) <= set(names):
            raise ModelError(f"the keys of {noun}_labels must be numbers from 1 to {count}")
        return [spelled(label) for label in (names | dict(labels)).values()]
    if labels is None:
        return list(names.values())
    if isinstance(labels, str) or not isinstance(labels, Iterable) or len(labels) != count:
        raise ModelError(f"{noun}_labels must be a list of {count} names, not {labels!r}")
    return [spelled(label) for label in labels]


def state_names(result: Result, labels: Labels) -> list[str]:
    check_result(result)
    return numbered("state", result.model.states, labels)


def choose(argument: str, given: object, options: Iterable[T]) -> T:
    """The option that ``given`` is or spells; the first if it is None."""
    options = list(options)
    for option in options:
        if given is None or spelled(option) == spelled(given):
            return option
    texts = [spelled(option) for option in options]
    listed = ", ".join(texts[:20]) + ", ..." * (len(texts) > 20)
    hint = suggest(given, texts) if isinstance(given, str) else ""
    raise ModelError(f"{argument} must be one of {listed}, not {given!r}.{hint}")


def interval_note(result: Result, level: float) -> str:
    return f"{percent(level)} {'credible ' * (result.method == 'posterior')}intervals"


def figures(result: Result, level: float) -> pd.DataFrame:
    return wide.figures(estimate_of(result), level)[["estimate", "lower", "upper"]]


def cells(result: Result, every: pd.DataFrame, name: str) -> pd.DataFrame:
    """One table of ``params`` in long form: its axes, and its rows of the `figures`."""
    return wide.long(estimate_of(result), every, name).reset_index()


def group_names(result: Result, chosen: Mapping[str, int]) -> list[str]:
    groups = estimate_of(result).structure.schema.groups
    return [f"{column} = {spelled(groups[column][at])}" for column, at in chosen.items()]


def groups_in(result: Result, group: Group) -> dict[str, int]:
    return chosen_groups(estimate_of(result).structure.schema.groups, group)


def one_group(
    result: Result, table: pd.DataFrame, name: str, group: Group
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of the array ``name`` in one group, by default the first; and a phrase for it."""
    groups, chosen = estimate_of(result).structure.schema.groups, groups_in(result, group)
    column = str(result.params[name].dims[0])
    if column not in groups:
        return table, []
    place = chosen.get(column, 0)
    rows = table[table[column] == groups[column][place]].drop(columns=column)
    return rows, [
        f"{group_names(result, {column: place})[0]} ({place + 1} of {len(groups[column])} groups)"
    ]


def one_matrix(
    result: Result,
    table: pd.DataFrame,
    names: Sequence[str],
    period: Label,
    cluster_class: int | None,
    previous_state: int | None,
    group: Group,
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of one transition matrix, and phrases that say which one it is."""
    wanted = {"period": period, "cluster_class": cluster_class, "previous_state": previous_state}
    table, notes = one_group(result, table, "transition", group)
    for axis, given in wanted.items():
        if axis not in result.params["transition"].dims:
            if given is not None:
                raise ModelError(f"this model's transitions do not vary by {axis}; drop {axis}=")
            continue
        options = list(table[axis].drop_duplicates())
        value = choose(axis, given, options)
        table = table[table[axis] == value]
        if axis == "period":
            place = f"period {options.index(value) + 1} of {len(options)}"
            notes.append(f"{_period(result, spelled(value))} ({place})")
        elif axis == "cluster_class":
            notes.append(f"class {value} of {len(options)}")
        else:
            notes.append(f"previous state: {names[value - 1] if value else 'none (first move)'}")
    return table, notes


def _period(result: Result, label: str) -> str:
    transition = result.model.transition
    if isinstance(transition, Nested):
        return f"moves {label} blocks"
    if traits(transition).by_time:
        return f"moves into {time_name(result)} {label}"
    side, _, time = label.partition(" ")
    return f"moves {'up to' if side == 'to' else side} {estimate_of(result).roles['time']} {time}"


def weights_of(panel: Panel, ids: ArrayLike) -> Floats:
    """The frequency weights of the subjects with these ids."""
    return np.asarray(panel.grid.weights)[panel.ids.get_indexer(ids)]
