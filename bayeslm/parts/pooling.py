"""The deviations of a table's group effects. No family or chain needs code for them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayeslm.errors import ModelError
from bayeslm.formulas.terms import Varying
from bayeslm.parameters import Deviation, Slopes
from bayeslm.parameters.priors import Prior
from bayeslm.parameters.relabelling import Timeline, Use
from bayeslm.parts.base import Context, Part, Table, Values, Variable
from bayeslm.parts.conditional import SLOPE_SCALE


def _deviation(coef: Slopes, varying: Varying) -> Deviation:
    words = (coef.name.removesuffix("_coef"), varying.column, varying.term, "sd")
    unit = coef.step / varying.size
    return Deviation(
        "_".join(filter(None, words)),
        coef.dims[1:],
        0.4 * unit * coef.acts,
        Prior("HalfNormal", sigma=SLOPE_SCALE * unit),
        coef.acts,
        spread=0.3,
        unit=unit,
        column=varying.column,
        like=coef.one_term(),
    )


class Pooled(Part):
    """One deviation for each logit that a slope acts on, and for each thing that varies."""

    def __init__(self, table: Table, varying: Sequence[Varying]) -> None:
        table.spreads = [[_deviation(coef, each) for coef in table.coefs] for each in varying]
        self.parameters = [p for own in table.spreads for p in own]
        self.tables, self.role, self.by_occasion = [table], table.role, table.by_occasion

    def uses(self, timeline: Timeline) -> dict[str, Use]:
        return self.tables[0].uses(timeline)

    def report(self, values: Values) -> dict[str, Variable]:
        return {p.name: Variable(p.dims, values[p.name]) for p in self.parameters}


def pooled(parts: Sequence[Part], context: Context, by: str | None) -> list[Part]:
    """The deviations that the tables among some ``parts`` need."""
    found: list[Part] = []
    for table in (part for part in parts if isinstance(part, Table) and part.terms):
        varying = context.schema.terms[table.terms or ""].varying
        if any(each.column == by for each in varying):
            raise ModelError(
                f"by={by!r} already gives each group its own {table.name!r}; drop by, or the "
                "group term"
            )
        if varying and any(np.any(coef.acts) for coef in table.coefs):
            found.append(Pooled(table, varying))
    return found
