"""Simulated panels that are like a fitted one, for the bootstrap and predictive checks."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.data.panel import Panel
from bayeslm.errors import noting
from bayeslm.families.base import answered, leaving_indicators
from bayeslm.likelihood.blocks import clustered
from bayeslm.model.description import Description, covariates_of, items_of, known_items, max_lag
from bayeslm.model.endings import ENTERS, endings, telling_items
from bayeslm.model.lookup import private_places
from bayeslm.model.moments import had_they_lived
from bayeslm.model.observations import Observations
from bayeslm.model.occasions import run_on
from bayeslm.model.structure import Structure
from bayeslm.simulation.generator import (
    Drawn,
    Generator,
    copies,
    labelled_responses,
    merged,
    whole_copies,
)

_FRACTIONS = 'round the weights, or for a bootstrap use kind="subject"'


#: From theta to a random state for each cell of a replicate; or None, to let the chain run.
StateSource = Callable[[Floats, np.random.Generator], Ints | None]


class Replicator:
    """Simulates panels like a fitted one: the same subjects, covariates and gaps.

    Gaps that the model itself explains, by `Missingness` or `Dropout`, are simulated afresh,
    unless ``same_gaps`` is set. The covariates of the models in ``keep`` are kept too. With
    ``about``, the panel is repeated or thinned to about so many subjects, who share no group
    effects. If ``complete``, every response is given. Those who entered an exact state get the
    visits that they would have had, unless the ``same_gaps`` are wanted of the same subjects.
    """

    def __init__(
        self,
        structure: Structure,
        observations: Observations,
        same_gaps: bool = False,
        keep: Sequence[Description] = (),
        about: int | None = None,
        complete: bool = False,
    ) -> None:
        model, panel, repeats = structure.model, observations.panel, 1
        if about is None:
            subjects = whole_copies(panel, observations.subjects, _FRACTIONS)
        else:
            subjects, repeats = _resized(observations, about, clustered(structure, observations))
        self.subjects = np.tile(subjects, repeats)
        explained = [
            family for family in model.measurement if family.about_missing and not same_gaps
        ]
        given = {name: answered(y) for name, y in observations.responses.items()}
        dead, last_words, last_codes, lent = None, [], {}, {}
        if structure.timing and structure.timing.exact.any():
            dead, last_words = endings(structure, observations) == ENTERS, telling_items(structure)
            last_words += [x for x, y in given.items() if y[dead].sum() > dead.sum() / 2]
            known = {x: as_numbers(observations.responses[x]) for x in known_items(model)}
            last = observations.stop[self.subjects] - 1
            last_codes = {x: y[last[dead[last]]] for x, y in known.items()}
            if about is not None or not same_gaps:
                observations, like = had_they_lived(observations, dead)
                given, dead = {name: x[like] for name, x in given.items()}, None
                panel, lent = observations.panel, {x: y[like] for x, y in known.items()}
        observed_stop = observations.stop
        if leaving_indicators(explained):
            observations = run_on(observations)
            panel, observed_stop = observations.panel, observations.stop
            observations = dataclasses.replace(observations, stop=panel.grid.offsets[1:])
            given = {name: answered(y) for name, y in observations.responses.items()}
        first = panel.grid.offsets[self.subjects]
        self.panel, cells = copies(
            panel,
            model,
            self.subjects,
            first,
            observations.stop[self.subjects],
            [x for other in keep for x in covariates_of(other)],
        )
        if self.panel.grid.cluster is not None:
            fresh = np.arange(repeats).repeat(len(subjects)) * len(panel.ids)
            self.panel.grid = dataclasses.replace(
                self.panel.grid, cluster=self.panel.grid.cluster + fresh
            )
        lengths = np.diff(self.panel.grid.offsets)
        if about is not None and structure.effects:
            self.panel.frame[panel.id] = np.repeat(self.panel.ids, lengths)
            sizes = {x: private_places(self.panel, x).max() + 1 for x in structure.effects.levels}
            structure = structure.regrouped({x: pd.RangeIndex(n) for x, n in sizes.items()}, True)
        after = cells >= np.repeat(observed_stop[self.subjects], lengths)
        free = {item for family in explained for item in family.items}
        self.observed = {name: as_numbers(y[cells]) for name, y in observations.responses.items()}
        asked = {x: y[cells] | after for x, y in given.items() if not (complete or x in free)}
        #: Where exact states are entered, if that is to stay as it was observed.
        self.dead = None if dead is None else dead[cells]
        self.generator = Generator(
            structure,
            self.panel,
            self.panel.grid.offsets[:-1] + max_lag(model),
            asked,
            not same_gaps,
            self.observed | {x: y[cells] for x, y in lent.items()},
            last_words,
            last_codes,
        )
        self.modelled = cells >= np.repeat(observations.start[self.subjects], lengths)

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
        columns[source.time] = drawn.times(frame[source.time])
        cluster = None if grid.cluster is None else "_cluster"
        if grid.cluster is not None:
            columns["_cluster"] = np.repeat(grid.cluster, np.diff(grid.offsets))
        frame = pd.DataFrame(dict(frame.items()) | columns)[drawn.present]
        with noting(silent=True):
            return Panel(
                frame, source.id, source.time, None, cluster, align=source.align, fill=source.fill
            )


def _resized(observations: Observations, about: int, whole_clusters: bool) -> tuple[Ints, int]:
    """Subjects in proportion to their weights, and how often to repeat them all."""
    weights = observations.panel.grid.weights[observations.subjects]
    repeats = 1
    if whole_clusters:
        repeats = max(1, round(about / weights.sum()))
    else:
        weights = weights * (about / weights.sum())
    # In the order of the ids, every third subject could be one arm of a trial.
    order, counts = np.random.default_rng(0).permutation(len(weights)), np.empty(len(weights), int)
    counts[order] = np.diff(np.round(np.cumsum(weights[order])), prepend=0)
    return np.repeat(observations.subjects, counts), repeats


def as_numbers(response: Array) -> Floats:
    return np.where(answered(response), response, np.nan)
