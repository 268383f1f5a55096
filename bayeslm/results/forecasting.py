"""Future states and responses: the decoder, run on past each subject's last row."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats, Ints
from bayeslm.data.frames import find_column, to_pandas
from bayeslm.errors import DataError, warn
from bayeslm.kernel.tree import ranges
from bayeslm.model.bound import covering
from bayeslm.model.reading import Reading, changes, missing_covariates, relaid, row_places
from bayeslm.model.structure import Structure
from bayeslm.parts.base import choose
from bayeslm.parts.schema import Schema
from bayeslm.results.decoding import Decoder, probability_columns
from bayeslm.results.generation import Generator, copies, fed_back, items_of, moved

#: Simulated futures for each subject when responses feed back, unless that is too many rows.
_FUTURES = 1000
_MOST_ROWS = 4_000_000


def later_times(times: pd.Index, size: int, given: Any = None) -> pd.Index:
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


def _read_future(future: Any, reading: Reading) -> pd.DataFrame:
    """The user's future covariates by id and time, under the names that the model has for them."""
    frame, keys = to_pandas(future), [reading.panel.id, reading.panel.time]
    columns = {}
    for name in dict.fromkeys([*keys, *reading.model._covariates()]):
        with suppress(DataError):
            columns[name] = frame[find_column(frame.columns, name)]
        if name in keys and name not in columns:
            raise DataError(f"future needs the column {name!r}, beside the covariates")
    frame = pd.DataFrame(columns)
    if (twice := frame.duplicated(keys)).any():
        subject = frame[keys[0]][twice].iloc[0]
        raise DataError(f"future has two rows for one time of subject {subject}; keep one")
    return frame


def _extend(reading: Reading, schema: Schema, steps: int, future: Any) -> Reading:
    """The reading with ``steps`` more rows for each subject, which hold covariates only."""
    panel, grid, model = reading.panel, reading.panel.grid, reading.model
    future = None if future is None else _read_future(future, reading)
    last = grid.offsets[1:] - 1
    fitted = schema.times[: len(panel.times)].tolist() == panel.times.tolist()
    times = later_times(
        schema.times if fitted else panel.times,
        len(panel.times) + steps,
        None if future is None else future[panel.time],
    )
    subject = np.repeat(np.arange(len(last)), steps)
    occasion = ranges(grid.occasion[last] + 1, np.full(len(last), steps))
    rows = pd.DataFrame({panel.id: panel.ids[subject], panel.time: times[occasion]})
    old_subject, old_occasion = row_places(panel)
    held = np.flatnonzero(grid.row >= 0)
    held = held[np.argsort(grid.row[held])]
    past = {
        name: panel.column(name, held)
        for name in dict.fromkeys(
            [panel.id, panel.time, *filter(None, [panel.cluster]), *model._covariates()]
        )
    }
    for name, column in past.items():
        if name in (panel.id, panel.time) or name in items_of(model):
            continue
        if future is not None and name in future:
            wanted = pd.MultiIndex.from_frame(rows[[panel.id, panel.time]].astype(object))
            rows[name] = (
                future.astype({panel.id: object, panel.time: object})
                .set_index([panel.id, panel.time])[name]
                .reindex(wanted)
                .array
            )
        elif name not in schema.changing and not changes(panel, name):
            rows[name] = column.groupby(old_subject).first().array.take(subject)
    frame = pd.concat([pd.DataFrame(past), rows], ignore_index=True)
    longer = relaid(
        panel,
        frame,
        np.concatenate([old_subject, subject]),
        np.concatenate([old_occasion, occasion]),
        times,
    )
    offsets = longer.grid.offsets
    places = ranges(offsets[:-1], np.diff(grid.offsets))
    responses = {name: moved(y, places, offsets[-1]) for name, y in reading.responses.items()}
    start = reading.start + offsets[:-1] - grid.offsets[:-1]
    begun = reading.start < grid.offsets[1:]
    if not begun.all():
        warn(
            f"{(~begun).sum()} of the subjects have no forecast, because their rows only supply "
            f"lags; the first is {panel.ids[begun.argmin()]}"
        )
    return Reading(model, longer, responses, start, np.where(begun, offsets[1:], start))


def _check_covariates(reading: Reading, cells: Ints, given: bool) -> None:
    panel, items = reading.panel, items_of(reading.model)
    for key, text in reading.model._formulas().items():
        if key in ("initial", "cluster"):
            continue
        for name, gaps in missing_covariates(panel, text, cells).items():
            if name in items:
                continue
            if gaps.any():
                raise DataError(
                    f"the forecast needs {name!r} for {panel.describe_cell(cells[gaps.argmax()])}; "
                    'give it in future=, or make the panel with fill="carry"'
                )
            if not given or panel.fill != "carry":
                continue
            if (absent := panel.column(name, cells).isna().to_numpy()).any():
                warn(
                    f"future has no {name!r} for {panel.describe_cell(cells[absent.argmax()])}, "
                    "so the last known value is carried; check its ids, times and column names"
                )


def forecast(
    structure: Structure,
    reading: Reading,
    thetas: Floats,
    steps: int,
    future: Any,
    rng: np.random.Generator,
) -> pd.DataFrame:
    reading = _extend(reading, structure.schema, steps, future)
    structure = covering(structure, len(reading.panel.times))
    cells = ranges(reading.stop[reading.subjects] - steps, np.full(len(reading.subjects), steps))
    _check_covariates(reading, cells, future is not None)
    if fed_back(structure.model):
        decoder, states, responses = _simulated(structure, reading, thetas, steps, rng)
    else:
        decoder = Decoder(structure, reading)
        states, responses = _exact(decoder, thetas, cells)
    columns = {
        "step": np.tile(np.arange(1, steps + 1), len(cells) // steps),
        "state": states.argmax(1) + 1,
    }
    columns |= probability_columns(states)
    for item, values in responses.items():
        levels = structure.schema.levels.get(item)
        names = [item] if levels is None else [f"{item}_{level}" for level in levels]
        while columns.keys() & names:
            names = [f"response_{name}" for name in names]
        columns |= dict(zip(names, values.T, strict=True))
    return decoder.frame(columns, cells)


def _exact(decoder: Decoder, thetas: Floats, cells: Ints) -> tuple[Floats, dict[str, Floats]]:
    structure, panel = decoder.structure, decoder.reading.panel
    k, n_nodes = structure.model.states, decoder.shape[1]
    covariates = {
        key: terms.matrix(panel, cells)
        for key, terms in structure.schema.terms.items()
        if key.startswith("response")
    }
    states = np.zeros((len(cells), k))
    responses: dict[str, Any] = {}
    steps = len(cells) // len(decoder.reading.subjects)
    for theta in thetas:
        weights = np.empty((len(cells), n_nodes, k))
        for at, place, joint in decoder.joint(theta):
            weights[np.searchsorted(cells, at[:, -steps:])] = decoder.to_states(
                joint[:, -steps:].sum(axis=2)
            )[place]
        states += weights.sum(axis=1) / len(thetas)
        coefficients = structure.likelihood_tape(theta)
        for index, table in enumerate(structure.tables):
            if table.role != "response":
                continue
            period, nodes = table.period(panel.grid.occasion[cells]), table.groups[2]
            x = covariates[table.terms] - table.centre if table.terms else np.empty((len(cells), 0))
            own = weights if nodes > 1 else weights.sum(axis=1, keepdims=True)
            for node in range(nodes):
                profile = structure.profile(
                    index, coefficients, np.maximum(period, 0) * nodes + node, x
                )
                profile[period < 0] = np.nan
                found = table.summaries(profile[:, None, None])
                for item in table.items:
                    by_state = found[f"response_{item}"].values.reshape(len(cells), k, -1)
                    share = np.einsum("cu,cuy->cy", own[:, node], by_state) / len(thetas)
                    responses[item] = responses.get(item, 0.0) + share
    return states, responses


def _simulated(
    structure: Structure, reading: Reading, thetas: Floats, steps: int, rng: np.random.Generator
) -> tuple[Decoder, Floats, dict[str, Floats]]:
    """Average over simulated futures: when responses are covariates, no recursion sums them out."""
    model, subjects = structure.model, reading.subjects
    start = reading.stop[subjects] - steps
    stop = np.where(reading.stop > reading.start, reading.stop - steps, reading.stop)
    decoder = Decoder(
        structure, Reading(model, reading.panel, reading.responses, reading.start, stop)
    )
    budget = _MOST_ROWS // (len(subjects) * (steps + model._lag()))
    thetas = thetas[:: -(-len(thetas) // 50)]
    repeats = max(1, min(_FUTURES, budget) // len(thetas))
    each = np.repeat(np.arange(len(subjects)), repeats)
    panel, source = copies(
        reading.panel, model, subjects[each], start[each] - model._lag(), start[each] + steps
    )
    if panel.fill == "carry":
        for item in fed_back(model):
            panel.frame[item] = reading.panel.column(item, source, carry=True)
    panel.ids = reading.panel.ids[subjects[each]]
    generator = Generator(structure, panel, panel.grid.offsets[1:] - steps, {}, hide=False)
    cells = ranges(generator.start, np.full(len(each), steps))
    totals: dict[str, Any] = {}

    def average(values: Floats, size: int | None) -> Floats:
        values = values[cells].reshape(len(subjects), repeats, steps, 1)
        shares = (
            values
            if size is None
            else np.where(np.isnan(values), np.nan, values == np.arange(size))
        )
        return shares.mean(axis=1).reshape(len(subjects) * steps, -1) / len(thetas)

    for theta in thetas:
        last = np.empty((len(subjects), *decoder.shape, decoder.k))
        for at, place, joint in decoder.joint(theta):
            last[np.searchsorted(start - 1, at[:, -1])] = joint[place, -1]
        picked = choose(
            rng, np.broadcast_to(last.reshape(len(last), 1, -1), (len(last), repeats, last[0].size))
        )
        path, node, state = np.unravel_index(picked.ravel(), last.shape[1:])
        drawn = generator.draw(theta, rng, (path, node, state))
        totals[""] = totals.get("", 0.0) + average(drawn.state, model.states)
        for item, values in drawn.responses.items():
            levels = structure.schema.levels.get(item)
            totals[item] = totals.get(item, 0.0) + average(
                values, None if levels is None else len(levels)
            )
    return decoder, totals.pop(""), totals
