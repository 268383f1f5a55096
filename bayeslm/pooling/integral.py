"""Each group's integral over its effects, and draws of them, by importance sampling.

The points are a Sobol sequence, shifted at random in each group so that the groups' errors do not
add up. Most come from Laplace's normal at each peak. The rest come from a widened prior, which
reaches the longer tails of a small group, and any shoulder that is not quite a peak.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import product

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.likelihood.binding import BoundModel
from bayeslm.pooling.peak import Density, Peaks

#: One pair of points in so many is from the prior.
_PRIOR_EVERY = 4
#: Gauss-Hermite nodes along each of one, two and three axes.
_NODES = {1: 41, 2: 21, 3: 9}


@cache
def _sobol(count: int, width: int) -> Floats:
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(width, seed=0).random(count))


def _normal(uniform: Floats) -> Floats:
    from scipy.special import ndtri

    return np.asarray(ndtri(np.clip(uniform, 1e-12, 1 - 1e-12)))


def normal_rule(width: int) -> tuple[Floats, Floats]:
    """Points in rows, and their weights, for a mean over independent standard normals."""
    if width in _NODES:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES[width])
        at = np.array(list(product(range(len(nodes)), repeat=width)))
        return nodes[at], (weights / weights.sum())[at].prod(axis=1)
    half = _normal(_sobol(1024, width))
    points = np.vstack([half, -half]) / np.sqrt((half**2).mean(axis=0))
    return points, np.full(len(points), 1 / len(points))


def stratified(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """Standard normals, one from each of as many equally likely ranges as the first axis has."""
    ranks = rng.permuted(np.indices(shape)[0], axis=0)
    return _normal((ranks + rng.random(shape)) / shape[0])


def log_sum(logs: Floats) -> Floats:
    return np.asarray(np.logaddexp.reduce(logs, axis=0))


def _log_mean(logs: Floats) -> Floats:
    return log_sum(logs) - math.log(len(logs))


def terms(density: Density, z: Floats, weights: Floats) -> Floats:
    """The logs of each group's terms in a sum over nodes."""
    return np.nan_to_num([density.at(x, False).values for x in z] + weights, nan=-np.inf)


class Integral:
    """Over the effects of one ``column``, whose groups are independent given any other effects.

    It follows the peaks that the groups have at a ``typical`` point.
    """

    def __init__(
        self,
        bound: BoundModel,
        column: str,
        typical: Floats,
        rng: np.random.Generator,
        effort: int = 1,
        peaks: Peaks | None = None,
    ) -> None:
        self.bound, self.column = bound, column
        self.peaks = (peaks or self._density(typical).peaks()).effects
        self._pairs = effort * 8 * 2 ** min(bound.structure.effects.widths[column], 3)
        self.from_prior = np.arange(2 * self._pairs) % self._pairs < self._pairs // _PRIOR_EVERY
        self.shuffle(rng)

    def shuffle(self, rng: np.random.Generator) -> None:
        """Take new points."""
        groups, width = self.bound.structure.effects.shapes[self.column]
        shifts = rng.random((len(self.peaks), 1, groups, width))
        half = _normal((_sobol(self._pairs, width)[:, None] + shifts) % 1)
        self.points = np.concatenate([half, -half], axis=1)

    def _density(self, point: Floats) -> Density:
        return Density(self.bound, point, self.bound.structure.likelihood_tape, [self.column])

    def nodes(self, density: Density) -> tuple[Floats, Floats]:
        """Rows of z, and each group's log weights. They are exact if its posterior is normal."""
        structure = self.bound.structure
        tops = [density.peak(1e-3, density.standard(start), False) for start in self.peaks]
        normals = [(structure.effects.of(self.column, x.z), y[self.column]) for x, y in tops]
        drawn = np.array(
            [
                centre + np.einsum("gpq,kgq->kgp", shape.symmetric_root, own)
                for (centre, shape), own in zip(normals, self.points, strict=True)
            ]
        )
        wider = 1 + 1 / (width := drawn.shape[-1])
        drawn[:, self.from_prior] = wider * self.points[:, self.from_prior]
        z = np.concatenate(drawn)
        each = np.array([shape.log_density(z - centre) for centre, shape in normals])
        masses = np.array([x.values + y[self.column].log_volume for x, y in tops])
        normal = _log_mean(each + (masses - _log_mean(masses))[:, None])
        prior = -0.5 * (z * z).sum(axis=-1) / wider**2 - width * math.log(wider)
        proposal = np.logaddexp(_log_mean(each) + math.log(_PRIOR_EVERY - 1), prior)
        proposal -= math.log(_PRIOR_EVERY)
        weights = -proposal - _log_mean(normal - proposal) - math.log(len(z))
        return np.array([density.along(self.column, x) for x in z]), weights

    def _weighed(self, point: Floats) -> tuple[Floats, Floats]:
        """The effects at each node, as (node, group, place), and the logs of their terms."""
        density = self._density(point)
        z, weights = self.nodes(density)
        return density.effects.of(self.column, density.sd * z), terms(density, z, weights)

    def logliks(self, point: Floats) -> Floats:
        """Of each group."""
        return log_sum(self._weighed(point)[1])

    def draws(self, point: Floats, count: int, rng: np.random.Generator) -> Floats:
        """As (draw, group, place). Several are given their weighted mean and variance exactly."""
        effects, logs = self._weighed(point)
        # In order, evenly spaced marks pick evenly spread points.
        order = np.argsort(effects[..., 0], axis=0)
        effects, logs = (
            np.take_along_axis(effects, order[..., None], 0),
            np.take_along_axis(logs, order, 0),
        )
        weights = np.exp(logs - np.maximum(logs.max(axis=0), -1e300)) + 1e-300
        weights /= weights.sum(axis=0)
        groups = np.arange(weights.shape[1])
        marks = rng.permuted((np.arange(count)[:, None] + rng.random(len(groups))) / count, axis=0)
        totals = np.cumsum(weights, axis=0)[:-1]
        drawn = np.array([effects[(totals < mark).sum(axis=0), groups] for mark in marks])
        if count == 1:
            return drawn
        mean = np.einsum("kg,kgp->gp", weights, effects)
        spread = np.sqrt(np.einsum("kg,kgp->gp", weights, (effects - mean) ** 2))
        return mean + (drawn - drawn.mean(axis=0)) * spread / np.maximum(drawn.std(axis=0), 1e-150)
