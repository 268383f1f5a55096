"""States and responses at any moment, for chains in continuous time."""

from __future__ import annotations

import copy
import dataclasses

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats, Ints
from bayeslm.data.clock import Dial, after, on_clock, read_clock
from bayeslm.data.frames import find_column, to_pandas
from bayeslm.data.labels import match_levels, show, show_all
from bayeslm.data.panel import Panel, times_at
from bayeslm.decoding.decoder import Decoder, labelled
from bayeslm.decoding.forecasts import forecast_columns, read_future, summed_out
from bayeslm.errors import DataError, ModelError, warn
from bayeslm.hints import Frame, Moments
from bayeslm.model.description import covariates_of, groups_of, max_lag
from bayeslm.model.intervals import clock_of
from bayeslm.model.moments import at_moments, with_own_rows
from bayeslm.model.observations import Observations, changes
from bayeslm.model.structure import Structure
from bayeslm.parts.schema import Schema
from bayeslm.simulation.generator import fed_back


def _subjects(panel: Panel, ids: pd.Series, name: str) -> Ints:
    places = match_levels(ids, panel.ids.tolist())
    for stranger in ids[places < 0][:1]:
        raise DataError(f"{name} has the subject {show(stranger)}, who is not in the panel")
    return places


def _with_future(observations: Observations, future: Frame, dial: Dial) -> Observations:
    """With more rows, whose covariates come into force at their times."""
    panel, given = copy.copy(observations.panel), read_future(future, observations)
    subjects = _subjects(panel, given.pop(panel.id), "future")
    known = (panel.id, panel.time, *groups_of(observations.model))
    needed = [x for x in covariates_of(observations.model) if x not in known]
    unread = [x for x in to_pandas(future).columns if x not in panel.frame]
    if needed and len(given.columns) == 1:
        raise DataError(f"future has none of the covariates {show_all(needed)}; check its columns")
    if unread and (absent := [x for x in needed if x not in given and changes(panel, x)]):
        warn(
            f"future has {show_all(unread)} but no {show_all(absent)}, so the last known values "
            "are carried; check its column names"
        )
    clock, last = on_clock("future", given[panel.time], dial), panel.grid.offsets[1:] - 1
    for cell in last[subjects][clock <= clock_of(panel)[last[subjects]]][:1]:
        raise DataError(f"future must come after the row of {panel.describe_cell(cell)}; cut it")
    rows = panel.frame.iloc[panel.grid.row[last[subjects]]].reset_index(drop=True)
    for name in set(rows) & {*given, *(x for x in rows if x in observations.responses)}:
        rows[name] = None
    for name in given:
        rows[find_column(rows.columns, name)] = given[name].array
    places = len(panel.frame) + np.arange(len(rows))
    panel.frame = pd.concat([panel.frame, rows.dropna(axis=1, how="all")], ignore_index=True)
    return at_moments(dataclasses.replace(observations, panel=panel), subjects, clock, places)[0]


def _wanted(panel: Panel, steps: int, at: Moments | None) -> tuple[Ints, pd.Series]:
    """Subjects, and a time for each."""
    everybody = np.arange(len(panel.ids))
    if at is None:
        last = pd.Series(times_at(panel, np.repeat(panel.grid.offsets[1:] - 1, steps)))
        return everybody.repeat(steps), after(
            last, np.tile(np.arange(1, steps + 1), len(everybody))
        )
    if hasattr(at, "columns"):
        frame = to_pandas(at)
        ids, times = (frame[find_column(frame.columns, x)] for x in (panel.id, panel.time))
        return _subjects(panel, ids, "at"), times.reset_index(drop=True)
    times = pd.Series([at] if np.ndim(at) == 0 else at)  # type: ignore[arg-type]
    each = np.tile(np.arange(len(times)), len(everybody))
    return everybody.repeat(len(times)), times.iloc[each].reset_index(drop=True)


def _as_asked(
    schema: Schema, observations: Observations, cells: Ints, times: pd.Series, latest: Ints
) -> Panel:
    """The panel for the responses at some ``cells``, which have these ``times``.

    Each belongs to the wave before it. After a subject's ``latest`` visit, it is the next one.
    """
    panel = with_own_rows(observations.panel, cells, {observations.panel.time: times.array})
    grid, occasion = panel.grid, panel.grid.occasion.copy()
    occasion[cells] = np.minimum(occasion[cells], latest[grid.subject_of(cells)] + 1)
    if not schema.visits:
        waves = read_clock(pd.Series(schema.times)).values
        occasion[cells] = np.maximum(np.searchsorted(waves, clock_of(panel)[cells], "right") - 1, 0)
    panel.grid = dataclasses.replace(grid, occasion=occasion)
    return panel


def forecast_at(
    structure: Structure,
    observations: Observations,
    thetas: Floats,
    steps: int,
    at: Moments | None,
    future: Frame | None,
) -> pd.DataFrame:
    """Without ``at``, after so many ``steps`` of one unit of time."""
    model, panel, dial = structure.model, observations.panel, structure.schema.dial
    if max_lag(model) or fed_back(model, [family.formula for family in model.measurement]):
        raise ModelError(
            "this model's responses depend on other responses or on lags, which have no values "
            "between visits; use probabilities_at(elapsed=...) for the states"
        )
    subjects, times = _wanted(panel, steps, at)
    clock = on_clock("at", times, dial)
    begun = clock >= clock_of(panel)[observations.start[subjects]]
    if not begun.any():
        raise DataError("at has no time from any subject's first row on; give later ones")
    if not begun.all():
        warn(
            f"{(~begun).sum():,} forecasts are left out, since they precede the subject's first "
            f"row; the first is that of subject {show(panel.ids[subjects[begun.argmin()]])}"
        )
    # What the responses themselves need must be there before anything is carried forward.
    for key, terms in structure.schema.terms.items():
        observations.covariates(key, terms)
    if future is not None:
        observations = _with_future(observations, future, dial)
    observations, cells = at_moments(observations, subjects[begun], clock[begun])
    distinct, example, back = np.unique(cells, return_index=True, return_inverse=True)
    latest = panel.grid.occasion[panel.grid.offsets[1:] - 1]
    asked = _as_asked(structure.schema, observations, distinct, times[begun].iloc[example], latest)
    states, responses = summed_out(Decoder(structure, observations), thetas, distinct, asked)
    columns = {"step": np.resize(np.arange(1, steps + 1), len(cells))} if at is None else {}
    found = forecast_columns(structure, states[back], {x: y[back] for x, y in responses.items()})
    keys = {panel.id: panel.ids[subjects[begun]], panel.time: pd.Index(times[begun])}
    return labelled(keys, columns | found)
