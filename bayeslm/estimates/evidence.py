"""The marginal likelihood, by bridge sampling (Meng and Wong, 1996).

The likelihood is the same under every renumbering of the states, so its integral against the prior
equals that against the prior averaged over them. With the proposal averaged in the same way, the
ratio of the two does not depend on the labels. Draws with one labelling then stand for all, whether
the chains stayed with it or not.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from bayeslm.arrays import Bools, Floats
from bayeslm.errors import ModelError
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.symmetry import Symmetry, Word
from bayeslm.parallel import share_out
from bayeslm.parameters import Ordered
from bayeslm.parameters.priors import draw
from bayeslm.pooling.laplace import Laplace
from bayeslm.simulation.predictive import stated_draw

#: The draws that are used; the second, where renumbering or evaluating them is slow.
_MOST_DRAWS = (8000, 600)
_BATCHES, _PROBES = 20, 100
#: Prior draws that look for values outside the model, and that measure their share if any are.
_TRIALS = (100, 4000)


@dataclass(frozen=True)
class Evidence:
    """The log of a marginal likelihood.

    Attributes
    ----------
    estimate : float
    se : float
        Its Monte Carlo error.
    """

    estimate: float
    se: float

    def __repr__(self) -> str:
        return f"log evidence {self.estimate:.3f}, with a Monte Carlo error of {self.se:.3f}"


def fewest_draws(size: int) -> int:
    """To fit and to use a proposal for so many parameters."""
    return max(4 * _BATCHES, 6 * size)


def log_prior(bound: BoundModel, thetas: Floats) -> Floats:
    """The prior's log density of theta, up to the constant that `prior_mass` gives."""
    return bound.structure.prior_tapes[True](thetas)[..., -1]


def prior_mass(bound: BoundModel, rng: np.random.Generator) -> Evidence:
    """The share of the stated priors that is in order and inside the model."""
    structure, total, variance = bound.structure, 0.0, 0.0

    def count(hits: Bools, what: str) -> None:
        nonlocal total, variance
        if hits.sum() < 10:
            raise ModelError(
                f"hardly any draw from the priors {what}; centre them on one that does"
            )
        total, variance = total + math.log(hits.mean()), variance + 1 / hits.sum() - 1 / len(hits)

    for p in (p for p in structure.parameters if isinstance(p, Ordered)):
        for at, arguments in p.arguments_at():
            if all(np.ptp(x) == 0 for x in arguments.values()):
                total -= math.lgamma(len(at) + 1)
            else:
                drawn = draw(
                    p.prior, rng, {x: np.tile(y, (200_000, 1)) for x, y in arguments.items()}
                )
                count(np.diff(drawn).min(axis=1, initial=1.0) > 0, f"of {p.name!r} rises")
    for trials in _TRIALS:
        valid = ~np.isnan([bound.given.loglik(stated_draw(structure, rng)) for _ in range(trials)])
        if valid.all():
            break
    count(valid, "gives a valid model")
    return Evidence(total, math.sqrt(variance))


class _Normal:
    def __init__(self, thetas: Floats) -> None:
        self.mean, covariance = thetas.mean(axis=0), np.atleast_2d(np.cov(thetas.T))
        self.root = np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diagonal(covariance) + 1e-12))
        self.inverse = np.linalg.inv(self.root)

    def __call__(self, thetas: Floats) -> Floats:
        z = (thetas - self.mean) @ self.inverse.T
        constant = np.log(np.diagonal(self.root) * math.sqrt(2 * math.pi)).sum()
        return -0.5 * (z * z).sum(axis=1) - constant

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        return self.mean + rng.standard_normal((size, len(self.mean))) @ self.root.T


def _bridge(drawn: Floats, weights: Floats, proposed: Floats) -> tuple[float, float]:
    """From log(target / proposal) at weighted draws of each: the log integral, and its variance."""
    from scipy.special import expit, logsumexp

    weights, estimate = weights / weights.mean(), float(np.median(drawn))
    for _ in range(200):
        above = logsumexp(-np.logaddexp(0, estimate - proposed)) - math.log(len(proposed))
        below = logsumexp(-np.logaddexp(0, drawn - estimate), b=weights) - math.log(len(drawn))
        estimate += (change := float(above - below))
        if not abs(change) > 1e-9:
            break
    first, second = expit(proposed - estimate), expit(estimate - drawn)
    influence = weights * (second / np.mean(weights * second) - 1)
    batches = [piece.mean() for piece in np.array_split(influence, _BATCHES)]
    # A chain's draws are correlated, and seldom better than independent ones.
    dependent = max(np.var(batches, ddof=1) / _BATCHES, influence.var() / len(drawn))
    return estimate, float(first.var() / first.mean() ** 2 / len(first) + dependent)


class Integrator:
    """Integrates a bound model's likelihood times its stated priors, over all labellings."""

    def __init__(self, bound: BoundModel, rng: np.random.Generator) -> None:
        self.bound, self.rng, self.symmetry = bound, rng, Symmetry(Labeller(bound))
        # Only on the prior's own scale does it show how renumbering changes it.
        structure = bound.structure
        drawn = (stated_draw(structure, rng) for _ in range(_TRIALS[1]))
        valid = (
            x for x in drawn if all(np.isfinite(y).all() for y in structure.values(x).values())
        )
        probes = [structure.theta(structure.generic_values()), *islice(valid, 4)]
        with np.errstate(all="ignore"):
            self.variants = self.symmetry.variants(self._prior, np.array(probes))

    def _logliks(self, thetas: Floats) -> Floats:
        if not isinstance(self.bound, Laplace):
            return np.array([self.bound.loglik(x) for x in thetas])
        return np.sum(share_out(self.bound.truly(thetas[0], self.rng), thetas), axis=1)

    def _noise(self, theta: Floats) -> float:
        """The variance that the integral over any group effects adds."""
        if not isinstance(self.bound, Laplace):
            return 0.0
        totals = [self.bound.truly(theta, self.rng)(theta).sum() for _ in range(8)]
        return float(np.var(totals, ddof=1))

    def _prior(self, thetas: Floats) -> Floats:
        return log_prior(self.bound, thetas)

    def _summed(
        self, density: Callable[[Floats], Floats], words: list[Word], thetas: Floats
    ) -> Floats:
        total = np.full(len(thetas), -np.inf)
        for word in words:
            moved, stretch = self.symmetry.apply(word, thetas)
            total = np.logaddexp(total, np.nan_to_num(density(moved) + stretch, nan=-np.inf))
        return total

    def __call__(
        self, thetas: Floats, sampled: Floats, inside: Callable[[Floats], Bools] | None = None
    ) -> Evidence:
        """From draws in their order, and the `log_prior` under which each was ``sampled``.

        They may be those ``inside`` a region that does not depend on the labels.
        """
        size = self.bound.structure.size
        thetas, slow = (
            thetas[:, :size],
            bool(self.bound.structure.effects) or not self.symmetry.is_affine,
        )
        if len(thetas) < (needed := fewest_draws(size)):
            raise ModelError(f"the evidence needs at least {needed:,} draws here; raise draws")
        most = max(_MOST_DRAWS[slow], needed)
        # Each half is bridged to a proposal that was fitted to the other. All chains are in both.
        half = np.arange(len(thetas)) * 8 // len(thetas) % 2 == 0
        step = -(-len(thetas) // most)
        with np.errstate(all="ignore"):
            found = [
                self._half(_Normal(thetas[~own]), thetas[own][::step], sampled[own][::step], inside)
                for own in (half, ~half)
            ]
        (first, one), (second, other) = found
        return Evidence((first + second) / 2, math.sqrt((one + other) / 4 + self._noise(thetas[0])))

    def _half(
        self,
        proposal: _Normal,
        thetas: Floats,
        sampled: Floats,
        inside: Callable[[Floats], Bools] | None,
    ) -> tuple[float, float]:
        points = np.vstack([thetas, proposal.draw(self.rng, len(thetas))])
        probes = _PROBES if self.symmetry.is_affine else _PROBES // 5
        near = self.symmetry.near(proposal, points[:: -(-len(points) // probes)])
        prior = self._summed(self._prior, self.variants, points) - math.log(len(self.variants))
        loglik = self._logliks(points)
        if inside is not None:
            loglik[len(thetas) :][~inside(points[len(thetas) :])] = -np.inf
        ratios = (
            loglik + prior - self._summed(proposal, near, points) + math.log(self.symmetry.size)
        )
        drawn, proposed = np.split(np.where(np.isnan(ratios), -np.inf, ratios), 2)
        shifts = prior[: len(thetas)] - sampled
        return _bridge(drawn, np.exp(shifts - shifts.max()), proposed)


def normalised(bound: BoundModel, integral: Evidence, rng: np.random.Generator) -> Evidence:
    """An `Integrator`'s result, under priors that integrate to one."""
    mass = prior_mass(bound, rng)
    return Evidence(integral.estimate - mass.estimate, math.hypot(integral.se, mass.se))
