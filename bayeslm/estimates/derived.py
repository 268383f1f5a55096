"""The shares of the states over time, as the parameters imply them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.decoding.decoder import Decoder, labelled
from bayeslm.errors import warn
from bayeslm.families.base import leaving_indicators
from bayeslm.formulas import check_formula
from bayeslm.hints import Group
from bayeslm.kernel.tree import ranges
from bayeslm.likelihood.binding import read_other
from bayeslm.model.description import items_of
from bayeslm.model.groups import Memberships, chosen_groups
from bayeslm.model.observations import Observations
from bayeslm.model.occasions import moved, run_on
from bayeslm.model.structure import Structure
from bayeslm.pooling.integral import stratified
from bayeslm.simulation.generator import fed_back
from bayeslm.simulation.replicates import Replicator

#: So many subjects stand for a population; at least the second figure, if they are not thinned.
_SIMULATED_SUBJECTS, _FEWEST_SUBJECTS = 20_000, 5_000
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
    Group effects are simulated too, afresh for each of many copies of the subjects.
    """
    model = structure.model
    leaves = bool(leaving_indicators(model.measurement))
    if leaves:
        observations = _if_nobody_left(structure, observations)
    observations = observations.to_last_row(items_of(model) if leaves else ())
    simulated = bool(fed_back(model, [model.transition.formula]))
    standard = None
    if simulated or any(table.spreads for table in structure.tables if not table.items):
        n = observations.n_subjects
        size = min(round(n * np.ceil(_FEWEST_SUBJECTS / n)), _SIMULATED_SUBJECTS)
        size = _SIMULATED_SUBJECTS if simulated or size % n else size
        replicator = Replicator(structure, observations, True, about=size, complete=leaves)
        structure, rng = replicator.generator.structure, np.random.default_rng(0)
        each = (stratified(rng, shape).ravel() for shape in structure.effects.shapes.values())
        standard = np.concatenate([np.empty(0), *each])
        theta = structure.point(theta, standard)
        drawn = replicator.as_panel(replicator.generator.draw(theta, rng))
        observations = read_other(structure, drawn)[1].to_last_row()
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
        theta = theta[: structure.size] if standard is None else structure.point(theta, standard)
        if simulated:
            weight = weight * np.exp(bound.unit_loglik(theta) - reference)[unit]
        sums = np.array([np.bincount(occasion, weight * p) for p in decoder.local(theta[None]).T])
        return (sums[:, held] / sums[:, held].sum(axis=0)).T.ravel()

    labels = labelled(
        {observations.panel.time: observations.panel.times[np.repeat(held, k)]},
        {"state": np.tile(np.arange(1, k + 1), len(held))},
    )
    return labels, lambda thetas: np.array([shares(theta) for theta in thetas])
