"""Quantities that the parameters imply: state shares over time, and tables at chosen covariates."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats, Ints
from bayeslm.data.labels import match_levels, show, show_all
from bayeslm.decoding.decoder import Decoder, labelled
from bayeslm.errors import DataError, ModelError, suggest, warn
from bayeslm.families.base import leaving_indicators
from bayeslm.formulas import Terms, check_formula
from bayeslm.formulas.parse import parse_formula
from bayeslm.hints import Group
from bayeslm.kernel.tree import ranges
from bayeslm.likelihood.binding import read_other
from bayeslm.likelihood.blocks import unit_shares
from bayeslm.model.description import items_of
from bayeslm.model.groups import Memberships, chosen_groups
from bayeslm.model.observations import Observations
from bayeslm.model.occasions import moved, run_on
from bayeslm.model.structure import Structure, summarised
from bayeslm.parts.base import Table, Variable
from bayeslm.simulation.generator import fed_back
from bayeslm.simulation.replicates import Replicator

_SIMULATED_SUBJECTS = 20_000
#: The labels of some quantities, and a function from (row, theta) to (row, quantity).
Quantities = tuple[pd.DataFrame, Callable[[Floats], Floats]]


def _if_nobody_left(structure: Structure, observations: Observations) -> Observations:
    """Everybody, with rows up to the last time."""
    panel, formula = observations.panel, structure.model.transition.formula
    grid, used = panel.grid, set(check_formula(formula).columns if formula else ())
    used -= {panel.time, *items_of(structure.model)}
    ended = (grid.occasion[grid.offsets[1:] - 1] < len(panel.times) - 1).any()
    later = ranges(observations.stop, grid.offsets[1:] - observations.stop)
    for name in (name for name in structure.schema.changing if name in used):
        if ended or panel.column(name, later).isna().any():
            warn(
                f"{name!r} changes over time and is unknown for those who left, so their last "
                "value is used; if you know the later ones, pass a panel with rows that hold them"
            )
    return run_on(observations)


def state_shares(
    structure: Structure, observations: Observations, theta: Floats, group: Group = None
) -> Quantities:
    """With the responses blanked, the decoder gives each chain's own distribution.

    Where responses drive the chain they cannot be blanked. They are then simulated at ``theta``,
    and reweighted by their likelihood at any other, which keeps the shares a smooth function.
    """
    model = structure.model
    leaves = bool(leaving_indicators(model.measurement))
    if leaves:
        observations = _if_nobody_left(structure, observations)
    observations = observations.to_last_row(items_of(model) if leaves else ())
    simulated = bool(fed_back(model, [model.transition.formula]))
    if simulated:
        replicator = Replicator(
            structure, observations, True, about=_SIMULATED_SUBJECTS, complete=leaves
        )
        drawn = replicator.generator.draw(theta, np.random.default_rng(0))
        observations = read_other(structure, replicator.as_panel(drawn))[1].to_last_row()
    nowhere = np.empty(0, dtype=int)
    responses = {
        name: y if simulated and name in items_of(model) else moved(y[:0], nowhere, len(y))
        for name, y in observations.responses.items()
    }
    decoder = Decoder(structure, dataclasses.replace(observations, responses=responses))
    grid, k, bound = observations.panel.grid, model.states, decoder.bound
    subject, occasion = grid.subject_of(decoder.cells), grid.occasion[decoder.cells]
    members = Memberships(observations.panel, structure.schema.groups)
    weights = grid.weights[subject] * members.among(
        chosen_groups(members.groups, group), decoder.cells
    )
    held = np.flatnonzero(np.bincount(occasion, weights))
    if simulated:
        subjects, units = bound.subject_units()
        unit, reference = units[np.searchsorted(subjects, subject)], bound.unit_loglik(theta)

    def shares(theta: Floats) -> Floats:
        weight = weights
        if simulated:
            weight = weight * np.exp(bound.unit_loglik(theta) - reference)[unit]
        sums = np.array([np.bincount(occasion, weight * p) for p in decoder.local(theta[None]).T])
        return (sums[:, held] / sums[:, held].sum(axis=0)).T.ravel()

    labels = labelled(
        {observations.panel.time: observations.panel.times[np.repeat(held, k)]},
        {"state": np.tile(np.arange(1, k + 1), len(held))},
    )
    return labels, lambda thetas: np.array([shares(theta) for theta in thetas])


def inputs_of(terms: Terms) -> dict[str, tuple[str, int, bool]]:
    """The values that a formula reads: each one's column and lag, and whether it is in a factor."""
    found: dict[str, tuple[str, int, bool]] = {}
    for factor in (factor for term in parse_formula(terms.text) for factor in term):
        for node in (node for node in factor.walk() if node.kind == "column"):
            discrete = factor.text in terms.levels or found.get(node.text, (False,))[-1]
            found[node.text] = node.options["name"], node.options["lag"], discrete
    return found


def _typical(
    structure: Structure, observations: Observations, key: str, name: str, lag: int, factor: bool
) -> Any:
    """A column's mean where the terms ``key`` use it, or a factor's most common value."""
    panel, cells = observations.panel, observations.cells(key)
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
    structure: Structure, table: Table, covariates: Any, observations: Callable[[], Observations]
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
    key, terms = table.terms, structure.schema.terms.get(table.terms or "")
    columns = inputs_of(terms) if terms else {}
    for name in chosen:
        if name not in columns and name != table.by:
            known = (
                f"its covariates are {', '.join(columns)}" if columns else "it has no covariates"
            )
            raise DataError(
                f"these probabilities do not depend on {name!r}; {known}."
                + suggest(str(name), list(columns))
            )
    if key is None or terms is None:
        return chosen, np.empty((len(chosen), 0))
    others = {
        x: _typical(structure, observations(), key, *columns[x]) for x in columns if x not in chosen
    }
    return chosen, terms.matrix_at(chosen.assign(**others))


def probabilities_at(
    structure: Structure, of: str, covariates: Any, observations: Callable[[], Observations]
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
    chosen, x = _settings(structure, table, covariates, observations)
    groups = np.tile(np.arange(n_groups), len(x))
    x = table.columns(np.repeat(x, n_groups, axis=0), groups // table.groups[2] % table.groups[1])

    def summary(thetas: Floats) -> Variable:
        profile = structure.profile(index, structure.likelihood_tape(thetas), groups, x)
        return summarised(structure, index, profile.reshape(-1, n_groups, *profile.shape[2:]))[of]

    dims = summary(np.zeros((1, structure.size))).dims
    grid = pd.MultiIndex.from_product([chosen.index, *(structure.coords[dim] for dim in dims)])
    kept = ~np.resize(structure.void.get(of, False), len(grid))
    if table.by is not None and table.by in chosen:
        wanted = _groups_at(structure, table.by, chosen.pop(table.by))
        kept &= (
            structure.coords[table.by].get_indexer(grid.get_level_values(1))
            == wanted[grid.get_level_values(0)]
        )
    grid = grid[kept]
    keys = {name: chosen[name].array.take(grid.get_level_values(0)) for name in chosen}
    labels = labelled(keys, {dim: grid.get_level_values(at + 1) for at, dim in enumerate(dims)})

    def values(thetas: Floats) -> Floats:
        return summary(thetas).values.reshape(len(thetas), -1)[:, kept]

    return (labels, values), table.discrete


def _groups_at(structure: Structure, column: str, given: pd.Series) -> Ints:
    groups = structure.schema.groups[column]
    places = match_levels(given, groups.tolist())
    for label in given[places < 0][:1]:
        raise DataError(f"{column!r} has the groups {show_all(groups)}, not {show(label)}")
    return places
