"""What ``fixed`` and ``equal`` say about the entries of the parameters.

Most reported cells are an entry, or a simple function of one, so that the entry can be set. The
others, such as an intercept behind centred covariates, give equations that must be solved.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.constraints.labels import Cell, Labels, Partial, marked
from bayeslm.constraints.symbols import Symbols
from bayeslm.errors import ModelError
from bayeslm.kernel import tape as ops
from bayeslm.kernel.trace import Traced, is_traced, log
from bayeslm.parameters import Positive, Simplex
from bayeslm.parameters.scalar import Scalar
from bayeslm.parts.base import Variable

#: A whole row of fixed probabilities may miss 1 by this much, and is then rescaled.
_ROUNDING = 1e-5


class Equation(NamedTuple):
    """Two sides, of which the first is traced; and the user's words for it."""

    words: str
    left: Scalar
    right: Scalar
    #: Whether both are probabilities above 0 and below 1.
    odds: bool

    def residual(self) -> Scalar:
        if not self.odds:
            return self.left - self.right
        left, right = (log(x) - log(1 - x) for x in (self.left, self.right))
        difference: Scalar = left - right
        return difference


class Sets:
    """Sets of cells that are the same, some of them with a value."""

    def __init__(self, words: Mapping[Cell, str]) -> None:
        self.words = words
        self.members: dict[Cell, list[Cell]] = {}
        self.value: dict[Cell, float] = {}

    def of(self, cell: Cell) -> list[Cell]:
        return self.members.setdefault(cell, [cell])

    def fix(self, cell: Cell, value: float, source: str | None = None) -> None:
        if not math.isclose(self.value.get(cell, value), value, rel_tol=1e-9, abs_tol=1e-12):
            names = list(dict.fromkeys([*(self.words[x] for x in self.of(cell)), source or ""]))
            raise ModelError(
                f"fixed and equal conflict: they make {' = '.join(filter(None, names))} both "
                f"{self.value[cell]:g} and {value:g}; drop one of them"
            )
        self.value |= dict.fromkeys(self.of(cell), value)

    def join(self, first: Cell, second: Cell) -> None:
        values = [self.value[cell] for cell in (first, second) if cell in self.value]
        own, other = self.of(first), self.of(second)
        if own is not other:
            own += other
            self.members |= dict.fromkeys(other, own)
        for value in values:
            self.fix(first, value)

    def open(self) -> list[list[Cell]]:
        """Those with several cells and no value."""
        distinct = {id(cells): cells for cells in self.members.values()}.values()
        return [cells for cells in distinct if len(cells) > 1 and cells[0] not in self.value]


class Statements:
    """``probabilities`` names the arrays that hold such."""

    def __init__(
        self,
        symbols: Symbols,
        coords: Mapping[str, pd.Index],
        probabilities: Collection[str],
        fixed: Mapping[str, Partial],
        equal: Iterable[Sequence[str]],
    ) -> None:
        self.symbols, self.probabilities = symbols, probabilities
        self.labels = Labels({name: x.dims for name, x in symbols.shown.items()}, coords)
        self._words: dict[Cell, str] = {}
        self._indirect: dict[str, str | None] = {}
        self.entry_words: dict[Cell, str] = {}
        #: The reported cells that the user named, and the entries that can be set for them.
        self.cells, self.entries = Sets(self._words), Sets(self.entry_words)
        #: All that must hold, and those of them for which no entry can be set.
        self.equations: list[Equation] = []
        self.implicit: list[Equation] = []
        #: The fixed cells that are not entries themselves, and so hold only to rounding.
        self.rounded: dict[Cell, float] = {}
        self._baselines: dict[str, str] = {}
        self._read(fixed, equal)
        for cell, value in self.cells.value.items():
            self._fix(cell, value)
        for first, *others in self.cells.open():
            for other in others:
                self._join(first, other)
        self._close_rows()

    def _at(self, cell: Cell) -> Scalar:
        found: Scalar = self.symbols.shown[cell[0]].values.flat[cell[1]]
        return found

    def _is_move(self, cell: Cell) -> bool | None:
        """Whether a cell of an array about rates is a move that can happen; else None."""
        dims, array = self.symbols.shown[cell[0]]
        rated = any(table.timing for table in self.symbols.tables) and cell[0].startswith("rate")
        if not rated or dims[-2:] != ("from_state", "to_state"):
            return None
        *_, u, v = np.unravel_index(cell[1], array.shape)
        return bool(u != v and is_traced(self._at(cell)))

    def _sets(self, labels: Sequence[str]) -> list[list[Cell]]:
        """An array about rates that stands alone means its moves: its zeros are no references."""
        sets = self.labels.sets(labels)
        if len(labels) > 1:
            return sets
        return [[cell for cell in sets[0] if self._is_move(cell) is not False] or sets[0]]

    def _read(self, fixed: Mapping[str, Partial], equal: Iterable[Sequence[str]]) -> None:
        for label, given in fixed.items():
            chosen, values = self.labels.values(label, given)
            for cell, value in zip(chosen.cells(), values.tolist(), strict=True):
                if not math.isnan(value):
                    self._words[cell] = self.labels.of(cell)
                    self.cells.fix(cell, value)
        for cells in (cells for labels in equal for cells in self._sets(labels)):
            self._words |= {cell: self.labels.of(cell) for cell in cells}
            for cell in cells:
                if (cell[0] in self.probabilities) != (cells[0][0] in self.probabilities):
                    raise ModelError(
                        f"equal has {self._words[cells[0]]} and {self._words[cell]}, of which only "
                        "one is a probability; put them in different lists"
                    )
                self.cells.join(cells[0], cell)
        for cell in self._words:
            if not isinstance(value := self._at(cell), Traced):
                if not math.isclose(self.cells.value.get(cell, value), value, abs_tol=1e-9):
                    raise ModelError(
                        f"the model itself sets {self._words[cell]} to {value:g}, so it cannot be "
                        f"{self.cells.value[cell]:g}; change fixed or equal, or the model's pattern"
                    )
                self.cells.fix(cell, self.cells.value.get(cell, float(value)))

    def _why_indirect(self, name: str) -> str | None:
        """Why an array is no plain function of the parameters, if it is not."""
        if name not in self._indirect:
            symbols = self.symbols
            owners = [
                t for t, own in zip(symbols.tables, symbols.summaries, strict=True) if name in own
            ]
            solved = symbols.recorder.tape(symbols.shown[name].values.flat).iterates
            averaged = any(table.terms for table in owners)
            self._indirect[name] = (
                "is an average over the covariates"
                if averaged
                else "follows from the logits and odds ratios" * solved or None
            )
        return self._indirect[name]

    def _check_direct(self, cell: Cell, how: str) -> None:
        if why := self._why_indirect(cell[0]):
            raise ModelError(
                f"{self._words[cell]} {why}, so it cannot be {how}; name the intercepts and slopes "
                "behind it"
            )

    def _undone(self, x: Scalar) -> tuple[Scalar, tuple[int, float]] | None:
        """The operand of the step that made x, if that can be undone; and the step."""
        step = self.symbols.recorder.last_step(x) if is_traced(x) else None
        if step is None:
            return None
        operation, left, right = step
        if operation == ops.EXP:
            return left, (operation, 0.0)
        simple = operation in (ops.ADD, ops.MULTIPLY, ops.SUBTRACT) and not is_traced(right)
        return (left, (operation, right)) if simple else None

    def _entry(self, x: Scalar, cell: Cell) -> Cell | None:
        entry = self.symbols.entry.get(x.index) if is_traced(x) else None
        if entry is not None:
            self.entry_words.setdefault(entry, self._words[cell])
        return entry

    def _fix(self, cell: Cell, value: float) -> None:
        x, words, probability = self._at(cell), self._words[cell], cell[0] in self.probabilities
        if probability and not 0 <= value <= 1:
            raise ModelError(f"{words} is a probability, so it cannot be fixed at {value:g}")
        if not is_traced(x):
            return
        if cell[0] == "rate" and self._is_move(cell) is False and value >= 0:
            raise ModelError(
                f"{words} is minus the rate of leaving, so it cannot be fixed at {value:g}; write "
                "nan there"
            )
        inner: Scalar = x
        target, certain = value, probability and value in (0, 1)
        while (undone := self._undone(inner)) and not (undone[1][0] == ops.EXP and target < 0):
            inner, target = undone[0], _before(target, *undone[1])
        entry = None if self._why_indirect(cell[0]) else self._entry(inner, cell)
        if entry is None and certain and f"{cell[0]}_baseline" in self.symbols.parameters:
            return self._fix_baseline(cell, value)
        self._check_direct(cell, f"fixed at {value:g}")
        if entry is None and certain:
            raise ModelError(
                f"{words} follows from other parameters, which cannot make it exactly {value:g}; "
                "fix those, or use a mask or Categorical, which have exact zeros"
            )
        odds = probability and inner is x and not certain
        self.equations.append(Equation(f"{words} = {value:g}", inner, target, odds))
        if entry is None or inner is not x:
            self.rounded[cell] = value
        if entry is None:
            return self.implicit.append(self.equations[-1])
        p = self.symbols.parameters[entry[0]]
        if isinstance(p, Positive) and (target < 0 or (target == 0 and not p.may_vanish)):
            raise ModelError(f"{words} must be above zero, so it cannot be fixed at {value:g}")
        return self.entries.fix(entry, target, words)

    def _fix_baseline(self, cell: Cell, value: float) -> None:
        """No finite effect moves a probability off 0 or 1, so that is set where none acts."""
        (dims, array), p = (
            self.symbols.shown[cell[0]],
            self.symbols.parameters[f"{cell[0]}_baseline"],
        )
        place = dict(zip(dims, np.unravel_index(cell[1], array.shape), strict=True))
        at = [place["cluster_class" if dim == "mover_class" else dim] for dim in p.dims]
        entry = p.name, int(np.ravel_multi_index(at, p.start.shape))
        self.entry_words.setdefault(entry, self._words[cell])
        self.entries.fix(entry, value, self._words[cell])
        self._baselines[cell[0]] = p.name

    def _join(self, first: Cell, second: Cell) -> None:
        left, right = self._at(first), self._at(second)
        if left is right:
            return
        for cell in (first, second):
            self._check_direct(cell, "in equal")
        odds = first[0] in self.probabilities
        while (a := self._undone(left)) and (b := self._undone(right)) and a[1] == b[1]:
            left, right, odds = a[0], b[0], False
        words = f"{self._words[first]} = {self._words[second]}"
        self.equations.append(Equation(words, left, right, odds))
        one, other = self._entry(left, first), self._entry(right, second)
        if one is None or other is None:
            self.implicit.append(self.equations[-1])
        else:
            self.entries.join(one, other)

    def rows(self) -> list[list[Cell]]:
        """The rows of probabilities in which some entry is set."""
        rows = (
            [(p.name, at) for at in own.tolist()]
            for p in self.symbols.parameters.values()
            if isinstance(p, Simplex)
            for own in p.vectors()
        )
        known = self.entries.members
        return [row for row in rows if any(entry in known for entry in row)]

    def _close_rows(self) -> None:
        """Set what the sum of a row leaves no choice about."""
        sets, rows, before = self.entries, self.rows(), -1
        while before < (before := len(sets.value)):
            for row in rows:
                left = [entry for entry in row if entry not in sets.value]
                taken = math.fsum(sets.value.get(entry, 0.0) for entry in row)
                names = [self.entry_words[x] for x in row if x in self.entry_words]
                if taken > 1 + _ROUNDING or (not left and taken < 1 - _ROUNDING):
                    raise ModelError(
                        f"the fixed probabilities {', '.join(dict.fromkeys(names))} cannot sum to "
                        f"one with their row: they take {taken:.6g} of it"
                        + ("" if taken > 1 else ", and no cell is free; leave one free, with nan")
                    )
                if left and (taken > 1 - 1e-12 or set(left) <= set(sets.of(left[0]))):
                    for entry in left:
                        self.entry_words.setdefault(entry, names[0])
                        sets.fix(entry, (1 - taken) * (taken <= 1 - 1e-12) / len(left))
        for row in (row for row in rows if all(entry in sets.value for entry in row)):
            if abs((taken := math.fsum(sets.value[entry] for entry in row)) - 1) > 1e-12:
                sets.value |= {entry: sets.value[entry] / taken for entry in row}

    def barred(self) -> dict[str, Variable]:
        """For each table whose logits something acts on and that got zeros: where all those are."""
        found = {}
        for name, own in self._baselines.items():
            p = self.symbols.parameters[own]
            zeros = (cell for cell, value in self.entries.value.items() if value == 0)
            found[name] = Variable(p.dims, ~p.free | marked(p.free.shape, own, zeros))
        return found


def _before(value: float, operation: int, operand: float) -> float:
    if operation == ops.EXP:
        return math.log(max(value, 1e-300))
    if operation == ops.MULTIPLY:
        return value / operand
    return value - operand if operation == ops.ADD else value + operand
