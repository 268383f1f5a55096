"""Cuts parameter space into one region for each mode, by a rule that needs no labels."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.symmetry import Symmetry

_SUMS, _ROUNDS = 60, 6


class Features:
    """Some sums of the units' log-likelihoods, and what no renumbering changes of theta."""

    def __init__(self, bound: BoundModel, symmetry: Symmetry) -> None:
        bound = bound.given
        self.bound, self.invariants, n = bound, symmetry.invariants(), len(bound.unit_weights)
        self.signs = np.random.default_rng(0).standard_normal(n) * np.sqrt(bound.unit_weights)
        self.bins = np.arange(n) % _SUMS

    def __call__(self, thetas: Floats) -> Floats:
        thetas = thetas[:, : self.bound.structure.size]
        sums = [np.bincount(self.bins, self.signs * self.bound.unit_loglik(x)) for x in thetas]
        return np.hstack([np.nan_to_num(sums, posinf=0.0, neginf=0.0), thetas @ self.invariants])


class Regions:
    """Linear discriminants, from the features of the modes' ``tops`` and of ``draws`` near them.

    Draws lie lower than any top, so only the differences between the tops are used: from
    ``origin``, which is placed at the middle of the draws.
    """

    def __init__(self, tops: Floats, draws: Floats, origin: Floats) -> None:
        scale = draws.std(axis=0) + 1e-9
        self.centre, self.scale = draws.mean(axis=0), scale
        every = (draws - self.centre) / scale
        means, spread = (tops - origin) / scale, np.eye(len(scale))
        for _ in range(_ROUNDS):
            self.slopes = np.linalg.solve(spread, means.T)
            self.offsets = -0.5 * (means * self.slopes.T).sum(axis=1)
            if len(np.unique(own := self(draws))) < len(tops):
                break
            means = np.array([every[own == at].mean(axis=0) for at in range(len(tops))])
            spread = np.atleast_2d(np.cov((every - means[own]).T)) + 0.05 * np.eye(len(scale))

    def __call__(self, features: Floats) -> Ints:
        return ((features - self.centre) / self.scale @ self.slopes + self.offsets).argmax(axis=1)


def nearest(tops: Floats, first: Floats, draws: Floats) -> Ints:
    """The top that each draw is nearest to, if the first top is in the middle of ``first``."""
    scale = draws.std(axis=0) + 1e-9
    means, points = (tops - tops[0]) / scale, (draws - np.median(first, axis=0)) / scale
    return np.asarray((points @ means.T - 0.5 * (means**2).sum(axis=1)).argmax(axis=1))


def _crossings(drawn: Ints, count: int) -> float:
    """How often chains cross the border of a region, against independent draws; on average."""
    inside = drawn[:, None] == np.arange(count)
    chance = 2 * inside.var(axis=0)
    return float(np.mean(np.diff(inside, axis=0).mean(axis=0) / chance)) if chance.all() else np.inf


def cut(tops: Floats, draws: Floats) -> Regions:
    """The regions that the chains, whose ``draws`` are laid end to end, leave least often.

    The draws may be spread over the modes, or the chains may nearly all have gone to the first.
    """
    tried = (Regions(tops, draws, origin) for origin in (tops.mean(axis=0), tops[0]))
    return min(tried, key=lambda regions: _crossings(regions(draws), len(tops)))
