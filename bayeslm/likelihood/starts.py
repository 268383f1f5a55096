"""Starting values."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.likelihood.binding import BoundModel, Objective, Point
from bayeslm.model.structure import Structure

#: Starts keep this far from a boundary, which is slow to leave.
FLOOR = 1e-6
#: Random starts in turn: their noise; whether the states begin without an order; and whether the
#: chain begins without a tendency to stay.
_KINDS = [
    (1.5, True, False),
    (1.0, False, False),
    (1.8, False, True),
    (1.0, True, False),
    (1.8, False, False),
]


def deterministic(structure: Structure) -> Floats:
    """States spread along the responses, and a chain that mostly stays."""
    return structure.theta({p.name: p.start for p in structure.parameters}, FLOOR)


def random(structure: Structure, rng: np.random.Generator, number: int) -> Floats:
    """The random start with this ``number``."""
    noise, neutral, restless = _KINDS[number % len(_KINDS)]
    values = {
        p.name: p.random_start(rng, noise, restless if "to_state" in p.dims else neutral)
        for p in structure.parameters
    }
    return structure.theta(values, 1e-3)


def off_boundary(bound: BoundModel, theta: Floats) -> Floats:
    """Theta with its probabilities at least `FLOOR`, unless that makes it a worse start.

    It does beside runaway slopes, where a probability at the mean covariates can be minute.
    """
    lifted = bound.structure.theta(bound.structure.values(theta), FLOOR)
    loss = bound.loglik(theta) - bound.loglik(lifted)
    return theta if loss > 100 * FLOOR * bound.n_subjects else lifted


def enter(objective: Objective, structure: Structure, theta: Floats) -> Point:
    """Evaluate a start, moving it towards the deterministic one until it is inside the model."""
    point, home = objective(theta), None
    for _ in range(12):
        if point.usable:
            return point
        home = deterministic(structure) if home is None else home
        point = objective((point.theta + home) / 2)
    raise FloatingPointError(
        "the likelihood is not finite at the start; with a design, check that it lets cumulative "
        "logits fall from one category to the next, or pass start="
    )
