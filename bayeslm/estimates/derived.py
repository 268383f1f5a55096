"""The shares of the states over time, as the parameters imply them."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats, Ints
from bayeslm.data.panel import occasion_name
from bayeslm.decoding.decoder import Decoder, labelled
from bayeslm.errors import ModelError, warn
from bayeslm.families.base import leaving_indicators
from bayeslm.formulas import check_formula
from bayeslm.hints import Group
from bayeslm.likelihood.binding import read_other
from bayeslm.model.description import covariates_of, items_of, max_lag
from bayeslm.model.groups import Memberships, chosen_groups
from bayeslm.model.intervals import clock_of
from bayeslm.model.moments import ageing, at_moments, elapsed_of, followed_for
from bayeslm.model.observations import Observations
from bayeslm.model.occasions import moved, run_on
from bayeslm.model.structure import Structure
from bayeslm.pooling.integral import stratified
from bayeslm.sequences.tree import ranges
from bayeslm.simulation.generator import fed_back
from bayeslm.simulation.replicates import Replicator

#: So many subjects stand for a population; at least the second figure, if they are not thinned.
_SIMULATED_SUBJECTS, _FEWEST_SUBJECTS = 20_000, 5_000
_MOST_SPANS = 25
#: The labels of some quantities, and a function from (row, theta) to (row, quantity).
Quantities = tuple[pd.DataFrame, Callable[[Floats], Floats]]


class Limits(NamedTuple):
    """The range of some quantities that may come ever so close to its ends, as P(t) does."""

    low: Floats | float
    high: Floats | float


def follow_up(observations: Observations) -> Floats:
    """Round spans of time, up to about that for which a twentieth of the subjects are followed."""
    ends = elapsed_of(observations)[observations.stop[observations.subjects] - 1]
    longest = float(np.quantile(ends[ends > 0], 0.95)) if ends.any() else 1.0
    steps = np.outer(10.0 ** (np.floor(np.log10(longest)) - np.array([2, 1])), [1, 2, 5, 10])
    step = steps[steps >= longest / _MOST_SPANS].min()
    return np.array([float(f"{step * n:.6g}") for n in range(int(longest / step) + 1)])


def _changing(structure: Structure, observations: Observations) -> list[str]:
    """The covariates of the moves that change over time, and are no responses."""
    formula = structure.model.transition.formula
    used = set(check_formula(formula).columns if formula else ()) - set(items_of(structure.model))
    names = dict.fromkeys([*structure.schema.changing, observations.panel.time])
    return [name for name in names if name in used]


def _at_spans(
    structure: Structure, observations: Observations, elapsed: Floats, whole: bool
) -> tuple[Observations, Ints]:
    """With cells after these spans of each chain, and those; ``whole`` keeps all the old ones."""
    assert structure.timing is not None
    if whole and max_lag(structure.model):
        raise ModelError("lags have no values between visits, so this model has no such shares")
    changing, ages = _changing(structure, observations), ageing(observations)
    ends = elapsed_of(observations)[observations.stop[observations.subjects] - 1]
    for name in (x for x in changing if x not in ages and ends.min() < elapsed.max()):
        warn(
            f"{name!r} changes over time and is unknown after a subject's last row, so the shares "
            "use its last value, and may differ from the observed even if the model is right"
        )
    if ages.keys() & changing:
        observations = followed_for(observations, elapsed.max())
    panel, subjects = copy.copy(observations.panel), observations.subjects
    kept = np.full(len(panel.grid.row), whole or bool(covariates_of(structure.model)))
    kept[ranges(panel.grid.offsets[:-1], observations.start - panel.grid.offsets[:-1])] = True
    kept[observations.start[observations.start < panel.grid.offsets[1:]]] = True
    # Subjects can share their work if they share their times.
    clock = clock_of(panel) if len(structure.timing.edges) else elapsed_of(observations)
    panel.grid = dataclasses.replace(panel.grid, clock=clock)
    moments = np.add.outer(clock[observations.start[subjects]], elapsed).ravel()
    observations = dataclasses.replace(observations, panel=panel)
    return at_moments(observations, subjects.repeat(len(elapsed)), moments, kept=kept)


def _if_nobody_left(structure: Structure, observations: Observations) -> Observations:
    """Everybody, with rows up to the last time."""
    panel, grid = observations.panel, observations.panel.grid
    ended = (grid.occasion[grid.offsets[1:] - 1] < len(panel.times) - 1).any()
    later = ranges(observations.stop, grid.offsets[1:] - observations.stop)
    for name in (name for name in _changing(structure, observations) if name != panel.time):
        if ended or panel.column(name, later).isna().any():
            warn(
                f"{name!r} changes over time and is unknown for those who left, so their last "
                "value is used; if you know the later ones, pass a panel with rows that hold them"
            )
    return run_on(observations)


def state_shares(
    structure: Structure,
    observations: Observations,
    theta: Floats,
    group: Group = None,
    elapsed: Floats | None = None,
) -> Quantities:
    """With the responses blanked, the decoder gives each chain's own distribution.

    Where responses drive the chain they cannot be blanked. They are then simulated at ``theta``,
    and reweighted by their likelihood at any other, which keeps the shares a smooth function.
    Group effects are simulated too, afresh for each of many copies of the subjects.
    The shares are at each occasion, or else after the ``elapsed`` spans of each chain.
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
    name, times = occasion_name(observations.panel), observations.panel.times
    if elapsed is not None:
        observations, cells = _at_spans(structure, observations, elapsed, simulated)
        name, times = "elapsed", pd.Index(elapsed)
    nowhere = np.empty(0, dtype=int)
    responses = {
        name: y if simulated and name in items_of(model) else moved(y[:0], nowhere, len(y))
        for name, y in observations.responses.items()
    }
    decoder = Decoder(structure, dataclasses.replace(observations, responses=responses))
    grid, k, bound = observations.panel.grid, model.states, decoder.bound
    cells = decoder.cells if elapsed is None else cells
    subject, places = grid.subject_of(cells), np.searchsorted(decoder.cells, cells)
    occasion = grid.occasion[cells] if elapsed is None else np.arange(len(cells)) % len(elapsed)
    members = Memberships(observations.panel, structure.schema.groups)
    weights = grid.weights[subject] * members.among(chosen_groups(members.groups, group), cells)
    held = np.flatnonzero(np.bincount(occasion, weights))
    if simulated:
        subjects, units = bound.subject_units()
        unit, reference = units[np.searchsorted(subjects, subject)], bound.unit_loglik(theta)

    def shares(theta: Floats) -> Floats:
        weight = weights
        theta = theta[: structure.size] if standard is None else structure.point(theta, standard)
        if simulated:
            weight = weight * np.exp(bound.unit_loglik(theta) - reference)[unit]
        local = decoder.local(theta[None])[places]
        sums = np.array([np.bincount(occasion, weight * p) for p in local.T])
        return (sums[:, held] / sums[:, held].sum(axis=0)).T.ravel()

    labels = labelled(
        {name: times[np.repeat(held, k)]},
        {"state": np.tile(np.arange(1, k + 1), len(held))},
    )
    return labels, lambda thetas: np.array([shares(theta) for theta in thetas])
