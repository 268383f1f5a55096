"""Quantities that the parameters imply: state shares over time, and tables at chosen covariates."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.data.formula import Terms, check_formula
from bayeslm.data.formula_parse import parse_formula
from bayeslm.errors import DataError, ModelError, suggest, warn
from bayeslm.model.blocks import unit_shares
from bayeslm.model.bound import read_other
from bayeslm.model.reading import Reading
from bayeslm.model.report import over_nodes
from bayeslm.model.structure import Structure
from bayeslm.results.decoding import Decoder, labelled
from bayeslm.results.generation import fed_back, items_of, moved
from bayeslm.results.replication import Replicator, leaves, to_the_end

_SIMULATED_SUBJECTS = 20_000
#: The labels of some quantities, and a function from (row, theta) to (row, quantity).
Quantities = tuple[pd.DataFrame, Callable[[Floats], Floats]]


def _if_nobody_left(structure: Structure, reading: Reading) -> Reading:
    """Everybody, run on to the last time."""
    longer, formula = to_the_end(reading)[1], structure.model.transition.formula
    used = set(check_formula(formula).columns if formula else ())
    used -= {longer.panel.time, *items_of(structure.model)}
    cells = np.flatnonzero(longer.in_chain())
    for name in (name for name in structure.schema.changing if name in used):
        if longer.panel.column(name, cells).isna().any():
            warn(
                f"{name!r} changes over time and is unknown for those who left, so their last "
                "value is used; if you know the later ones, pass a panel with rows that hold them"
            )
    return longer


def state_shares(structure: Structure, reading: Reading, theta: Floats) -> Quantities:
    """With the responses blanked, the decoder gives each chain's own distribution.

    Where responses drive the chain they cannot be blanked. They are then simulated at ``theta``,
    and reweighted by their likelihood at any other, which keeps the shares a smooth function.
    """
    model = structure.model
    reading = _if_nobody_left(structure, reading) if leaves(model) else reading.to_last_row()
    simulated = bool(fed_back(model, [getattr(model.transition, "formula", None)]))
    if simulated:
        replicator = Replicator(structure, reading, same_gaps=True, about=_SIMULATED_SUBJECTS)
        if leaves(model):
            replicator.generator.asked = {}
        drawn = replicator.generator.draw(theta, np.random.default_rng(0))
        reading = read_other(structure, replicator.as_panel(drawn))[1].to_last_row()
    nowhere = np.empty(0, dtype=int)
    responses = {
        name: y if simulated and name in items_of(model) else moved(y[:0], nowhere, len(y))
        for name, y in reading.responses.items()
    }
    decoder = Decoder(structure, dataclasses.replace(reading, responses=responses))
    grid, k, bound = reading.panel.grid, model.states, decoder.bound
    subject, occasion = grid.subject_of(decoder.cells), grid.occasion[decoder.cells]
    held = np.flatnonzero(np.bincount(occasion, grid.weights[subject]))
    if simulated:
        subjects, units = bound.subject_units()
        unit, reference = units[np.searchsorted(subjects, subject)], bound.unit_loglik(theta)

    def shares(theta: Floats) -> Floats:
        weight = grid.weights[subject]
        if simulated:
            weight = weight * np.exp(bound.unit_loglik(theta) - reference)[unit]
        sums = np.array([np.bincount(occasion, weight * p) for p in decoder.local(theta[None]).T])
        return (sums[:, held] / sums[:, held].sum(axis=0)).T.ravel()

    labels = labelled(
        {reading.panel.time: reading.panel.times[np.repeat(held, k)]},
        {"state": np.tile(np.arange(1, k + 1), len(held))},
    )
    return labels, lambda thetas: np.array([shares(theta) for theta in thetas])


def _inputs(terms: Terms) -> dict[str, tuple[str, int, bool]]:
    """The values that a formula reads: each one's column and lag, and whether it is in a factor."""
    found: dict[str, tuple[str, int, bool]] = {}
    for factor in (factor for term in parse_formula(terms.text) for factor in term):
        for node in (node for node in factor.walk() if node.kind == "column"):
            discrete = factor.text in terms.levels or found.get(node.text, (False,))[-1]
            found[node.text] = node.options["name"], node.options["lag"], discrete
    return found


def _typical(
    structure: Structure, reading: Reading, key: str, name: str, lag: int, factor: bool
) -> Any:
    """A column's mean where the terms ``key`` use it, or a factor's most common value."""
    panel, cells = reading.panel, reading.cells(key)
    column = panel.column(name, cells, lag=lag, carry=panel.fill == "carry")
    subjects = panel.grid.subject_of(cells)
    weight = pd.Series(
        unit_shares(structure, reading, subjects)
        if key == "cluster"
        else panel.grid.weights[subjects]
    )
    if factor or column.dtype.kind not in "iuf":
        return weight.groupby(column, observed=True).sum().idxmax()
    return np.average(column, weights=weight)


def _settings(
    structure: Structure, key: str | None, covariates: Any, reading: Callable[[], Reading]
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
    if key is None or terms is None:
        return chosen, np.empty((len(chosen), 0))
    others = {
        x: _typical(structure, reading(), key, *columns[x]) for x in columns if x not in chosen
    }
    return chosen, terms.matrix_at(chosen.assign(**others))


def probabilities_at(
    structure: Structure, of: str, covariates: Any, reading: Callable[[], Reading]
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
    chosen, x = _settings(structure, table.terms, covariates, reading)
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
