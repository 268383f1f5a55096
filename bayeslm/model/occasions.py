"""Puts a panel on other occasions: those of a fit, or all up to the last."""

from __future__ import annotations

import copy
import dataclasses

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Ints
from bayeslm.data.clock import read_clock
from bayeslm.data.frames import find_column
from bayeslm.data.labels import show_all
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, warn
from bayeslm.families.base import leaving_indicators
from bayeslm.model.description import Description, covariates_of, items_of, max_lag
from bayeslm.model.intervals import dial_of, is_continuous
from bayeslm.model.observations import Observations, check_panel
from bayeslm.parts.schema import Schema
from bayeslm.sequences.tree import ranges


def relaid(
    panel: Panel, frame: pd.DataFrame, subject: Ints, occasion: Ints, times: pd.Index
) -> Panel:
    """The panel's subjects on other ``times``, with each row of ``frame`` placed as given."""
    n = len(panel.ids)
    first, last = np.full(n, len(times) if panel.align == "entry" else 0), np.zeros(n, dtype=int)
    np.minimum.at(first, subject, occasion)
    np.maximum.at(last, subject, occasion)
    lengths = last - first + 1
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    row = np.full(offsets[-1], -1, dtype=np.int32)
    row[offsets[subject] + occasion - first[subject]] = np.arange(len(frame))
    grid = dataclasses.replace(
        panel.grid, offsets=offsets, occasion=ranges(first, lengths).astype(np.int32), row=row
    )
    if grid.clock is not None:
        grid = dataclasses.replace(grid, clock=read_clock(frame[panel.time]).values[row])
    other = copy.copy(panel)
    vars(other).update(frame=frame, times=times, grid=grid)
    return other


def row_places(panel: Panel) -> tuple[Ints, Ints]:
    """The subject and the occasion of each row of the panel's frame."""
    cells = np.flatnonzero(panel.grid.row >= 0)
    cells = cells[np.argsort(panel.grid.row[cells])]
    return panel.grid.subject_of(cells), panel.grid.occasion[cells]


def _without_unfitted_waves(panel: Panel, times: pd.Index) -> Panel:
    """The panel less its empty waves between the fit's ``times``, which the fit stepped over."""
    if not getattr(panel.frame[panel.time].dtype, "ordered", False):
        return panel
    fitted = set(times.tolist())
    known = np.array([time in fitted for time in panel.times.tolist()])
    extra = ~known & np.logical_or.accumulate(known) & np.logical_or.accumulate(known[::-1])[::-1]
    if not extra.any():
        return panel
    subject, occasion = row_places(panel)
    if extra[occasion].any():
        return panel
    warn(
        f"the fit had no steps for the empty waves {show_all(panel.times[extra])} of "
        f"{panel.time!r}, so they are passed over here too; fit this panel to count them"
    )
    frame = panel.frame.copy(deep=False)
    frame[panel.time] = frame[panel.time].cat.remove_categories(panel.times[extra])
    return relaid(panel, frame, subject, (np.cumsum(~extra) - 1)[occasion], panel.times[~extra])


def on_fitted_times(panel: Panel, times: pd.Index, timeless: bool) -> Panel:
    """Another panel with the fit's occasions, so that a wave that it lacks is still one step.

    A ``timeless`` model, which treats all occasions alike, also takes panels from other times.
    """
    panel = _without_unfitted_waves(check_panel(panel), times)
    ours, theirs = times.tolist(), panel.times.tolist()
    if theirs == ours[: len(theirs)]:
        return panel
    known = {time: at for at, time in enumerate(ours)}
    shared = [known[time] for time in theirs if time in known]
    new = theirs[len(shared) :]
    continues = shared and shared == sorted(shared)
    if continues and new and shared[-1] < len(ours) - 1:
        continues = times.dtype.kind in "iufM" and new[0] > ours[-1]
    if continues and not any(time in known for time in new):
        place = np.array([*shared, *range(len(ours), len(ours) + len(new))])
        subject, occasion = row_places(panel)
        joined = pd.Index([*ours, *new][: place[-1] + 1])
        return relaid(panel, panel.frame, subject, place[occasion], joined)
    if timeless:
        return panel
    odd = next((time for time in theirs if time not in known), theirs[0])
    raise DataError(
        f"the time {odd!r} in {panel.time!r} does not fit among the fit's occasions, {ours[:12]}, "
        "and the model's parameters depend on the occasion; recode the times"
    )


def like_fitted(model: Description, panel: Panel, schema: Schema, timeless: bool) -> Panel:
    """`on_fitted_times`, for a panel of waves or of visits."""
    visits = check_panel(panel).align == "visits"
    if schema.visits and not visits:
        raise DataError('the fit was to a panel of visits; make this one with align="visits" too')
    if visits and not (schema.visits or timeless):
        raise DataError(
            'the fit\'s parameters go by wave, so make the panel without align="visits"'
        )
    if is_continuous(model) and dial_of(panel).kind != (kind := schema.dial.kind):
        raise DataError(f"the fit's times were {kind}; give {panel.time!r} as {kind} too")
    if visits:
        return panel
    if is_continuous(model) and timeless and not leaving_indicators(model.measurement):
        return _from_first_wave(panel, schema.times)
    return on_fitted_times(panel, schema.times, timeless)


def _from_first_wave(panel: Panel, times: pd.Index) -> Panel:
    """A panel that begins during the fit's ``times`` gets the earlier ones, where chains start."""
    ours, theirs = (read_clock(pd.Series(x, name=panel.time)).values for x in (times, panel.times))
    if not ours[0] < theirs[0] <= ours[-1]:
        return panel
    earlier, (subject, occasion) = times[ours < theirs[0]], row_places(panel)
    joined = pd.Index([*earlier, *panel.times])
    return relaid(panel, panel.frame, subject, occasion + len(earlier), joined)


def moved(response: Array, places: Ints, size: int) -> Array:
    """A response on a larger grid, missing wherever it had no cell."""
    result = np.full(size, -1 if response.dtype.kind == "i" else np.nan, dtype=response.dtype)
    result[places] = response
    return result


def to_last_time(panel: Panel, model: Description, known: Ints, missed: bool = False) -> Panel:
    """The panel with empty rows up to its last time; with ``missed``, at missed waves too.

    A new row repeats the one before it. From each subject's cell ``known`` on, a covariate that is
    missing takes its last known value. Visits have no last time, and stay as they are.
    """
    grid = panel.grid
    if grid.clock is not None:
        return panel
    first = grid.occasion[grid.offsets[:-1]]
    lengths = len(panel.times) - first
    subject, occasion = np.repeat(np.arange(len(first)), lengths), ranges(first, lengths)
    cell, last = grid.offsets[subject] + occasion - first[subject], grid.offsets[subject + 1] - 1
    late, nearest = cell >= known[subject], np.minimum(cell, last)
    row = pd.Series(grid.row[nearest]).where(lambda x: x >= 0)
    added = (cell > last) | row.isna().to_numpy()
    rows = row.groupby(subject).ffill().bfill().astype(int)
    frame = panel.frame.iloc[rows].reset_index(drop=True)
    for name in set(covariates_of(model)) - set(items_of(model)):
        column = find_column(frame.columns, name)
        if frame[column][late].isna().any():
            frame[column] = frame[column].where(~late, panel.column(name, nearest, carry=True))
    frame[panel.time] = pd.Series(panel.times[occasion]).astype(frame[panel.time].dtype)
    for item in (item for item in items_of(model) if item in frame):
        frame[item] = frame[item].mask(added)
    kept = ~added | late | missed
    return relaid(
        panel, frame[kept].reset_index(drop=True), subject[kept], occasion[kept], panel.times
    )


def run_on(observations: Observations) -> Observations:
    """The same chains in the panel of `to_last_time`."""
    old = observations.panel.grid
    longer = to_last_time(observations.panel, observations.model, observations.stop)
    offsets, size = longer.grid.offsets, len(longer.grid.row)
    places, shift = ranges(offsets[:-1], np.diff(old.offsets)), offsets[:-1] - old.offsets[:-1]
    responses = {name: moved(y, places, size) for name, y in observations.responses.items()}
    start = np.minimum(offsets[:-1] + max_lag(observations.model), offsets[1:])
    stop = np.maximum(observations.stop + shift, start)
    return Observations(observations.model, longer, responses, start, stop)


def later_times(times: pd.Index, size: int, given: pd.Series | None = None) -> pd.Index:
    """``size`` times: the first of ``times``, then those ``given``, and then a continuation."""
    new = [time for time in pd.unique(given) if time not in times] if given is not None else []
    new = sorted(new) if times.dtype.kind in "iufM" else new
    if new and times.dtype.kind in "iufM" and new[0] <= times[-1]:
        raise DataError(f"the time {new[0]} in future is neither one of the panel's nor after them")
    if size <= len(times):
        return times[:size]
    labels = [*times, *new][:size]
    known, missing = pd.Index(labels), size - len(labels)
    months = np.diff(known.year * 12 + known.month) if known.dtype.kind == "M" else np.zeros(0)
    if len(months) and months.min() > 0 and (known.is_month_end.all() or np.ptp(known.day) == 0):
        step = (
            pd.offsets.MonthEnd if known.is_month_end.all() else lambda n: pd.DateOffset(months=n)
        )
        labels += [known[-1] + step(n * int(months[-1])) for n in range(1, missing + 1)]
    elif known.dtype.kind in "iufM" and len(known) > 1:
        labels += [known[-1] + n * (known[-1] - known[-2]) for n in range(1, missing + 1)]
    else:
        labels += [f"{known[-1]}+{n}" for n in range(1, missing + 1)]
    return pd.Index(labels)
