"""A table of probabilities or means at chosen covariates, and in chosen groups."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any, get_args

import numpy as np
import pandas as pd

from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.data.labels import match_levels, show, show_all
from bayeslm.decoding.decoder import labelled
from bayeslm.errors import DataError, ModelError, suggest
from bayeslm.estimates.derived import Quantities
from bayeslm.formulas import Terms
from bayeslm.formulas.parse import parse_formula
from bayeslm.hints import Over
from bayeslm.likelihood.blocks import unit_shares
from bayeslm.model.effects import Rows
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure, summarised
from bayeslm.parts.base import Table, Variable
from bayeslm.pooling.integral import normal_rule

#: Numbers in the profiles that are held at once.
_BATCH = 4_000_000


def inputs_of(terms: Terms) -> dict[str, tuple[str, int, bool]]:
    """The values that a formula reads: each one's column and lag, and whether it is in a factor."""
    found: dict[str, tuple[str, int, bool]] = {}
    for factor in (factor for term in parse_formula(terms.text) for factor in term):
        for node in (node for node in factor.walk() if node.kind == "column"):
            discrete = factor.text in terms.levels or found.get(node.text, (False,))[-1]
            found[node.text] = node.options["name"], node.options["lag"], discrete
    return {name: x for own in terms.slopes.values() for name, x in inputs_of(own).items()} | found


def _typical(
    structure: Structure, observations: Observations, key: str, name: str, lag: int, factor: bool
) -> Any:
    """A column's mean where the terms ``key`` use it, or a factor's most common value."""
    panel, cells = observations.panel, observations.sources(key)
    column = panel.column(name, cells, lag=lag, carry=panel.fill == "carry")
    subjects = panel.grid.subject_of(cells)
    weight = pd.Series(
        unit_shares(structure, observations, subjects)
        if key == "cluster"
        else panel.grid.weights[subjects]
    )
    if factor or column.dtype.kind not in "iuf":
        return weight.groupby(column, observed=True).sum().idxmax()
    return np.average(column, weights=weight)


def _settings(
    structure: Structure,
    table: Table,
    covariates: Any,
    observations: Callable[[], Observations] | None,
) -> tuple[pd.DataFrame, Floats, Floats]:
    """The chosen covariate values; and with the others at typical values, the design and the
    multipliers of any group effects. Without ``observations``, the design is at its means.
    """
    if isinstance(covariates, dict):
        lists = [np.atleast_1d(np.array(values, dtype=object)) for values in covariates.values()]
        covariates = pd.DataFrame(list(product(*lists)), columns=list(covariates))
    chosen = (
        pd.DataFrame(index=[0])
        if covariates is None
        else pd.DataFrame(covariates).reset_index(drop=True)
    )
    key, terms = table.terms, structure.schema.terms.get(table.terms or "")
    columns = inputs_of(terms) if terms else {}
    groups = [table.by, *(own[0].column for own in table.spreads)]
    for name in chosen:
        if name not in columns and name not in groups:
            known = (
                f"its covariates are {', '.join(columns)}" if columns else "it has no covariates"
            )
            raise DataError(
                f"these probabilities do not depend on {name!r}; {known}."
                + suggest(str(name), list(columns))
            )
    if key is None or terms is None:
        return chosen, np.empty((len(chosen), 0)), np.empty((len(chosen), 0))
    if observations is None:
        return chosen, terms.mean[None], np.zeros((1, len(terms.varying)))
    others = {
        x: _typical(structure, observations(), key, *columns[x]) for x in columns if x not in chosen
    }
    filled = chosen.assign(**others)
    return (
        chosen,
        terms.matrix_at(filled),
        terms.multipliers(len(filled), lambda x: x.matrix_at(filled)),
    )


def _effects(
    structure: Structure, index: int, chosen: pd.DataFrame, multipliers: Floats, strata: Ints
) -> tuple[Rows | None, Rows | None]:
    """The effects of the ``chosen`` groups in each stratum, and those of the other columns."""
    effects, size = structure.effects, len(strata) // len(chosen)
    if not effects.sets[index]:
        return None, None
    groups = {
        column: _places(column, levels, chosen[column]) if column in chosen else 0 * chosen.index
        for column, levels in effects.levels.items()
    }
    each = {column: np.repeat(np.asarray(places), size) for column, places in groups.items()}
    starts, weights = effects.rows(index, each, np.repeat(multipliers, size, axis=0), strata)
    picked = np.array([column in chosen for column, _ in effects.sets[index]])
    return Rows(starts, weights * picked), None if picked.all() else Rows(starts, weights * ~picked)


def probabilities_at(
    structure: Structure,
    of: str,
    covariates: Any,
    observations: Callable[[], Observations],
    over: Over,
) -> tuple[Quantities, bool]:
    """One reported table at chosen covariates, and whether it holds probabilities."""
    names = {
        name: index
        for index, t in enumerate(structure.tables)
        for name in ([f"response_{x}" for x in t.items] or [t.name])
    }
    if of not in names:
        names |= {"transition": structure.moves}
        raise ModelError(
            f"of must be one of {', '.join(names)}, not {of!r}." + suggest(str(of), list(names))
        )
    index, void = names[of], np.asarray(structure.void.get(of, False))

    def figure(profile: Floats) -> Variable:
        return summarised(structure, index, profile)[of]

    found = at_settings(structure, index, figure, void, {}, covariates, observations, over)
    return found, structure.tables[index].discrete


def at_settings(
    structure: Structure,
    index: int,
    figure: Callable[[Floats], Variable],
    void: Bools,
    axes: dict[str, pd.Index],
    covariates: Any,
    observations: Callable[[], Observations] | None,
    over: Over,
) -> Quantities:
    """A ``figure`` of one table's profile, which has the axes (row, group, ...), at some settings.

    It may have ``axes`` that the structure does not know. Its ``void`` cells are left out.
    """
    if over not in get_args(Over):
        raise ModelError(f'effects must be "typical" or "population", not {over!r}')
    table, n_groups = structure.tables[index], structure.functions[index].n_groups
    chosen, x, multipliers = _settings(structure, table, covariates, observations)
    groups = np.tile(np.arange(n_groups), len(x))
    x = table.columns(np.repeat(x, n_groups, axis=0), table.strata_of(groups))
    picked, others = _effects(structure, index, chosen, multipliers, table.strata_of(groups))

    def shown(coefficients: Floats, shift: Floats | float) -> Variable:
        profile = structure.profile(index, coefficients, groups, x, shift)
        return figure(profile.reshape(-1, n_groups, *profile.shape[2:]))

    def figures(thetas: Floats) -> Floats:
        coefficients = structure.likelihood_tape(thetas)
        shift = structure.shift(index, thetas, picked)
        if others is None or over == "typical":
            return shown(coefficients, shift).values.reshape(len(thetas), -1)
        size = structure.functions[index].n_linear
        squared = others._replace(weights=others.weights**2)
        spread = np.sqrt(squared.shift(structure.deviations(coefficients) ** 2, size))
        nodes, weights = normal_rule(size)
        found = []
        for own, centre, sd in zip(coefficients, shift + 0 * spread, spread, strict=True):
            each = shown(np.broadcast_to(own, (len(nodes), len(own))), centre + sd * nodes[:, None])
            found.append(weights @ each.values.reshape(len(nodes), -1))
        return np.array(found)

    dims, example = shown(structure.likelihood_tape(np.zeros((1, structure.size))), 0.0)
    coords = structure.coords | axes
    grid = pd.MultiIndex.from_product([chosen.index, *(coords[dim] for dim in dims)])
    kept = ~np.broadcast_to(void, example.shape).ravel()
    if table.by is not None and table.by in chosen:
        wanted = _places(table.by, structure.schema.groups[table.by], chosen.pop(table.by))
        kept &= (
            structure.coords[table.by].get_indexer(grid.get_level_values(1))
            == wanted[grid.get_level_values(0)]
        )
    grid = grid[kept]
    keys = {name: chosen[name].array.take(grid.get_level_values(0)) for name in chosen}
    labels = labelled(keys, {dim: grid.get_level_values(at + 1) for at, dim in enumerate(dims)})

    def values(thetas: Floats) -> Floats:
        each = max(example.size, len(groups) * structure.functions[index].row_size)
        parts = min(-(-len(thetas) * each // _BATCH), len(thetas))
        return np.concatenate([figures(x) for x in np.array_split(thetas, parts)])[:, kept]

    return labels, values


def _places(column: str, groups: pd.Index, given: pd.Series) -> Ints:
    places = match_levels(given, groups.tolist())
    for label in given[places < 0][:1]:
        raise DataError(f"{column!r} has the groups {show_all(groups)}, not {show(label)}")
    return places
