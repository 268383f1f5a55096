"""Future states and responses: the decoder, run on past each subject's last row."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.data.clock import on_clock
from bayeslm.data.frames import find_column, take, to_pandas
from bayeslm.data.labels import match_levels
from bayeslm.data.panel import Panel
from bayeslm.decoding.decoder import Decoder, probability_columns
from bayeslm.decoding.expected import Expected
from bayeslm.errors import DataError, warn
from bayeslm.hints import Frame
from bayeslm.likelihood.binding import covering
from bayeslm.model.description import covariates_of, formulas_of, items_of, max_lag
from bayeslm.model.endings import telling_items
from bayeslm.model.intervals import clock_of, dial_of, is_continuous, read_at
from bayeslm.model.observations import Observations, changes, missing_covariates
from bayeslm.model.occasions import later_times, moved, relaid, row_places
from bayeslm.model.structure import Structure
from bayeslm.parts.base import choose
from bayeslm.parts.schema import Schema
from bayeslm.sequences.tree import ranges
from bayeslm.simulation.generator import Generator, copies, fed_back

#: Simulated futures for each subject when responses feed back, unless that is too many rows.
_FUTURES = 1000
_MOST_ROWS = 4_000_000


def read_future(future: Frame, observations: Observations) -> pd.DataFrame:
    """The user's future covariates by id and time, under the names that the model has for them."""
    frame, keys = to_pandas(future), [observations.panel.id, observations.panel.time]
    columns = {}
    for name in dict.fromkeys([*keys, *covariates_of(observations.model)]):
        with suppress(DataError):
            columns[name] = frame[find_column(frame.columns, name)]
        if name in keys and name not in columns:
            raise DataError(f"future needs the column {name!r}, beside the covariates")
    frame = pd.DataFrame(columns)
    if (twice := frame.duplicated(keys)).any():
        subject = frame[keys[0]][twice].iloc[0]
        raise DataError(f"future has two rows for one time of subject {subject}; keep one")
    return frame


def _next_visits(panel: Panel, steps: int, future: pd.DataFrame | None) -> pd.Series:
    """The times of each subject's next visits: those in ``future``, and otherwise missing."""
    rows = np.full((len(panel.ids), steps), -1)
    if future is None:
        return take(panel.frame[panel.time], rows.ravel())
    subject = match_levels(future[panel.id], panel.ids.tolist())
    clock = on_clock("future", future[panel.time], dial_of(panel))
    later = (subject >= 0) & (clock > clock_of(panel)[panel.grid.offsets[subject + 1] - 1])
    order = np.flatnonzero(later)[np.lexsort([clock[later], subject[later]])]
    step = np.arange(len(order)) - np.searchsorted(subject[order], subject[order])
    rows[subject[order][step < steps], step[step < steps]] = order[step < steps]
    return take(future[panel.time], rows.ravel())


def _extend(
    observations: Observations, schema: Schema, steps: int, future: Frame | None
) -> Observations:
    """The observations with ``steps`` more rows for each subject, which hold covariates only."""
    panel, grid, model = observations.panel, observations.panel.grid, observations.model
    future = None if future is None else read_future(future, observations)
    last = grid.offsets[1:] - 1
    fitted = schema.times[: len(panel.times)].tolist() == panel.times.tolist()
    visits = grid.clock is not None
    times = later_times(
        schema.times if fitted else panel.times,
        len(panel.times) + steps,
        None if future is None or visits else future[panel.time],
    )
    subject = np.repeat(np.arange(len(last)), steps)
    occasion = ranges(grid.occasion[last] + 1, np.full(len(last), steps))
    rows = pd.DataFrame({panel.id: panel.ids[subject], panel.time: times[occasion]})
    if visits:
        rows[panel.time] = _next_visits(panel, steps, future)
    old_subject, old_occasion = row_places(panel)
    held = np.flatnonzero(grid.row >= 0)
    held = held[np.argsort(grid.row[held])]
    past = {
        name: panel.column(name, held)
        for name in dict.fromkeys(
            [panel.id, panel.time, *filter(None, [panel.cluster]), *covariates_of(model)]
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
    responses = {name: moved(y, places, offsets[-1]) for name, y in observations.responses.items()}
    start = observations.start + offsets[:-1] - grid.offsets[:-1]
    begun = observations.start < grid.offsets[1:]
    if not begun.all():
        warn(
            f"{(~begun).sum()} of the subjects have no forecast, because their rows only supply "
            f"lags; the first is {panel.ids[begun.argmin()]}"
        )
    return Observations(model, longer, responses, start, np.where(begun, offsets[1:], start))


def _check_covariates(observations: Observations, wanted: Ints, given: bool) -> None:
    panel, items = observations.panel, items_of(observations.model)
    for key, text in formulas_of(observations.model).items():
        if key in ("initial", "cluster"):
            continue
        cells = read_at(observations.model, panel, key, wanted)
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
    observations: Observations,
    thetas: Floats,
    steps: int,
    future: Frame | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    observations = _extend(observations, structure.schema, steps, future)
    structure = covering(structure, len(observations.panel.times))
    cells = ranges(
        observations.stop[observations.subjects] - steps, np.full(len(observations.subjects), steps)
    )
    _check_covariates(observations, cells, future is not None)
    when = np.unique(observations.panel.grid.occasion[cells]).tolist()
    wanted = dict.fromkeys(observations.responses, when)
    structure.check_reach(observations.entries.tolist(), when[-1] + 1, wanted)
    if fed_back(structure.model):
        decoder, states, responses = _simulated(structure, observations, thetas, steps, rng)
    else:
        decoder = Decoder(structure, observations)
        states, responses = summed_out(decoder, thetas, cells)
    step = np.tile(np.arange(1, steps + 1), len(cells) // steps)
    return decoder.frame({"step": step, **forecast_columns(structure, states, responses)}, cells)


def forecast_columns(
    structure: Structure, states: Floats, responses: dict[str, Floats]
) -> dict[str, Array]:
    columns = {"state": states.argmax(1) + 1, **probability_columns(states)}
    for item, values in responses.items():
        levels = structure.schema.levels.get(item)
        names = [item] if levels is None else [f"{item}_{level}" for level in levels]
        while {"step", *columns} & {*names}:
            names = [f"response_{name}" for name in names]
        columns |= dict(zip(names, values.T, strict=True))
    return columns


def summed_out(
    decoder: Decoder, thetas: Floats, cells: Ints, panel: Panel | None = None
) -> tuple[Floats, dict[str, Floats]]:
    """The states' probabilities and the expected responses at some ``cells``, which rise.

    A ``panel`` gives the responses other covariates and occasions than the decoder's.
    """
    structure, n_nodes = decoder.structure, decoder.shape[1]
    k, timing = structure.model.states, structure.timing
    living = np.ones(k, dtype=bool) if timing is None else ~timing.exact
    telling = [] if living.all() else telling_items(structure)
    expected = Expected(structure, decoder.observations.panel if panel is None else panel, cells)
    states, responses = np.zeros((len(cells), k)), dict[str, Array]()
    place_of = moved(np.arange(len(cells)), cells, len(decoder.observations.panel.grid.row))
    for theta in thetas:
        weights = np.empty((len(cells), n_nodes, k))
        for at, place, joint in decoder.joint(theta):
            subject, time = np.nonzero(place_of[at] >= 0)
            own = joint[place[subject], time].sum(axis=1)
            weights[place_of[at[subject, time]]] = decoder.to_states(own)
        states += weights.sum(axis=1) / len(thetas)
        for item, means in expected.at(theta).items():
            counted = weights if item in telling else weights * living
            share = np.einsum("cqu,cquy->cy", counted, means) / len(thetas)
            responses[item] = responses.get(item, 0.0) + share
    for item in (item for item in responses if telling and item not in telling):
        alive = (states @ living)[:, None]
        responses[item] = responses[item] / np.where(alive > 0, alive, np.nan)
    return states, responses


def _simulated(
    structure: Structure,
    observations: Observations,
    thetas: Floats,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Decoder, Floats, dict[str, Floats]]:
    """Average over simulated futures: when responses are covariates, no recursion sums them out."""
    model, subjects = structure.model, observations.subjects
    start = observations.stop[subjects] - steps
    stop = np.where(
        observations.stop > observations.start, observations.stop - steps, observations.stop
    )
    decoder = Decoder(
        structure,
        Observations(model, observations.panel, observations.responses, observations.start, stop),
    )
    budget = _MOST_ROWS // (len(subjects) * (steps + max_lag(model)))
    thetas = thetas[:: -(-len(thetas) // 50)]
    repeats = max(1, min(_FUTURES, budget) // len(thetas))
    each = np.repeat(np.arange(len(subjects)), repeats)
    first = start[each] - max(max_lag(model), is_continuous(model))
    panel, source = copies(observations.panel, model, subjects[each], first, start[each] + steps)
    if panel.fill == "carry":
        for item in fed_back(model):
            panel.frame[item] = observations.panel.column(item, source, carry=True)
    panel.ids = observations.panel.ids[subjects[each]]
    generator = Generator(structure, panel, panel.grid.offsets[1:] - steps, {}, hide=False)
    cells = ranges(generator.start, np.full(len(each), steps))
    totals: dict[str, Array] = {}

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
