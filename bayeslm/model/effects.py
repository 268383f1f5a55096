"""Where each group effect is in the vector of all of them, and which ones a row uses.

A *point* is theta followed by that vector. A point that ends with theta stands for typical groups,
whose effects are zero.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.limits import check_limit
from bayeslm.parameters import Deviation
from bayeslm.parts.base import Table, Values, Variable


class Slot(NamedTuple):
    """An array of deviations, and each cell's place among one group's effects, or -1."""

    deviation: Deviation
    places: Ints
    #: The column in each of whose observed groups it has cells of its own, on the first axis.
    by: str | None


class Effects:
    """Column after column, the effects are a matrix with a row for each of its ``levels``.

    If ``private``, each subject has groups of its own.
    """

    def __init__(
        self, tables: Sequence[Table], levels: Mapping[str, pd.Index], private: bool = False
    ) -> None:
        self.tables, self.private, self.slots = tables, private, list[Slot]()
        self.widths: dict[str, int] = {}
        #: For each table: the column and the first place of each set of effects on its predictors.
        self.sets: list[list[tuple[str, int]]] = [[] for _ in tables]
        for table, sets in zip(tables, self.sets, strict=True):
            for deviations in table.spreads:
                sets += self._place(table, deviations)
        self.levels = {column: levels[column] for column in self.widths}
        self.shapes = {x: (len(self.levels[x]), width) for x, width in self.widths.items()}
        stops = np.cumsum([0, *(a * b for a, b in self.shapes.values())]).tolist()
        self.slices = {column: slice(*stops[at : at + 2]) for at, column in enumerate(self.shapes)}
        self.size: int = stops[-1]

    def _place(self, table: Table, deviations: Sequence[Deviation]) -> list[tuple[str, int]]:
        column, shapes = deviations[0].column, [(table.n_by, *p.start.shape) for p in deviations]
        first, stops = self.widths.get(column, 0), np.cumsum([np.prod(x) for x in shapes])
        numbers = np.split(np.arange(stops[-1]), stops[:-1])
        order = table.plain.linear([x.reshape(y) for x, y in zip(numbers, shapes, strict=True)])
        places = np.full(stops[-1], -1)
        places[order.ravel()] = first + np.arange(order.size)
        for p, own, shape in zip(deviations, numbers, shapes, strict=True):
            self.slots.append(Slot(p, places[own].reshape(shape[table.by is None :]), table.by))
        self.widths[column] = first + order.size
        check_limit("effects of one group", self.widths[column], "let fewer things vary")
        return [(column, first + at * order.shape[1]) for at in range(table.n_by)]

    def __bool__(self) -> bool:
        return bool(self.slots)

    def of(self, column: str, effects: Array) -> Array:
        """A view of one column's, as (..., group, place)."""
        return effects[..., self.slices[column]].reshape(*effects.shape[:-1], *self.shapes[column])

    @cached_property
    def _firsts(self) -> dict[str, int]:
        return dict(zip(self.widths, np.cumsum([0, *self.widths.values()]).tolist(), strict=False))

    @cached_property
    def owner(self) -> Ints:
        """Each effect's place among the `deviations`."""
        own = (np.tile(self._firsts[x] + np.arange(b), a) for x, (a, b) in self.shapes.items())
        return np.concatenate([np.empty(0, dtype=int), *own])

    def deviations(self, values: Values) -> Array:
        """Those of one group of each column, laid end to end."""
        found = np.zeros(sum(self.widths.values()), dtype=object)
        for p, places, _ in self.slots:
            used = places >= 0
            found[self._firsts[p.column] + places[used]] = np.asarray(values[p.name])[used]
        return found

    def arrays(self, effects: Array) -> dict[str, Variable]:
        """The reported arrays, for any leading axes of ``effects``."""
        found = {}
        for p, places, by in self.slots:
            values = self.of(p.column, effects)[..., places] * (places >= 0)
            if by is not None:
                values = np.swapaxes(values, effects.ndim - 1, effects.ndim)
            found[p.effect_name] = Variable((*filter(None, [by]), p.column, *p.dims), values)
        return found

    def joined(self, arrays: Mapping[str, Floats]) -> Floats:
        """The inverse of `arrays`, without leading axes. What is left out is NaN."""
        found = np.full(self.size, np.nan)
        for p, places, by in (x for x in self.slots if x.deviation.effect_name in arrays):
            values = np.swapaxes(arrays[p.effect_name], 0, int(by is not None))
            self.of(p.column, found)[:, places[places >= 0]] = values[:, places >= 0]
        return found

    def within(self, other: Effects, effects: Floats) -> Floats:
        """Our ``effects`` among those of ``other``, which has further groups; NaN for these."""
        found = np.full((*effects.shape[:-1], other.size), np.nan)
        for column, (size, _) in self.shapes.items():
            other.of(column, found)[..., :size, :] = self.of(column, effects)
        return found

    def rows(self, index: int, groups: Mapping[str, Ints], x: Floats, strata: Ints) -> Rows:
        """For rows of a table that are in some ``groups``, with the covariates ``x`` that vary."""
        table = self.tables[index]
        starts = [
            self.slices[column].start + groups[column] * self.widths[column] + first
            for column, first in self.sets[index]
        ]
        own = np.eye(table.n_by)[strata // table.n_periods]
        weights = (x[:, :, None] * own[:, None]).reshape(len(x), len(starts))
        return Rows(np.column_stack(starts), weights)


class Rows(NamedTuple):
    """With the axes (row, set): where a set's effects begin, and what multiplies them."""

    starts: Ints
    weights: Floats

    def shift(self, effects: Floats, size: int) -> Floats:
        """What they add to so many predictors, as (..., row, predictor)."""
        picked = effects[..., self.starts[..., None] + np.arange(size)]
        return (picked * self.weights[..., None]).sum(axis=-2)
