"""Gives any parts their own parameters in each observed group, on a new first axis."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.errors import ModelError
from bayeslm.parameters.relabelling import CLASS_AXES, STATE_AXES, Relabelling, Timeline, Use
from bayeslm.parts.base import Context, Given, Part, Table, Values, Variable
from bayeslm.parts.pooling import pooled

_TAKEN = (*STATE_AXES, *CLASS_AXES, "previous_state", "period", "chain", "draw", "replicate")


def group_axis(context: Context, column: str, groups: pd.Index) -> int:
    """Declare the axis of a column's groups, and return its length."""
    if column in _TAKEN:
        raise ModelError(f"the results have an axis {column!r} of their own; rename that column")
    return len(context.coords[context.axis(column, groups)])


def by_group(parts: Sequence[Part], context: Context, column: str | None) -> list[Part]:
    """Some ``parts`` and the deviations of their group terms, for each group in a ``column``.

    They may use each other's parameters.
    """
    parts = [*parts, *pooled(parts, context, column)]
    if column is None:
        return parts
    size = group_axis(context, column, context.schema.groups[column])
    names = {p.name for part in parts for p in part.parameters}
    return [
        (GroupedTable if isinstance(part, Table) else Grouped)(part, column, size, names)
        for part in parts
    ]


def _stacked(each: Sequence[Values]) -> Values:
    return {name: np.stack([np.asarray(one[name]) for one in each]) for name in each[0]}


class Grouped(Part):
    """A part that is asked the same of each group's values. ``names`` are the arrays by group."""

    by: str

    def __init__(self, inner: Part, column: str, size: int, names: set[str]) -> None:
        self.inner, self.by, self.n_by, self.names = inner, column, size, names
        self.parameters = [p.by_group(column, size) for p in inner.parameters]

    def _each(self, values: Values) -> list[Values]:
        return [
            {name: x[group, ...] if name in self.names else x for name, x in values.items()}
            for group in range(self.n_by)
        ]

    def report(self, values: Values) -> dict[str, Variable]:
        each = [self.inner.report(own) for own in self._each(values)]
        arrays = _stacked([{name: x.values for name, x in found.items()} for found in each])
        return {name: Variable((self.by, *each[0][name].dims), x) for name, x in arrays.items()}

    def read(self, given: Given) -> Values:
        return _stacked([self.inner.read(given.within(self.by, n)) for n in range(self.n_by)])

    def uses(self, timeline: Timeline) -> dict[str, Use]:
        return self.inner.uses(timeline)

    def ties(self, timeline: Timeline) -> list[Ints]:
        return self.inner.ties(timeline)

    def seen(self, order: Relabelling, timeline: Timeline) -> Relabelling:
        return self.inner.seen(order, timeline)

    def allows(self, order: Relabelling) -> bool:
        return self.inner.allows(order)

    def relabel(self, values: Values, order: Relabelling) -> Values:
        return _stacked(
            [
                self.inner.relabel(own, order)
                if order.group in (None, group)
                else {p.name: own[p.name] for p in self.parameters}
                for group, own in enumerate(self._each(values))
            ]
        )

    def inequalities(self, values: Values) -> dict[tuple[str, ...], Floats]:
        each = [self.inner.inequalities(own) for own in self._each(values)]
        return {items: np.concatenate([found[items] for found in each]) for items in each[0]}

    def degenerate(self, values: Values) -> str | None:
        return next(filter(None, map(self.inner.degenerate, self._each(values))), None)


class GroupedTable(Grouped, Table):
    """Its strata are the periods of each group in turn, and so are the rows of its slopes."""

    inner: Table

    def __init__(self, inner: Part, column: str, size: int, names: set[str]) -> None:
        super().__init__(inner, column, size, names)
        for fact in ("name", "role", "terms", "centre", "free_periods", "items", "n_data"):
            setattr(self, fact, getattr(inner, fact))
        self.orders_states, self.discrete = self.inner.orders_states, self.inner.discrete
        self.spreads, self.timing = self.inner.spreads, self.inner.timing
        classes, periods, nodes = self.inner.groups
        self.groups = (classes, size * periods, nodes)

    @property
    def plain(self) -> Table:
        return self.inner

    def period(self, occasions: Ints) -> Ints:
        return self.inner.period(occasions)

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        bases, slopes = zip(*map(self.inner.coefficients, self._each(values)), strict=True)
        classes, periods, nodes = self.inner.groups
        width = bases[0].shape[1]
        base = np.stack([x.reshape(classes, periods * nodes, width) for x in bases], axis=1)
        return base.reshape(self.n_by * len(bases[0]), width), np.concatenate(slopes)

    def profile(self, base: Array, linear: Array) -> Array:
        return self.inner.profile(base, linear)

    def cells(self, base: Array, linear: Array, data: Array) -> Array:
        return self.inner.cells(base, linear, data)

    def summaries(self, profile: Array) -> dict[str, Variable]:
        lead, cell = profile.shape[:1], profile.shape[3:]
        apart = profile.reshape(*lead, self.groups[0], self.n_by, self.n_periods, *cell)
        found = self.inner.summaries(np.swapaxes(apart, 1, 2))
        return {name: Variable((self.by, *x.dims), x.values) for name, x in found.items()}

    def data(self, responses: list[Array]) -> Floats:
        return self.inner.data(responses)

    def draw(self, rng: np.random.Generator, profile: Floats) -> list[Array]:
        return self.inner.draw(rng, profile)
