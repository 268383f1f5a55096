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
    """Linear discriminants, from the features of the modes' ``tops`` and of ``draws`` near them."""

    def __init__(self, tops: Floats, draws: Floats) -> None:
        scale = draws.std(axis=0) + 1e-9
        self.centre, self.scale = draws.mean(axis=0), scale
        every = (draws - self.centre) / scale
        # Draws lie lower than any top, so only the differences between the tops are used.
        means, spread = (tops - tops.mean(axis=0)) / scale, np.eye(len(scale))
        for _ in range(_ROUNDS):
            self.slopes = np.linalg.solve(spread, means.T)
            self.offsets = -0.5 * (means * self.slopes.T).sum(axis=1)
            if len(np.unique(own := self(draws))) < len(tops):
                break
            means = np.array([every[own == at].mean(axis=0) for at in range(len(tops))])
            spread = np.atleast_2d(np.cov((every - means[own]).T)) + 0.05 * np.eye(len(scale))

    def __call__(self, features: Floats) -> Ints:
        return ((features - self.centre) / self.scale @ self.slopes + self.offsets).argmax(axis=1)
