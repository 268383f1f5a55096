"""Simulated panels that are like a fitted one, for the bootstrap and predictive checks."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError, noting
from bayeslm.kernel.tree import ranges
from bayeslm.model.blocks import clustered
from bayeslm.model.description import LatentMarkov
from bayeslm.model.reading import Reading
from bayeslm.model.structure import Structure
from bayeslm.parts.family import answered
from bayeslm.results.decoding import Decoder
from bayeslm.results.generation import (
    Drawn,
    Generator,
    copies,
    fed_back,
    items_of,
    labelled_responses,
    merged,
    moved,
    whole_copies,
)

_FRACTIONS = 'round the weights, or for a bootstrap use kind="subject"'


def leaves(model: LatentMarkov) -> bool:
    """Whether the model explains who drops out."""
    return any(family.about_missing and not family.items for family in model.measurement)


class Replicator:
    """Simulates panels like a fitted one: the same subjects, covariates and gaps.

    Gaps that the model itself explains, by `Missingness` or `Dropout`, are simulated afresh,
    unless ``same_gaps`` is set. The covariates of the models in ``keep`` are kept too. With
    ``about``, the panel is repeated or thinned to about so many subjects.
    """

    def __init__(
        self,
        structure: Structure,
        reading: Reading,
        same_gaps: bool = False,
        keep: Sequence[LatentMarkov] = (),
        about: int | None = None,
    ) -> None:
        model, panel, repeats = structure.model, reading.panel, 1
        if about is None:
            subjects = whole_copies(panel, reading.subjects, _FRACTIONS)
        else:
            subjects, repeats = _resized(reading, about, clustered(structure, reading))
        self.subjects = np.tile(subjects, repeats)
        explained = [
            family for family in model.measurement if family.about_missing and not same_gaps
        ]
        observed_stop = reading.stop
        if leaves(model) and not same_gaps:
            panel, reading, observed_stop = to_the_end(reading)
        first = panel.grid.offsets[self.subjects]
        self.panel, cells = copies(
            panel,
            model,
            self.subjects,
            first,
            reading.stop[self.subjects],
            [x for other in keep for x in other._covariates()],
        )
        if self.panel.grid.cluster is not None:
            fresh = np.arange(repeats).repeat(len(subjects)) * len(panel.ids)
            self.panel.grid = dataclasses.replace(
                self.panel.grid, cluster=self.panel.grid.cluster + fresh
            )
        lengths = np.diff(self.panel.grid.offsets)
        after = cells >= np.repeat(observed_stop[self.subjects], lengths)
        free = {item for family in explained for item in family.items}
        self.observed = {name: as_numbers(y[cells]) for name, y in reading.responses.items()}
        asked = {x: ~np.isnan(y) | after for x, y in self.observed.items() if x not in free}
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
        source, grid = self.panel, self.panel.grid
        cluster = None if grid.cluster is None else "_cluster"
        if grid.cluster is not None:
            columns["_cluster"] = np.repeat(grid.cluster, np.diff(grid.offsets))
        frame = pd.DataFrame(dict(frame.items()) | columns)[drawn.present]
        with noting(silent=True):
            return Panel(
                frame, source.id, source.time, None, cluster, align=source.align, fill=source.fill
            )

    def states_given_gaps(self) -> Callable[[Floats, np.random.Generator], Ints]:
        """A function that draws each cell's state, knowing only who answered and who left."""
        generator = self.generator
        model = generator.structure.model
        gaps = [family for family in model.measurement if family.about_missing]
        if items := fed_back(
            model, (getattr(x, "formula", None) for x in [model.transition, *gaps])
        ):
            raise ModelError(
                f"{items[0]!r} bears on later gaps or states, so it cannot be replicated with the "
                "observed gaps; use predictive_check, which simulates the gaps too"
            )
        responses = {
            name: np.full(len(y), -1, dtype=np.int16)
            if name in items_of(model)
            else np.nan_to_num(y, nan=-1).astype(np.int16)
            for name, y in self.observed.items()
        }
        reading = Reading(model, self.panel, responses, generator.start, generator.stop)
        decoder = Decoder(generator.structure, reading)

        def draw(theta: Floats, rng: np.random.Generator) -> Ints:
            return moved(decoder.sampled(theta, rng), decoder.cells, len(self.modelled))

        return draw


def _resized(reading: Reading, about: int, whole_clusters: bool) -> tuple[Ints, int]:
    """Subjects in proportion to their weights, and how often to repeat them all."""
    weights = reading.panel.grid.weights[reading.subjects]
    repeats = 1
    if whole_clusters:
        repeats = max(1, round(about / weights.sum()))
    else:
        weights = weights * (about / weights.sum())
    counts = np.diff(np.round(np.cumsum(weights)), prepend=0).astype(int)
    return np.repeat(reading.subjects, counts), repeats


def to_the_end(reading: Reading) -> tuple[Panel, Reading, Ints]:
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
