"""Gives posterior draws and bootstrap estimates the labels of a reference estimate.

A label is identified by its members: the occasions that are probably in a state, or the units that
are probably in a class. That holds whatever sets it apart, be it a mean, a spread or a rare move.
Each draw gets the order in which its memberships covary most with the reference's (after
Stephens, 2000). They are centred, so that a label's size does not decide.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.data.labels import show
from bayeslm.kernel import likelihood
from bayeslm.kernel.simd import padded
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.labels import Labeller, Order, Scope
from bayeslm.model.groups import Memberships
from bayeslm.model.observations import Observations
from bayeslm.parameters.relabelling import Relabelling
from bayeslm.sequences.tree import ranges

#: States are followed at about this many occasions, chosen among the subjects of a larger pool.
_PROBED_CELLS, _POOLED_CELLS = 1_200, 100_000
#: At least this many subjects are followed; the second, if occasions are labelled separately.
_FEWEST = (40, 200)
_BATCH_NUMBERS = 1_000_000
#: A draw could have either of two orders if what tells them apart correlates less than this
#: with the reference, or is less than this share of its usual size.
_WEAK = (0.3, 0.1)
#: A chain cannot cross between orders that are far apart and return unseen. So if this many of
#: its draws are all above these two limits, the others are not examined.
_SCREENED, _SURE = 250, (0.7, 0.4)
#: The share of such draws at which the labels count as ambiguous.
_AMBIGUOUS = 0.05


class Aligned(NamedTuple):
    thetas: Floats
    #: Warnings about labels that are ambiguous.
    doubts: list[str]
    #: The renumberings of each draw's states and classes.
    steps: list[list[Relabelling]]


class _Members(NamedTuple):
    """Rows that belong to the labels with some probability."""

    #: From theta to (row, label).
    at: Callable[[Floats], Floats]
    weights: Floats
    #: As `Labeller.places` numbers them.
    places: Ints


def _shares(counts: Floats) -> Floats:
    return counts / np.maximum(counts @ np.ones(counts.shape[-1]), 1e-300)[..., None]


def _places(labeller: Labeller, observations: Observations, cells: Ints) -> Ints:
    groups = Memberships(observations.panel, labeller.structure.schema.groups).at(
        labeller.by, cells
    )
    return labeller.places(observations.panel.grid.occasion[cells], groups)


def _state_members(
    labeller: Labeller, observations: Observations, subjects: Ints, weights: Floats
) -> _Members:
    """A row for each occasion of some ``subjects``, in their order."""
    structure, stop = labeller.structure, observations.start.copy()
    stop[subjects] = observations.stop[subjects]
    probe = BoundModel(
        structure, dataclasses.replace(observations, stop=stop), folded=False, shared=False
    )
    lengths, k = observations.stop - observations.start, len(structure.space.state)
    cells = ranges(observations.start[subjects], lengths[subjects])
    held = np.concatenate(
        [ranges(observations.start[b.subjects], lengths[b.subjects]) for b in probe.blocks]
    )
    place = np.argsort(held)[np.searchsorted(np.sort(held), cells)]
    # From a cell's quadrature nodes and kernel states to the model's states.
    summed: Floats = np.zeros((len(structure.node_weights), padded(k), structure.model.states))
    summed[:, np.arange(k), structure.space.state] = 1.0
    summed = summed.reshape(-1, structure.model.states)

    def at(theta: Floats) -> Floats:
        counts = [
            block.chunk.piece(
                block.chunk.inspect(theta, structure.likelihood_tape, backward=True),
                likelihood.D_LOG_EMISSION,
            )
            for block in probe.blocks
        ]
        return (np.concatenate(counts).reshape(-1, len(summed)) @ summed)[place]

    return _Members(
        at, np.repeat(weights, lengths[subjects]), _places(labeller, observations, cells)
    )


def _class_members(bound: BoundModel) -> _Members:
    """A row for each distinct subject; with changing classes, for each of its occasions."""
    structure, blocks = bound.structure, bound.blocks
    classes = np.eye(structure.context.classes)[structure.paths]
    summed = np.repeat(classes.reshape(len(classes), -1), len(structure.node_weights), axis=0)

    def at(theta: Floats) -> Floats:
        counts = [
            block.chunk.piece(
                block.chunk.inspect(theta, structure.likelihood_tape), likelihood.SEQUENCE_WEIGHTS
            )
            for block in blocks
        ]
        by_class = np.concatenate(counts).reshape(-1, len(summed)) @ summed
        return by_class.reshape(-1, classes.shape[-1])

    return _Members(at, np.empty(0), np.empty(0, dtype=int))


def _thinned(sizes: Floats, count: float) -> tuple[Ints, Floats]:
    """About ``count`` positions, drawn in proportion to their ``sizes``; and their chances."""
    if len(sizes) <= count:
        return np.arange(len(sizes)), np.ones(len(sizes))
    chance = np.minimum(sizes * (count / sizes.sum()), 1.0)
    order = np.random.default_rng(0).permutation(len(sizes))
    kept = np.sort(order[np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0])
    return kept, chance[kept]


def _rarity(labeller: Labeller, observations: Observations, subjects: Ints) -> Floats:
    """Each subject's share of those at its occasions, summed: high if few others reach them."""
    lengths = (observations.stop - observations.start)[subjects]
    occasions = _places(labeller, observations, ranges(observations.start[subjects], lengths))
    return np.add.reduceat(1 / np.bincount(occasions)[occasions], np.cumsum(lengths) - lengths)


def _telling_subjects(
    labeller: Labeller, observations: Observations, reference: Floats
) -> _Members:
    """The states of subjects who between them tell every state, however rare, from the others."""
    bound, lengths = labeller.bound, observations.stop - observations.start
    distinct, totals = [], []
    for block in bound.blocks:
        distinct.append(block.subjects[np.unique(block.member, return_index=True)[1]])
        totals.append(np.bincount(block.member, observations.panel.grid.weights[block.subjects]))
    subjects, weights = np.concatenate(distinct), np.concatenate(totals, dtype=float)
    fewest, length = _FEWEST[len(labeller.spans) > 1] * labeller.n_groups, lengths[subjects].mean()
    kept, chance = _thinned(
        _rarity(labeller, observations, subjects), max(_POOLED_CELLS / length, fewest)
    )
    subjects, weights = subjects[kept], weights[kept] / chance
    pool, count = (
        _state_members(labeller, observations, subjects, weights),
        max(_PROBED_CELLS / length, fewest),
    )
    if len(subjects) <= count:
        return pool
    shares = _shares(pool.at(reference))
    telling = np.zeros(len(shares))
    for span in labeller.regions:
        if len(rows := np.flatnonzero(np.isin(pool.places, span))):
            centred = shares[rows] - np.average(shares[rows], 0, pool.weights[rows])
            spread = pool.weights[rows, None] * centred**2 + 1e-200
            telling[rows] = (spread / spread.sum(axis=0)).sum(axis=1)
    first = np.cumsum(lengths[subjects]) - lengths[subjects]
    kept, chance = _thinned(np.add.reduceat(telling, first), count)
    return _state_members(labeller, observations, subjects[kept], weights[kept] / chance)


class _Agreement(NamedTuple):
    """Memberships' covariances by span: the reference's, between it and a draw, and a draw's."""

    #: With the axes (span, label, label), and for the other two, (draw, span, label, label).
    reference: Floats
    cross: Floats
    own: Floats


def _agreement(
    members: _Members, spans: list[Ints], thetas: Floats, reference: Floats
) -> _Agreement:
    def centred(shares: Floats, rows: Ints) -> Floats:
        weights = members.weights[rows]
        mean = weights @ shares[..., rows, :] / max(weights.sum(), 1e-300)
        return (shares[..., rows, :] - mean[..., None, :]) * np.sqrt(weights)[:, None]

    first = _shares(members.at(reference))
    groups = [np.flatnonzero(np.isin(members.places, span)) for span in spans]
    known, cross, own = [centred(first, rows) for rows in groups], [], []
    for batch in np.array_split(
        thetas, min(len(thetas), 1 + len(thetas) * first.size // _BATCH_NUMBERS)
    ):
        shares = _shares(np.nan_to_num([members.at(theta) for theta in batch], posinf=0.0))
        drawn = [centred(shares, rows) for rows in groups]
        cross.append(np.stack([a.T @ b for a, b in zip(known, drawn, strict=True)], axis=1))
        own.append(np.stack([np.swapaxes(b, 1, 2) @ b for b in drawn], axis=1))
    return _Agreement(
        np.array([a.T @ a for a in known]), np.concatenate(cross), np.concatenate(own)
    )


def _match(scope: Scope, inside: Ints, found: _Agreement, steps: list[list[Relabelling]]) -> None:
    """Add to each draw's ``steps`` its best order in the spans ``inside``, and follow it."""
    from scipy.optimize import linear_sum_assignment

    cross, own, same = found.cross[:, inside].sum(1), found.own[:, inside].sum(1), scope.same
    nearest = (np.diagonal(own, axis1=1, axis2=2)[:, None, :] - 2 * cross).argmin(-1)
    for draw in np.flatnonzero((nearest != same).any(-1)):
        costs = -cross[draw]
        wanted = tuple(linear_sum_assignment(costs)[1].tolist())
        order = scope.best(wanted, lambda order: costs[same, order].sum())  # noqa: B023
        if costs[same, order].sum() < np.trace(costs) - 1e-12:
            steps[draw].append(scope.relabelling(order))
            found.cross[draw, inside] = found.cross[draw, inside][..., order]
            found.own[draw, inside] = found.own[draw, inside][..., order][..., order, :]


def _weakest(
    scope: Scope, inside: Ints, found: _Agreement, weak_below: tuple[float, float]
) -> tuple[float, Order]:
    """The largest share of the draws that some rival order would suit about as well; that order."""
    sums = [x[..., inside, :, :].sum(axis=-3) for x in found]
    shares = []
    for rival in scope.rivals:
        known, margin, drawn = (
            (x[..., scope.same, scope.same] - x[..., scope.same, rival]).sum(-1) for x in sums
        )
        weak = margin <= weak_below[0] * np.sqrt(np.maximum(known * drawn, 0)) + 1e-12
        shares.append((float((weak | (margin < weak_below[1] * np.median(margin))).mean()), rival))
    return max(shares, default=(0.0, scope.same))


def _doubt(scope: Scope, share: float, rival: Order, what: str) -> str:
    *others, last = (str(u + 1) for u in scope.same if rival[u] != u)
    times = scope.labeller.structure.schema.times
    when = "" if scope.occasions is None else f" at time {show(times[scope.occasions[0]])}"
    if scope.group is not None:
        groups = scope.labeller.structure.schema.groups[scope.labeller.by or ""]
        when += f" in the group {show(groups[scope.group])}"
    return (
        f"the labels of {scope.kind} {', '.join(others)} and {last} are ambiguous{when}: "
        f"{share:.0%} of the {what} could be numbered either way, so the figures of each one "
        f"depend on that choice; use fewer {scope.kind}, or a constraint that tells them apart"
    )


def align(
    labeller: Labeller,
    observations: Observations,
    thetas: Floats,
    reference: Floats,
    what: str = "replicates",
    chained: bool = False,
) -> Aligned:
    """Give each row of ``thetas`` the labels of ``reference``.

    Warnings call the rows ``what``. If ``chained``, they are the steps of Markov chains.
    """
    steps: list[list[Relabelling]] = [[] for _ in thetas]
    doubts, kinds = [], []
    if any(scope.rivals for scope in labeller.state_scopes):
        members = _telling_subjects(labeller, observations, reference)
        kinds.append((labeller.state_scopes, members, labeller.regions))
    if labeller.class_scope.rivals:
        members = _class_members(labeller.bound)
        weights = members.at(reference).sum(axis=1)
        members = _Members(members.at, weights, np.zeros(len(weights), dtype=int))
        kinds.append(([labeller.class_scope], members, [np.zeros(1, dtype=int)]))
    for scopes, members, spans in kinds:
        inside = [scope.covers(np.array([span[0] for span in spans])) for scope in scopes]
        pairs = list(zip(scopes, inside, strict=True))
        if chained and len(thetas) > 2 * _SCREENED:
            few = _agreement(members, spans, thetas[:: len(thetas) // _SCREENED], reference)
            if not any(_weakest(scope, own, few, _SURE)[0] for scope, own in pairs):
                continue
        found = _agreement(members, spans, thetas, reference)
        for scope, own in pairs:
            _match(scope, own, found, steps)
        weakest = [_weakest(scope, own, found, _WEAK) for scope, own in pairs]
        worst = int(np.argmax([share for share, _ in weakest]))
        if weakest[worst][0] > _AMBIGUOUS:
            doubts.append(_doubt(scopes[worst], *weakest[worst], what))
    moved = (labeller.apply(theta, *own) for theta, own in zip(thetas, steps, strict=True))
    return Aligned(labeller.flipped(list(moved), reference), doubts, steps)
