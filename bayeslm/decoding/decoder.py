"""Who is in which state: local probabilities, most probable paths, and sampled paths."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.arrays import Floats, Ints
from bayeslm.data.panel import occasion_name, times_at
from bayeslm.errors import DataError, ModelError, warn
from bayeslm.kernel import likelihood
from bayeslm.kernel.dense import forward_backward
from bayeslm.kernel.selftest import check_dense
from bayeslm.kernel.simd import padded
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.blocks import Block
from bayeslm.model.description import items_of
from bayeslm.model.endings import ENTERS, OUTLIVES
from bayeslm.model.observations import Observations
from bayeslm.model.occasions import moved
from bayeslm.model.structure import Structure
from bayeslm.sequences import paths
from bayeslm.simulation.generator import fed_back
from bayeslm.simulation.replicates import Replicator, StateSource

#: Numbers in the transition matrices of one batch of subjects.
_BATCH = 4_000_000


class _Evaluated(NamedTuple):
    """What a block's likelihood leaves behind at one theta."""

    cells: Floats
    log_emission: Floats
    #: With the axes (member, class and node).
    loglik: Floats
    posterior: Floats


class _Batch(NamedTuple):
    """Members with chains of one length."""

    members: Ints
    #: With the axes (member, class and node, time).
    step: Ints
    emit: Ints
    #: The panel's cells as (subject, time), and each of these subjects' place in ``members``.
    cells: Ints
    place: Ints


class Decoder:
    """Decodes the chains in ``observations`` under a fit's structure."""

    def __init__(self, structure: Structure, observations: Observations) -> None:
        if not len(observations.subjects):
            raise DataError("no subject has an occasion to decode; check the times and covariates")
        self.structure, self.observations = structure, observations
        self.bound = BoundModel(structure, observations, folded=False)
        self.k = len(structure.space.state)
        self.shape = (len(structure.paths), len(structure.node_weights))
        self.cells = np.flatnonzero(observations.in_chain())

    def evaluate(self, block: Block, theta: Floats) -> _Evaluated:
        chunk = block.chunk
        scratch = chunk.inspect(theta, self.structure.likelihood_tape)
        loglik, weights = (
            chunk.piece(scratch, name).reshape(-1, self.shape[0] * self.shape[1])
            for name in (likelihood.SEQUENCE_LOGLIK, likelihood.SEQUENCE_WEIGHTS)
        )
        impossible = ~(chunk.piece(scratch, likelihood.UNIT_LOGLIK) > -1e299)[block.unit]
        if impossible.any():
            subject = self.observations.panel.ids[block.subjects[impossible.argmax()]]
            raise DataError(
                f"the responses of subject {subject} are impossible under these parameters"
            )
        return _Evaluated(
            chunk.piece(scratch, likelihood.CELLS).copy(),
            chunk.piece(scratch, likelihood.LOG_EMISSION)
            .reshape(-1, padded(self.k))[:, : self.k]
            .copy(),
            loglik.copy(),
            weights / weights.sum(axis=1, keepdims=True),
        )

    def batches(self, block: Block, copies: int = 1) -> Iterator[_Batch]:
        nodes = block.chunk.nodes
        ends = block.chunk.piece(block.chunk.ints, likelihood.ENDS).reshape(
            -1, self.shape[0] * self.shape[1]
        )
        start = self.observations.start[block.subjects]
        lengths = np.zeros(len(ends), dtype=int)
        lengths[block.member] = self.observations.stop[block.subjects] - start
        for length in np.unique(lengths):
            alike = np.flatnonzero(lengths == length)
            size = max(1, _BATCH // (copies * ends.shape[1] * length * self.k**2))
            for members in np.split(alike, range(size, len(alike), size)):
                trail = [ends[members]]
                for _ in range(length - 1):
                    trail.append(nodes[trail[-1], 0])
                visited = nodes[np.stack(trail[::-1], axis=-1)]
                own = np.isin(block.member, members)
                cells = start[own, None] + np.arange(length)
                yield _Batch(
                    members,
                    visited[..., 1],
                    visited[..., 2],
                    cells,
                    np.searchsorted(members, block.member[own]),
                )

    def arrays(self, found: _Evaluated, batch: _Batch) -> tuple[Floats, Floats, Floats]:
        """Initial and transition probabilities and log emissions, by member and component."""
        rows = found.cells.reshape(-1, padded(self.k))[:, : self.k]
        at = batch.step // padded(self.k)
        return (
            rows[at[..., 0]],
            rows[at[..., 1:, None] + np.arange(self.k)],
            found.log_emission[batch.emit],
        )

    def _logs(self, found: _Evaluated, batch: _Batch) -> tuple[Floats, Floats]:
        """The ``first`` and ``moves`` of `bayeslm.sequences.paths`."""
        initial, transition, log_emission = self.arrays(found, batch)
        posterior = found.posterior[batch.members]
        with np.errstate(divide="ignore", invalid="ignore"):
            weight = np.where(
                posterior > 0, np.log(posterior) - found.loglik[batch.members], -np.inf
            )
            first = np.log(initial) + log_emission[:, :, 0] + weight[..., None]
            return first, np.log(np.maximum(transition, 0)) + log_emission[:, :, 1:, None, :]

    def _counts(self, theta: Floats) -> Iterator[tuple[_Batch, Floats, Floats, Floats]]:
        """Each batch, its transition matrices, and the derivatives for those and the emissions."""
        check_dense()
        for block in self.bound.blocks:
            found = self.evaluate(block, theta)
            for batch in self.batches(block):
                initial, transition, log_emission = (
                    np.ascontiguousarray(x).reshape(batch.step[..., 0].size, *x.shape[2:])
                    for x in self.arrays(found, batch)
                )
                weights = found.posterior[batch.members].ravel()
                pulled = forward_backward(initial, transition, log_emission, weights)
                yield batch, transition, pulled[2], pulled[3]

    def _by_member(self, batch: _Batch, counts: Floats) -> Floats:
        return np.moveaxis(counts.reshape(len(batch.members), *self.shape, *counts.shape[1:]), 3, 1)

    def joint(self, theta: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Batches of cells, their members, and P(class, node, kernel state | all responses).

        The axes are (subject, time), (subject,) and (member, time, class, node, state).
        """
        for batch, _, _, states in self._counts(theta):
            yield batch.cells, batch.place, self._by_member(batch, states)

    def pairs(self, theta: Floats) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
        """`joint`, and then the same for each move, with the axes (..., from, to)."""
        for batch, transition, pulled, states in self._counts(theta):
            both = (self._by_member(batch, x) for x in (states, transition * pulled))
            yield batch.cells, batch.place, next(both), next(both)

    def to_states(self, values: Floats) -> Floats:
        """Sum the last axis from the kernel's states to the model's."""
        return values @ np.eye(self.structure.model.states)[self.structure.space.state]

    def local(self, thetas: Floats) -> Floats:
        """P(state | all responses) at each decoded cell, averaged over the rows of ``thetas``."""
        result = np.zeros((len(self.observations.panel.grid.row), self.structure.model.states))
        for theta in thetas:
            for cells, place, joint in self.joint(theta):
                result[cells] += self.to_states(joint.sum(axis=(2, 3)))[place]
        return result[self.cells] / len(thetas)

    def viterbi(self, thetas: Floats) -> Ints:
        """Each subject's most probable path, with classes, nodes and ``thetas`` summed out."""
        result, proven = np.zeros(len(self.observations.panel.grid.row), dtype=int), True
        for block in self.bound.blocks:
            found = [self.evaluate(block, theta) for theta in thetas]
            for batch in self.batches(block, len(thetas)):
                first, moves = zip(*(self._logs(each, batch) for each in found), strict=True)
                best, sure = paths.best_paths(np.concatenate(first, 1), np.concatenate(moves, 1))
                result[batch.cells], proven = best[batch.place], proven and sure
        if not proven:
            warn(
                "too many paths were nearly as probable to compare them all, so some may not be "
                'the very best; method="local" is exact'
            )
        return self.structure.space.state[result[self.cells]]

    def sampled(self, theta: Floats, rng: np.random.Generator) -> Ints:
        """One path for each subject; those of a cluster share their class."""
        result = np.zeros(len(self.observations.panel.grid.row), dtype=int)
        for block in self.bound.blocks:
            found = self.evaluate(block, theta)
            klass = self._drawn_classes(block, found, rng)
            for batch in self.batches(block):
                first, moves = self._logs(found, batch)
                own = klass[np.isin(block.member, batch.members), None]
                kept = (batch.place[:, None], own * self.shape[1] + np.arange(self.shape[1]))
                result[batch.cells] = paths.sample_paths(first[kept], moves[kept], rng)
        return self.structure.space.state[result[self.cells]]

    def _class_posterior(self, block: Block, found: _Evaluated) -> Floats:
        return found.posterior.reshape(-1, *self.shape).sum(-1)[block.member]

    def _drawn_classes(self, block: Block, found: _Evaluated, rng: np.random.Generator) -> Ints:
        cumulative = np.cumsum(self._class_posterior(block, found), axis=1)
        chance = rng.random(len(cumulative))
        chance = chance[block.unit] if self.bound.clustered else chance
        return (cumulative < (1 - chance[:, None]) * cumulative[:, -1:]).sum(axis=1)

    def classes(self, thetas: Floats) -> Floats:
        """P(class or path of classes | all responses) for each subject that has a chain."""
        result = np.zeros((len(self.observations.start), self.shape[0]))
        for block in self.bound.blocks:
            for theta in thetas:
                result[block.subjects] += self._class_posterior(block, self.evaluate(block, theta))
        return result[self.observations.subjects] / len(thetas)

    def class_frame(self, thetas: Floats) -> pd.DataFrame:
        """The `classes` of each cluster, or else subject; with changing ones, at each occasion."""
        panel, subjects, paths = (
            self.observations.panel,
            self.observations.subjects,
            self.structure.paths,
        )
        shares, name, ids = self.classes(thetas), panel.id, panel.ids[subjects]
        if panel.cluster is not None:
            assert panel.grid.cluster is not None and panel.grid.cluster_ids is not None
            clusters, example = np.unique(panel.grid.cluster[subjects], return_index=True)
            shares, name, ids = shares[example], panel.cluster, panel.grid.cluster_ids[clusters]
        keys, model = {name: ids}, self.structure.model
        if model.clusters and model.clusters.dynamic:
            times = panel.times[self.structure.schema.first :]
            paths = paths[:, : len(times)]
            keys = {
                name: ids.repeat(len(times)),
                occasion_name(panel): times[np.tile(np.arange(len(times)), len(ids))],
            }
        m = self.structure.context.classes
        shares = np.tensordot(shares, np.eye(m)[paths], axes=1).reshape(-1, m)
        return labelled(keys, {"class": shares.argmax(1) + 1, **probability_columns(shares)})

    def frame(self, columns: Mapping[str, ArrayLike], cells: Ints | None = None) -> pd.DataFrame:
        """A row for each cell, labelled with the panel's id and time."""
        panel, cells = self.observations.panel, self.cells if cells is None else cells
        keys = {
            panel.id: panel.ids[panel.grid.subject_of(cells)],
            panel.time: times_at(panel, cells),
        }
        return labelled(keys, columns)


def labelled(keys: Mapping[str, ArrayLike], columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
    """The user's ``keys`` beside our ``columns``, without one replacing another."""
    for name in keys.keys() & columns.keys():
        warn(
            f"the result has a column {name!r} of its own, so the panel's is called '{name}_label'"
        )
    return pd.DataFrame(
        {f"{name}_label" if name in columns else name: x for name, x in keys.items()}
        | dict(columns)
    )


def probability_columns(probabilities: Floats) -> dict[str, Floats]:
    return {f"p_{u + 1}": column for u, column in enumerate(probabilities.T)}


def states_given_gaps(replicator: Replicator) -> StateSource:
    """Draws the states of a replicate, knowing only who answered, left or died, if that tells."""
    generator = replicator.generator
    model = generator.structure.model
    gaps = [family for family in model.measurement if family.about_missing]
    if not gaps and replicator.dead is None:
        return lambda theta, rng: None
    if items := fed_back(model, [model.transition.formula, *(family.formula for family in gaps)]):
        raise ModelError(
            f"{items[0]!r} bears on later gaps or states, so it cannot be replicated with the "
            "observed gaps; use predictive_check, which simulates the gaps too"
        )
    responses = {
        name: np.full(len(y), -1, dtype=np.int16)
        if name in items_of(model)
        else np.nan_to_num(y, nan=-1).astype(np.int16)
        for name, y in replicator.observed.items()
    }
    ends = None if replicator.dead is None else np.where(replicator.dead, ENTERS, OUTLIVES)
    known = Observations(model, replicator.panel, responses, generator.start, generator.stop, ends)
    decoder, size = Decoder(generator.structure, known), len(replicator.modelled)
    return lambda theta, rng: moved(decoder.sampled(theta, rng), decoder.cells, size)
