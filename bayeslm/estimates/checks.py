"""Reasons to doubt an estimate. Each check returns its warnings, usually none."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Bools, Floats
from bayeslm.data.labels import show
from bayeslm.estimates.reported import listing
from bayeslm.kernel import likelihood
from bayeslm.kernel.simd import padded
from bayeslm.likelihood.binding import BoundModel, Objective
from bayeslm.likelihood.blocks import Block
from bayeslm.limits import LIMITS
from bayeslm.model.description import known_items
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure
from bayeslm.parallel import share_out
from bayeslm.pooling.laplace import integrated

_QUADRATURE_ERROR = 0.05
_ZERO = "so the true score is minus infinity and its figures are arbitrary; use fit_map or sample"
#: A log-likelihood hangs on a loose direction if it has this slope along it.
_HANGING = 0.2


class Loose(NamedTuple):
    """A maximum, and in columns the directions in which it has run to a boundary."""

    theta: Floats
    directions: Floats


def rare_mode(reached: int, starts: int) -> list[str]:
    """One or two starts reached the best mode, and others did not."""
    if reached > 2 or reached == starts:
        return []
    return [
        f"only {reached} of {starts} starts reached the best mode, so a better one may exist; "
        "raise starts"
    ]


def separation(structure: Structure, runaway: dict[str, Bools], finite: float | None) -> list[str]:
    """Some slopes are infinite. ``finite`` is the best log-likelihood found without such."""
    messages = []
    for p in (p for p in structure.parameters if p.name in runaway):
        terms = structure.coords[p.dims[p.grouped]][
            np.unique(np.nonzero(runaway[p.name])[p.grouped])
        ]
        messages.append(
            f"separation in {p.name}: {listing(map(repr, terms))} has no finite estimate, because "
            "some outcome never occurs for some of its values; fit_map gives finite ones"
        )
    if finite is not None:
        messages[-1] += (
            ", and the best mode found with finite slopes is in best_finite (log-likelihood "
            f"{finite:.3f})"
        )
    return messages


def at_edge(objective: Objective, theta: Floats) -> list[str]:
    """The climb was stopped by the end of the model, with the objective still rising."""
    slope = objective(theta).gradient
    if not (size := np.abs(slope).max(initial=0.0)) > 0.01:
        return []
    if objective(theta + 1e-3 * slope / size).usable:
        return []
    return [
        "the estimate is on the edge of what the model allows, where thresholds or logits meet or "
        "a probability reaches zero; the climb may have stopped short there, and the errors do not "
        "hold; relax fixed, equal, the design or slopes, or merge a rare category"
    ]


def empty_labels(bound: BoundModel, theta: Floats) -> list[str]:
    """A state or a class has no members."""
    structure = bound.structure
    k, shape = len(structure.space.state), (-1, len(structure.paths), len(structure.node_weights))

    def one(block: Block) -> tuple[Floats, Floats]:
        scratch = block.chunk.inspect(theta, structure.likelihood_tape, True)
        counts = block.chunk.piece(scratch, likelihood.D_LOG_EMISSION).reshape(-1, padded(k))
        weights = block.chunk.piece(scratch, likelihood.SEQUENCE_WEIGHTS).reshape(shape)
        return np.bincount(structure.space.state, counts.sum(axis=0)[:k]), weights.sum(axis=(0, 2))

    states, classes = (np.sum(x, 0) for x in zip(*share_out(one, bound.blocks), strict=True))
    classes = classes @ np.eye(structure.context.classes)[structure.paths].mean(axis=1)
    return [
        f"{kind} {at + 1} is empty, so its parameters mean nothing; use fewer {plural}"
        for kind, plural, sizes in (("state", "states", states), ("class", "classes", classes))
        for at in np.flatnonzero(sizes < min(0.5, 1e-3 * sizes.sum()))
    ]


def quadrature(bound: BoundModel, read: Callable[[], Observations], theta: Floats) -> list[str]:
    """A random intercept's integral changes with about twice the nodes."""
    model = bound.structure.model
    if len(bound.structure.node_weights) == 1:
        return []
    most = LIMITS["quadrature nodes"]
    nodes = min(2 * model.quadrature + 1, most) if model.quadrature < most else most // 2
    finer = Structure(dataclasses.replace(model, quadrature=nodes), bound.structure.schema)
    change = integrated(BoundModel(finer, read())).loglik(theta) - bound.loglik(theta)
    if abs(change) <= _QUADRATURE_ERROR:
        return []
    return [
        f"the random intercept's integral is inexact: {nodes} nodes in place of "
        f"{model.quadrature} change the log-likelihood by {change:.3f}; raise the model's "
        "quadrature"
    ]


def unseen(structure: Structure, observations: Observations, maximum: Loose | None) -> list[str]:
    """Another panel has responses that the fitted one never had. ``maximum`` is one by ML."""
    schema, in_chain = structure.schema, observations.in_chain()
    known = known_items(structure.model)
    for item, levels in schema.levels.items():
        never, codes = (
            np.append(np.array(schema.margins[item]) == 0, False),
            observations.responses[item],
        )
        # A code of a known state has no probability of its own.
        if item not in known and len(cells := np.flatnonzero(never[codes] & in_chain)):
            basis = "rests on the prior alone" if maximum is None else f"is zero, {_ZERO}"
            return [
                f"the fit never saw the category {show(levels[codes[cells[0]]])} of {item!r}, "
                f"which {observations.panel.describe_cell(cells[0])} has; its probability {basis}"
            ]
    return [] if maximum is None else _impossible(structure, observations, maximum)


def _impossible(structure: Structure, observations: Observations, maximum: Loose) -> list[str]:
    """A subject's likelihood is only the remainder of a probability that ran to zero."""
    theta, directions = maximum
    if not directions.size or not len(observations.subjects):
        return []
    bound = BoundModel(structure, observations)
    steps = 0.01 * np.random.default_rng(0).standard_normal((4, directions.shape[1])) @ directions.T
    subjects, units = bound.subject_units()
    with np.errstate(invalid="ignore"):
        changes = [bound.unit_loglik(theta + x) - bound.unit_loglik(theta - x) for x in steps]
    lost = subjects[(np.abs(changes).max(axis=0) > 0.02 * _HANGING)[units]]
    return [
        f"the record of subject {show(observations.panel.ids[first])} ({len(lost)} such in all) "
        f"needs a probability that was estimated as zero, {_ZERO}"
        for first in lost[:1]
    ]
