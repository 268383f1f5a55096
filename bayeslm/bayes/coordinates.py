"""Coordinates in which the posterior is close to standard normal.

The logit of a rare probability has a long tail on one side and a wall on the other, which no mass
matrix straightens. The probability itself is nearly normal away from zero, and the ridges of a
hidden Markov model are nearly straight in it. So such odds are sampled in a coordinate y that is
their logarithm below their own standard deviation, proportional to them above it, and their square
root once they are large. So is a poorly known variance of group effects.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Array, Floats
from bayeslm.kernel.callbacks import Transport
from bayeslm.kernel.trace import Recorder, Tape, exp, log, maximum
from bayeslm.likelihood.binding import BoundModel, Objective
from bayeslm.likelihood.information import curvature
from bayeslm.ml.climb import bfgs
from bayeslm.parameters import Deviation
from bayeslm.pooling.transport import transport

#: A log-odds is bent if its deviation is above this; a better known one is normal as it is.
_UNSURE = 0.12
#: And if the odds against the row's largest probability are below this.
_RARE = 0.5


class Coordinates(NamedTuple):
    """The sampler's z stands for y = centre + root @ z, which ``to_theta`` maps to theta."""

    centre: Floats
    root: Floats
    to_theta: Tape
    #: From y to the kernel's coefficients and the log prior density of y.
    tape: Tape
    transport: Transport

    def points(self, kept: Floats) -> Floats:
        """From rows of y, each followed by any group effects."""
        return np.hstack([self.to_theta(kept), kept[:, len(self.centre) :]])


def covariance_at(objective: Objective, mode: Floats) -> Floats:
    """That of the normal approximation, made finite along flat directions."""
    information = curvature(objective, mode, np.eye(len(mode)))
    heights, axes = np.linalg.eigh(information + 0.01 * np.eye(len(mode)))
    return (axes / np.maximum(heights, 0.05)) @ axes.T


def _root(covariance: Floats) -> Floats:
    """Of all roots, the one that keeps each coordinate closest to one parameter.

    The sampler's own adaptation can then still widen those whose tails are longer than normal.
    """
    scale = np.sqrt(np.diagonal(covariance))
    heights, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * ((axes * np.sqrt(np.maximum(heights, 1e-12))) @ axes.T)


def _bent(y: Array, knees: Floats) -> tuple[Array, Array]:
    """The log-odds that y stands for, and the logs of their slopes in y."""
    top = maximum(y, 0.0)
    soft = top + log(exp(-top) + exp(y - top))
    # This is softplus in shape, but keeps its digits however far y falls.
    rising = exp(y - soft)
    raised = rising * (1 + soft) * knees
    growth = (1 + raised) / (1 + raised * 0.5)
    return log(raised * (1 + raised * 0.5)), log((1 - rising + rising / (1 + soft)) * growth)


def coordinates(bound: BoundModel, mode: Floats) -> Coordinates:
    """Those for the posterior around ``mode``."""
    bound = bound.near(mode)
    structure, covariance = bound.structure, covariance_at(bound.posterior, mode)
    basis = structure.directions(mode)[0]
    inverse = np.linalg.inv(basis)
    along, covariance = inverse @ mode, inverse @ covariance @ inverse.T
    sd = np.sqrt(np.diagonal(covariance))
    kinds = [(p.support == "probabilities", isinstance(p, Deviation)) for p in structure.parameters]
    is_odds, is_variance = np.repeat(kinds, [p.size for p in structure.parameters], axis=0).T
    bent = np.flatnonzero((sd > _UNSURE) & (is_variance | is_odds & (along < np.log(_RARE))))
    odds = np.exp(along[bent])
    raised = np.sqrt(1 + 2 * odds) - 1
    knees = raised * np.minimum(sd[bent], 2)

    recorder = Recorder()
    y = recorder.inputs(len(mode))
    y[bent], slopes = _bent(y[bent], knees)
    theta = [sum(row[j] * y[j] for j in np.flatnonzero(row)) for row in basis]
    *coefficients, log_prior = recorder.replay(structure.prior_tapes[True], theta)
    tape = recorder.tape([*coefficients, log_prior + sum(slopes)])
    if len(bent):
        objective = partial(bound.density, tape=tape)
        grid = np.linspace(-10, 60, 701)
        along[bent] = np.interp(np.log(1e-9 * raised / knees), _bent(grid, np.array(1e-9))[0], grid)
        stretch = np.ones(len(mode))
        stretch[bent] = np.exp(-_bent(along[bent], knees)[1])
        with np.errstate(all="ignore"):
            guess = covariance * np.outer(stretch, stretch)
            along = bfgs(objective, objective(along), guess, 1e-3, [], 30)[0].theta
        covariance = covariance_at(objective, along)
    to_theta = recorder.tape(theta)
    moved = transport(bound, to_theta(along), recorder, theta)
    return Coordinates(along, _root(covariance), to_theta, tape, moved)
