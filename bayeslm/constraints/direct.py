"""Entries that are set to a number or copied from another, and what that leaves of their rows."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bayeslm.constraints.labels import Cell
from bayeslm.constraints.statements import Equation, Statements
from bayeslm.constraints.symbols import gather
from bayeslm.kernel.trace import is_traced, maximum, require
from bayeslm.parameters import Ordered, Parameter, Positive, Simplex
from bayeslm.parameters.scalar import Scalar
from bayeslm.parts.base import Values

#: A computed value may be past its limit by this much, which is rounding.
_SLACK = 1e-9


class _Row(NamedTuple):
    """Probabilities: what the fixed ones leave, copies as (cell, source), and the other sets."""

    room: float
    copied: list[tuple[Cell, Cell]]
    own: list[list[Cell]]


def _not_negative(x: Scalar) -> Scalar:
    checked: Scalar = require(maximum(x, 0.0), x + _SLACK)
    return checked


class Direct:
    """Of each set of equal entries one stays free, and the others copy it."""

    def __init__(self, stated: Statements) -> None:
        self.stated, self.fixed = stated, stated.entries.value
        self.parameters = stated.symbols.parameters
        self.copies: list[tuple[Cell, Cell]] = []
        for cells in stated.entries.open():
            if not isinstance(self.parameters[cells[0][0]], Simplex):
                first, *rest = sorted(cells, key=lambda x: self.parameters[x[0]].support == "real")
                self.copies += [(cell, first) for cell in rest]
        self.rows: list[_Row] = []
        #: Equalities that would overfill a row if they were copied, and so must be solved.
        self.implicit: list[Equation] = []
        #: The parameters whose M-step is no longer to normalise counts.
        self.scored: set[str] = set()
        self._plan_rows()

    def _plan_rows(self) -> None:
        sets, sources, seen = self.stated.entries, dict[int, Cell](), []
        rooms = [
            (1 - math.fsum(self.fixed.get(x, 0.0) for x in row), row) for row in self.stated.rows()
        ]
        # A copy always fits in a row that has more room than its source.
        for room, row in sorted(rooms, key=lambda pair: pair[0]):
            left = [(id(sets.of(cell)), cell) for cell in row if cell not in self.fixed]
            copied = [(cell, sources[key]) for key, cell in left if key in sources]
            own: dict[int, list[Cell]] = {}
            for key, cell in (pair for pair in left if pair[0] not in sources):
                own.setdefault(key, []).append(cell)
            kind = round(room, 12), Counter(key for key, _ in left)
            whole = kind in seen and not own
            seen.append(kind)
            sources |= {key: cells[0] for key, cells in own.items()}
            if copied and not own and not whole:
                cell, source = copied.pop()
                own[0], words = [cell], self.stated.entry_words
                one, other = gather(self.stated.symbols.values, [cell, source])
                self.implicit.append(
                    Equation(f"{words[source]} = {words[cell]}", one, other, odds=True)
                )
            p = self.parameters[row[0][0]]
            if (copied and not whole) or any(len(cells) > 1 for cells in own.values()):
                self.scored.add(p.name)
            if not (whole and isinstance(p, Simplex) and p.closed_form):
                self.scored |= {source[0] for _, source in copied}
            self.rows.append(_Row(room, copied, list(own.values())))

    @property
    def taken(self) -> list[Cell]:
        """The entries that are no longer free."""
        in_rows = [cell for row in self.rows for cell, _ in row.copied]
        in_rows += [cell for row in self.rows for cells in row.own for cell in cells[1:]]
        return [*self.fixed, *(cell for cell, _ in self.copies), *in_rows]

    @property
    def limited(self) -> bool:
        """Whether some values of the free entries are outside the model."""
        named = (self.parameters[name] for name, _ in self.stated.entries.members)
        return any(isinstance(p, Ordered) for p in named) or any(
            row.copied and row.own for row in self.rows
        )

    def apply(self, values: Values) -> Values:
        """All the entries, from traced ``values`` that hold the free ones."""
        result = {name: array.copy() for name, array in values.items()}

        def put(cells: Iterable[Cell], value: Scalar) -> None:
            for name, at in cells:
                result[name].flat[at] = value

        for cell, value in self.fixed.items():
            put([cell], value)
        for cell, source in self.copies:
            put([cell], *gather(result, [source]))
        for room, copied, own in self.rows:
            taken = gather(result, [source for _, source in copied])
            for (cell, _), copy in zip(copied, taken, strict=True):
                put([cell], copy)
            weights = (
                gather(values, [cells[0] for cells in own]) if len(own) > 1 else [1.0] * len(own)
            )
            left: Scalar = _not_negative(room - sum(taken)) if copied else room
            if any(len(cells) > 1 for cells in own):
                left = left / sum(len(x) * y for x, y in zip(own, weights, strict=True))
            for cells, weight in zip(own, weights, strict=True):
                put(cells, weight * left)
        return result


def guarded(p: Parameter, value: np.ndarray, computed: np.ndarray) -> np.ndarray:
    """Traced values, made NaN where the ``computed`` entries break the parameter's own limits."""
    value = value.copy()
    if isinstance(p, Positive):
        value[computed] = [_not_negative(x) if is_traced(x) else x for x in value[computed]]
    elif isinstance(p, Ordered):
        for at in np.ndindex(value.shape[:-1]):
            for rise in np.diff(value[at]) if computed[at].any() else ():
                value[at] = [require(x, rise + _SLACK) if is_traced(x) else x for x in value[at]]
    return value
