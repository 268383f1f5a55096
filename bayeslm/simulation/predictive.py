"""Observed data beside data replicated from the prior or the posterior."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.data.grid import is_whole
from bayeslm.data.panel import times_at
from bayeslm.errors import ModelError
from bayeslm.families.base import answered
from bayeslm.hints import Label
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.report import plain_labels
from bayeslm.model.description import items_of
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure
from bayeslm.simulation.generator import MOST_COPIES
from bayeslm.simulation.replicates import Replicator, StateSource

if TYPE_CHECKING:
    import xarray as xr


def stated_draw(structure: Structure, rng: np.random.Generator) -> Floats:
    """Theta from the priors as they are stated, which may be outside the model."""
    return structure.theta({p.name: p.draw(rng) for p in structure.parameters}, 1e-12)


def prior_draw(bound: BoundModel, rng: np.random.Generator) -> Floats:
    """A point from the prior, confined to where the model is defined."""
    structure = bound.structure
    for _ in range(10_000):
        if not np.isnan(bound.given.loglik(theta := stated_draw(structure, rng))):
            return structure.point(theta, rng.standard_normal(structure.effects.size))
    raise ModelError("hardly any draw from the priors is a valid model; centre them on one that is")


def shown_responses(structure: Structure, item: str, values: Floats) -> Array:
    """Numeric categories as themselves, and others by their position."""
    levels = structure.schema.levels.get(item)
    if levels is None:
        return values
    codes = values.astype(np.int16)
    return np.asarray(levels)[codes] if levels.dtype.kind in "iuf" else codes


def _named(item: str) -> str:
    return f"response_{item}" if item in ("chain", "draw") else item


def observed_data(structure: Structure, observations: Observations) -> xr.Dataset:
    """Each item's responses in one list, with a subject of weight 3 in it three times.

    Each response is labelled with its subject and its occasion.

    Weights that are too large for that, or not whole, are ignored.
    """
    import xarray as xr

    panel, grid, data, coords = observations.panel, observations.panel.grid, {}, {}
    listed = not grid.design and is_whole(grid.weights).all() and grid.weights.sum() <= MOST_COPIES
    counts = np.round(grid.weights).astype(int) if listed else np.ones(len(grid.weights), int)
    for item in items_of(structure.model):
        cells = np.flatnonzero(answered(observations.responses[item]) & observations.in_chain())
        subject = grid.subject_of(cells)
        cells, subject = np.repeat(cells, counts[subject]), np.repeat(subject, counts[subject])
        copy = np.arange(len(cells)) - np.searchsorted(cells, cells)
        cells = cells[np.lexsort([cells, copy, subject])]
        data[_named(item)] = (
            f"{item}_observation",
            shown_responses(structure, item, observations.responses[item][cells]),
        )
        axis, subject = f"{item}_observation", grid.subject_of(cells)
        coords[axis] = axis, np.arange(len(cells))
        coords[f"{item}_subject"] = axis, plain_labels(panel.ids)[subject]
        coords[f"{item}_occasion"] = axis, plain_labels(times_at(panel, cells))
    return xr.Dataset(data, coords=coords)


def replicated_data(
    replicator: Replicator,
    states: StateSource,
    thetas: Floats,
    rng: np.random.Generator,
    lead: dict[str, Ints],
) -> xr.Dataset:
    """Replicates of `observed_data` for thetas with the axes (chain, draw, parameter)."""
    import xarray as xr

    structure = replicator.generator.structure
    kept = {
        x: ~np.isnan(replicator.observed[x]) & replicator.modelled
        for x in items_of(structure.model)
    }
    rows: dict[str, list[Array]] = {item: [] for item in kept}
    for theta in (theta for chain in thetas for theta in chain):
        drawn = replicator.generator.draw(theta, rng, states=states(theta, rng))
        for item, mask in kept.items():
            rows[item].append(shown_responses(structure, item, drawn.responses[item][mask]))
    data = {
        _named(x): ((*lead, f"{x}_observation"), np.reshape(rows[x], (*thetas.shape[:2], -1)))
        for x in kept
    }
    return xr.Dataset(
        data, coords=lead | {dims[-1]: np.arange(x.shape[-1]) for dims, x in data.values()}
    )


def _statistics(
    values: Floats, size: int | None, occasion: Ints, follows: Ints, n_times: int
) -> Floats:
    """An item's statistics by occasion, and then those of consecutive pairs."""
    given = ~np.isnan(values)
    pairs = follows[given[follows] & given[follows - 1]]
    y, when = values[given], occasion[given]
    before, after = values[pairs - 1], values[pairs]
    totals = np.bincount(when, minlength=n_times)
    if size is not None:
        counts = np.bincount(when * size + y.astype(int), minlength=n_times * size)
        moves = np.bincount((before * size + after).astype(int), minlength=size * size)
        return np.concatenate([counts / np.repeat(totals, size), moves / moves.sum()])
    mean = np.bincount(when, y, n_times) / totals
    sd = np.sqrt(np.bincount(when, (y - mean[when]) ** 2, n_times) / totals)
    return np.concatenate(
        [mean, sd, [np.corrcoef(before, after)[0, 1] if len(pairs) > 1 else np.nan]]
    )


def check(
    replicator: Replicator, thetas: Floats, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    structure, grid, times = (
        replicator.generator.structure,
        replicator.panel.grid,
        replicator.panel.times,
    )
    follows = np.delete(np.arange(len(grid.row)), grid.offsets[:-1])
    levels = {item: structure.schema.levels.get(item) for item in items_of(structure.model)}

    def statistics(responses: dict[str, Floats]) -> Floats:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.concatenate(
                [
                    _statistics(
                        np.where(replicator.modelled, responses[item], np.nan),
                        None if found is None else len(found),
                        grid.occasion,
                        follows,
                        len(times),
                    )
                    for item, found in levels.items()
                ]
            )

    labels: list[tuple[Label, ...]] = []
    for item, found in levels.items():
        if found is None:
            labels += [
                (name, item, time, None, None) for name, time in product(["mean", "sd"], times)
            ]
            labels += [("autocorrelation", item, None, None, None)]
        else:
            labels += [("share", item, time, None, y) for time, y in product(times, found)]
            labels += [("move", item, None, x, y) for x, y in product(found, found)]
    observed = statistics(replicator.observed)
    held = ~np.isnan(observed)
    replicates = np.array(
        [statistics(replicator.generator.draw(theta, rng).responses) for theta in thetas]
    )[:, held]
    table = pd.DataFrame(
        labels, columns=["check", "item", "time", "from_level", "level"], dtype=object
    )[held]
    lower, upper = np.nanquantile(replicates, [(1 - level) / 2, (1 + level) / 2], axis=0)
    # Ties are common in small samples, and count half.
    above = np.nanmean(np.sign(np.round(replicates - observed[held], 12)), axis=0) / 2 + 0.5
    columns = {
        "observed": observed[held],
        "mean": np.nanmean(replicates, axis=0),
        "lower": lower,
        "upper": upper,
        "p_above": above,
    }
    return table.assign(**columns).reset_index(drop=True)
