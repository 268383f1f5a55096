"""Quantities that the parameters imply: state shares over time, and tables at chosen covariates."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.data.formula import Terms
from bayeslm.data.formula_parse import parse_formula
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError, suggest
from bayeslm.model.reading import Reading
from bayeslm.model.report import over_nodes
from bayeslm.model.structure import Structure
from bayeslm.results.decoding import Decoder, labelled
from bayeslm.results.generation import moved

#: The labels of some quantities, and a function from (row, theta) to (row, quantity).
Quantities = tuple[pd.DataFrame, Callable[[Floats], Floats]]


def state_shares(structure: Structure, reading: Reading) -> Quantities:
    """With the responses blanked, the decoder gives each chain's own distribution."""
    nowhere = np.empty(0, dtype=int)
    blank = {name: moved(y[:0], nowhere, len(y)) for name, y in reading.responses.items()}
    decoder = Decoder(structure, dataclasses.replace(reading, responses=blank))
    panel, k = reading.panel, structure.model.states
    weight = np.repeat(panel.grid.weights, np.diff(panel.grid.offsets))[decoder.cells]
    occasion = panel.grid.occasion[decoder.cells]
    totals = np.bincount(occasion, weight)
    held = np.flatnonzero(totals)

    def shares(theta: Floats) -> Floats:
        sums = np.array([np.bincount(occasion, weight * p) for p in decoder.local(theta[None]).T])
        return (sums[:, held] / totals[held]).T.ravel()

    labels = labelled(
        {panel.time: panel.times[np.repeat(held, k)]},
        {"state": np.tile(np.arange(1, k + 1), len(held))},
    )
    return labels, lambda thetas: np.array([shares(theta) for theta in thetas])


def _inputs(terms: Terms) -> dict[str, tuple[str, bool]]:
    """The values that a formula reads: each one's column, and whether it is in a factor."""
    found: dict[str, tuple[str, bool]] = {}
    for factor in (factor for term in parse_formula(terms.text) for factor in term):
        for node in (node for node in factor.walk() if node.kind == "column"):
            discrete = factor.text in terms.levels or found.get(node.text, ("", False))[1]
            found[node.text] = node.options["name"], discrete
    return found


def _typical(panel: Panel, name: str, factor: bool) -> Any:
    """A column's mean, or its most common value if it is a factor."""
    column = panel.column(name)
    weight = pd.Series(np.repeat(panel.grid.weights, np.diff(panel.grid.offsets)))[column.notna()]
    if factor or column.dtype.kind not in "iuf":
        return weight.groupby(column.dropna(), observed=True).sum().idxmax()
    return np.average(column.dropna(), weights=weight)


def _settings(
    structure: Structure, key: str | None, covariates: Any, panel: Callable[[], Panel]
) -> tuple[pd.DataFrame, Floats]:
    """The chosen covariate values, and their design with the other covariates at typical values."""
    if isinstance(covariates, dict):
        lists = [np.atleast_1d(np.array(values, dtype=object)) for values in covariates.values()]
        covariates = pd.DataFrame(list(product(*lists)), columns=list(covariates))
    chosen = (
        pd.DataFrame(index=[0])
        if covariates is None
        else pd.DataFrame(covariates).reset_index(drop=True)
    )
    terms = structure.schema.terms.get(key or "")
    columns = _inputs(terms) if terms else {}
    for name in chosen:
        if name not in columns:
            known = (
                f"its covariates are {', '.join(columns)}" if columns else "it has no covariates"
            )
            raise DataError(
                f"these probabilities do not depend on {name!r}; {known}."
                + suggest(str(name), list(columns))
            )
    if terms is None:
        return chosen, np.empty((len(chosen), 0))
    others = {
        name: _typical(panel(), *source) for name, source in columns.items() if name not in chosen
    }
    return chosen, terms.matrix_at(chosen.assign(**others))


def probabilities_at(
    structure: Structure, of: str, covariates: Any, panel: Callable[[], Panel]
) -> tuple[Quantities, bool]:
    """One reported table at chosen covariates, and whether it holds probabilities."""
    names = {
        name: index
        for index, t in enumerate(structure.tables)
        for name in ([f"response_{x}" for x in t.items] or [t.name])
    }
    if of not in names:
        raise ModelError(
            f"of must be one of {', '.join(names)}, not {of!r}." + suggest(str(of), list(names))
        )
    index = names[of]
    table, n_groups = structure.tables[index], structure.functions[index].n_groups
    chosen, x = _settings(structure, table.terms, covariates, panel)
    groups, x = np.tile(np.arange(n_groups), len(x)), np.repeat(x - table.centre, n_groups, axis=0)

    def summary(thetas: Floats) -> Any:
        profile = structure.profile(index, structure.likelihood_tape(thetas), groups, x)
        return table.summaries(
            over_nodes(structure, index, profile.reshape(-1, n_groups, *profile.shape[2:]))
        )[of]

    dims = summary(np.zeros((1, structure.size))).dims
    grid = pd.MultiIndex.from_product([chosen.index, *(structure.coords[dim] for dim in dims)])
    keys = {name: chosen[name].array.take(grid.get_level_values(0)) for name in chosen}
    labels = labelled(keys, {dim: grid.get_level_values(at + 1) for at, dim in enumerate(dims)})
    return (labels, lambda thetas: summary(thetas).values.reshape(len(thetas), -1)), table.discrete
