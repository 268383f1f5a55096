"""Which states can be reached when, and so which parameters can act."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from bayeslm.arrays import Array, Bools, Ints
from bayeslm.constraints.labels import marked
from bayeslm.constraints.symbols import Symbols
from bayeslm.errors import ModelError
from bayeslm.kernel.trace import is_traced, is_zero
from bayeslm.parameters import Parameter, Positive, Real
from bayeslm.parts.base import Context, Table

#: The occasions at which each response is wanted.
Asked = Mapping[str, Collection[int]]


def _by_row(table: Table, profile: Array) -> Array:
    """As (class, stratum, row, cell). Moves and responses have a row for each state."""
    rows = {"transition": profile[0].size // profile.shape[-1], "response": profile.shape[1]}
    by_node = profile.reshape(*table.groups, rows.get(table.role, 1), -1)
    return np.swapaxes(by_node, 2, 3).reshape(*table.groups[:2], by_node.shape[3], -1)


class Reach:
    """``parameters`` are those of the ``symbols``, less the entries that cannot act.

    If classes are ``changing``, a subject can take the moves of any class at any time.
    """

    def __init__(self, symbols: Symbols, context: Context, changing: bool) -> None:
        self.tables, self.schema, self.state = symbols.tables, context.schema, context.space.state
        classes = list(range(context.classes))
        self.histories = [classes] if changing else [[klass] for klass in classes]
        pairs = list(zip(self.tables, symbols.profiles, strict=True))
        #: For the first states and the moves: the table, and its possible cells in the kernel.
        self.possible = {
            table.role: (
                table,
                np.array([~is_zero(getattr(context.space, table.role)(x)) for x in own]),
            )
            for table, own in pairs
            if table.role in ("initial", "transition")
        }
        rows, recorder = [_by_row(*pair) for pair in pairs], symbols.recorder
        starts = [self.schema.first, *self.schema.late_starts]
        #: The `rows` of the fitted chains.
        self.reached = self.rows(starts, len(self.schema.times), self.schema.asked)
        acting = [x for own, mask in zip(rows, self.reached, strict=True) for x in own[mask].flat]
        for table in (table for table in self.tables if table.role == "classes"):
            acting += list(table.coefficients(symbols.values)[0].flat)
        needed = recorder.needed(acting)
        idle = [entry for index, entry in symbols.entry.items() if index not in needed]
        self.parameters = [
            _without_idle(p, marked(p.free.shape, p.name, idle))
            for p in symbols.parameters.values()
        ]
        # All that is reported must be on the recording before it is searched.
        shown, free = symbols.shown, {p.name: p.free for p in self.parameters}
        behind = recorder.after(i for i, (x, at) in symbols.entry.items() if not free[x].flat[at])

        def void(array: Array) -> Bools:
            found = [is_traced(x) and x.index in behind for x in array.flat]
            return np.reshape(found, array.shape).astype(bool)

        #: The reported cells, and each table's rows, that rest on those entries.
        self.void = {name: mask for name, x in shown.items() if (mask := void(x.values)).any()}
        self.void_rows = [void(own).any(axis=-1) for own in rows]
        for table, used in zip(self.tables, self.reached, strict=True):
            if table.plain.builds_up and (used[..., 1:] > used[..., :-1]).any():
                raise ModelError(
                    f"monotone builds each state's {table.name!r} on the state before, so only the "
                    "last states can be out of reach at a time; drop monotone or by_time"
                )

    def _populations(self) -> Iterator[tuple[dict[str | None, int], list[int]]]:
        """Each mix of observed groups, with each set of classes that one subject can be in."""
        columns = self.schema.groups
        for groups in product(*(range(len(labels)) for labels in columns.values())):
            for classes in self.histories:
                yield {None: 0, **dict(zip(columns, groups, strict=True))}, classes

    def _step(
        self, role: str, groups: dict[str | None, int], classes: list[int], size: int
    ) -> tuple[Bools, Ints]:
        """A chain table's possible cells by stratum, and its stratum at each occasion."""
        table, possible = self.possible[role]
        by_class = possible.reshape(*table.groups[:2], *possible.shape[1:])
        strata = table.stratum(np.arange(size), np.array(groups[table.by]))
        return np.logical_or.reduce(by_class[classes if table.groups[0] > 1 else [0]]), strata

    def rows(self, starts: Collection[int], n_times: int, asked: Asked) -> list[Bools]:
        """For each table, as (class, stratum, row): whether chains with these ``starts`` use it."""
        sizes = {"transition": len(self.state), "response": self.state.max() + 1}
        found = [np.zeros((*t.groups[:2], sizes.get(t.role, 1)), dtype=bool) for t in self.tables]
        for groups, classes in self._populations():
            (first, opening), (moves, period) = (
                self._step(role, groups, classes, n_times) for role in ("initial", "transition")
            )
            held = np.zeros((n_times, len(self.state)), dtype=bool)
            for t in range(n_times):
                held[t] = held[t - 1] @ moves[period[t]] | (first[opening[t]] & (t in starts))
            if self.possible["transition"][0].timing is not None:
                # Any period may lie before any occasion.
                own = period[0] + np.arange(self.possible["transition"][0].n_periods)
                during = _flowed(first[opening[0]], moves[own])
                held[:] = during[-1]
                held[: min(starts) + 1] = first[opening[0]]
            states = held @ np.eye(sizes["response"], dtype=bool)[self.state]
            for table, mask in zip(self.tables, found, strict=True):
                at = np.array(
                    [t for x in table.items for t in asked.get(x, ()) if t < n_times], int
                )
                used = states[at]
                if table.role == "transition":
                    at, used = np.arange(1, n_times), held[:-1]
                elif table.role != "response":
                    at, used = np.array(list(starts)), np.ones((len(starts), 1), dtype=bool)
                strata = table.stratum(at, np.array(groups[table.by]))
                if table.timing is not None:
                    strata, used = own, during
                for klass in classes if table.groups[0] > 1 else [0]:
                    np.logical_or.at(mask[klass], strata[strata >= 0], used[strata >= 0])
        return found

    def check(self, starts: Collection[int], n_times: int, asked: Asked) -> None:
        """Refuse chains that would need what the fitted ones never reached."""
        reached = self.rows(starts, n_times, asked) if self.void else []
        for table, used, void in zip(self.tables, reached, self.void_rows, strict=False):
            for row in np.argwhere(used & void)[:1, -1]:
                state = (self.state[row] if table.role == "transition" else row) + 1
                raise ModelError(
                    f"this needs {table.name!r} for state {state}, which has no estimate, since "
                    "nobody could be in that state at the fitted occasions that use it; keep to "
                    "the fit's times, or give those values in fixed"
                )


def _flowed(first: Bools, rates: Bools) -> Bools:
    """The states that can be held in each period, under its possible ``rates``."""
    found = []
    for moves in rates:
        for _ in moves:
            first = first | first @ moves
        found.append(first)
    return np.array(found)


def _without_idle(p: Parameter, idle: Bools) -> Parameter:
    """A vector whose entries depend on each other goes whole or not at all."""
    if not isinstance(p, Real | Positive):
        whole: Sequence[Ints] = [at for at in p.vectors() if idle.flat[at].all()]
        idle = marked(idle.shape, p.name, ((p.name, n) for at in whole for n in at))
    if not idle.any():
        return p
    return dataclasses.replace(
        p, free=p.free & ~idle, start=np.where(idle, p.placeholder(), p.start)
    )
