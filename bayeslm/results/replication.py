"""Simulated panels that are like a fitted one, for the bootstrap and predictive checks."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.data.panel import Panel
from bayeslm.kernel.tree import ranges
from bayeslm.model.description import LatentMarkov
from bayeslm.model.reading import Reading
from bayeslm.model.structure import Structure
from bayeslm.parts.family import answered
from bayeslm.results.generation import (
    Drawn,
    Generator,
    copies,
    covariates_of,
    items_of,
    labelled_responses,
    merged,
    moved,
    whole_copies,
)


class Replicator:
    """Simulates panels like a fitted one: the same subjects, covariates and gaps.

    Gaps that the model itself explains, by `Missingness` or `Dropout`, are simulated afresh,
    unless ``same_gaps`` is set. The covariates of the models in ``keep`` are kept too.
    """

    def __init__(
        self,
        structure: Structure,
        reading: Reading,
        same_gaps: bool = False,
        keep: Sequence[LatentMarkov] = (),
    ) -> None:
        model, panel = structure.model, reading.panel
        weights = panel.grid.weights * (reading.stop > reading.start)
        self.subjects, self.weights = whole_copies(weights)
        explained = [
            family for family in model.measurement if family.about_missing and not same_gaps
        ]
        leaves = any(not family.items for family in explained)
        observed_stop = reading.stop
        if leaves:
            panel, reading, observed_stop = _to_the_end(reading)
        first = panel.grid.offsets[self.subjects]
        self.panel, cells = copies(
            panel,
            model,
            self.subjects,
            first,
            reading.stop[self.subjects],
            [x for other in keep for x in covariates_of(other)],
        )
        lengths = np.diff(self.panel.grid.offsets)
        after = cells >= np.repeat(observed_stop[self.subjects], lengths)
        free = {item for family in explained for item in family.items}
        self.observed = {name: as_numbers(y[cells]) for name, y in reading.responses.items()}
        asked = {x: ~np.isnan(self.observed[x]) | after for x in items_of(model) if x not in free}
        self.generator = Generator(
            structure, self.panel, self.panel.grid.offsets[:-1] + model._lag(), asked, not same_gaps
        )
        self.modelled = cells >= np.repeat(reading.start[self.subjects], lengths)

    def as_panel(self, drawn: Drawn) -> Panel:
        """A simulation as a panel, with the real responses where they only supply lags."""
        structure, frame = self.generator.structure, self.panel.frame
        columns = {}
        for item in items_of(structure.model):
            values = np.where(self.modelled, drawn.responses[item], self.observed[item])
            columns[item] = (
                merged(structure, item, values, frame[item], self.modelled)
                if item in frame
                else labelled_responses(structure, item, values)
            )
        weight = "_weight"
        columns[weight] = np.repeat(self.weights, np.diff(self.panel.grid.offsets))
        frame = pd.DataFrame(dict(frame.items()) | columns)
        source = self.panel
        return Panel(
            frame[drawn.present],
            source.id,
            source.time,
            weight,
            source.cluster,
            align=source.align,
            fill=source.fill,
        )


def _to_the_end(reading: Reading) -> tuple[Panel, Reading, Ints]:
    """The panel with every chain run on to the last occasion, on the last known covariates."""
    panel = reading.panel
    grid = panel.grid
    first = grid.occasion[grid.offsets[:-1]]
    lengths = len(panel.times) - first
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    old = ranges(offsets[:-1], np.diff(grid.offsets))
    row = np.full(offsets[-1], -1, dtype=np.int32)
    row[old] = grid.row
    longer = copy.copy(panel)
    occasion = ranges(first, lengths).astype(np.int32)
    vars(longer).update(
        fill="carry", grid=dataclasses.replace(grid, offsets=offsets, occasion=occasion, row=row)
    )
    shift = offsets[:-1] - grid.offsets[:-1]
    responses = {name: moved(y, old, len(row)) for name, y in reading.responses.items()}
    return (
        longer,
        Reading(reading.model, longer, responses, reading.start + shift, offsets[1:]),
        reading.stop + shift,
    )


def as_numbers(response: Array) -> Floats:
    return np.where(answered(response), response, np.nan)
