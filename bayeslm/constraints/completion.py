"""From the entries that are left free to all of them, as one tape."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.constraints import solving
from bayeslm.constraints.direct import Direct, guarded
from bayeslm.constraints.labels import Cell, marked
from bayeslm.constraints.solving import Residuals
from bayeslm.constraints.statements import Statements
from bayeslm.constraints.symbols import entries_of, gather, traced
from bayeslm.errors import ModelError
from bayeslm.kernel.trace import Recorder, is_traced, run
from bayeslm.parameters import Ordered, Parameter, Simplex
from bayeslm.parameters.scalar import Scalar
from bayeslm.parts.base import Values


def _without(
    parameters: Iterable[Parameter], cells: Sequence[Cell], start: Values
) -> list[Parameter]:
    return [
        p.held(p.free & ~marked(p.free.shape, p.name, cells), start[p.name]) for p in parameters
    ]


class Completion:
    """``parameters`` are the model's, with only what is left to estimate marked as free."""

    def __init__(self, stated: Statements) -> None:
        symbols, direct = stated.symbols, Direct(stated)
        every, implicit = list(symbols.parameters.values()), [*stated.implicit, *direct.implicit]
        residuals, self.residuals = (
            Residuals(symbols, implicit),
            Residuals(symbols, stated.equations),
        )
        #: The parameters that it reads or sets.
        self.names = residuals.names | {name for name, _ in stated.entries.members}
        own = [p for p in every if p.name in self.names]
        start = {p.name: p.start for p in own}
        if implicit or direct.limited:
            start = solving.nearest(own, self.residuals)
        left = whole = _without(own, direct.taken, start)

        def misses(values: Values) -> list[Scalar]:
            return residuals(direct.apply(values))

        chosen = {}
        if implicit:
            sizes = solving.usual_slopes(own, residuals, start)
            chosen = solving.unknowns(whole, misses, sizes, symbols.shown)
            left = _without(whole, list(chosen.values()), start)
        recorder, self.inputs = Recorder(), entries_of(left)
        values = traced(recorder, left)
        values = direct.apply(
            solving.Solver(whole, left, chosen, misses)(values) if chosen else values
        )
        values = {
            p.name: guarded(p, values[p.name], p.free & ~held.free)
            for p, held in zip(own, left, strict=True)
        }
        self.outputs = [x for x in entries_of(own) if is_traced(values[x[0]].flat[x[1]])]
        self.tape = recorder.tape(gather(values, self.outputs))
        self.constants: dict[str, Floats] = {
            name: np.reshape([0.0 if is_traced(x) else x for x in array.flat], array.shape)
            for name, array in values.items()
        }
        scored = direct.scored | residuals.names
        changed = {
            p.name: dataclasses.replace(p, closed_form=False)
            if isinstance(p, Simplex) and p.name in scored
            else p
            for p in left
        }
        self.parameters = [changed.get(p.name, p) for p in every]
        generic = self(self.generic(self.parameters))
        for p in (p for p in own if isinstance(p, Ordered)):
            if (np.diff(generic[p.name]) < solving.HOLDS).any():
                raise ModelError(
                    f"fixed or equal makes two thresholds in {p.name.removesuffix('_centred')!r} "
                    "the same, which leaves a category no chance; merge it with its neighbour"
                )
        if implicit:
            misfit = np.array(residuals(generic))
            if not np.abs(misfit).max() < 10 * solving.HOLDS:
                raise residuals.conflict(misfit)

    def __call__(self, values: Values) -> Values:
        """All the entries, from ``values`` that hold the free ones: numbers, or traced."""
        made = {name: x.astype(values[name].dtype) for name, x in self.constants.items()}
        found = run(self.tape, gather(values, self.inputs))
        for (name, at), value in zip(self.outputs, found, strict=True):
            made[name].flat[at] = value
        return values | made

    def generic(self, parameters: Sequence[Parameter]) -> Values:
        """Free values that are inside the model, and have no coincidence in them."""
        rng = np.random.default_rng(0)
        for scale in 0.3 ** np.arange(1, 12):
            values = {
                p.name: p.constrain(p.unconstrain(p.start) + scale * rng.standard_normal(p.size))[0]
                for p in parameters
            }
            if all(np.isfinite(array).all() for array in self(values).values()):
                break
        return values
