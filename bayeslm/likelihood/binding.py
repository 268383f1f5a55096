"""A model bound to a panel: the likelihood that every estimator uses."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.chains.base import traits
from bayeslm.data.grid import has_own_times
from bayeslm.data.panel import Panel
from bayeslm.data.spacing import skips_categories, uneven_gaps
from bayeslm.errors import noting, warn
from bayeslm.families.base import leaving_indicators
from bayeslm.kernel import likelihood
from bayeslm.kernel.trace import Tape
from bayeslm.likelihood import blocks, collinearity
from bayeslm.likelihood.blocks import Block
from bayeslm.likelihood.possibility import check_possible
from bayeslm.model import observations
from bayeslm.model.description import Description, known_items, measured_by_time
from bayeslm.model.endings import check_endings
from bayeslm.model.intervals import check_periods
from bayeslm.model.lookup import check_weights, with_new_groups
from bayeslm.model.observations import Observations
from bayeslm.model.occasions import like_fitted
from bayeslm.model.structure import Structure
from bayeslm.parallel import share_out
from bayeslm.parts.schema import Schema

_NO_GRADIENT = np.empty(0)


class Point(NamedTuple):
    """An objective at ``theta``, with the expected counts of the closed-form parameters."""

    theta: Floats
    value: float
    gradient: Floats
    counts: Floats

    @property
    def usable(self) -> bool:
        return math.isfinite(self.value + self.gradient.sum())


Objective = Callable[[Floats], Point]


class BoundModel:
    """A `Structure` with the subjects of one panel. It holds no frame, and so is light to send.

    Its likelihood is given the group effects: those in a point, or else typical ones.
    """

    #: The entries of theta that its `likelihood` and `posterior` keep as they are; others are NaN.
    held: Floats | None = None

    def __init__(
        self, structure: Structure, found: Observations, folded: bool = True, shared: bool = True
    ) -> None:
        structure.prepare()
        if structure.void:
            n_times = found.panel.grid.occasion[found.stop[found.subjects] - 1].max() + 1
            structure.check_reach(found.entries.tolist(), n_times, found.asked())
        self.structure = structure
        self.blocks: list[Block] = blocks.split(structure, found, folded, shared)
        #: The occasions at which chains start.
        self.entries: Ints = found.entries
        self.n_subjects = found.n_subjects
        self.clustered = blocks.clustered(structure, found)
        self.n_watched = sum(len(at) for p in structure.closed for at in p.vectors())
        self.cost = sum(block.chunk.cost for block in self.blocks)
        #: From `bind`: the panel's warnings and those of binding, all of them issued already.
        self.notes: list[str] = []

    @property
    def given(self) -> BoundModel:
        """The model given its group effects, which a subclass integrates out."""
        return self

    @property
    def unit_name(self) -> str:
        return "clusters" if self.clustered else "subjects"

    def near(self, theta: Floats) -> Self:
        """For derivatives at ``theta``: a group with two peaks keeps the one it has there."""
        return self

    def evaluate(
        self, point: Floats, tape: Tape, pull: bool = False
    ) -> tuple[float, Floats, Floats]:
        """At a point: the value, with ``pull`` the gradient, and each unit's log-likelihood."""

        def one(block: Block) -> tuple[float, Floats, Floats]:
            x = block.chunk.own(point, tape)
            gradient = np.empty(len(x) * pull)
            value, units = block.chunk.units(x, tape, gradient)
            return value, gradient, units

        values, gradients, units = zip(*share_out(one, self.blocks), strict=True)
        total, size = np.zeros(len(point) * pull), tape.n_inputs
        for block, gradient in zip(self.blocks, gradients, strict=True) if pull else ():
            total[:size] += gradient[:size]
            if len(point) > size:
                total[size:][block.chunk.effects] += gradient[size:]
        return sum(values), total, np.concatenate(units)

    def _sum(self, theta: Floats, tape: Tape, prior: float, size: int) -> tuple[float, Floats]:
        if len(self.blocks) == 1:
            gradient = np.empty(size)
            return self.blocks[0].chunk.evaluate(theta, tape, prior, gradient), gradient
        gradients = np.empty((len(self.blocks), size))

        def one(index: int) -> float:
            chunk = self.blocks[index].chunk
            return chunk.evaluate(theta, tape, 0.0 if index else prior, gradients[index])

        # Blocks do not depend on the number of cores, and are added in order: nor does the sum.
        values = share_out(one, range(len(self.blocks)))
        return sum(values), gradients.sum(axis=0)

    def loglik(self, theta: Floats) -> float:
        if len(theta) > self.structure.size:
            return self.evaluate(theta, self.structure.likelihood_tape)[0]
        return self._sum(theta, self.structure.likelihood_tape, 0.0, 0)[0]

    def likelihood(self, theta: Floats) -> Point:
        """The log-likelihood and its score: one E-step."""
        return self._pinned(self._e_step, theta)

    def _e_step(self, theta: Floats) -> Point:
        n = len(theta)
        value, gradient = self._sum(theta, self.structure.likelihood_tape, 0.0, n + self.n_watched)
        return Point(theta, value, gradient[:n], gradient[n:])

    def posterior(self, theta: Floats, jacobian: bool = True) -> Point:
        """The log posterior density of theta or, without the ``jacobian``, of the values."""
        return self._pinned(partial(self.density, tape=self.structure.prior_tapes[jacobian]), theta)

    def holding(self, held: Floats) -> Self:
        """The same model for a climb in which some whole parameters are ``held``."""
        other = copy.copy(self)
        other.held = held
        return other

    def _pinned(self, objective: Objective, theta: Floats) -> Point:
        if self.held is None:
            return objective(theta)
        free, structure = np.isnan(self.held), self.structure
        point = objective(np.where(free, theta, self.held))
        counted = np.repeat(
            [free[structure.slices[p.name].start] for p in structure.closed],
            [sum(map(len, p.vectors())) for p in structure.closed],
        )
        counts = point.counts * counted[: len(point.counts)]
        return point._replace(gradient=point.gradient * free, counts=counts)

    def density(self, x: Floats, tape: Tape) -> Point:
        """The log-likelihood plus a log prior, for a ``tape`` from x to coefficients and that."""
        return Point(x, *self._sum(x, tape, 1.0, len(x)), _NO_GRADIENT)

    def unit_loglik(self, theta: Floats) -> Floats:
        """The log-likelihood of one copy of each distinct unit, block after block."""
        return self.evaluate(theta, self.structure.likelihood_tape)[2]

    @cached_property
    def unit_weights(self) -> Floats:
        return np.concatenate(
            [b.chunk.piece(b.chunk.floats, likelihood.UNIT_WEIGHTS) for b in self.blocks]
        )

    def subject_units(self) -> tuple[Ints, Ints]:
        """The subjects that have a chain, in the panel's order, and each one's unit."""
        counts = np.cumsum([0, *(block.unit.max() + 1 for block in self.blocks)])
        subjects = np.concatenate([block.subjects for block in self.blocks])
        units = np.concatenate(
            [b.unit + first for b, first in zip(self.blocks, counts, strict=False)]
        )
        order = np.argsort(subjects)
        return subjects[order], units[order]

    def reweighted(self, weights: Floats) -> BoundModel:
        """The same units with other frequencies: a bootstrap sample."""
        other = copy.copy(self)
        pieces = np.split(weights, np.cumsum([block.unit.max() + 1 for block in self.blocks])[:-1])
        other.blocks = [
            dataclasses.replace(block, chunk=block.chunk.reweighted(piece))
            for block, piece in zip(self.blocks, pieces, strict=True)
        ]
        other.unit_weights = weights
        return other


def bind(model: Description, panel: Panel, measured: Schema | None = None) -> BoundModel:
    """Bind a model to the panel that it is to be fitted to. See `observations.learn`."""
    with noting() as notes:
        schema, found = observations.learn(model, panel, measured)
        structure = Structure(model, schema)
        check_endings(structure, found)
        if structure.timing is not None and len(structure.timing.edges):
            check_periods(model, structure.timing.edges, panel, found.cells("transition"))
        bound = BoundModel(structure, found)
        collinearity.check_covariates(bound.structure, bound.blocks)
        if model.fixed or known_items(model):
            check_possible(bound.structure, found, bound.blocks)
        observations.warn_about(found)
    bound.notes = list(dict.fromkeys([*panel.warnings, *notes]))
    return bound


def read_other(
    structure: Structure, panel: Panel, weighted: bool = True
) -> tuple[Structure, Observations]:
    """Read any panel with a fit's own categories, occasions and covariate scales."""
    dated = (table.n_periods > 1 and table.timing is None for table in structure.tables)
    timeless = structure.paths.shape[1] == 1 and not any(dated)
    panel = like_fitted(structure.model, panel, structure.schema, timeless)
    fitted, model = structure.schema.times, structure.model
    by_time = traits(model.transition).by_time or measured_by_time(model)
    if by_time and len(panel.times) > len(fitted):
        warn(
            f"the panel goes on after the fit's last time, {fitted[-1]}, whose parameters are "
            "used from there"
        )
    uneven = panel.times.tolist() != fitted[: len(panel.times)].tolist() and (
        uneven_gaps(panel.times) or skips_categories(panel.frame[panel.time], panel.times)
    )
    uneven = uneven and structure.timing is None
    if uneven and not uneven_gaps(fitted) and not has_own_times(panel.grid, panel.times):
        warn(
            f"the times in {panel.time!r} are unevenly spaced, unlike the fit's, and each gap "
            "counts as one step of the chain; add empty rows for the skipped times"
        )
    if leaving_indicators(model.measurement) and len(panel.times) < len(fitted):
        warn(
            f"the panel ends at time {panel.times[-1]}, sooner than the fit's, and those who reach "
            "that time are taken to be still in the study; if they left, pass them in a panel "
            "that has the later times"
        )
    found = observations.read(model, panel, structure.schema.levels, weighted)
    check_endings(structure, found)
    structure = covering(structure, len(panel.times))
    if structure.effects and not structure.effects.private:
        structure = structure.regrouped(with_new_groups(panel, structure.effects.levels))
        for column in structure.effects.levels if weighted else ():
            check_weights(panel, column)
    return structure, found


def covering(structure: Structure, n_times: int) -> Structure:
    """The structure, with paths of changing classes that reach ``n_times`` occasions."""
    clusters = structure.model.clusters
    if (
        clusters
        and clusters.dynamic
        and n_times - structure.schema.first > structure.paths.shape[1]
    ):
        longer = Structure(structure.model, structure.schema, n_times)
        return longer.regrouped(structure.effects.levels, structure.effects.private)
    return structure
