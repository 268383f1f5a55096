"""The responses to expect in each state, at some cells of a panel."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.data.panel import Panel
from bayeslm.model.groups import Memberships
from bayeslm.model.lookup import Lookup
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure


class Expected:
    """With ``observations``, covariates are read only where those have a response."""

    def __init__(
        self,
        structure: Structure,
        panel: Panel,
        cells: Ints,
        observations: Observations | None = None,
    ) -> None:
        self.structure, self.size, self._rows = structure, len(cells), {}
        members, lookup = (
            Memberships(panel, structure.schema.groups),
            Lookup(panel, structure.effects),
        )
        for index, table in enumerate(structure.tables):
            if not table.items:
                continue
            strata = table.stratum(panel.grid.occasion[cells], members.at(table.by, cells))
            used, terms = strata >= 0, structure.schema.terms.get(table.terms or "")
            if observations is not None and table.terms:
                used &= np.isin(cells, observations.cells(table.terms))
            at, strata = cells[used], strata[used]
            x = table.columns(terms.matrix(panel, at) if terms else np.empty((len(at), 0)), strata)
            effects = None
            if terms and table.spreads:
                effects = lookup.rows(index, at, terms.multipliers_at(panel, at), strata)
            back: Ints | slice = slice(None)
            if terms is None:
                strata, back = np.unique(strata, return_inverse=True)
            self._rows[index] = used, strata, x[: len(strata)], effects, back

    def at(self, point: Floats) -> dict[str, Floats]:
        """Each item's mean or shares as (cell, node, state, category); NaN where it has none."""
        structure, found = self.structure, dict[str, Floats]()
        coefficients, k = structure.likelihood_tape(point), structure.model.states
        for index, (used, strata, x, effects, back) in self._rows.items():
            table, shift = structure.tables[index], structure.shift(index, point, effects)
            nodes = table.groups[2]
            profiles = [
                structure.profile(index, coefficients, strata * nodes + node, x, shift)
                for node in range(nodes)
            ]
            shown = table.plain.summaries(np.stack(profiles, axis=1)[:, :, None, None])
            for item in table.items:
                width = len(structure.schema.levels.get(item, [0]))
                own = shown[f"response_{item}"].values.reshape(len(strata), nodes, k, width)
                found[item] = np.full((self.size, len(structure.node_weights), k, width), np.nan)
                found[item][used] = own[back]
        return found
