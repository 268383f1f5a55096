"""Puts cells without responses at any moments of the chains that run in continuous time."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.data.frames import find_column
from bayeslm.data.panel import Panel
from bayeslm.model.description import covariates_of, items_of
from bayeslm.model.intervals import clock_of
from bayeslm.model.observations import Observations
from bayeslm.model.occasions import moved
from bayeslm.sequences.tree import ranges

#: A covariate runs with the clock if that leaves less than this share of its changes' variance.
_OFF_THE_CLOCK = 1e-3
_MOST_ADDED_VISITS = 500


def elapsed_of(observations: Observations) -> Floats:
    """The time of every cell since its subject's chain began."""
    grid, clock = observations.panel.grid, clock_of(observations.panel)
    first = np.minimum(observations.start, grid.offsets[1:] - 1)
    return clock - np.repeat(clock[first], np.diff(grid.offsets))


def at_moments(
    observations: Observations,
    subjects: Ints,
    clock: Floats,
    rows: Ints | None = None,
    kept: Bools | None = None,
) -> tuple[Observations, Ints]:
    """The same chains, run on to some ``subjects``' moments on the ``clock``; and those cells.

    No moment may precede its chain. A new cell has the row before it, and with that the last known
    covariates, unless it is given ``rows`` of its own. Only the old cells that are ``kept`` stay.
    """
    panel, grid = copy.copy(observations.panel), observations.panel.grid
    old = np.arange(len(grid.row)) if kept is None else np.flatnonzero(kept)
    owner = np.concatenate([grid.subject_of(old), subjects])
    clock = np.concatenate([clock_of(panel)[old], clock])
    order = np.lexsort([clock, owner])
    distinct = np.concatenate([[True], (np.diff(owner[order]) > 0) | (np.diff(clock[order]) > 0)])
    place = np.empty(len(order), dtype=np.int64)
    place[order] = np.cumsum(distinct) - 1
    order, (old_place, cells) = order[distinct], np.split(place, [len(old)])
    owner, size = owner[order], len(order)
    offsets = np.searchsorted(owner, np.arange(len(panel.ids) + 1))

    def last(marked: Bools) -> Ints:
        return np.maximum(np.maximum.accumulate(np.arange(size) * marked), offsets[owner])

    row = np.concatenate([grid.row[old], np.full(len(cells), -1) if rows is None else rows])[order]
    before = last(order < len(old))
    # Only the cells after a subject's last are later occasions, so no response changes its period.
    later = before == before[offsets[owner + 1] - 1]
    occasion = grid.occasion[old[order[before]]] + (np.arange(size) - before) * later
    panel.grid = dataclasses.replace(
        grid, offsets=offsets, occasion=occasion, row=row[last(row >= 0)], clock=clock[order]
    )
    panel.times = pd.Index(np.arange(1, occasion.max() + 2), name="visit")
    panel.align, panel.fill = "visits", "carry"
    start, stop = (
        np.minimum(np.append(old_place, size)[np.searchsorted(old, ends)], offsets[1:])
        for ends in (observations.start, observations.stop - 1)
    )
    stop = np.where(
        observations.stop > observations.start, np.minimum(stop + 1, offsets[1:]), start
    )
    np.maximum.at(stop, subjects, cells + 1)
    responses = {x: moved(y[old], old_place, size) for x, y in observations.responses.items()}
    return Observations(observations.model, panel, responses, start, stop), cells


def with_own_rows(panel: Panel, cells: Ints, columns: Mapping[str, Array]) -> Panel:
    """The panel in which some ``cells`` have copies of their rows, with these ``columns``."""
    other, row = copy.copy(panel), panel.grid.row.copy()
    rows = panel.frame.iloc[row[cells]].reset_index(drop=True)
    for name, values in columns.items():
        rows[find_column(rows.columns, name)] = values
    row[cells] = len(panel.frame) + np.arange(len(cells))
    other.frame = pd.concat([panel.frame, rows], ignore_index=True)
    other.grid = dataclasses.replace(panel.grid, row=row)
    return other


def ageing(observations: Observations) -> dict[str, tuple[Floats, float]]:
    """The covariates that run with the clock, as age does: each subject's at 0, and a slope."""
    panel, model, found = observations.panel, observations.model, {}
    clock, subject = clock_of(panel), panel.grid.subject_of(np.arange(len(panel.grid.row)))
    # A last row, such as that of a death, often just repeats the covariates before it.
    sizes = np.diff(panel.grid.offsets)
    clock = clock.copy()
    clock[panel.grid.offsets[1:][sizes > 1] - 1] += np.nan if sizes.max() > 2 else 0
    for name in set(covariates_of(model)) - set(items_of(model)):
        if (column := panel.column(name)).dtype.kind not in "iuf":
            continue
        pairs = pd.DataFrame({"x": column.to_numpy(float, na_value=np.nan), "t": clock}).dropna()
        own = pairs.groupby(subject[pairs.index])
        x, t = (pairs - own.transform("first")).to_numpy().T
        if (x @ t) ** 2 > (1 - _OFF_THE_CLOCK) * (x @ x) * (t @ t):
            slope, means = x @ t / (t @ t), own.mean().reindex(range(len(panel.ids)))
            found[name] = (means["x"] - slope * means["t"]).to_numpy(), float(slope)
    return found


def _aged(before: Observations, longer: Observations, cells: Ints) -> Observations:
    """``longer``, whose new ``cells`` get the covariates that were `ageing` in ``before``."""
    subject, clock = longer.panel.grid.subject_of(cells), clock_of(longer.panel)[cells]
    columns = {name: at[subject] + slope * clock for name, (at, slope) in ageing(before).items()}
    panel = with_own_rows(longer.panel, cells, columns) if columns else longer.panel
    return dataclasses.replace(longer, panel=panel)


def followed_for(observations: Observations, span: float) -> Observations:
    """With evenly spaced visits from each subject's last, up to ``span``, at which they age."""
    elapsed, subjects = elapsed_of(observations), observations.subjects
    last, gaps = observations.stop[subjects] - 1, np.maximum(np.diff(elapsed), 0)
    if not gaps.any():
        return observations
    # This gap leaves the covariates as much out of date as they usually are.
    gap = max(gaps @ gaps / gaps.sum(), span / _MOST_ADDED_VISITS)
    counts = np.maximum((span - elapsed[last]) // gap + 1, 0).astype(int)
    steps = ranges(0 * counts, counts)
    clock = clock_of(observations.panel)[last].repeat(counts) + gap * steps
    return _aged(observations, *at_moments(observations, subjects.repeat(counts), clock))


def had_they_lived(observations: Observations, dead: Bools) -> tuple[Observations, Ints]:
    """The visits that would have followed, in place of the cells at which subjects are ``dead``.

    Each takes the later visits of a random subject who was followed for longer, and if that one
    died too, of another. This is Kaplan and Meier's estimate of the follow-up. The responses at a
    death stay at their visit's number. Also returns the old cell that each cell is modelled on.
    """
    grid, elapsed, rng = observations.panel.grid, elapsed_of(observations), np.random.default_rng(0)
    clock, last = clock_of(observations.panel), observations.stop - 1
    pool = observations.subjects[np.argsort(elapsed[last[observations.subjects]], kind="stable")]
    ends, mass = elapsed[last[pool]], np.append(0, np.cumsum(grid.weights[pool]))
    died = who = pool[dead[last[pool]] & (ends > 0)]
    until, found = last[who], [np.empty((3, 0), dtype=np.int64)]
    while len(who):
        longer = np.searchsorted(ends, elapsed[until], side="right")
        left = longer < len(pool)
        # Nobody was followed for longer than these: their last visit is then.
        found.append(np.array([who, until, until - 1])[:, ~left])
        who, until = who[left], until[left]
        chance = rng.uniform(mass[longer[left]], mass[-1])
        donors = pool[np.searchsorted(mass[:-1], chance, side="right") - 1]
        lengths = last[donors] + 1 - observations.start[donors]
        cells = ranges(observations.start[donors], lengths)
        used = (elapsed[cells] > np.repeat(elapsed[until], lengths)) & ~dead[cells]
        found.append(np.array([np.repeat(who, lengths), cells, cells])[:, used])
        who, until = who[dead[last[donors]]], last[donors][dead[last[donors]]]
    subjects, timed, patterns = np.hstack(found)
    kept = np.ones(len(dead), dtype=bool)
    kept[last[died]] = False
    moments = clock[observations.start[subjects]] + elapsed[timed]
    longer_lives, cells = at_moments(observations, subjects, moments, kept=kept)
    longer_lives = _aged(observations, longer_lives, np.unique(cells))
    shift = longer_lives.panel.grid.offsets[:-1] - grid.offsets[:-1]
    places = np.arange(len(dead)) + np.repeat(shift, np.diff(grid.offsets))
    size = len(longer_lives.panel.grid.row)
    responses = {name: moved(y, places, size) for name, y in observations.responses.items()}
    like = moved(np.arange(len(dead)), places, size)
    like[cells] = patterns
    longer_lives.panel.fill = observations.panel.fill
    return dataclasses.replace(longer_lives, responses=responses), like
