"""How many of a model's parameters act separately on the distribution of the responses.

That is the rank of the units' scores at a point with no coincidence in it (Catchpole and Morgan,
1997). Random sums of the scores have the same rank, and the kernel gives each exactly in one pass.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.families.base import answered
from bayeslm.likelihood import starts
from bayeslm.likelihood.binding import BoundModel, read_other
from bayeslm.model.observations import Observations
from bayeslm.parameters import Deviation
from bayeslm.simulation.replicates import Replicator

#: A singular value below this share of the largest is rounding.
_ROUNDING = 1e-10
_SPARE = 8
#: Simulated units for each parameter, unless those have more than so many cells.
_UNITS, _MOST_CELLS = 100, 200_000


def _stressing_the_rare(bound: BoundModel, observations: Observations) -> Observations:
    """New weights, which give a rare covariate value, or a wave that few reach, its full say."""
    grid, in_chain = observations.panel.grid, observations.in_chain()
    subject, n = grid.subject_of(np.arange(len(grid.row))), len(grid.weights)
    say = np.zeros(n)
    for key, terms in bound.structure.schema.terms.items():
        cells = observations.cells(key)
        basis = np.linalg.qr(observations.covariates(key, terms)[cells] - terms.mean)[0]
        say += np.bincount(subject[cells], (basis**2).sum(axis=1), n)
    for response in observations.responses.values():
        cells = np.flatnonzero(answered(response) & in_chain)
        say += np.bincount(
            subject[cells], 1 / np.bincount(grid.occasion[cells])[grid.occasion[cells]], n
        ) / len(observations.responses)
    panel = copy.copy(observations.panel)
    panel.grid = dataclasses.replace(
        grid, weights=1 + say * (len(observations.subjects) / say.sum())
    )
    return dataclasses.replace(observations, panel=panel)


def _panels(
    bound: BoundModel, observations: Observations, theta: Floats, rng: np.random.Generator
) -> Iterator[BoundModel]:
    """The data; then simulated ones, since a sample may have too few distinct patterns."""
    yield bound
    structure, subjects = bound.structure, observations.subjects
    members = bound.n_subjects / len(bound.unit_weights) if bound.clustered else 1
    cells = members * (observations.stop - observations.start)[subjects].mean()
    units = max(2 * structure.size + _SPARE, min(_UNITS * structure.size, _MOST_CELLS / cells))
    replicator = Replicator(
        structure, _stressing_the_rare(bound, observations), about=round(units * members)
    )
    yield BoundModel(
        *read_other(structure, replicator.as_panel(replicator.generator.draw(theta, rng)))
    )


def rank_at(bound: BoundModel, observations: Observations, theta: Floats) -> int:
    """The rank of the expected information at ``theta``, for the panel's design."""
    rng, size, sums, rank = np.random.default_rng(0), len(theta), [], 0
    basis, room = bound.structure.directions(theta)
    deviations = sum(p.size for p in bound.structure.parameters if isinstance(p, Deviation))
    for data in _panels(bound, observations, theta, rng) if size else ():
        units = len(data.unit_weights)
        for _ in range(min(size, units) + _SPARE):
            # Skewed weights keep the sums from all being close to one total.
            weights = rng.exponential(size=units) ** 4
            sums.append(data.reweighted(weights / weights.max()).likelihood(theta).gradient)
        scores = np.array(sums) @ basis / np.minimum(room, 1)
        lengths = np.linalg.norm(scores, axis=0)
        sizes = np.linalg.svd(
            scores / np.maximum(lengths, 1e-3 * lengths.max() + 1e-300), compute_uv=False
        )
        rank = int((sizes > _ROUNDING * sizes[0]).sum())
        if rank + deviations == size:
            break
    return rank + deviations


def model_rank(bound: BoundModel, observations: Observations) -> int:
    """The rank at almost every point. Each deviation of group effects is taken to count."""
    structure = bound.structure
    noise = 0.7 * np.random.default_rng(0).standard_normal(structure.size)
    with np.errstate(all="ignore"):
        point = starts.enter(
            bound.likelihood, structure, 0.7 * starts.deterministic(structure) + noise
        )
        return rank_at(bound, observations, point.theta)
