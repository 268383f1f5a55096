"""The observed groups of a panel's subjects, for the parts that are ``by`` some column."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeslm.arrays import Bools, Ints
from bayeslm.data.labels import as_levels, factorize, match_levels, show, show_all
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError
from bayeslm.hints import Group
from bayeslm.limits import check_limit


def subject_groups(panel: Panel, column: str) -> tuple[Ints, pd.Index]:
    """Each subject's place among a column's sorted values, or -1 if it has none; and those."""
    codes, labels = factorize(panel.column(column), any_categorical=True)
    first = panel.grid.offsets[:-1]
    highest = np.maximum.reduceat(codes, first)
    lowest = np.minimum.reduceat(np.where(codes < 0, len(labels), codes), first)
    for at in np.flatnonzero(lowest < highest)[:1]:
        raise DataError(
            f"the group {column!r} changes within subject {show(panel.ids[at])} "
            f"({show_all(as_levels(labels[[lowest[at], highest[at]]]))}); give each subject one "
            "group, or put the column in a formula"
        )
    return highest, labels


def learn_groups(panel: Panel, column: str, subjects: Ints) -> pd.Index:
    """The groups that some ``subjects`` are in."""
    codes, labels = subject_groups(panel, column)
    used = np.unique(codes[subjects])
    if not len(used := used[used >= 0]):
        raise DataError(f"the group {column!r} is missing for every subject; fill it in")
    check_limit("observed groups", len(used), f"merge some values of {column!r}")
    return pd.Index(as_levels(labels[used]))


class Memberships:
    """Where each subject is among the ``groups`` of each column."""

    def __init__(self, panel: Panel, groups: Mapping[str, pd.Index]) -> None:
        self.panel, self.groups = panel, groups
        self._own = {column: subject_groups(panel, column) for column in groups}
        self._places = {
            column: np.append(match_levels(labels, groups[column].tolist()), -1)[codes]
            for column, (codes, labels) in self._own.items()
        }

    def at(self, column: str | None, cells: Ints) -> Ints:
        """The group of the subject of each cell; 0 for a part that has no groups."""
        if column is None:
            return np.zeros(len(cells), dtype=int)
        subjects = self.panel.grid.subject_of(cells)
        places = self._places[column][subjects]
        for subject in subjects[places < 0][:1]:
            (codes, labels), who = self._own[column], f"subject {show(self.panel.ids[subject])}"
            if codes[subject] < 0:
                raise DataError(
                    f"the group {column!r} is missing for {who}; fill it in, or remove the subject"
                )
            raise DataError(
                f"{who} has {show(labels[codes[subject]])} in {column!r}, which is not among the "
                f"fitted groups ({show_all(self.groups[column])}); recode it, or fit to data "
                "that has it"
            )
        return places

    def among(self, chosen: Mapping[str, int], cells: Ints) -> Bools:
        """Whether the subject of each cell is in all the ``chosen`` groups."""
        inside = np.ones(len(cells), dtype=bool)
        for column, place in chosen.items():
            inside &= self.at(column, cells) == place
        if not inside.any():
            raise DataError("no subject of this panel is in that group; choose another")
        return inside


def chosen_groups(groups: Mapping[str, pd.Index], group: Group) -> dict[str, int]:
    """The place of a user's ``group`` in each column that it names, or whose label it is."""
    if group is None:
        return {}
    if not groups:
        raise ModelError("no part of this model has groups; drop group=, or fit with by=")
    wanted = dict(group) if isinstance(group, Mapping) else dict.fromkeys(groups, group)
    places = {
        column: int(match_levels([label], groups[column].tolist())[0]) if column in groups else -1
        for column, label in wanted.items()
    }
    found = {column: at for column, at in places.items() if at >= 0}
    if not found or (isinstance(group, Mapping) and found != places):
        known = "; ".join(f"{column!r} has {show_all(x)}" for column, x in groups.items())
        raise ModelError(f"there is no group {show(group)}: {known}")
    return found
