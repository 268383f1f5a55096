"""Every reported number as a traced function of the entries of the parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np

from bayeslm.arrays import Array, Floats
from bayeslm.constraints.labels import Cell
from bayeslm.kernel.trace import Recorder
from bayeslm.parameters import Parameter
from bayeslm.parameters.scalar import Scalar
from bayeslm.parts.base import Part, Table, Values, Variable


def entries_of(parameters: Iterable[Parameter]) -> list[Cell]:
    """The entries that are estimated."""
    return [(p.name, at) for p in parameters for own in p.vectors() for at in own.tolist()]


def gather(values: Values, entries: Iterable[Cell]) -> list[Scalar]:
    return [values[name].flat[at] for name, at in entries]


def traced(recorder: Recorder, parameters: Sequence[Parameter]) -> Values:
    """The parameters' starts, with the next inputs of a ``recorder`` in the `entries_of` them."""
    values = {p.name: p.start.astype(object, order="C") for p in parameters}
    entries = entries_of(parameters)
    for (name, at), value in zip(entries, recorder.inputs(len(entries)), strict=True):
        values[name].flat[at] = value
    return values


class Symbols:
    """``complete`` takes the parameters' values to those that the parts get."""

    def __init__(
        self,
        parts: Sequence[Part],
        parameters: Sequence[Parameter],
        node_weights: Floats,
        complete: Callable[[Values], Values] = dict,
    ) -> None:
        self.parts, self.node_weights, self.recorder = parts, node_weights, Recorder()
        self.parameters = {p.name: p for p in parameters}
        self.tables = [part for part in parts if isinstance(part, Table)]
        self.entries, own = entries_of(parameters), traced(self.recorder, parameters)
        #: The entry that each of the recorder's inputs stands for, by its index.
        self.entry = dict(
            zip(map(self.recorder.index, gather(own, self.entries)), self.entries, strict=True)
        )
        self.values = complete(own)

    @cached_property
    def profiles(self) -> list[Array]:
        """Each table's, with the axes (group, ...), off the mean covariates and typical groups."""
        found = []
        for table in self.tables:
            base, slopes = table.coefficients(self.values)
            strata = table.strata_of(np.arange(len(base)))
            x = table.columns(np.tile(2 * np.abs(table.centre) + 1, (len(base), 1)), strata)
            linear = x @ slopes
            for own in table.spreads:
                arrays = [np.reshape(self.values[p.name], (-1, *p.start.shape)) for p in own]
                linear = linear + table.plain.linear(arrays)[strata // table.n_periods]
            rows = [table.profile(*pair) for pair in zip(base, linear, strict=True)]
            found.append(np.array(rows, dtype=object))
        return found

    @cached_property
    def summaries(self) -> list[dict[str, Variable]]:
        """Those of each table."""
        found = [
            table.summaries(table.over_nodes(profile[None], self.node_weights))
            for table, profile in zip(self.tables, self.profiles, strict=True)
        ]
        return [{name: Variable(x.dims, x.values[0]) for name, x in own.items()} for own in found]

    @cached_property
    def shown(self) -> dict[str, Variable]:
        found = {name: x for own in self.summaries for name, x in own.items()}
        found |= {name: x for part in self.parts for name, x in part.report(self.values).items()}
        return {name: Variable(x.dims, np.asarray(x.values)) for name, x in found.items()}
