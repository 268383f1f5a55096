"""The group that each cell of a panel is in, for the columns of the group terms."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.data.frames import find_column
from bayeslm.data.labels import as_levels, factorize, match_levels, show
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError
from bayeslm.model.effects import Effects, Rows
from bayeslm.sequences.tree import distinct


def is_id(panel: Panel, column: str) -> bool:
    return find_column(panel.frame.columns, column) == panel.id


def _coded(panel: Panel, column: str) -> tuple[Ints, list[object]]:
    """A subject that is only ever in one group is in it at missed waves too."""
    codes, labels = factorize(panel.column(column), any_categorical=True)
    first, lengths = panel.grid.offsets[:-1], np.diff(panel.grid.offsets)
    highest = np.maximum.reduceat(codes, first)
    settled = highest == np.minimum.reduceat(np.where(codes < 0, len(labels), codes), first)
    if panel.fill == "carry" and not settled.all():
        codes, labels = factorize(panel.column(column, carry=True), any_categorical=True)
    else:
        codes = np.where(np.repeat(settled, lengths), np.repeat(highest, lengths), codes)
    return codes, list(as_levels(labels))


def ungrouped(panel: Panel, column: str) -> Bools:
    """The cells that are in none of a column's groups."""
    return _coded(panel, column)[0] < 0


def check_weights(panel: Panel, column: str) -> None:
    weights = panel.grid.weights
    if is_id(panel, column) and (counted := ~np.isin(weights, [0, 1])).any():
        raise DataError(
            f"each subject gets an effect of its own, but subject "
            f"{show(panel.ids[counted.argmax()])} has a weight, and so stands for several; give "
            "each of them its own rows and id"
        )


def learn_pools(panel: Panel, column: str) -> pd.Index:
    """The groups of a column that is to get effects."""
    labels = _coded(panel, column)[1]
    if len(labels) < 2:
        raise DataError(
            f"the group term of {column!r} needs several groups, and that column has "
            f"{len(labels)}; drop the term"
        )
    check_weights(panel, column)
    return pd.Index(labels)


def with_new_groups(panel: Panel, pools: Mapping[str, pd.Index]) -> dict[str, pd.Index]:
    """The groups of each column, followed by those that only this panel has."""
    found = dict(pools)
    for column, known in pools.items():
        labels = _coded(panel, column)[1]
        if new := [labels[at] for at in np.flatnonzero(match_levels(labels, known.tolist()) < 0)]:
            found[column] = pd.Index([*known, *new])
    return found


def private_places(panel: Panel, column: str) -> Ints:
    """At each cell, a number for its subject in its group."""
    codes = _coded(panel, column)[0]
    subject = panel.grid.subject_of(np.arange(len(codes)))
    return np.where(codes < 0, -1, distinct([subject, codes], len(codes))[0])


class Lookup:
    """Finds the ``effects`` that act at a panel's cells."""

    def __init__(self, panel: Panel, effects: Effects) -> None:
        self.panel, self.effects, self._labels = panel, effects, {}
        self._places: dict[str, Ints] = {}
        for column, levels in effects.levels.items():
            codes, labels = self._labels[column] = _coded(panel, column)
            self._places[column] = (
                private_places(panel, column)
                if effects.private
                else np.append(match_levels(labels, levels.tolist()), -1)[codes]
            )

    def known(self, column: str) -> Ints:
        """The group at every cell, or -1."""
        return self._places[column]

    def groups(self, column: str, cells: Ints) -> Ints:
        """Refuses a cell that is in no known group."""
        places, (codes, labels) = self._places[column][cells], self._labels[column]
        for cell in cells[places < 0][:1]:
            where = self.panel.describe_cell(cell)
            if codes[cell] < 0:
                raise DataError(
                    f"the group {column!r} is missing for {where}; fill it in, or make the panel "
                    'with fill="carry"'
                )
            raise DataError(
                f"{where} is in the group {show(labels[codes[cell]])} of {column!r}, which "
                "neither the fit nor the panel has; use one of theirs"
            )
        return places

    def rows(self, index: int, cells: Ints, x: Floats, strata: Ints) -> Rows:
        """Of one table, from the covariates ``x`` that vary."""
        groups = {column: self.groups(column, cells) for column, _ in self.effects.sets[index]}
        return self.effects.rows(index, groups, x, strata)
